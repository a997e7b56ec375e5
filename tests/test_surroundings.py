"""Users' own meshes, options, encodings and machines."""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from gmsh_files import box, gmsh_file
from helpers import launch, plain_channel, sets, stirred, vortex

import nsctrl
from nsctrl import ConvergenceError, InputError
from nsctrl.analysis.gradient import _rate
from nsctrl.case.reader import bundled_cases, read_case
from nsctrl.fem.quadrature import facet_measure
from nsctrl.fem.tags import Names, boundary_tags, set_names
from nsctrl.linear import direct
from nsctrl.linear.memory import free_on_this_machine


def test_names_stay_with_their_mesh():
    ours, theirs = (
        fd.UnitSquareMesh(2, 2, comm=comm) for comm in (fd.COMM_WORLD, fd.COMM_SELF.Dup())
    )
    theirs._ufl_id = ours._ufl_id  # Each communicator counts its meshes from zero.
    set_names(ours, Names({"lid": [4]}))
    assert boundary_tags(theirs, "top") == [4]
    with pytest.raises(InputError, match="unknown boundary 'lid'"):
        boundary_tags(theirs, "lid")


def test_a_factorisation_that_cannot_fit_is_refused_and_the_levels_stay(monkeypatch):
    assert direct.available_bytes(fd.COMM_WORLD) > 1e8
    monkeypatch.setattr(direct, "available_bytes", lambda comm: 3e7)
    with pytest.raises(ConvergenceError, match=r"would take about .* GB, and 0.03 GB") as caught:
        nsctrl.solve_adaptive(vortex(16), marking="uniform", max_levels=4, tolerance=0)
    assert len(caught.value.result.history) == 2


@pytest.mark.parametrize(
    "own, mount, limit, stat",
    [
        (
            "0::/slurm/job_7/step_0",
            "/ /sys/fs/cgroup rw - cgroup2 cgroup2 rw",
            "memory.max",
            "anon",
        ),
        (
            "5:cpu:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            "/ /sys/fs/cgroup rw shared:9 - cgroup cgroup rw,memory",
            "memory.limit_in_bytes",
            "total_rss",
        ),
        (
            "4:memory:/docker/a1/slurm/job_7/step_0",
            "/docker/a1 /sys/fs/cgroup ro - cgroup cgroup rw,memory",
            "memory.limit_in_bytes",
            "total_rss",
        ),
    ],
)
def test_the_memory_limit_is_that_of_the_jobs_own_group(tmp_path, own, mount, limit, stat):
    job = "sys/fs/cgroup/slurm/job_7"
    no_limit = "max" if limit == "memory.max" else str(2**63 - 4096)
    contents = {
        "proc/meminfo": "MemAvailable: 64000000 kB\nSwapFree: 0 kB\n",
        "proc/self/cgroup": f"{own}\n",
        "proc/self/mountinfo": f"30 20 0:26 {mount}\n",
        f"{job}/step_0/{limit}": no_limit,
        f"{job}/step_0/memory.stat": f"{stat} 1000000000\n",
        f"{job}/{limit}": "4000000000\n",
        f"{job}/memory.stat": f"{stat} 1500000000\ncache 2000000000\n",
    }
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_on_this_machine(tmp_path) == 2.5e9
    (tmp_path / job / limit).write_text(no_limit)
    assert free_on_this_machine(tmp_path) == 64e6 * 1024
    assert free_on_this_machine(tmp_path / "elsewhere") == np.inf


def test_any_number_of_tags_makes_one_integral():
    mesh = fd.UnitSquareMesh(2, 2)
    x = fd.SpatialCoordinate(mesh)[0]
    form = sum(x * facet_measure(mesh, tags) for tags in ((2, 3), (2, 3, 4), None))
    assert len(form.integrals()) == 3 and fd.assemble(form) == pytest.approx(1.5 + 2 + 2)


def test_mumps_gets_more_room_when_it_runs_out(monkeypatch):
    errors, error_of = [], direct._mumps_error
    monkeypatch.setattr(
        direct, "_mumps_error", lambda pc: errors.append(error_of(pc)) or errors[-1]
    )
    cramped = nsctrl.solve(vortex(24), petsc_options={"direct_mat_mumps_icntl_14": -90})
    assert min(errors) < 0 and cramped.cost == pytest.approx(nsctrl.solve(vortex(24)).cost)


def test_a_lack_of_memory_is_named():
    with pytest.raises(ConvergenceError, match="MUMPS ran out of"):
        nsctrl.solve(vortex(48), petsc_options={"direct_mat_mumps_icntl_23": 1})


def test_a_control_that_is_zero_passes_the_checks():
    problem = plain_channel()
    problem = problem.replace(alpha=1e-2, target=problem.boundaries["left"].value)
    assert nsctrl.diagnose(nsctrl.solve(problem)).passed
    report = nsctrl.check_gradient(problem)
    assert report.passed and np.isfinite([report.gradient_rate, report.hessian_rate]).all()


def test_a_taylor_test_that_shows_nothing_fails():
    nothing, changes = np.zeros(4), 0.5 ** np.arange(4)
    assert np.isnan(_rate(nothing + np.nan, changes, 1.0)) and np.isnan(
        _rate(nothing, nothing, 1.0)
    )
    assert _rate(nothing, changes, 1.0) == np.inf


def test_overlapping_groups_count_once_in_the_net_flux(tmp_path):
    points, (lid, inlet, _, *regions) = box(2)
    groups = [lid, inlet, (1, 7, "door", *inlet[3:]), *regions]
    (tmp_path / "mesh.msh").write_bytes(gmsh_file(points, groups))
    mesh = nsctrl.read_mesh(tmp_path / "mesh.msh")
    x, y = fd.SpatialCoordinate(mesh)
    inflow = nsctrl.Velocity((y * (1 - y), 0))

    def flow(outflow):
        boundaries = {
            "in let": inflow,
            "door": inflow,
            "lid": nsctrl.Velocity((0, outflow * x * (1 - x))),
        }
        return nsctrl.solve_flow(nsctrl.ControlProblem(mesh, viscosity=1, boundaries=boundaries))

    assert fd.assemble(fd.div(flow(1).velocity) * fd.dx) == pytest.approx(0, abs=1e-12)
    with pytest.raises(InputError, match="net outflow of 0.1667"):
        flow(2)
    with pytest.raises(InputError, match="count twice"):
        nsctrl.ControlProblem(mesh, viscosity=1, quantities={"q": nsctrl.Flux(["in let", "door"])})


@pytest.mark.parametrize(
    "written, meant",
    [
        (r'"d\u00fcse.msh"', "düse.msh"),
        (r'"runs\\d\u00fcse.msh"', "runs/düse.msh"),
        (r'"runs\u2024\new.msh"', "runs/u2024/new.msh"),
        (r"'runs\u00fc.msh'", "runs/u00fc.msh"),
    ],
)
def test_a_path_has_tomls_escapes_or_windows_backslashes(tmp_path, written, meant):
    (tmp_path / "case.toml").write_text(f"[mesh]\nfile = {written}\n[flow]\nviscosity = 1\n")
    assert read_case(str(tmp_path / "case.toml")).tables["mesh"]["file"] == meant


@pytest.mark.parametrize("encoding, word", [("cp1251", "сопло"), ("gbk", "喷嘴")])
def test_names_in_another_code_page_get_a_warning(cli, encoding, word):
    text = bundled_cases()["vortex"].read_text()
    Path("comment.toml").write_bytes(f"# {word}\n{text}".encode(encoding))
    assert not read_case("comment.toml").warnings
    Path("name.toml").write_bytes(f'{text}\n[boundary."{word}"]\n'.encode(encoding))
    status, _, errors = cli("run", "name.toml")
    assert status == 2 and "save the file as UTF-8" in errors


def test_a_part_of_a_mixed_function_is_carried_to_finer_meshes():
    mesh = fd.UnitSquareMesh(3, 3)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1))
    problem = stirred(mesh)
    w.sub(0).interpolate(problem.target)
    costs = [
        nsctrl.solve_adaptive(p, max_levels=2).solution.cost
        for p in (problem, problem.replace(target=fd.split(w)[0]))
    ]
    assert costs[0] == pytest.approx(costs[1])


def test_a_users_transform_type_changes_no_refinement():
    expected = nsctrl.solve_adaptive(vortex(4), max_levels=2).history[-1].cells
    options = PETSc.Options()
    options["dm_plex_transform_type"] = "refine_regular"
    try:
        assert nsctrl.solve_adaptive(vortex(4), max_levels=2).history[-1].cells == expected < 128
        assert options["dm_plex_transform_type"] == "refine_regular"
    finally:
        options.delValue("dm_plex_transform_type")


NO_OVERLAP = """
import firedrake as fd, nsctrl, pytest
from helpers import stirred

none = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
for make in (lambda **k: fd.UnitSquareMesh(4, 4, **k), lambda **k: fd.UnitCubeMesh(2, 2, 2, **k)):
    problems = [stirred(make(distribution_parameters=given)) for given in (none, None)]
    ours, usual = (nsctrl.solve_adaptive(p, max_levels=2).history for p in problems)
    assert ours[-1].estimator == pytest.approx(usual[-1].estimator)
    solution = nsctrl.solve(problems[0])
    assert solution.cost == pytest.approx(usual[0].cost)
    with pytest.raises(nsctrl.InputError, match="no overlap"):
        nsctrl.estimate(solution)
"""


@pytest.mark.slow
def test_a_mesh_with_no_overlap_works_on_two_ranks():
    done = launch([sys.executable, "-c", NO_OVERLAP], ranks=2, cwd=Path(__file__).parent)
    assert done.returncode == 0, done.stderr


def test_an_unexpected_exception_has_a_status_of_its_own(cli, monkeypatch):
    monkeypatch.setattr("nsctrl.cli.commands.adapt", lambda *_: 1 / 0)
    status, _, errors = cli("run", "vortex", *sets("mesh.cells=2"))
    assert status == 70 and "ZeroDivisionError" in errors

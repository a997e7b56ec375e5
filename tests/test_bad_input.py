"""Bad input ends with status 2 and one message, before anything is written."""

import sys

import firedrake as fd
import pytest
from helpers import launch, manufactured, sets, vortex

import nsctrl
from nsctrl.case.reader import bundled_cases, read_case

REFUSALS = [
    ("vortex", ["flow.viscosity=0"], "flow.viscosity must be positive"),
    ("vortex", ["flow.viscosity=1 - 2"], "viscosity must be positive"),
    ("vortex", ["flow.viscosity=x - 0.2"], "the viscosity is not a positive number at (0"),
    ("vortex", ["objective.alpha=x"], "must be a constant"),
    ("vortex", ["flow.viscosity=nan"], "finite number"),
    ("vortex", ["objective.alpha=-1"], "objective.alpha must be positive"),
    ("vortex", ["control.lower=[0, 3]"], "lower is above upper in component 2"),
    ("vortex", ["control.lower=[0, 0, 0]"], "2 components"),
    ("vortex", ["objective.target=[1, 2, 3]"], "objective.target: it must have 2 components"),
    ("vortex", ["flow.force=[1]"], "flow.force must be a list of 2 or 3 components"),
    ("vortex", ["flow.force=[inf, 0]"], "finite"),
    ("vortex", ['flow.force=["sqrt(x - 0.5)", 0]'], "the force is not finite at ("),
    ("vortex", ['boundary.left.velocity=[0, "1/y"]'], "boundary 'left' is not finite at (0, 0)"),
    (
        "vortex",
        ["boundary.lft.velocity=[0, 1]"],
        "Did you mean 'left'? Known: left, right, bottom, top, 1, 2, 3, 4",
    ),
    ("vortex", ["boundary.left.outflow=true", "boundary.1.outflow=true"], "the same boundary"),
    (
        "vortex",
        ["boundary.left.outflow=true", "boundary.left.velocity=[0, 0]"],
        "either a velocity or outflow",
    ),
    (
        "vortex",
        [f"boundary.{i}.outflow=true" for i in (1, 2, 3, 4)],
        "every boundary is an outflow",
    ),
    ("vortex", ['boundary.left.velocity=["y*(1 - y)", 0]'], "net inflow of 0.1667"),
    (
        "cylinder",
        ["boundary.outlet.outflow=false", 'boundary.outlet.velocity=["0.95*parabola", 0]'],
        "net inflow of 0.0041",
    ),
    ("vortex", ["flow.viscosity=where(2 > 1, -3, 1)"], "viscosity must be positive, not -3"),
    ("vortex", ["control.region=x > 2"], "the control region is empty"),
    ("vortex", ["objective.region=x > 2"], "the observation region is empty"),
    ("vortex", ["objective.region=wake"], "unknown cell group 'wake'"),
    ("vortex", ["mesh.cells=1"], "too coarse for Taylor–Hood"),
    ("vortex", ["mesh.cells=1e5"], "limit of 2,000,000"),
    ("cylinder", ["mesh.size=1e-5"], "limit of 2,000,000"),
    ("cylinder", ["mesh.outline=[[0, 0], [1, 1], [1, 0], [0, 1]]"], "crosses or touches itself"),
    ("cylinder", ["mesh.holes=[{center=[9, 9], radius=1}]"], "hole 1 lies outside"),
    ("cylinder", ['mesh.sides=["a", "b", "c"]'], "4 sides"),
    ("vortex", ["mesh.file=missing.msh"], "cannot read missing.msh"),
    ("vortex", ["objective.target.file=missing.csv"], "cannot read missing.csv"),
    ("vortex", ["definitions.psi=a", "definitions.a=psi"], "circular definition"),
    ("vortex", ["definitions.psi=open('made', 'w')"], "unknown function 'open'"),
    ("vortex", ["definitions.x=1"], "'x' cannot be defined"),
    ("vortex", ["adapt.tolerence=1"], "Did you mean 'tolerance'?"),
    ("vortex", ["flow.alpha=1"], "It belongs in [objective]"),
    ("vortex", ["adopt.tolerance=1"], "Did you mean 'adapt'?"),
    ("vortex", ["adapt.marking=dörfler"], "Did you mean 'dorfler'?"),
    ("vortex", ["adapt.accuracy=5"], "a relative error such as 1e-3"),
    ("vortex", ["adapt.indicators=papers"], "Did you mean 'paper'?"),
    ("vortex", ["mesh.curved=no"], "mesh.curved must be true or false"),
    ("vortex", ["adapt.max_dofs=2.5"], "whole number"),
    ("vortex", ["discretization.degree=5"], "from 2 to 4"),
    ("vortex", ["max_dofs"], "TABLE.KEY=VALUE"),
    (
        "vortex",
        ["objective.sparsity=0.1", "discretization.scheme=discrete"],
        "sparsity needs the variational scheme",
    ),
    ("lshape", ["adapt.goal=cost"], "goal = 'cost' cannot be combined"),
    ("lshape", ["flow.force=[0, 1]"], "force cannot be combined with exact"),
    ("lshape", ['exact.velocity=["x", "y"]'], "not divergence-free"),
    ("vortx", [], "Did you mean 'vortex'?"),
]


@pytest.mark.parametrize(
    "case, assignments, cause", REFUSALS, ids=[cause for *_, cause in REFUSALS]
)
def test_refusals(cli, tmp_path, case, assignments, cause):
    status, output, errors = cli("run", case, *sets(*assignments))
    messages = [line for line in errors.splitlines() if "compiling kernels" not in line]
    assert status == 2 and len(messages) == 1 and cause in messages[0], errors
    assert not output and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("viscosity", "viscocity", "case.toml, line 11: unknown [flow] key 'viscocity'"),
        ('"diff(psi, y)"', '"diff(psi, y"', "case.toml, line 14: objective.target"),
        ("alpha = 1e-3", "alpha = 0,001", "line 15"),
        ("alpha = 1e-3", "", "objective.alpha is missing"),
    ],
)
def test_errors_name_their_line_without_loading_firedrake(tmp_path, old, new, message):
    (tmp_path / "case.toml").write_text(bundled_cases()["vortex"].read_text().replace(old, new))
    script = (
        "import sys; from nsctrl.cli.main import main; "
        "print(main(['run', 'case.toml']), 'numpy' in sys.modules)"
    )
    done = launch([sys.executable, "-c", script], cwd=tmp_path)
    assert done.stdout == "2 False\n" and message in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_case_files_saved_on_windows(tmp_path, encoding):
    text = "# Strömung\n" + bundled_cases()["vortex"].read_text()
    text = text.replace('shape = "square"\ncells = 16', r'file = "meshes\tube.msh"')
    (tmp_path / "case.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    case = read_case(str(tmp_path / "case.toml"))
    assert case.path(case.tables.pop("mesh")["file"]) == tmp_path / "meshes" / "tube.msh"
    assert case.tables.items() <= read_case("vortex").tables.items()


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda p: p.replace(viscosity=-1), "viscosity must be positive"),
        (lambda p: p.replace(target=(1, 2, 3)), "target must have 2 components"),
        (lambda p: p.replace(target="x"), "target must have 2 components"),
        (lambda p: p.replace(force=fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))), "another mesh"),
        (lambda p: p.replace(boundaries={9: nsctrl.Outflow()}), "unknown boundary 9"),
        (lambda p: p.replace(boundaries={1: (0, 1)}), "nsctrl.Velocity"),
        (lambda p: manufactured(2, observation_region=1), "observation_region"),
        (lambda p: nsctrl.solve(p, schema="discrete"), "Did you mean 'scheme'"),
        (lambda p: nsctrl.solve(p, tolerance=1), "unknown option 'tolerance'"),
        (lambda p: nsctrl.solve(p, initial=nsctrl.solve(vortex(2))), "own mesh"),
        (lambda p: nsctrl.solve_adaptive(p, fraction=2), "fraction"),
        (
            lambda p: p.replace(boundaries={1: nsctrl.Velocity(fd.FacetNormal(p.mesh))}),
            "FacetNormal",
        ),
        (lambda p: nsctrl.diagnose(p), "expected the result of solve"),
    ],
)
def test_python_refusals(call, cause):
    with pytest.raises(nsctrl.InputError, match=cause):
        call(vortex(2))

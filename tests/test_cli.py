"""The commands, the output folder, and what survives an interruption."""

import csv
import errno
import json
import os
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import NSCTRL, ROOT, UNCONTROLLED, environment, launch, same_history, sets, volume
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import nsctrl
from nsctrl.case.reader import bundled_cases, read_case
from nsctrl.storage.records import read_history

SMALL = sets("mesh.cells=4", "adapt.max_levels=3", "adapt.goal=energy")
OUT = Path("vortex-results")
COLUMNS = (
    "level cells ndof cost estimator estimator_state estimator_adjoint estimator_control "
    "newton_iterations krylov_iterations active_fraction imbalance seconds relative_estimator"
).split()


def summary(folder=OUT):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def test_a_run_writes_its_folder(cli):
    status, output, _ = cli("run", "vortex", *SMALL, *sets("control.lower=-inf"))
    assert status == 0 and "stopped at max_levels after 3 levels" in output and "\033" not in output
    names = (
        "checkpoint.h5 convergence.png eigenvalues.png flow-uncontrolled.png flow.png history.csv "
        "mode.png report.html solution solution.png solution.pvd summary.json"
    )
    assert sorted(os.listdir(OUT)) == names.split()
    rows = list(csv.DictReader((OUT / "history.csv").read_text().splitlines()))
    assert list(rows[0]) == COLUMNS and len(rows) == 3
    assert all(summary()[name] == float(rows[-1][name]) for name in COLUMNS)
    assert (summary()["format"], summary()["status"], summary()["case"]["mesh"]["cells"]) == (
        8,
        "max_levels",
        4,
    )
    assert summary()["uncontrolled"]["cost"] == pytest.approx(UNCONTROLLED, rel=1e-12)

    reader = vtkXMLUnstructuredGridReader(file_name=str(next((OUT / "solution").glob("*.vtu"))))
    reader.Update()
    fields = reader.GetOutput().GetPointData()
    assert vtk_to_numpy(fields.GetArray("control")).max() == pytest.approx(2)
    assert all(
        fields.HasArray(name) for name in ("velocity", "adjoint_pressure", "target", "indicators")
    )


@pytest.mark.slow
def test_results_are_replaced_only_on_request_and_other_files_stay(cli):
    assert cli("run", "vortex", *SMALL, "--quiet")[:2] == (0, "")
    for name in ("notes.txt", "solution/mine.vtu"):
        (OUT / name).write_text("mine")
    before = (OUT / "history.csv").read_text()
    status, _, errors = cli("run", "vortex", *SMALL)
    assert status == 2 and "--overwrite" in errors
    assert cli("run", "vortex", "--overwrite", *sets("control.region=x > 2"))[0] == 2
    assert (OUT / "history.csv").read_text() == before
    assert cli("run", "vortex", *SMALL, "--overwrite", *sets("adapt.max_levels=1"))[0] == 0
    assert len(read_history(OUT)) == 1
    assert (OUT / "notes.txt").read_text() == (OUT / "solution/mine.vtu").read_text() == "mine"


def test_init_lists_and_writes_cases(cli):
    listed = [line.split()[0] for line in cli("init")[1].splitlines()]
    assert listed == [
        "body",
        "cooling",
        "cube",
        "cylinder",
        "distributor",
        "drag",
        "lshape",
        "lshape-printed",
        "manifold",
        "nozzle",
        "piv",
        "vortex",
    ]
    assert cli("init", "vortex", "my case.toml")[0] == 0
    assert cli("init", "lshape", "my case.toml")[0] == 2
    status, output, _ = cli("check", "my case.toml", *sets("mesh.cells=4"))
    assert status == 0 and "local minimum" in output and "smallness" in output


@pytest.mark.slow
def test_resume_goes_further_on_the_curved_wall_and_refuses_another_problem(cli):
    case = ["run", "cylinder", *sets("mesh.size=0.15", "adapt.marking=uniform")]
    assert cli(*case, *sets("adapt.max_levels=1"))[0] == 0
    status, _, errors = cli(*case, "--resume", *sets("objective.alpha=1"))
    assert status == 2 and "differs in objective.alpha" in errors
    assert cli(*case, "--resume", *sets("adapt.max_levels=2"))[0] == 0
    assert cli(*case, "--out", "whole", *sets("adapt.max_levels=2"))[0] == 0
    stored = nsctrl.load("cylinder-results")
    same_history(stored.history, read_history(Path("whole")))
    radii = np.linalg.norm(stored.mesh.coordinates.dat.data_ro - 0.2, axis=1)
    assert radii.min() == pytest.approx(0.05, rel=1e-9)
    assert stored.cost < summary(Path("whole"))["uncontrolled"]["cost"] / 3


def test_resume_refuses_a_changed_table(cli):
    case = ["run", "vortex", *SMALL, *sets("objective.target.file=piv.csv")]
    Path("piv.csv").write_text("x,y,u,v\n0,0,1,0\n0,1,0,0\n1,0,0,1\n1,1,0,0\n")
    assert cli(*case)[0] == 0
    Path("piv.csv").write_text("x,y,u,v\n0,0,2,0\n0,1,0,0\n1,0,0,1\n1,1,0,0\n")
    assert "differs in objective.target.file" in cli(*case, "--resume")[2]


def test_a_failed_solve_keeps_the_finished_levels(cli, monkeypatch):
    from nsctrl.adapt import approach

    def fail_on_fine_meshes(d, *rest, solve=approach.solve_discrete):
        if d.ndof > 400:
            raise nsctrl.ConvergenceError("no luck")
        return solve(d, *rest)

    monkeypatch.setattr(approach, "solve_discrete", fail_on_fine_meshes)
    status, _, errors = cli("run", "vortex", *SMALL)
    assert status == 3 and "no luck" in errors and "--resume" in errors
    assert (summary()["status"], summary()["level"]) == ("diverged", 0) and (
        OUT / "report.html"
    ).exists()


def test_a_full_disk_keeps_the_finished_levels(cli, monkeypatch):
    def full_after_one_level(*_):
        if (OUT / "history.csv").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "posix_fallocate", full_after_one_level)
        status, _, errors = cli("run", "vortex", *SMALL)
    assert status == 4 and "No space left" in errors and "--resume" in errors
    assert len(nsctrl.load(OUT).history) == 1 and not list(OUT.glob(".*"))
    assert cli("run", "vortex", *SMALL, "--resume")[0] == 0 and len(read_history(OUT)) == 3


@pytest.mark.slow
def test_a_run_that_is_killed_and_resumed_has_the_same_history(cli):
    case, rng = (
        ["run", "vortex", *SMALL, *sets("adapt.max_levels=12", "adapt.fraction=0.3")],
        random.Random(0),
    )
    assert cli(*case, "--out", "whole")[0] == 0
    for number in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGTERM, signal.SIGKILL):
        finished = len(read_history(OUT)) if OUT.exists() else 0
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([*NSCTRL, *case, "--resume"], env=environment(), **pipes) as process:
            next(line for line in process.stdout if line.split()[:1] == [str(min(finished, 11))])
            time.sleep(rng.uniform(0, 0.3))
            process.send_signal(number)
            errors = process.communicate(timeout=60)[1]
        if number != signal.SIGKILL:
            assert process.returncode == 130 and "--resume" in errors and "Traceback" not in errors
    assert cli(*case, "--resume")[0] == 0
    same_history(read_history(OUT), read_history(Path("whole")))


@pytest.mark.slow
def test_reports_are_redrawn_and_compared_and_names_stay_text(cli):
    name = "<img src=x onerror=alert(1)>$_{"
    assert cli("init", "vortex", f"{name}.toml")[0] == 0
    assert (
        cli("run", f"{name}.toml", *SMALL, "--out", name, *sets("objective.sparsity=0.004"))[0] == 0
    )
    assert cli("run", "lshape", *sets("adapt.max_levels=2"))[0] == 0
    page = Path(name, "report.html").read_text()
    Path(name, "report.html").unlink()
    assert cli("report", name)[0] == 0 and cli("report", name, "lshape-results")[0] == 0
    for text in (
        page,
        Path(name, "report.html").read_text(),
        Path("comparison/report.html").read_text(),
    ):
        assert (
            "&lt;img src=x" in text
            and "<img src=x" not in text
            and "http" not in text.replace("base64", " ").split("<img")[0]
        )
        assert (
            text.count("data:image/png") >= 2
            and "Cost without control" in text
            and "local minimum" in text
        )
    assert cli("report", name, "--out", "lshape-results")[0] == 2
    assert cli("report", "nowhere")[0] == 2


@pytest.mark.slow
def test_format_1_results_still_open(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-1", "old")
    stored = nsctrl.load("old")
    assert (
        stored.history == read_history(Path("old")) and stored.cost == summary(Path("old"))["cost"]
    )
    assert cli("report", "old")[0] == 0
    further = sets("adapt.max_levels=3", "adapt.indicators=paper")
    assert cli("run", "old/case.toml", "--out", "old", "--resume", *further)[0] == 0
    assert cli("run", "old/case.toml", "--out", "new", *further)[0] == 0
    same_history(read_history(Path("old")), read_history(Path("new")))
    Path("old/checkpoint.h5").write_bytes(b"cut short")
    assert "damaged" in cli("run", "old/case.toml", "--out", "old", "--resume")[2]
    Path("old/summary.json").write_text('{"format": 99}')
    assert "newer nsctrl" in cli("report", "old")[2]


@pytest.mark.slow
@pytest.mark.parametrize("name, ranks", [("format-1-curved", 2), ("format-2", 1)])
def test_stored_runs_on_a_curved_wall_load_and_resume(cli, name, ranks):
    shutil.copytree(ROOT / "tests" / "stored" / name, "old")
    stored = nsctrl.load("old")
    assert stored.history == read_history(Path("old")) and cli("report", "old")[0] == 0
    assert stored.mesh.ufl_coordinate_element().degree() == (2 if name == "format-2" else 1)
    case = ["run", "old/case.toml", *sets("adapt.accuracy=1e-4", "adapt.max_levels=9")]
    done = launch([*NSCTRL, *case, "--out", "old", "--resume"], ranks)
    assert done.returncode == 0 and "reached the tolerance" in done.stdout, done.stderr
    resumed = nsctrl.load("old")
    assert [row.cost for row in resumed.history[:2]] == [row.cost for row in stored.history]
    assert volume(resumed.mesh) == pytest.approx(1.5 - 0.04 * np.pi, rel=1e-5)
    assert cli(*case, "--out", "new", *sets("adapt.accuracy=1e-5"))[0] == 0
    exact = summary(Path("new"))["cost"]
    assert all(abs(row.cost - exact) < row.cost_bar for row in resumed.history[1:])


def test_each_bundled_case_but_the_papers_asks_for_an_accuracy():
    without = {name for name in bundled_cases() if not read_case(name).settings.accuracy}
    assert without == {"cube", "lshape", "lshape-printed"}


def test_setting_the_energy_goal_drops_only_the_cases_own_accuracy():
    assert read_case("drag", ["adapt.goal=energy"]).settings.goal == "energy"
    assert read_case("drag", ["adapt.goal=cost"]).settings.accuracy == 1e-4
    assert read_case("drag", ["adapt.accuracy=0.1", "adapt.goal=energy"]).settings.accuracy == 0.1


def test_paraview_gets_the_curved_cells(cli):
    case = sets("mesh.size=0.15", "adapt.max_levels=1", "adapt.goal=energy")
    assert cli("run", "cylinder", *case)[0] == 0
    path = next(Path("cylinder-results/solution").glob("*.vtu"))
    reader = vtkXMLUnstructuredGridReader(file_name=str(path))
    reader.Update()
    points = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())[:, :2]
    assert np.linalg.norm(points - 0.2, axis=1).min() == pytest.approx(0.05, rel=1e-6)


@pytest.mark.slow
def test_a_format_1_run_can_resume_on_straight_cells(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-1-curved", "old")
    further = sets("mesh.curved=false", "adapt.max_levels=3", "adapt.marking=uniform")
    assert cli("run", "old/case.toml", "--out", "old", "--resume", *further)[0] == 0
    mesh = nsctrl.load("old").mesh
    radii = np.linalg.norm(mesh.coordinates.dat.data_ro - (0.6, 0.45), axis=1)
    assert mesh.ufl_coordinate_element().degree() == 1 and radii.min() == pytest.approx(0.2)

"""What a run says that its result means, and the same output from Python."""

import json
import logging
import os
import re
import shutil
import sys
from pathlib import Path

import firedrake as fd
import pytest
from helpers import (
    NSCTRL,
    ROOT,
    UNCONTROLLED,
    ball_mesh,
    camera_window,
    channel,
    environment,
    fully_controlled,
    launch,
    noisy_vectors,
    sets,
    stirred,
    vortex,
)
from matplotlib.figure import Figure

import nsctrl
from nsctrl import parallel
from nsctrl.cli import terminal
from nsctrl.pictures.convergence_picture import convergence_figure
from nsctrl.results.history import HistoryRow
from nsctrl.storage.records import read_history
from nsctrl.text.accuracy_text import accuracy_sentence
from nsctrl.text.answer import Entry, Number
from nsctrl.text.digits import rounded


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.slow
def test_both_costs_are_those_of_the_last_mesh(tmp_path):
    result = nsctrl.solve_adaptive(channel(2), max_levels=2)
    baseline = summary(nsctrl.save(result, tmp_path))["uncontrolled"]
    problem = result.solution.problem
    assert (baseline["ndof"], baseline["cost_with_control"]) == (
        result.solution.ndof,
        result.solution.cost,
    )
    assert baseline["cost"] == pytest.approx(nsctrl.solve(problem.replace(lower=0, upper=0)).cost)
    stored = nsctrl.load(tmp_path)
    assert fd.norm(stored.uncontrolled_velocity) == pytest.approx(
        fd.norm(nsctrl.solve_flow(problem).velocity)
    )


@pytest.mark.parametrize(
    "before, after, change",
    [
        ((2.0, None), (1.5, None), "down 25%"),
        ((2.0, 1e-3), (2.5, 1e-3), "up 25.0% ± 0.2%"),
        ((1e-3, 1e-3), (0.5, 1e-3), "up 0.499 ± 0.002"),
        ((1.0, 0.1), (1.1, 0.1), "none within the bars"),
        ((0.0, None), (0.0, None), "none"),
        ((-1.0, None), (1.0, None), "up 2"),
    ],
)
def test_a_change_in_words(before, after, change):
    assert Entry("quantity", "q", Number(*after), Number(*before)).cells()[2] == change


def test_rounding():
    texts = [rounded(x, 3) for x in (0, -0.012345, 1.2e-4, 99999.9, 1e7, float("inf"))]
    assert texts == ["0", "-0.0123", "1.2e-4", "100000", "1e7", "inf"]


def test_the_size_that_is_advised_reaches_the_accuracy():
    short = nsctrl.solve_adaptive(vortex(4), tolerance=0.15, max_dofs=1500)
    size = re.search(r"not reached.*max_dofs to about ([\d,]+)", accuracy_sentence(short))[1]
    whole = nsctrl.solve_adaptive(vortex(4), tolerance=0.15)
    assert whole.solution.ndof == pytest.approx(int(size.replace(",", "")), rel=0.5)
    assert "0.15 was reached" in accuracy_sentence(whole)
    for options, words in [({"tolerance": 0}, "No accuracy"), ({}, "raise adapt.max_levels")]:
        assert words in accuracy_sentence(nsctrl.solve_adaptive(vortex(4), max_levels=1, **options))


def test_no_stale_progress_is_printed(capfd, monkeypatch):
    monkeypatch.setattr(terminal, "PLAIN_PROGRESS_SECONDS", -1)
    monkeypatch.setattr(terminal.process, "world", lambda: None)  # A worker looks like a rank.

    def speak():
        with terminal.terminal(True) as screen:
            parallel.log(fd.COMM_WORLD, logging.DEBUG, "solving")
            parallel.log(fd.COMM_WORLD, parallel.PASSING, "writing the checkpoint")
            screen.end_with("the summary")
            parallel.log(fd.COMM_WORLD, logging.DEBUG, "tidying")

    speak()
    assert tuple(capfd.readouterr()) == ("the summary\n", "  ... solving\n")
    reading, writing = os.pipe()
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", pipe)
        speak()
    with open(reading) as pipe:
        assert pipe.read() == ""


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles(tmp_path):
    cold = environment() | {"PYOP2_CACHE_DIR": str(tmp_path / "cache")}
    command = [*NSCTRL, "run", "vortex", *sets("mesh.cells=2", "control.region=x > 2")]
    assert launch(command, env=cold, cwd=tmp_path).stderr.count("compiling kernels") == 1


@pytest.mark.slow
def test_save_writes_the_command_lines_folder(cli):
    case = "mesh.cells=4", "adapt.max_levels=2"
    assert cli("run", "vortex", *sets(*case))[0] == 0
    problem, options = nsctrl.load_case("vortex", *case)
    result = nsctrl.solve_adaptive(problem, **options)
    nsctrl.save(result, "saved")
    assert sorted(os.listdir("saved")) == sorted(os.listdir("vortex-results"))
    assert set(summary("saved")) == set(summary("vortex-results"))
    assert summary("saved")["uncontrolled"]["cost"] == pytest.approx(UNCONTROLLED)
    assert read_history(Path("saved")) == result.history == nsctrl.load("saved").history
    assert cli("report", "saved", "vortex-results")[0] == 0
    assert "saved from Python" in cli("run", "vortex", "--out", "saved", "--resume")[2]

    Path("saved/notes.txt").write_text("mine")
    with pytest.raises(nsctrl.InputError, match="overwrite=True"):
        nsctrl.save(result, "saved")
    with pytest.raises(nsctrl.InputError, match="not ControlProblem"):
        nsctrl.save(problem, "saved", overwrite=True)
    nsctrl.save(nsctrl.solve(problem), "saved", overwrite=True)
    assert len(nsctrl.load("saved").history) == 1 and Path("saved/notes.txt").exists()


@pytest.mark.slow
def test_every_kind_of_problem_is_saved(tmp_path, caplog):
    vectors = nsctrl.MeasuredTarget(*noisy_vectors(100), noise=0.02)
    problems = {
        "lowers the cost": stirred(ball_mesh()),
        "amplitude pump": fully_controlled(fd.RectangleMesh(4, 2, 2, 1)),
        "reconstructed flow": camera_window(vectors, 4, 1e-2),
    }
    for words, problem in problems.items():
        solution = nsctrl.solve(problem)
        folder = nsctrl.save(solution, tmp_path / words)
        assert words in (folder / "report.html").read_text()
        assert nsctrl.load(folder).cost == solution.cost
    assert "incomplete" not in caplog.text


def test_plot_gives_a_figure_of_each_result(tmp_path):
    result = nsctrl.solve_adaptive(vortex(4), max_levels=1)
    for given, title in [
        (result, "Achieved flow"),
        (result.solution, "Control"),
        (nsctrl.solve_flow(channel(2)), "Flow"),
    ]:
        figure = nsctrl.plot(given)
        assert isinstance(figure, Figure) and title in [axes.get_title() for axes in figure.axes]
    figure.savefig(tmp_path / "flow.pdf")
    with pytest.raises(nsctrl.InputError, match="not str"):
        nsctrl.plot("vortex-results")


@pytest.mark.slow
def test_save_plot_and_stability_on_two_ranks(tmp_path):
    script = """
import nsctrl
problem, _ = nsctrl.load_case("vortex", "mesh.cells=6")
result = nsctrl.solve_adaptive(problem, max_levels=2, goal="cost")
nsctrl.save(result, "saved")
figures = [nsctrl.plot(given) for given in (result, nsctrl.stability(result), nsctrl.load("saved"))]
assert all((figure is None) == (problem.mesh.comm.rank > 0) for figure in figures)
"""
    done = launch([sys.executable, "-c", script], ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    record = summary(tmp_path / "saved")["stability"]["uncontrolled"]
    assert record["growth_rate"] == pytest.approx(-5.234, rel=0.01)


@pytest.mark.slow
def test_a_format_4_run_is_reported_again_and_resumes(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-4", "old")
    stored = nsctrl.load("old")
    assert stored.history == read_history(Path("old")) and cli("report", "old")[0] == 0
    assert fd.errornorm(stored.velocity, stored.uncontrolled_velocity) > 0.01
    page = Path("old/report.html").read_text()
    assert "streamlines without control" in page and "grows fastest" in page
    further = sets("adapt.max_levels=3")
    assert cli("run", "old/case.toml", "--out", "old", "--resume", *further)[0] == 0
    assert (
        summary("old")["uncontrolled"]["ndof"] == summary("old")["ndof"] > stored.history[-1].ndof
    )


@pytest.mark.parametrize("last", [9_500, 14_000, 40_000, 45_000, 600_000, 3_000_000])
def test_the_axis_of_unknowns_has_a_few_labels(last):
    history = [HistoryRow(0, 1, ndof, *[1 / ndof] * 10) for ndof in (9_400, last)]
    for axes in convergence_figure({"run": history}).axes:
        least, most = axes.get_xlim()
        assert 2 <= sum(least <= tick <= most for tick in axes.get_xticks()) <= 7

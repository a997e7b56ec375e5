"""Refinement and continuation as one process, and the routes that it records."""

import json
import pickle
import re
import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import NSCTRL, ROOT, camera_window, launch, noisy_vectors, same_history, sets, vortex

import nsctrl
from nsctrl.refinement.marking import largest_share
from nsctrl.solvers import continuation, strategies
from nsctrl.storage.records import read_history

CAVITY = """
[mesh]
shape = "square"
cells = 3
[flow]
viscosity = 1e-3
[boundary]
top.velocity = [1, 0]
[adapt]
max_levels = 2
"""


def cavity(cells=3, **changes):
    lid = {"top": nsctrl.Velocity((1, 0))}
    arguments = {"viscosity": 1e-3, "boundaries": lid} | changes
    return nsctrl.ControlProblem(fd.UnitSquareMesh(cells, cells), **arguments)


def steps(attempts):
    return [(attempt.strategy, attempt.outcome) for attempt in attempts]


def summary(folder="cavity-results"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_cavity_of_three_cells_gives_the_published_vortex(caplog):
    """Botella and Peyret's least u on the vertical centre line at Re 1000 is −0.38857."""
    with caplog.at_level("DEBUG", "nsctrl"):
        result = nsctrl.solve_adaptive(cavity(), max_dofs=30_000)
    points = [[0.5, y] for y in np.linspace(0.15, 0.2, 11)]
    u = fd.PointEvaluator(result.solution.mesh, points).evaluate(result.solution.velocity)[:, 0]
    assert u.min() == pytest.approx(-0.38857, rel=0.01)
    first, *others = result.route
    assert ("flow continuation", "unresolved") in steps(first)
    assert first[-1].viscosity == result.solution.viscosity == 1e-3
    assert first[-1].ndof == result.history[0].ndof > first[0].ndof
    assert result.history[0].newton_iterations == sum(a.newton_iterations for a in first)
    assert [steps(level) for level in others] == [[("flow newton", "solved")]] * len(others)
    reached = [int(n) for n in re.findall(r"number (\d+) of about 1,000, so", caplog.text)]
    assert len(reached) > 1 and reached == sorted(reached)


@pytest.mark.slow
def test_a_flow_that_only_its_control_drives_is_followed_with_that_control():
    costs = []
    for cells in (2, 5):
        mesh = fd.UnitSquareMesh(cells, cells)
        x, y = fd.SpatialCoordinate(mesh)
        swirl = (2 * y - 1, 1 - 2 * x)
        problem = nsctrl.ControlProblem(mesh, viscosity=1e-3, alpha=10, target=swirl)
        result = nsctrl.solve_adaptive(problem, accuracy=1e-2)
        assert ("optimum continuation", "unresolved") in steps(result.route[0])
        costs.append((result.solution.cost, result.estimate.cost_bar))
    assert abs(costs[0][0] - costs[1][0]) < costs[0][1] + costs[1][1]


def test_the_limits_say_how_far_it_came_and_what_to_raise():
    for options, key in (({"max_levels": 1}, "max_levels"), ({"max_dofs": 300}, "max_dofs")):
        with pytest.raises(
            nsctrl.ConvergenceError, match=f"Reynolds number .* Raise adapt.{key}"
        ) as caught:
            nsctrl.solve_adaptive(cavity(viscosity=1e-5), **options)
        assert caught.value.result is None and caught.value.solution.viscosity > 1e-5
    with pytest.raises(
        nsctrl.ConvergenceError, match="on this mesh: continuation reached"
    ) as caught:
        nsctrl.solve(cavity(viscosity=1e-5))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_useless_start_is_given_up_for_one_from_rest():
    problem = vortex(4)
    useless, expected = nsctrl.solve(problem), nsctrl.solve(problem).cost
    useless.velocity.dat.data[:] = 1e12 * np.random.default_rng(0).normal(size=(81, 2))
    result = nsctrl.solve_adaptive(problem, initial=useless, max_levels=1)
    assert steps(result.route[0])[-1] == ("restart", "solved")
    assert result.solution.cost == pytest.approx(expected)


@pytest.mark.slow
def test_a_later_level_that_stops_on_the_way_loses_nothing(cli, monkeypatch):
    Path("cavity.toml").write_text(CAVITY.replace("max_levels = 2", "max_dofs = 10_000"))
    assert cli("run", "cavity.toml", *sets("adapt.max_levels=2"))[0] == 0
    before = summary()

    def only_when_thick(solve):
        def solved(state, *arguments, **options):
            is_barred = 2 * state.flow.ndof > before["ndof"] and state.flow.viscosity < 1.5e-3
            return not is_barred and solve(state, *arguments, **options)

        return solved

    with monkeypatch.context() as patch:
        for module in (continuation, strategies):
            patch.setattr(module, "newton", only_when_thick(module.newton))
        for _ in range(2):
            status, _, errors = cli("run", "cavity.toml", "--resume")
            assert status == 3 and "Every level up to 1 is kept" in errors
            assert (summary()["level"], summary()["stop_rule"]) == (1, before["stop_rule"])
    assert cli("run", "cavity.toml", "--resume", *sets("adapt.max_levels=2"))[0] == 0
    assert summary()["ndof"] == before["ndof"]
    status, output, _ = cli("run", "cavity.toml", "--resume")
    assert status == 0 and "Resuming from the solution at" in output
    assert summary()["route"][2][-1]["viscosity"] == 1e-3


def test_a_last_mesh_that_does_not_resolve_the_flow_is_named(caplog):
    nsctrl.solve_adaptive(cavity(6), max_levels=1)
    assert re.search(r"does not resolve the flow near \(.*raise adapt.max_levels", caplog.text)


@pytest.mark.slow
def test_a_run_that_is_stopped_on_the_way_resumes_there(cli):
    Path("cavity.toml").write_text(CAVITY.replace("1e-3", "4e-4"))
    status, output, errors = cli("run", "cavity.toml", *sets("adapt.max_dofs=400"))
    assert status == 3 and "so the mesh of 228 unknowns is refined" in output
    assert "Raise adapt.max_dofs" in errors and "is kept in cavity-results" in errors
    assert "level" not in summary() and not Path("cavity-results/history.csv").exists()
    kept, tried = nsctrl.load("cavity-results/continuation.h5"), summary()["route"][0]
    assert kept.viscosity == tried[-1]["viscosity"] > 4e-4 and not kept.history
    done = launch([*NSCTRL, "run", "cavity.toml", "--resume"], 2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Resuming from the solution at the viscosity") == 1
    assert summary()["route"][0][: len(tried)] == tried and len(summary()["route"]) == 2
    assert not Path("cavity-results/continuation.h5").exists()
    assert cli("run", "cavity.toml", "--out", "whole")[0] == 0
    energies = [fd.norm(nsctrl.load(folder).velocity) for folder in ("cavity-results", "whole")]
    assert energies[0] == pytest.approx(energies[1], rel=0.03)


@pytest.mark.slow
def test_two_ranks_take_the_same_route(cli):
    Path("cavity.toml").write_text(CAVITY)
    assert cli("run", "cavity.toml")[0] == 0
    done = launch([*NSCTRL, "run", "cavity.toml", "--out", "shared"], ranks=2)
    assert done.returncode == 0, done.stderr
    same_history(read_history(Path("shared")), read_history(Path("cavity-results")), rtol=1e-6)


FORCE_FIRST = ["flow newton", "force newton"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, first",
    [
        ("vortex", FORCE_FIRST),
        ("lshape", FORCE_FIRST),
        ("lshape-printed", FORCE_FIRST),
        ("cube", FORCE_FIRST),
        ("cylinder", FORCE_FIRST),
        ("drag", ["flow newton", "descent"]),
        ("manifold", ["flow newton", "descent"]),
        ("piv", ["gauss-newton", "newton"]),
    ],
)
def test_the_bundled_cases_keep_their_routes(name, first):
    problem, options = nsctrl.load_case(name, "adapt.max_levels=2")
    route = nsctrl.solve_adaptive(problem, **options).route
    taken = [list(dict.fromkeys(steps(level))) for level in route]
    assert taken == [[(strategy, "solved") for strategy in level] for level in (first, ["newton"])]


def test_the_manual_lists_the_strategies_in_their_order():
    page = (ROOT / "docs" / "solving.md").read_text()
    listed = re.findall(r"^\| `([a-z -]+)` \|", page.partition("## Outcomes")[0], re.MULTILINE)
    assert listed == [strategy.name for strategy in strategies.STRATEGIES]


def test_an_alpha_that_has_not_settled_is_reported(monkeypatch, caplog):
    monkeypatch.setattr("nsctrl.solvers.choosing.MAX_ROUNDS", 1)
    target = nsctrl.MeasuredTarget(*noisy_vectors(), noise=0.02)
    nsctrl.solve_adaptive(camera_window(target), max_levels=1)
    assert re.search(r"the search for boundary.\w+.control.alpha did not settle", caplog.text)


@pytest.mark.parametrize("seed", range(5))
def test_the_largest_share_is_that_many_of_the_largest(seed):
    random = np.random.default_rng(seed)
    squares, share = random.lognormal(sigma=5, size=200), random.uniform(0.01, 0.9)
    marked = largest_share(fd.COMM_WORLD, squares, share)
    assert marked.sum() == np.ceil(200 * share) and squares[marked].min() > squares[~marked].max()


@pytest.mark.slow
def test_format_5_opens_and_resumes_on_the_way_to_a_level(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-5", "old")
    stored = nsctrl.load("old")
    assert stored.history == read_history(Path("old")) and cli("report", "old")[0] == 0
    assert stored.history[-1].quantity_shear_bar == np.inf and stored.viscosity is None
    assert "no finite value" in Path("old/report.html").read_text()
    route = summary("old")["route"]
    assert (
        cli("run", "old/case.toml", "--out", "old", "--resume", *sets("adapt.max_levels=3"))[0] == 0
    )
    assert summary("old")["route"][:2] == route and len(summary("old")["route"]) == 3
    shutil.copytree(ROOT / "tests" / "stored" / "format-5-continuation", "way")
    assert nsctrl.load("way/continuation.h5").viscosity > 4e-4
    assert cli("run", "way/case.toml", "--out", "way", "--resume")[0] == 0

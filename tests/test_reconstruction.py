"""The data choose α, the viscosity and the outliers, and a run says what came of it."""

import json
import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    NSCTRL,
    ROOT,
    at,
    camera_window,
    kovasznay,
    launch,
    noisy_vectors,
    plain_channel,
    same_history,
    sets,
    vortex,
)

import nsctrl
from nsctrl import MeasuredTarget
from nsctrl.storage.records import read_history

pytestmark = pytest.mark.slow
PLACES = np.random.default_rng(9).random((2000, 2))


def relative_error(field, truth):
    return np.linalg.norm(at(field, PLACES) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(("count", "noise", "is_known"), [(150, 0.01, True), (800, 0.1, False)])
def test_auto_is_near_the_best_alpha_and_knows_its_held_out_error(count, noise, is_known):
    truth = nsctrl.solve(vortex(16)).velocity
    random, exact = np.random.default_rng(count), at(truth, PLACES)
    points = random.random((count, 2))
    velocities = at(truth, points) + noise * random.standard_normal(points.shape)
    target = MeasuredTarget(points, velocities, noise=noise if is_known else "unknown")
    problem = vortex(12, target=target, alpha="auto", lower=None, upper=None)
    auto = nsctrl.solve(problem)
    others = [
        nsctrl.solve(problem.replace(alpha=factor * auto.chosen["alpha"]), initial=auto)
        for factor in (0.03, 0.1, 0.3, 3, 10, 30)
    ]
    ours, *theirs = (relative_error(s.velocity, exact) for s in (auto, *others))
    assert ours < 1.25 * min(theirs) and ours < min(theirs[0], theirs[-1])
    unseen = (noise**2 + np.mean((at(auto.velocity, PLACES) - exact) ** 2)) ** 0.5
    assert auto.fit.held_out_error == pytest.approx(unseen, rel=0.15)
    assert auto.fit.estimated_noise == pytest.approx(noise, rel=0.15)
    assert not auto.fit.is_outlier.any()


def test_a_window_gives_the_pressure_and_lists_its_outliers():
    points, velocities = noisy_vectors(600)
    clean = nsctrl.solve(camera_window(MeasuredTarget(points, velocities, noise="unknown")))
    exact, pressure = kovasznay(PLACES)
    assert relative_error(clean.velocity, exact) < 0.01
    assert np.std(at(clean.pressure, PLACES) - pressure) < 0.1 * np.std(pressure)

    velocities[:18] += (
        np.random.default_rng(0).choice([-1, 1], (18, 2)) * np.linspace(0.25, 3, 18)[:, None]
    )
    spoilt = nsctrl.solve(camera_window(MeasuredTarget(points, velocities, noise="unknown")))
    assert np.flatnonzero(spoilt.fit.is_outlier).tolist() == list(range(18))
    assert relative_error(spoilt.velocity, exact) < 1.2 * relative_error(clean.velocity, exact)
    kept = MeasuredTarget(points, velocities, noise=0.02, reject_outliers=False)
    assert nsctrl.solve(camera_window(kept, alpha=1e3)).fit.vectors_used == 600


def test_the_choices_do_not_depend_on_the_units():
    points, velocities = noisy_vectors()
    velocities[0] = 9
    plain = nsctrl.solve(
        camera_window(MeasuredTarget(points, velocities, noise=0.02), alpha="auto")
    )
    length, speed = 1e-3, 30.0
    target = MeasuredTarget(length * points, speed * velocities, noise=speed * 0.02)
    edge = nsctrl.Velocity(
        "measured", control=nsctrl.BoundaryControl("auto", smoothing=0.3 * length)
    )
    scaled = nsctrl.ControlProblem(
        fd.SquareMesh(8, 8, length),
        viscosity=length * speed / 20,
        target=target,
        boundaries=dict.fromkeys(plain.problem.boundaries, edge),
    )
    np.testing.assert_allclose(nsctrl.solve(scaled).fit.fitted / speed, plain.fit.fitted, atol=1e-3)


@pytest.mark.parametrize("guess", [0.01, 2])
def test_a_viscosity_alone_is_found_exactly_from_exact_data(guess):
    points = np.random.default_rng(0).random((30, 2)) * (2, 1)
    velocities = np.column_stack([4 * points[:, 1] * (1 - points[:, 1]), 0 * points[:, 0]])
    target = MeasuredTarget(points, velocities, noise="unknown")
    driven = {"left": nsctrl.Pressure(1.6)}
    problem = plain_channel(target=target, boundaries=driven, viscosity={"guess": guess})
    result = nsctrl.solve_adaptive(problem, max_levels=1)
    assert result.solution.viscosity == result.history[0].viscosity == pytest.approx(0.1, rel=1e-6)


def test_a_viscosity_is_found_with_unknown_edges_within_its_deviation():
    target = MeasuredTarget(*noisy_vectors(1000, 0.005), noise=0.005)
    solution = nsctrl.solve(camera_window(target, 12, viscosity={"guess": 0.2}))
    deviation = solution.fit.viscosity_deviation
    assert abs(solution.viscosity - 0.05) < 3 * deviation < 0.1 * 0.05

    def cost(viscosity):
        return nsctrl.solve(solution.problem.replace(viscosity=viscosity, boundaries=fixed)).cost

    fixed = {
        side: nsctrl.Velocity(
            "measured",
            control=nsctrl.BoundaryControl(
                solution.chosen[f"boundary.{side}.control.alpha"], smoothing=0.3
            ),
        )
        for side in solution.problem.boundaries
    }
    rises = [cost(solution.viscosity + sign * deviation) - solution.cost for sign in (-1, 1)]
    assert rises == pytest.approx([0.5, 0.5], rel=0.1)


def test_a_viscosity_that_the_data_cannot_fix_gets_a_message():
    points, velocities = noisy_vectors(30)
    target = MeasuredTarget(points, -np.abs(velocities), noise=0.1)
    problem = plain_channel(
        target=target, boundaries={"left": nsctrl.Pressure(1)}, viscosity={"guess": 1}
    )
    with pytest.raises(nsctrl.ConvergenceError, match="do not determine the viscosity"):
        nsctrl.solve(problem)


def test_one_plane_of_two_components_is_observed_in_3d(cli):
    rows = [f"{x},{y},0.5,{y - 0.5},{0.5 - x}" for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8)]
    Path("plane.csv").write_text("\n".join(["x,y,z,u,v", *rows]))
    Path("case.toml").write_text(
        '[mesh]\nshape = "cube"\ncells = 3\n[flow]\nviscosity = 0.1\n'
        '[objective]\ntarget = { file = "plane.csv" }\nalpha = 1e-2\n[adapt]\nmax_levels = 1\n'
    )
    status, _, errors = cli("run", "case.toml")
    assert status == 2 and "Give the target's noise" in errors
    assert cli("run", "case.toml", *sets("objective.target.noise=0.01"))[0] == 0
    fit = np.genfromtxt("case-results/fit.csv", delimiter=",", names=True)
    assert np.isnan(fit["w"]).all() and np.abs(fit["fitted_u"] - fit["u"]).max() < 1e-3
    assert nsctrl.load("case-results").vorticity.ufl_shape == (3,)
    assert Path("case-results/fit.png").exists()


def test_init_piv_writes_a_case_that_runs_reports_and_resumes_on_two_ranks(cli):
    assert cli("init", "piv")[0] == 0 and cli("check", "piv.toml")[0] == 0
    status, output, _ = cli("run", "piv.toml", *sets("adapt.max_levels=2", "adapt.goal=energy"))
    assert (
        status == 0
        and "5 left out as outliers" in output
        and "gradient part" in " ".join(output.split())
    )
    summary, stored = (
        json.loads(Path("piv-results/summary.json").read_text()),
        nsctrl.load("piv-results"),
    )
    assert "the change of the chosen alpha" in summary["not_estimated"][1]
    assert stored.chosen == summary["chosen"] and set(stored.chosen) == {
        "alpha",
        "boundary.edge.control.alpha",
    }
    assert summary["fit"]["estimated_noise"] == pytest.approx(8e-5, rel=0.15)
    fit = np.genfromtxt("piv-results/fit.csv", delimiter=",", names=True)
    assert len(fit) == 441 and fit["outlier"].sum() == 5
    pressure = 0.004**2 * kovasznay(PLACES, 40)[1]
    assert np.std(at(stored.pressure, 0.01 * PLACES) - pressure) < 0.1 * np.std(pressure)
    Path("piv-results/fit.png").unlink()
    assert cli("report", "piv-results")[0] == 0 and Path("piv-results/fit.png").exists()
    page = Path("piv-results/report.html").read_text()
    assert "The outliers" in page and "gradient part" in page

    shutil.copytree(ROOT / "tests" / "stored" / "format-3-measured", "old")
    assert nsctrl.load("old").history == read_history(Path("old")) and cli("report", "old")[0] == 0
    shutil.copy("piv-example.csv", "old")
    case = ["run", "old/case.toml", "--out", "old", "--resume", *sets("adapt.max_levels=2")]
    done = launch([*NSCTRL, *case], ranks=2)
    assert done.returncode == 0, done.stderr
    same_history(read_history(Path("old")), stored.history, rtol=1e-3)

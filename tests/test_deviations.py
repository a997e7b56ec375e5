"""A reconstruction's standard deviations, and noise that neighbouring vectors share."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    NSCTRL,
    ROOT,
    at,
    camera_window,
    channel,
    kovasznay,
    launch,
    noisy_vectors,
    plain_channel,
    sets,
)
from scipy.ndimage import uniform_filter

import nsctrl
from nsctrl import InputError, MeasuredTarget
from nsctrl.measurements.correlation import SHIFTS, Correlation
from nsctrl.solvers import choosing
from nsctrl.text.digits import with_deviation

ENDS = {"inlet": nsctrl.MeanPressure("left"), "drag": nsctrl.Force("bottom", (1, 0))}


def overlaps(points, lengths):
    gaps = np.abs(points[:, None] - points)
    return np.where(gaps > 0, 1 - gaps / np.maximum(lengths, 1e-300), 1).clip(0).prod(axis=2)


def grid(spacing, width=2):
    return np.mgrid[spacing / 2 : width : spacing, spacing / 2 : 1 : spacing].reshape(2, -1).T


def pumped(target, **changes):
    """Poiseuille flow of an unknown rate. The inlet's pressure is 2.4 times that rate."""
    pump = {"rate": nsctrl.Actuator(boundary="left", flow_rate=1)}
    arguments = {"boundaries": {"left": nsctrl.Velocity()}, "actuators": pump} | changes
    return plain_channel(target=target, quantities=ENDS, **arguments)


def profile(points):
    return np.column_stack([6 * points[:, 1] * (1 - points[:, 1]), 0 * points[:, 0]])


@pytest.mark.parametrize("seed", range(12))
def test_the_correlation_is_the_share_that_two_windows_have_in_common(seed):
    random, dimension = np.random.default_rng(seed), 2 + seed % 2
    points, lengths = random.random((60, dimension)), random.uniform(0.1, 1, dimension)
    if seed % 3 == 0:
        points[:, 0], lengths[0] = random.integers(0, 3, 60), 0
    unit, expected = 10.0 ** random.integers(-6, 6), overlaps(points, lengths)
    correlation = Correlation(unit * (points + 50), unit * lengths)
    matrix = correlation.products(np.eye(60))
    assert np.abs(matrix - expected).max() < np.log2(SHIFTS) / SHIFTS
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    samples = np.hstack([correlation.sample(random) for _ in range(1500)])
    assert np.abs(samples @ samples.T / samples.shape[1] - matrix).max() < 0.1


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_the_correlation_is_exact_for_the_usual_overlaps(steps):
    points = grid(0.125)
    matrix = Correlation(points, np.full(2, steps / 8)).products(np.eye(len(points)))
    np.testing.assert_allclose(matrix, overlaps(points, steps / 8), atol=1e-12)


@pytest.mark.parametrize("length", [0, 0.5])
def test_an_unknown_rate_has_the_deviation_of_least_squares(length):
    points, random = grid(0.125), np.random.default_rng(0)
    noise, shape = random.uniform(0.01, 0.02, len(points)), profile(points)[:, 0]
    target = MeasuredTarget(points, 0.01 * profile(points), noise=noise, correlation=length)
    solution, shared = nsctrl.solve(pumped(target)), overlaps(points, length)
    weights = 1 / (noise**2 * shared.sum(axis=1))
    slopes = weights * shape * noise / (weights @ shape**2)
    expected, found = (slopes @ shared @ slopes) ** 0.5, nsctrl.uncertainty(solution)
    assert found.amplitude_deviations["rate"] == pytest.approx(expected, rel=1e-5)
    assert found.quantity_deviations["inlet"] == pytest.approx(2.4 * expected, rel=1e-5)
    assert found.covariance["inlet"]["drag"] == pytest.approx(2.4 * 1.2 * expected**2, rel=1e-5)
    mapped = at(found.velocity_deviation, points), at(found.pressure_deviation, points)
    np.testing.assert_allclose(mapped[0], expected * profile(points), atol=1e-3 * expected)
    np.testing.assert_allclose(mapped[1], expected * 1.2 * (2 - points[:, 0]), rtol=1e-3)

    off = MeasuredTarget(points, profile(points), noise=noise, correlation=length)
    misfit = weights @ shape**2 / 2 / 9
    assert nsctrl.solve(plain_channel(target=off)).cost == pytest.approx(misfit)


def test_an_unknown_noise_is_estimated_and_gives_students_deviation():
    points, random = grid(0.5), np.random.default_rng(1)
    measured = profile(points) + 0.05 * random.standard_normal(points.shape)
    measured[:, 1] = np.nan
    solution = nsctrl.solve(pumped(MeasuredTarget(points, measured, noise="unknown")))
    expected = (2 * solution.cost / (len(points) - 1 - 2) / np.sum(profile(points) ** 2)) ** 0.5
    found = nsctrl.uncertainty(solution, maps=False)
    assert found.amplitude_deviations["rate"] == pytest.approx(expected, rel=1e-4)
    assert found.velocity_deviation is None
    with pytest.raises(InputError, match="too few to show their noise"):
        nsctrl.uncertainty(
            nsctrl.solve(pumped(MeasuredTarget(points[:2], measured[:2], noise="unknown")))
        )


def test_what_no_vector_sees_has_no_finite_deviation():
    points, random = grid(0.25), np.random.default_rng(5)
    measured = profile(points) + 0.1 * random.standard_normal(points.shape)
    problem = pumped(MeasuredTarget(points, measured, noise=0.1))
    level = {"level": nsctrl.Actuator(boundary="right", pressure=1, lower=-1, upper=1)}
    found = nsctrl.uncertainty(nsctrl.solve(problem.replace(actuators=problem.actuators | level)))
    alone = nsctrl.uncertainty(nsctrl.solve(problem))
    assert found.amplitude_deviations["level"] == found.quantity_deviations["inlet"] == np.inf
    assert found.quantity_deviations["drag"] == pytest.approx(
        alone.quantity_deviations["drag"], 1e-3
    )
    assert found.velocity_deviation is None


def test_a_viscosity_that_no_vector_sees_leaves_the_rate_its_deviation(monkeypatch):
    monkeypatch.setattr(choosing, "VISCOSITY_TOLERANCE", 1)  # Rounding would steer its search.
    problem = pumped(MeasuredTarget(grid(0.25), profile(grid(0.25)), noise=0.1))
    known = nsctrl.uncertainty(nsctrl.solve(problem))
    found = nsctrl.uncertainty(nsctrl.solve(problem.replace(viscosity={"guess": 0.1})))
    assert found.amplitude_deviations == pytest.approx(known.amplitude_deviations, 1e-3)
    assert found.quantity_deviations["drag"] == np.inf
    assert not any("pattern" in source for source in known.left_out)


@pytest.mark.slow
def test_a_bound_hides_no_deviation_and_a_fixed_quantity_has_none():
    points, random = grid(0.2), np.random.default_rng(6)
    measured = 2 / 3 * profile(points) + 0.02 * random.standard_normal(points.shape)
    target = MeasuredTarget(points, measured, noise=0.02)
    free = nsctrl.solve(plain_channel(target=target, alpha=300, quantities=ENDS))
    loose = nsctrl.uncertainty(free, maps=False).quantity_deviations
    bound = free.quantities["drag"] - loose["drag"]

    def deviations(alpha, **bounds):
        quantities = ENDS | {"drag": replace(ENDS["drag"], **bounds)}
        held = nsctrl.solve(free.problem.replace(alpha=alpha, quantities=quantities))
        assert held.multipliers["drag"]
        return nsctrl.uncertainty(held, maps=False).quantity_deviations

    assert deviations(300, upper=bound) == pytest.approx(loose, rel=0.05)
    assert deviations(300, lower=bound, upper=bound)["drag"] < 0.02 * loose["drag"]
    assert deviations("auto", upper=bound)["inlet"] < 3 * loose["inlet"]


def unknown_in_every_way():
    """A body force with bounds, an inflow, an outlet's traction, a fan and the viscosity."""
    points, random = grid(0.2), np.random.default_rng(2)
    problem = channel(3, observation_region=None, alpha=300, lower=-0.05, upper=0.05)
    y, free = fd.SpatialCoordinate(problem.mesh)[1], nsctrl.BoundaryControl(300, smoothing=0.3)
    inflow = nsctrl.Velocity((fd.sin(2 * fd.pi * y) + 4 * y * (1 - y), 0), control=free)
    problem = problem.replace(boundaries={"left": inflow, "right": nsctrl.Outflow(control=free)})
    measured = at(nsctrl.solve_flow(problem).velocity, points)
    measured += 0.005 * random.standard_normal(points.shape)
    return problem.replace(
        target=MeasuredTarget(points, measured, noise=0.005),
        viscosity={"guess": 0.1},
        actuators={"fan": nsctrl.Actuator(force=(y, 0), alpha=100)},
        quantities=ENDS | {"gauge": nsctrl.Flux("right", weight=1e5, target=0.66)},
    )


def nodal_value(space, place):
    """A weight whose integral against a field gives its value at the node nearest to a place."""
    nodes = fd.Function(fd.VectorFunctionSpace(space.mesh(), space.ufl_element()))
    nodes = nodes.interpolate(fd.SpatialCoordinate(space.mesh())).dat.data_ro
    dual, nearest = fd.Cofunction(space.dual()), np.linalg.norm(nodes - place, axis=1).argmin()
    dual.dat.data[nearest] = 1
    return dual.riesz_representation(solver_options={"pc_type": "lu"}), nearest


@pytest.mark.slow
def test_a_variance_is_how_far_a_small_weight_moves_its_quantity_and_the_maps_agree(monkeypatch):
    monkeypatch.setattr(choosing, "OF_DEVIATION", 1e-5)
    problem = unknown_in_every_way()
    spaces = [fd.FunctionSpace(problem.mesh, "CG", degree) for degree in (2, 1)]
    (of_u, u_node), (of_p, p_node) = (nodal_value(space, (0.7, 0.3)) for space in spaces)
    at_nodes = {
        "u": nsctrl.Integral(lambda y, p: y[0] * of_u),
        "p": nsctrl.Integral(lambda y, p: p * of_p),
    }
    solution = nsctrl.solve(problem.replace(quantities=problem.quantities | at_nodes))
    found, problem = nsctrl.uncertainty(solution), solution.problem
    assert 0 < solution.active_fraction < 1 and any("bound" in s for s in found.left_out)
    assert found.velocity_deviation.dat.data_ro[u_node, 0] == pytest.approx(
        found.quantity_deviations["u"], rel=0.2
    )
    assert found.pressure_deviation.dat.data_ro[p_node] == pytest.approx(
        found.quantity_deviations["p"], rel=0.2
    )
    weight, ends = 0.02 / found.quantity_deviations["drag"], []
    for sign in (-1, 1):
        pulled = {"drag": replace(problem.quantities["drag"], weight=sign * weight)}
        tilted = problem.replace(quantities=problem.quantities | pulled)
        ends.append(nsctrl.solve(tilted, initial=solution).quantities)
    for name in ("drag", "inlet"):
        change = (ends[0][name] - ends[1][name]) / (2 * weight)
        assert found.covariance["drag"][name] == pytest.approx(change, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("axisymmetric", [False, True])
def test_the_noise_in_a_measured_boundary_is_counted(axisymmetric):
    points, random = grid(0.1, 1), np.random.default_rng(3)
    measured, noise = profile(points), random.uniform(0.5, 2, points.shape) * 1e-4
    sides = dict.fromkeys(("left", "right"), nsctrl.Velocity("measured"))
    ends = {"inlet": nsctrl.MeanPressure("left"), "drag": nsctrl.Force("top", (1, 0))}
    problem = nsctrl.ControlProblem(
        fd.UnitSquareMesh(4, 4),
        viscosity=0.1,
        target=MeasuredTarget(points, measured, noise=noise, correlation=1e6),
        boundaries=sides,
        quantities=ends,
        axisymmetric=axisymmetric,
    )
    solution, squares = nsctrl.solve(problem), np.zeros(2)
    # With so long a correlation, each component's noise is one number times its deviations.
    for axis in np.eye(2):
        target = MeasuredTarget(points, measured + noise * axis, noise=noise)
        moved = nsctrl.solve(problem.replace(target=target))
        squares += [(moved.quantities[name] - solution.quantities[name]) ** 2 for name in ends]
    found = nsctrl.uncertainty(solution)
    assert list(found.quantity_deviations.values()) == pytest.approx(squares**0.5, rel=2e-3)
    on_inlet = at(found.velocity_deviation, np.array([[0, 0.5]]))
    assert (0.5e-4 < on_inlet).all() and (on_inlet < 3e-4).all()


@pytest.mark.slow
def test_overlapping_windows_are_fitted_as_noise_once_their_correlation_is_given():
    points, random = grid(1 / 40, 1), np.random.default_rng(4)
    noise = 4 * uniform_filter(random.standard_normal((48, 48, 2)), (4, 4, 1))[4:-4, 4:-4]
    exact, errors, found = kovasznay(points)[0], {}, {}
    for length in (0, 0.1):
        target = MeasuredTarget(
            points, exact + 0.03 * noise.reshape(-1, 2), noise="unknown", correlation=length
        )
        solution = nsctrl.solve(camera_window(target).replace(alpha="auto"))
        found[length] = nsctrl.uncertainty(solution)
        errors[length] = solution.fit.fitted - exact
    assert solution.fit.estimated_noise == pytest.approx(0.03, rel=0.1)
    assert np.std(errors[0.1]) < 0.8 * np.std(errors[0])
    ratios = {n: np.std(errors[n] / at(found[n].velocity_deviation, points)) for n in found}
    assert 0.6 < ratios[0.1] < 1.3 and ratios[0] > 2
    assert [any("missed alike" in s for s in own.left_out) for own in found.values()] == [1, 0]


@pytest.mark.slow
def test_a_run_stores_and_shows_its_deviations_alike_on_two_ranks(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-8", "old")
    status, output, _ = cli("run", "old/case.toml", "--out", "new")
    old, new = (json.loads(Path(name, "summary.json").read_text()) for name in ("old", "new"))
    drop, deviation = new["quantity_drop"], new["quantity_drop_deviation"]
    assert status == 0 and f"drop as {with_deviation(drop, deviation)}." in output
    assert deviation == pytest.approx(old["quantity_drop_deviation"], rel=1e-2)
    assert abs(drop - 2.4) < 3 * deviation < 0.5 and new["uncertainty"]["forces"]["wall"][0] > 0
    assert "wrong scale" in Path("new/report.html").read_text()
    assert "pressure_deviation" in next(Path("new/solution").iterdir()).read_text("latin-1")

    assert cli("report", "old")[0] == 0 and Path("old/deviations.png").exists()
    maps = [nsctrl.load(name).pressure_deviation.dat.data_ro.max() for name in ("old", "new")]
    assert maps[0] == pytest.approx(maps[1], rel=0.3)
    assert nsctrl.load(ROOT / "tests" / "stored" / "format-3-measured").velocity_deviation is None

    done = launch([*NSCTRL, "run", "old/case.toml", "--out", "two"], ranks=2)
    assert done.returncode == 0, done.stderr
    two = json.loads(Path("two/summary.json").read_text())
    assert two["quantity_drop_deviation"] == pytest.approx(deviation, rel=1e-4)
    assert (
        cli("run", "old/case.toml", "--out", "old", "--resume", *sets("adapt.max_levels=2"))[0] == 0
    )
    finer = json.loads(Path("old/summary.json").read_text())
    assert finer["level"] == 1 and finer["quantity_drop_deviation"] != deviation


@pytest.mark.parametrize(
    ("value", "deviation", "text"),
    [
        (273.4996, 0.84, "273.5"),
        (5.11501e-6, 1.04e-8, "5.115e-6"),
        (-1e-9, 2, "0"),
        (1234, 300, "1230"),
    ],
)
def test_a_value_is_rounded_to_its_deviation(value, deviation, text):
    assert with_deviation(value, deviation).startswith(f"{text}, with")


def test_what_has_no_deviations_or_a_bad_correlation_is_refused():
    points, velocities = noisy_vectors(9)
    for keys, message in [
        ({"correlation": 0.1}, "a correlation needs the target's noise"),
        ({"noise": 1, "correlation": -1}, "correlation must be zero or positive"),
        ({"noise": 1, "correlation": [1, 1, 1]}, "one for each of the 2 axes"),
    ]:
        with pytest.raises(InputError, match=message):
            MeasuredTarget(points, velocities, **keys)
    with pytest.raises(InputError, match="must be measured vectors with a noise"):
        nsctrl.uncertainty(nsctrl.solve(plain_channel()))
    with pytest.raises(InputError, match="nothing is fitted"):
        nsctrl.uncertainty(
            nsctrl.solve(plain_channel(target=MeasuredTarget(points, velocities, noise=1)))
        )

"""Each measured vector counts once, at its own place."""

import logging

import firedrake as fd
import numpy as np
import pytest
from helpers import at, ball_mesh, bundled, channel, kovasznay, noisy_vectors, plain_channel, vortex

import nsctrl
from nsctrl import InputError, MeasuredTarget
from nsctrl.fem import cells
from nsctrl.fem.maps import CellMaps
from nsctrl.fem.point_values import PointValues
from nsctrl.fem.tags import boundary_tags
from nsctrl.measurements.measured import evident_outliers
from nsctrl.transfer.curving import following_geometry


def poiseuille(points):
    return np.column_stack([4 * points[:, 1] * (1 - points[:, 1]), 0 * points[:, 0]])


def test_the_misfit_is_the_weighted_sum_over_the_components_that_are_there():
    random = np.random.default_rng(0)
    points = random.random((40, 2)) * (2, 1)
    points[:4] = [[1, 0.5], [1, 0.5], [0, 0], [3, 0.5]]
    misses, noise = random.standard_normal((40, 2)), 0.5 + random.random((40, 2))
    misses[5, 0] = misses[6] = np.nan
    target = MeasuredTarget(points, poiseuille(points) + misses, noise=noise)
    squares = np.nan_to_num(misses / noise) ** 2 / 2
    solution = nsctrl.solve(plain_channel(target=target))
    assert solution.cost == pytest.approx(squares.sum() - squares[3].sum())
    assert solution.fit.vectors_used == 38 and np.isnan(solution.fit.fitted[3]).all()
    np.testing.assert_allclose(solution.fit.fitted[4:], poiseuille(points[4:]), atol=1e-9)

    problem = plain_channel(target=target)
    region = fd.SpatialCoordinate(problem.mesh)[0] < 0.83
    in_region = nsctrl.solve(problem.replace(observation_region=region)).cost
    assert in_region == pytest.approx(squares[points[:, 0] < 0.83].sum())


def test_a_window_takes_the_mean_of_the_flow():
    points = np.array([[0.5, 0.5], [1.1, 0.3], [1.7, 0.8]])
    for window, height in ((0.3, 0.3), ((0.3, 0), 0)):
        target = MeasuredTarget(points, 0 * points, noise="unknown", window=window)
        fitted = nsctrl.solve(plain_channel(target=target)).fit.fitted
        np.testing.assert_allclose(fitted, poiseuille(points) - [height**2 / 3, 0], atol=1e-9)


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_values_loads_and_products_agree_on_curved_cells(dimension):
    problem = nsctrl.ControlProblem(ball_mesh(dimension), viscosity=1)
    mesh, random = following_geometry(problem, 2)[0].mesh, np.random.default_rng(1)
    space, points = fd.VectorFunctionSpace(mesh, "CG", 2), random.uniform(-1, 1, (400, dimension))
    field, radii = fd.Function(space), np.linalg.norm(points, axis=1)
    field.dat.data[:] = random.standard_normal(field.dat.data.shape)
    plain = PointValues(space, CellMaps(mesh), points, np.zeros(dimension), None)
    assert plain.is_inside[radii < 0.99].all() and not plain.is_inside[radii > 1.01].any()
    np.testing.assert_allclose(
        plain(field)[radii < 0.99], at(field, points[radii < 0.99]), atol=1e-8
    )

    boxes = PointValues(space, CellMaps(mesh), points, np.full(dimension, 0.3), None)
    weights, values = random.random(points.shape), boxes(field)
    load = boxes.load(weights * values)
    assert load @ field.dat.data.ravel() == pytest.approx(np.vdot(weights, values**2))
    with field.dat.vec_ro as vector:
        np.testing.assert_allclose((boxes.products(weights) * vector).array, load, atol=1e-10)


def test_point_forces_do_the_same_work_when_spread_over_their_cells():
    mesh, (points, forces) = fd.UnitSquareMesh(3, 3), noisy_vectors(20)
    space, (x, y) = fd.VectorFunctionSpace(mesh, "CG", 3), fd.SpatialCoordinate(mesh)
    field = fd.Function(space).interpolate(fd.as_vector([fd.sin(5 * x * y), x**3]))
    spread = PointValues(space, CellMaps(mesh), points, np.zeros(2), None).spread(forces, 3)
    work = np.vdot(forces, at(field, points))
    assert fd.assemble(fd.inner(spread, field) * fd.dx) == pytest.approx(work)


@pytest.mark.slow
def test_refinement_does_not_chase_the_vectors():
    points = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
    target = MeasuredTarget(points, (points - 0.5)[:, ::-1] * (1, -1), noise=0.05)
    problem = vortex(8, target=target, alpha=1, lower=None, upper=None)
    result = nsctrl.solve_adaptive(problem, max_dofs=40_000)
    sizes = cells.diameters(cells.vertices(result.solution.mesh))
    assert sizes.min() > np.median(sizes) / 10
    coarse, fine = result.history[-4], result.history[-1]
    slope = np.log(fine.relative_estimator / coarse.relative_estimator)
    assert slope / np.log(fine.ndof / coarse.ndof) < -0.85


@pytest.mark.slow
def test_the_costs_bar_covers_its_error_with_point_sources():
    points, velocities = noisy_vectors(30)
    problem = vortex(4, target=MeasuredTarget(points, velocities - (1, 0), noise=0.3), alpha=0.1)
    true = nsctrl.solve_adaptive(problem, degree=3, goal="cost", tolerance=0, max_dofs=25_000)
    for row in nsctrl.solve_adaptive(problem, goal="cost", tolerance=0, max_dofs=6_000).history:
        error = abs(row.cost - true.solution.cost - true.estimate.cost_error)
        assert error < row.cost_bar < 30 * error


@pytest.mark.slow
def test_derivatives_match_pyadjoints_with_a_window_and_a_fitted_viscosity():
    points, velocities = noisy_vectors(30)
    velocities[::3, 1] = np.nan
    target = MeasuredTarget(points * (2, 1), velocities, noise=(0.1, 0.2), window=0.3)
    problem = channel(3, target=target, alpha="auto", viscosity={"guess": 0.1})
    check = nsctrl.check_gradient(problem)
    assert check.passed, check
    assert len(nsctrl.reduced_functional(problem).derivative()) == 2


@pytest.mark.parametrize("seed", range(20))
def test_the_neighbours_alone_show_wild_vectors_and_spare_the_rest(seed):
    random = np.random.default_rng(seed)
    points, velocities = noisy_vectors(2000, 10 ** random.uniform(-4, -1.5), seed)
    is_wild, angles = random.random(2000) < 0.03, random.uniform(0, 2 * np.pi, 2000)
    velocities += 2 * is_wild[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    length, speed = 10.0 ** random.integers(-4, 5, 2)
    found = evident_outliers(MeasuredTarget(length * points, speed * velocities, noise="unknown"))
    assert found[is_wild].all() and found[~is_wild].mean() < 0.02


def test_a_measured_inflow_is_the_tables_and_meets_the_walls_without_a_jump(caplog):
    points = np.mgrid[0.02:1:0.05, 0.03:1:0.05].reshape(2, -1).T
    inflow = {"left": nsctrl.Velocity("measured")}
    target = MeasuredTarget(points, poiseuille(points), noise=0.01)
    assert nsctrl.solve(plain_channel(target=target, boundaries=inflow)).fit.misfit < 1e-6
    target = MeasuredTarget(points, poiseuille(points) + 0.1, noise=0.01)
    with caplog.at_level(logging.WARNING):
        nsctrl.solve(plain_channel(target=target, boundaries=inflow))
    assert not caplog.text
    with pytest.raises(InputError, match="boundary 'right' is 'measured'.* no vectors near it"):
        nsctrl.solve(
            plain_channel(target=target, boundaries={"right": nsctrl.Velocity("measured")})
        )


def test_vorticity_and_wall_shear_of_poiseuille_flow():
    solution, places = (
        nsctrl.solve(plain_channel()),
        np.array([[0.7, 0.2], [1.25, 0], [1, 1], [0, 0.5]]),
    )
    np.testing.assert_allclose(at(solution.vorticity, places), 8 * places[:, 1] - 4, atol=1e-8)
    shear = at(solution.wall_shear, places[1:])
    np.testing.assert_allclose(shear, [[0.4, 0], [0.4, 0], [0, 0]], atol=1e-8)


@pytest.mark.slow
def test_the_shear_and_the_pressure_on_a_curved_wall_add_up_to_the_drag():
    flow = {"alpha": None, "target": None, "observation_region": None, "control_region": None}
    problem = bundled("cylinder").replace(lower=None, upper=None, **flow)
    solution = nsctrl.solve_adaptive(problem, max_dofs=30_000).solution
    n, wall = fd.FacetNormal(solution.mesh), fd.ds(tuple(boundary_tags(solution.mesh, "cylinder")))
    drag = 500 * fd.assemble((solution.wall_shear[0] + solution.pressure * n[0]) * wall)
    assert drag == pytest.approx(5.5795, rel=5e-3)


POINTS, VELOCITIES = noisy_vectors(5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise": 0}, "noise must be positive"),
        ({"noise": "sigma"}, "a number or 'unknown'"),
        ({"noise": [1, 2, 3]}, "each of the 2 components or of the 5 vectors"),
        ({"noise": [1, 1, np.nan, 1, 1]}, "noise of the vector at"),
        ({"window": 0.1}, "a window needs the target's noise"),
        ({"noise": 1, "window": -1}, "window must be zero or positive"),
    ],
)
def test_bad_noises_and_windows_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        MeasuredTarget(POINTS, VELOCITIES, **keys)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": "auto"}, "must be a table with a noise"),
        ({"alpha": "automatic"}, "a positive number or 'auto'"),
        ({"boundaries": {"left": nsctrl.Velocity("measured")}}, "the target must be a table"),
        ({"viscosity": {"gess": 1}}, "the one key 'guess'"),
        ({"target": MeasuredTarget(POINTS + 5, kovasznay(POINTS)[0], noise=1)}, "covers none"),
    ],
)
def test_what_needs_vectors_is_refused_without_them(changes, message):
    with pytest.raises(InputError, match=message):
        nsctrl.solve(vortex(2, **changes))

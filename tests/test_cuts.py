"""Integrals across the borders of regions and the jumps of data."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import ball_mesh, channel, stirred

import nsctrl
from nsctrl.fem import cells
from nsctrl.fem.formula import Formula
from nsctrl.fem.maps import CellMaps
from nsctrl.fem.pieces import Pieces, clipped
from nsctrl.problem.discrete_problem import DiscreteProblem
from nsctrl.settings import Settings
from nsctrl.solvers.solve import solved_state
from nsctrl.transfer.curving import following_geometry


def cost_at_rest(problem):
    return solved_state(DiscreteProblem(problem, Settings())).cost()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("dimension", [2, 3])
def test_clipping_gives_the_exact_share_on_each_side(dimension, seed):
    levels = np.random.default_rng(seed).standard_normal(dimension + 1)
    whole = Pieces(np.zeros(1, int), cells.reference_corners(dimension)[None], np.zeros((1, 0)))
    pieces, signs = clipped(whole, levels[None])
    # The divided difference of a truncated power.
    exact = sum(a**dimension / np.prod(a - levels[levels != a]) for a in levels if a > 0)
    assert pieces.shares() @ (signs > 0) == pytest.approx(exact, abs=1e-9)
    assert pieces.shares().sum() == pytest.approx(1)


def test_formulas_agree_with_firedrake():
    mesh = fd.UnitSquareMesh(2, 2)
    x, y = position = fd.SpatialCoordinate(mesh)
    psi = fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(fd.sin(3 * x) * y)
    flux = fd.Function(fd.FunctionSpace(mesh, "RT", 2)).interpolate(fd.as_vector([y * y, x]))
    turn = fd.Constant([[0.0, 2.0], [-1.0, 0.5]])
    inside = fd.And(fd.Not(x > 0.7), fd.Or(ufl.max_value(x, abs(y - 0.4)) < 0.3, psi > 0.2))
    expression = (
        fd.conditional(inside, fd.dot(turn + fd.Identity(2), position), fd.grad(psi) + flux)
        + fd.dot(fd.grad(position * fd.exp(x * y)).T, flux) / (1 + fd.CellDiameter(mesh))
        + fd.as_vector([fd.atan2(y, x) * fd.erf(x), fd.tr(fd.outer(position, flux)) ** 2])
        + fd.as_vector([0, fd.bessel_J(1, x) + abs(x - 0.4).dx(0)])
    )
    expected = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 2)).interpolate(expression)
    nodes = cells.reference_nodes(cells.scalar_element(expected.function_space()))
    formula = Formula(expression, CellMaps(mesh))
    sides = np.zeros((8, len(formula.switches)))
    values = formula.values(np.arange(8), np.tile(nodes, (8, 1, 1)), sides)
    np.testing.assert_allclose(values, cells.cell_coefficients(expected), atol=1e-11)


@pytest.mark.parametrize(
    "region, area, tolerance",
    [
        (lambda x, y: fd.And(x + y > 0.3, y < 0.77), 0.77 - 0.045, 1e-12),
        (lambda x, y: ufl.max_value(abs(x - 0.5), abs(y - 0.4)) < 0.21, 0.42**2, 1e-12),
        (lambda x, y: fd.Or(x < 0.45, x > 0.3), 1, 1e-12),
        (lambda x, y: (x - 0.5) * fd.exp(y) > 0, 0.5, 1e-12),
        (lambda x, y: (x - 0.45) ** 2 + (y - 0.55) ** 2 < 0.09, 0.09 * np.pi, 1e-6),
        (lambda x, y: ufl.max_value(0, 0.7 - x - y) > 0, 0.245, 1e-12),
        (lambda x, y: ufl.max_value(0, 0.49 - x * x - y * y) > 0, 0.49 * np.pi / 4, 2e-4),
        (lambda x, y: (x - 0.41) ** 2 + (y - 0.53) ** 2 < 1e-4, 1e-4 * np.pi, 1e-3),
    ],
    ids=[
        "polygon",
        "kinked",
        "union",
        "along edges",
        "disc",
        "clipped",
        "clipped disc",
        "inside one cell",
    ],
)
def test_regions_have_their_true_area(region, area, tolerance):
    mesh = fd.UnitSquareMesh(4, 4)
    condition = region(*fd.SpatialCoordinate(mesh))
    problem = stirred(mesh, target=(1, 1), observation_region=condition, control_region=condition)
    assert cost_at_rest(problem) == pytest.approx(area, rel=tolerance)
    for scheme in ("variational", "discrete"):
        fixed = nsctrl.solve(problem.replace(lower=1e-9, upper=1e-9, alpha=1e18), scheme=scheme)
        assert fixed.cost == pytest.approx(2 * area, rel=max(tolerance, 1e-7))


def test_a_ball_and_a_box_have_their_true_volume():
    mesh = fd.UnitCubeMesh(4, 4, 4)
    x, y, z = fd.SpatialCoordinate(mesh)
    ball = (x - 0.45) ** 2 + (y - 0.5) ** 2 + (z - 0.57) ** 2 < 0.35**2
    box = fd.And(x < 0.3, fd.And(y > 0.6, z < 0.9))
    problem = stirred(mesh, target=(1, 1, 0))
    assert cost_at_rest(problem.replace(observation_region=ball)) == pytest.approx(
        4 / 3 * np.pi * 0.35**3, rel=1e-3
    )
    assert cost_at_rest(problem.replace(observation_region=box)) == pytest.approx(0.108, rel=1e-11)


def test_a_border_cuts_curved_cells():
    problem = stirred(ball_mesh(size=0.3), target=(1, 1))
    problem = problem.replace(observation_region=fd.SpatialCoordinate(problem.mesh)[0] > 0.5)
    assert cost_at_rest(following_geometry(problem, 4)[0]) == pytest.approx(
        np.pi / 3 - 3**0.5 / 4, rel=1e-6
    )


def test_a_target_may_jump_and_be_undefined_beyond_its_jump():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    depth = 0.16 - (x - 0.5) ** 2 - (y - 0.5) ** 2
    target = (fd.conditional(depth > 0, fd.sqrt(depth), 0), fd.conditional(x < 0.3, 2, y))
    exact = (np.pi * 0.16**2 / 2 + 0.3 * 4 + 0.7 / 3) / 2
    assert cost_at_rest(stirred(mesh, target=target)) == pytest.approx(exact, rel=1e-6)


def test_parts_of_mixed_and_real_functions_can_be_data_in_a_cut_region():
    mesh = fd.UnitSquareMesh(3, 3)
    flow = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1))
    flow.subfunctions[0].assign(1)
    gain = fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(2)
    region = fd.SpatialCoordinate(mesh)[0] < 0.4
    problem = stirred(mesh, target=gain * fd.split(flow)[0], observation_region=region)
    assert cost_at_rest(problem) == pytest.approx(1.6)


def test_a_force_that_jumps_does_its_exact_work():
    mesh = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(mesh)
    flow = DiscreteProblem(stirred(mesh, force=(fd.conditional(x < 0.4, y, 0), 0)), Settings()).flow
    assert fd.assemble(flow.sources["velocity"][0] * x * x * flow.dx_data) == pytest.approx(
        0.4**3 / 6, rel=1e-12
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_measured_grid_is_integrated_up_to_its_edges_and_holes(dimension):
    lines = np.array([0.11, 0.37, 0.63, 0.89])
    points = np.stack(np.meshgrid(*[lines] * dimension), axis=-1).reshape(-1, dimension)
    velocities = np.zeros_like(points)
    velocities[:, 0] = np.abs(points[:, 0] - 0.37)
    velocities[0] = np.nan
    mesh = fd.UnitSquareMesh(4, 4) if dimension == 2 else fd.UnitCubeMesh(5, 5, 5)
    whole, hole = (0.26**3 + 0.52**3) * 0.78 ** (dimension - 1), 0.26 ** (dimension + 2)
    cost = cost_at_rest(stirred(mesh, target=nsctrl.MeasuredTarget(points, velocities)))
    assert cost == pytest.approx((whole - hole) / 6, rel=1e-9 if dimension == 2 else 1e-2)


def test_scattered_measurements_are_integrated_up_to_their_hull():
    corners = np.array([(0.1, 0.13), (0.9, 0.22), (0.43, 0.94)])
    inside = np.random.default_rng(0).dirichlet(np.full(3, 2), 6) @ corners
    target = nsctrl.MeasuredTarget(np.vstack([corners, inside]), np.ones((9, 2)))
    assert cost_at_rest(stirred(fd.UnitSquareMesh(8, 8), target=target)) == pytest.approx(
        cells.volumes(corners[None])[0], rel=1e-6
    )


@pytest.mark.parametrize("scheme", ["variational", "discrete"])
def test_a_sharp_control_converges_on_cut_cells(scheme):
    costs = [nsctrl.solve(channel(alpha=alpha), scheme=scheme).cost for alpha in (1e-3, 1e-5, 1e-7)]
    assert costs[0] > costs[1] > costs[2] > 0

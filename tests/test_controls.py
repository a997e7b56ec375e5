"""The schemes, their quadrature rules, and the sparse control law."""

import math
from itertools import permutations, product

import FIAT
import finat
import firedrake as fd
import numpy as np
import pytest
from helpers import channel, stirred_cube, values_at, vortex
from scipy.optimize import Bounds, lsq_linear, minimize

import nsctrl
from nsctrl.controls.body_force.box_projection import project_on_box
from nsctrl.controls.body_force.law import ControlLaw
from nsctrl.fem import bernstein
from nsctrl.fem.quadrature import Rule, data_rule, gauss_rule, subdivided_rule
from nsctrl.problem.discrete_problem import DiscreteProblem
from nsctrl.settings import Settings


@pytest.mark.parametrize("problem", [lambda: vortex(8), lambda: stirred_cube(3)], ids=["2D", "3D"])
def test_the_discrete_control_is_feasible_everywhere_and_costs_more(problem):
    problem = problem()
    solution, dimension = nsctrl.solve(problem, scheme="discrete"), len(problem.lower)
    points = np.random.default_rng(0).dirichlet(np.full(dimension + 1, 0.7), 300)[:, 1:]
    assert np.abs(values_at(solution.control, points)).max() <= problem.upper[0] * (1 + 1e-13)
    assert 0.05 < solution.active_fraction < 1
    variational = nsctrl.solve(problem)
    assert solution.cost > variational.cost
    assert solution.ndof == variational.ndof + solution.control.function_space().dim()
    assert nsctrl.estimate(solution).control > 0


def test_an_optimiser_on_the_taped_functional_reaches_the_discrete_cost():
    problem = vortex(3)
    functional = nsctrl.reduced_functional(problem)
    u = fd.Function(functional.controls[0].control.function_space())

    def cost_and_gradient(x):
        u.dat.data[:] = x.reshape(-1, 2)
        return 1e3 * float(functional(u)), 1e3 * functional.derivative().dat.data_ro.ravel()

    options = {"ftol": 1e-13, "gtol": 1e-9, "maxcor": 50}
    best = minimize(
        cost_and_gradient, u.dat.data_ro.flatten(), jac=True, bounds=Bounds(-2, 2), options=options
    )
    assert best.fun / 1e3 == pytest.approx(nsctrl.solve(problem, scheme="discrete").cost, rel=1e-6)


@pytest.mark.parametrize("dimension, degree", [(2, 2), (3, 2), (2, 4), (3, 4)])
def test_the_box_projection_agrees_with_scipy(dimension, degree):
    rule, rng = data_rule(dimension), np.random.default_rng(degree)
    basis = bernstein.basis(degree, rule.points)
    mass = (basis * rule.weights) @ basis.T
    g = rng.standard_normal((40, len(mass))) * rng.lognormal(size=(40, 1))
    lower, upper = np.full((40, 1), -0.5), rng.choice([0.1, 1.0, np.inf], (40, 1))
    projected = project_on_box(np.broadcast_to(mass, (40, *mass.shape)), g, lower, upper)
    root = np.linalg.cholesky(mass).T
    for u, target, top in zip(projected, g, upper, strict=True):
        expected = lsq_linear(
            root, root @ target, (-0.5, top[0]), method="bvls", tol=1e-15, max_iter=999
        ).x
        np.testing.assert_allclose(u, expected, atol=1e-8)
    assert np.abs(projected - g.clip(lower, upper)).max() > 0.1


def test_the_law_minimises_its_pointwise_cost_and_bends_only_at_its_kinks():
    rng, g = np.random.default_rng(1), np.linspace(-6, 6, 2401)
    for _ in range(30):
        lower, upper = np.sort(rng.uniform(-2, 2, 2))
        law = ControlLaw(0.5, (lower,), (upper,), rng.choice([0, 0.4]))
        u = law.project(g[None, None], 1 / law.alpha)[0, 0]
        candidates = np.linspace(lower, upper, 801)[:, None]
        costs = law.alpha / 2 * (candidates - g) ** 2 + law.sparsity * np.abs(candidates)
        np.testing.assert_allclose(u, candidates[costs.argmin(axis=0), 0], atol=6e-3)
        bends = g[1:-1][np.abs(np.diff(u, 2)) > 1e-9]
        assert np.abs(bends[:, None] - law.kinks()).min(axis=1).max() < 6e-3


@pytest.mark.parametrize(
    "rule, degree",
    [
        (data_rule(3), 14),
        (data_rule(2), 19),
        (subdivided_rule(3, 4), 4),
        (subdivided_rule(2, 4), 4),
    ],
)
def test_rules_are_exact_positive_and_symmetric(rule, degree):
    dimension = rule.points.shape[1]
    for powers in product(range(degree + 1), repeat=dimension):
        if sum(powers) <= degree:
            exact = math.prod(map(math.factorial, (*powers, dimension))) / math.factorial(
                sum(powers) + dimension
            )
            assert rule.weights @ np.prod(rule.points**powers, axis=1) == pytest.approx(
                exact, rel=1e-10
            )
    assert rule.weights.min() > 0
    barycentric = np.column_stack([rule.points, 1 - rule.points.sum(axis=1)])
    slopes = permutations([1.0, -0.7, 0.2, -0.4][: dimension + 1])
    assert np.ptp([rule.weights @ np.abs(barycentric @ slope) for slope in slopes]) < 1e-13


def far_finer_load(solution):
    """Degree 4 on each of 1,600 similar triangles."""
    n, coarse = 40, gauss_rule(2, 4)
    corners = np.array([(i, j) for i in range(n) for j in range(n - i)])
    upright = corners[:, None] + coarse.points
    inverted = corners[corners.sum(axis=1) < n - 1, None] + 1 - coarse.points
    rule = Rule(
        np.concatenate([upright, inverted]).reshape(-1, 2) / n,
        np.tile(coarse.weights, n * n) / n**2,
    )
    scheme = solution._discrete.body_force.scheme
    scheme._rules = lambda: (gauss_rule(2, 4), rule)
    return scheme.load(scheme.following(solution.adjoint_velocity))


@pytest.mark.parametrize("n", [16, 64])
def test_auto_is_more_accurate_than_degree_19(n):
    solution = nsctrl.solve(vortex(n))
    reference = far_finer_load(solution)

    def error(quadrature):
        scheme = DiscreteProblem(
            solution.problem, Settings(quadrature=quadrature)
        ).body_force.scheme
        return np.linalg.norm(
            scheme.load(scheme.following(solution.adjoint_velocity)) - reference
        ) / np.linalg.norm(reference)

    assert error("auto") < error(19) < error(5)
    # Degree 5 is exact off the kinks as well.
    assert error("composite") == pytest.approx(error(5), rel=1e-8)


@pytest.mark.filterwarnings("ignore:.* metadata value of type QuadratureRule")
@pytest.mark.parametrize("scheme", ["variational", "discrete"])
def test_no_force_acts_outside_the_control_region(scheme):
    solution = nsctrl.solve(channel(), scheme=scheme)
    (x, y), size = fd.SpatialCoordinate(solution.mesh), fd.inner(solution.control, solution.control)
    assert fd.assemble(fd.conditional(x + 0.3 * y > 1.2, size, 0) * fd.dx(degree=8)) == 0
    # A rule on 400 triangles a cell integrates across both borders.
    miss = fd.conditional(x > 0.9, 1, 0) * (solution.velocity - solution.problem.target) ** 2
    fine = finat.quadrature.make_quadrature(FIAT.macro.IsoSplit(FIAT.ufc_simplex(2), 20), 6)
    assert fd.assemble((miss + 1e-2 * size) / 2 * fd.dx(scheme=fine)) == pytest.approx(
        solution.cost, rel=1e-4
    )


def test_sparse_vortex_gives_the_reference_cost():
    assert nsctrl.solve(vortex(32, sparsity=0.004), quadrature=19).cost == pytest.approx(
        3.751553e-2, rel=1e-5
    )


def test_the_control_vanishes_above_the_critical_sparsity():
    idle = nsctrl.solve(vortex(8, lower=0, upper=0))
    points = np.random.default_rng(0).dirichlet(np.ones(3), 500)[:, 1:]
    critical = np.abs(values_at(idle.adjoint_velocity, points)).max()
    above, below = (nsctrl.solve(vortex(8, sparsity=share * critical)) for share in (1.01, 0.9))
    assert above.cost == pytest.approx(idle.cost, rel=1e-12)
    assert fd.norm(above.control) == 0 < fd.norm(below.control)


def test_projected_gradient_agrees_on_a_sparse_control():
    problem = channel(sparsity=0.003)
    assert nsctrl.solve(problem, method="projected-gradient").cost == pytest.approx(
        nsctrl.solve(problem).cost, rel=1e-6
    )

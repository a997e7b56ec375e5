"""Fields on a boundary: manufactured optima, bounds, and any mix with the other controls."""

import firedrake as fd
import numpy as np
import pytest
from helpers import curl, fully_controlled, plain_channel, values_at, weighted

import nsctrl
from nsctrl import BoundaryControl, InputError
from nsctrl.fem import bernstein
from nsctrl.fem.coordinates import Coordinates
from nsctrl.fem.tags import tagged_facets
from nsctrl.fem.trace_space import TraceSpace
from nsctrl.physics import equations

# The kinks lie at thirds, which every level cuts alike.
ALPHA, UPPER = 0.5, np.sin(np.pi / 3)


def exact_control(x, smoothing):
    """It, and the adjoint pressure that makes it optimal. The upper bound holds in the middle."""
    if not smoothing:
        return fd.min_value(fd.sin(fd.pi * x), UPPER), -ALPHA * fd.sin(fd.pi * x)
    flank = 1 / 3
    g = UPPER * (1 - (fd.max_value(abs(x - 0.5) - 0.5 + flank, 0) / flank) ** 2)
    return g, -ALPHA * (g + smoothing**2 * 2 * UPPER / flank**2)


def manufactured_suction(n, smoothing):
    """In a closed square, so the control must also keep the net flux zero."""
    mesh = fd.UnitSquareMesh(n, n)
    x, y = fd.SpatialCoordinate(mesh)
    fluid, (g, r) = equations.Fluid(fd.Constant(0.5)), exact_control(x, smoothing)
    velocity, z = curl(fd.sin(x + 2 * y) / 4), curl((x * (1 - x) * y * (1 - y)) ** 2)
    control = BoundaryControl(ALPHA, smoothing=smoothing, direction="normal", upper=UPPER)
    boundaries = dict.fromkeys(("left", "right", "top"), nsctrl.Velocity(velocity))
    boundaries["bottom"] = nsctrl.Velocity(velocity + fd.as_vector([0, g]), control=control)
    state, adjoint = (
        nsctrl.State.of(Coordinates(mesh), {"velocity": v, "pressure": p})
        for v, p in ((velocity, fd.cos(2 * x + y)), (z, r))
    )
    return nsctrl.ControlProblem(
        mesh,
        viscosity=0.5,
        force=equations.state_operator(fluid, state),
        target=velocity - equations.adjoint_operator(fluid, state, adjoint),
        boundaries=boundaries,
    )


def errors_and_steps(smoothing, levels=5):
    rows = []

    def measure(result):
        solution = result.solution
        miss = (
            solution.boundary_controls["bottom"]
            - exact_control(fd.SpatialCoordinate(solution.mesh)[0], smoothing)[0]
        )
        squares = [fd.assemble(e**2 * fd.ds(3, degree=30)) for e in (miss, miss.dx(0))]
        rows.append([*np.sqrt(squares), solution.newton_iterations, solution.active_fraction])

    problem = manufactured_suction(4, smoothing)
    nsctrl.solve_adaptive(
        problem, marking="uniform", max_levels=levels, tolerance=0, max_dofs=10**6, callback=measure
    )
    return np.array(rows).T


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [0, 0.3])
def test_a_control_with_an_active_bound_converges_at_the_rate_of_its_kink(smoothing):
    """h^(3/2): in L² without smoothing, and in H¹ with it."""
    in_l2, in_h1, steps, active = errors_and_steps(smoothing)
    errors = in_h1 if smoothing else in_l2
    assert -np.polyfit(range(len(errors)), np.log2(errors), 1)[0] > 1.4
    assert steps[-1] <= steps[1] <= 3
    assert active[-1] == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.slow
def test_a_traction_control_is_the_projected_adjoint_and_meets_its_bounds_everywhere():
    control = BoundaryControl(0.1, lower=(-0.2, -np.inf), upper=0.05)
    problem = plain_channel(
        8, boundaries={"right": nsctrl.Outflow(control=control)}, target=(1, 0.3)
    )
    solution = nsctrl.solve(problem)
    g, z = solution.boundary_controls["right"], solution.adjoint_velocity
    law = fd.as_vector([fd.max_value(-z[0] / 0.1, -0.2), -z[1] / 0.1])
    gap = g - fd.as_vector([fd.min_value(part, 0.05) for part in law])
    assert fd.assemble(gap**2 * fd.ds(2)) < 0.2**2 * fd.assemble(g**2 * fd.ds(2))
    assert 0 < solution.active_fraction < 1 and nsctrl.diagnose(solution).passed
    on_sides = np.concatenate(
        [np.linspace(a, b, 21) for a, b in ([(0, 0), (1, 0)], [(0, 0), (0, 1)], [(1, 0), (0, 1)])]
    )
    x = fd.Function(g.function_space()).interpolate(fd.SpatialCoordinate(problem.mesh))
    assert (
        values_at(g, on_sides).swapaxes(0, 1)[:, values_at(x, on_sides)[:, 0] > 2 - 1e-12].max()
        < 0.05 + 1e-12
    )
    flow = nsctrl.solve_flow(problem, boundary_controls=solution.boundary_controls)
    assert fd.norm(flow.velocity - solution.velocity) < 1e-8


@pytest.mark.slow
def test_every_control_at_once_needs_no_guess_with_either_linear_solver():
    problem = weighted(
        fully_controlled(fd.RectangleMesh(4, 2, 2, 1)),
        force={"weight": 0.7, "target": 0.1},
        flux={"weight": 0.7},
    )
    direct, iterative = (nsctrl.solve(problem, linear=kind) for kind in ("direct", "iterative"))
    assert nsctrl.diagnose(direct).passed
    assert iterative.cost == pytest.approx(direct.cost, rel=1e-8)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_trace_space_is_continuous_and_within_its_coefficients(degree):
    mesh = fd.UnitCubeMesh(2, 2, 2)
    trace = TraceSpace(mesh, degree, (1, 3), tagged_facets(mesh, [5]))
    coefficients = np.random.default_rng(degree).random((trace.size, 1))
    values = trace.to_nodes @ coefficients
    assert trace.size == 2 * degree * (4 * degree + 1) and 0 <= values.min() < values.max() < 1
    assert trace.from_nodes(values) == pytest.approx(coefficients)
    nodal = fd.Function(trace.lagrange, val=values[:, 0])
    points = bernstein.lattice(3, 5)
    in_bernstein = values_at(trace.scattered(coefficients, trace.bernstein), points)
    x = values_at(mesh.coordinates, points)
    on_sides = np.abs(x[:, 0] * x[:, 1]) < 1e-14
    assert values_at(nodal, points)[:, 0][on_sides] == pytest.approx(in_bernstein[:, 0][on_sides])


@pytest.mark.parametrize(
    "control, message",
    [
        (BoundaryControl(0), "the control on boundary 'top': alpha must be positive"),
        (BoundaryControl(1, direction="tangent"), "unknown direction"),
        (BoundaryControl(1, direction="normal", lower=(0, 0)), "lower must be a number"),
        (BoundaryControl(1, smoothing=-1), "smoothing must be zero or positive"),
        ({"alpha": 1}, "must be an nsctrl.BoundaryControl"),
    ],
)
def test_bad_controls_are_refused(control, message):
    with pytest.raises(InputError, match=message):
        plain_channel(2, target=0, boundaries={"top": nsctrl.Velocity(control=control)})

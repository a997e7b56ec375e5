"""One mesh: reference values, globalisation and the two methods."""

import re
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from helpers import UNCONTROLLED, bundled, channel, stirred_cube, vortex

import nsctrl
from nsctrl.isolation import petsc_options
from nsctrl.linear.layout import optimality_layout
from nsctrl.linear.smoother import SharedSmoother, Smoother, smoother_for
from nsctrl.optimality.system import OptimalitySystem
from nsctrl.problem.discrete_scenarios import discretised
from nsctrl.settings import Settings
from nsctrl.solvers.proximal import by_proximal_steps
from nsctrl.solvers.scope import solving
from nsctrl.solvers.solve import solved_state


def test_vortex_gives_the_reference_values():
    solution = nsctrl.solve(vortex(), quadrature=19)
    estimate = nsctrl.estimate(solution)
    assert solution.ndof == 4934
    assert solution.cost == pytest.approx(2.5111451e-2, rel=1e-6)
    assert estimate.state == pytest.approx(8.655e-2, rel=1e-3)
    assert estimate.adjoint == pytest.approx(4.8308e-3, rel=1e-3)
    assert estimate.control == 0
    assert np.linalg.norm(estimate.indicators.dat.data_ro) == pytest.approx(estimate.total)
    assert solved_state(solution._discrete).cost() == pytest.approx(UNCONTROLLED, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("viscosity, bound", [(1, 20), (0.1, 2), (0.01, 0.3), (0.005, 0.2)])
def test_newton_needs_no_starting_guess(viscosity, bound):
    problem, costs = vortex(viscosity=viscosity, lower=-bound, upper=bound), []
    for alpha in (1e-1, 1e-3, 1e-5, 1e-7):
        costs.append(nsctrl.solve(problem.replace(alpha=alpha)).cost)
    # The least cost falls with alpha. A saddle or a poor local minimum would break the order.
    assert all(np.diff([UNCONTROLLED, *costs]) < 0)


def test_cavity_at_reynolds_1000_converges_from_defaults():
    mesh = fd.UnitSquareMesh(16, 16)
    problem = nsctrl.ControlProblem(
        mesh,
        viscosity=1e-3,
        alpha=1e-1,
        target=(0, 0),
        lower=-0.02,
        upper=0.02,
        boundaries={"top": nsctrl.Velocity((1, 0))},
    )
    solution = nsctrl.solve(problem)
    assert solution.cost < 0.8 * solved_state(solution._discrete).cost()
    assert nsctrl.diagnose(solution).passed


@pytest.mark.slow
@pytest.mark.parametrize("viscosity, alpha", [(2e-4, 1), (1e-4, 1e-2)])
def test_a_cost_that_is_not_convex_is_minimised_from_rest(viscosity, alpha):
    changes = f"flow.viscosity={viscosity}", f"objective.alpha={alpha}", "mesh.size=0.1"
    solution = nsctrl.solve(bundled("cylinder", *changes))
    assert nsctrl.diagnose(solution).passed


@pytest.mark.parametrize("scheme, sparsity", [("variational", 0.002), ("discrete", 0)])
def test_proximal_stages_leave_the_optimum_as_it_is(monkeypatch, caplog, scheme, sparsity):
    problem = vortex(6, sparsity=sparsity)
    plain = nsctrl.solve(problem, scheme=scheme)
    stiff = partial(by_proximal_steps, stiffness=30)
    monkeypatch.setattr("nsctrl.solvers.strategies.by_newton", stiff)
    with caplog.at_level("DEBUG", "nsctrl"):
        assert nsctrl.solve(problem, scheme=scheme).cost == pytest.approx(plain.cost, rel=1e-9)
    assert caplog.text.count("proximal stage") > 3 and "continuation" not in caplog.text


def test_the_flow_under_the_optimal_control_is_the_optimal_flow():
    solution = nsctrl.solve(channel(), quadrature=19)
    flow = nsctrl.solve_flow(solution.problem, control=solution.control)
    np.testing.assert_allclose(flow.velocity.dat.data_ro, solution.velocity.dat.data_ro, atol=1e-8)
    np.testing.assert_allclose(flow.pressure.dat.data_ro, solution.pressure.dat.data_ro, atol=1e-7)


def test_poiseuille_flow_passes_through_an_outflow_unchanged():
    problem = channel()
    flow, (x, y) = nsctrl.solve_flow(problem), fd.SpatialCoordinate(problem.mesh)
    assert fd.errornorm(fd.as_vector([4 * y * (1 - y), 0]), flow.velocity) < 1e-9
    assert fd.errornorm(0.8 * (2 - x), flow.pressure) < 1e-9


def test_interpolation_flux_is_spread_over_the_domain():
    mesh = fd.UnitSquareMesh(3, 3)
    _, y = fd.SpatialCoordinate(mesh)
    sides = {"left": (fd.pi / 2 * fd.sin(fd.pi * y), 0), "right": (6 * y * (1 - y), 0)}
    boundaries = {name: nsctrl.Velocity(value) for name, value in sides.items()}
    flow = nsctrl.solve_flow(
        nsctrl.ControlProblem(mesh, viscosity=1, alpha=1, target=0, boundaries=boundaries)
    )
    q = fd.TestFunction(flow.pressure.function_space())
    sources = (
        fd.assemble(fd.div(flow.velocity) * q * fd.dx).dat.data_ro
        / fd.assemble(q * fd.dx).dat.data_ro
    )
    assert abs(sources[0]) > 1e-5
    np.testing.assert_allclose(sources, sources[0], rtol=1e-4)
    assert abs(fd.assemble(flow.pressure * fd.dx)) < 1e-12


@pytest.mark.parametrize("scheme", ["variational", "discrete"])
@pytest.mark.parametrize("problem", [lambda: vortex(6), channel], ids=["vortex", "channel"])
def test_projected_gradient_reaches_newtons_cost(problem, scheme):
    problem = problem()
    slow = nsctrl.solve(problem, scheme=scheme, method="projected-gradient")
    assert slow.cost == pytest.approx(nsctrl.solve(problem, scheme=scheme).cost, rel=1e-6)


def test_projected_gradient_follows_a_manufactured_adjoint():
    problem = bundled("lshape")
    slow = nsctrl.solve(problem, method="projected-gradient")
    assert fd.errornorm(nsctrl.solve(problem).adjoint_velocity, slow.adjoint_velocity) < 1e-8


def test_a_warm_start_saves_steps():
    first = nsctrl.solve(vortex(8))
    nearby = first.problem.replace(alpha=0.9e-3)
    warm, cold = nsctrl.solve(nearby, initial=first), nsctrl.solve(nearby)
    assert warm.cost == pytest.approx(cold.cost, rel=1e-8)
    assert warm.newton_iterations < cold.newton_iterations


@pytest.mark.parametrize("bounds", [(None, None), (0, None), (0.5, 0.5), ((-1, 0), (np.inf, 0))])
def test_unusual_boxes_give_a_minimum(bounds):
    solution = nsctrl.solve(vortex(6, lower=bounds[0], upper=bounds[1]))
    assert nsctrl.diagnose(solution).passed


def test_a_target_that_is_met_already_needs_no_control():
    assert nsctrl.solve(vortex(4, target=(0, 0))).cost == 0
    problem = channel()
    assert nsctrl.solve(problem.replace(target=problem.boundaries["left"].value)).cost < 1e-16


def test_the_iterative_solver_agrees_with_the_direct_one_in_steps_that_stay_flat():
    steps = []
    for n in (4, 8):
        solution = nsctrl.solve(problem := stirred_cube(n), linear="iterative")
        steps.append(solution.krylov_iterations / solution.newton_iterations)
        if n == 4:
            assert solution.cost == pytest.approx(
                nsctrl.solve(problem, linear="direct").cost, rel=1e-8
            )
    assert steps[1] < 1.5 * steps[0]


def test_the_iterative_solver_handles_outflows_and_regions():
    problem = channel(8)
    assert nsctrl.solve(problem, linear="iterative").cost == pytest.approx(
        nsctrl.solve(problem).cost, rel=1e-7
    )


def duct(n, viscosity, alpha):
    """A force in a small region, with no bounds, steers the flow downstream of it."""
    mesh = fd.BoxMesh(3 * n, n, n, 3, 1, 1)
    x, y, z = fd.SpatialCoordinate(mesh)
    inflow = 16 * y * (1 - y) * z * (1 - z)
    return nsctrl.ControlProblem(
        mesh,
        viscosity=viscosity,
        alpha=alpha,
        target=((0.9 + 0.2 * y) * inflow, 0, 0),
        boundaries={"left": nsctrl.Velocity((inflow, 0, 0)), "right": nsctrl.Outflow()},
        control_region=fd.And(x > 0.6, x < 1.2),
        observation_region=x > 1.1,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "n, viscosity, alpha, degree", [(4, 5e-3, 1e-2, 2), (4, 2e-2, 1e-4, 2), (2, 2e-2, 1e-2, 3)]
)
def test_the_cycle_stands_convection_a_small_alpha_and_cubics(n, viscosity, alpha, degree):
    problem = duct(n, viscosity, alpha)
    cycle, factored = (
        nsctrl.solve(problem, degree=degree, linear=k) for k in ("iterative", "direct")
    )
    assert cycle.cost == pytest.approx(factored.cost, rel=1e-7)
    assert cycle.krylov_iterations < 50 * cycle.newton_iterations


def test_a_stalled_iterative_solver_hands_over_with_a_message(monkeypatch, caplog):
    monkeypatch.setattr("nsctrl.linear.strategy.ITERATIVE_FROM", 0)
    monkeypatch.setattr("nsctrl.linear.strategy.DIRECT_UP_TO", 0)
    problem, useless = stirred_cube(3), {"coarse_pc_type": "none", "smoother_pc_type": "none"}
    solution = nsctrl.solve(problem, petsc_options=useless)
    steps = re.search(r"stalled .* after (\d+) steps.* direct solver takes over", caplog.text)[1]
    assert int(steps) < 150
    assert solution.cost == pytest.approx(nsctrl.solve(problem, linear="direct").cost, rel=1e-8)
    with pytest.raises(nsctrl.ConvergenceError, match="stalled"):
        nsctrl.solve(problem, linear="iterative", petsc_options=useless | {"ksp_max_it": 2})


def test_the_cycle_returns_after_a_stall_once_the_factors_are_stale(monkeypatch):
    monkeypatch.setattr("nsctrl.linear.strategy.ITERATIVE_FROM", 0)
    state = OptimalitySystem(discretised(stirred_cube(3), Settings())).state
    rhs = state.constrain(np.random.default_rng(0).standard_normal(len(state.values)))

    def steps():
        before = state.linear.iterations
        assert state.step(rhs, 1e-12) is not None
        return state.linear.iterations - before

    with solving(state):
        with petsc_options({"coarse_pc_type": "none", "smoother_pc_type": "none"}, insist=True):
            assert steps() >= 50
        assert steps() <= 2
        state.flow.set_viscosity(2 * state.flow.viscosity)
        assert 2 < steps() < 50


@pytest.mark.parametrize("alpha, kind", [(1.0, SharedSmoother), (1e-8, Smoother)])
def test_the_state_and_the_adjoint_share_a_smoother_unless_the_force_is_cheap(alpha, kind):
    problem = stirred_cube(3).replace(alpha=alpha)
    system = OptimalitySystem(discretised(problem, Settings(linear="iterative")))
    with solving(system.state):
        assert system.step(system.residual(), 1e-3) is not None
        assert type(smoother_for(optimality_layout(system.jacobian), 0)) is kind


def test_a_petsc_option_that_petsc_refuses_is_bad_input():
    with pytest.raises(nsctrl.InputError, match="petsc_options.*no_such_method"):
        nsctrl.solve(vortex(4), petsc_options={"direct_pc_type": "no_such_method"})

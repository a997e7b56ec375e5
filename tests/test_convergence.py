"""Rates and effectivities against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from helpers import bundled, channel, curl, last_slope, manufactured, uniformly, vortex

import nsctrl
from nsctrl.results.history import fitted_slope


def test_uniform_refinement_of_lshape_is_held_back_by_the_corner():
    history = uniformly(bundled("lshape"), 5)
    for column in ("error_velocity", "error_adjoint_velocity", "estimator"):
        assert last_slope(history, column) == pytest.approx(-0.27, abs=0.03)


def test_lshape_as_printed_has_no_control_error():
    row = uniformly(bundled("lshape-printed"), 2)[-1]
    assert row.error_control == 0 and row.active_fraction == pytest.approx(1)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_degree_k_converges_at_rate_k_over_2(degree):
    history = uniformly(manufactured(4), 4, degree=degree)
    for column in ("error", "error_velocity", "error_adjoint_velocity", "estimator"):
        assert last_slope(history, column) == pytest.approx(-degree / 2, rel=0.1)


def test_a_sparse_control_converges_at_the_optimal_rate():
    history = uniformly(manufactured(4, sparsity=0.02, lower=-0.5, upper=0.5), 4)
    assert 0.05 < history[-1].active_fraction < 0.9
    assert last_slope(history, "error") < -0.95
    assert last_slope(history, "error_control") < -1.4


@pytest.mark.parametrize("grad_div", [0, 1])
def test_an_outflow_converges_at_the_optimal_rate_with_a_steady_effectivity(grad_div):
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    psi = fd.sin(fd.pi * y) ** 2 * fd.sin(2 * x) ** 2
    exact = nsctrl.ExactSolution(
        curl(y + 0.3 * psi), x * fd.cos(2 * y), curl(0.2 * psi), fd.sin(x + y)
    )
    problem = nsctrl.ControlProblem(
        mesh,
        viscosity=0.2,
        alpha=0.5,
        lower=-0.5,
        upper=0.5,
        exact=exact,
        boundaries={"right": nsctrl.Outflow()},
    )
    history = uniformly(problem, 4, grad_div=grad_div)
    for column in ("error", "error_velocity", "error_adjoint_velocity", "estimator"):
        assert last_slope(history, column) == pytest.approx(-1, abs=0.1)
    assert history[-1].effectivity == pytest.approx(history[-2].effectivity, rel=0.1)


def test_grad_div_removes_pressure_pollution():
    problem = manufactured(8, viscosity=0.01)
    x, y = fd.SpatialCoordinate(problem.mesh)
    problem = problem.replace(exact=nsctrl.ExactSolution(0, x**2 * y, 0, 0), alpha=1)
    plain, stabilised = (uniformly(problem, 1, grad_div=weight)[0] for weight in (0, 1))
    assert stabilised.error_velocity < plain.error_velocity / 5


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["variational", "discrete"])
def test_the_cost_error_is_sharp_on_a_manufactured_case(scheme):
    problem = manufactured(4, lower=-0.5, upper=0.5)
    # The cost of the exact fields, integrated on a fine mesh.
    fine = nsctrl.solve(manufactured(64, lower=-0.5, upper=0.5))._discrete
    u = fine.body_force.law.expression(fine.problem.exact.adjoint_velocity)
    exact = fd.assemble(
        ((fine.problem.exact.velocity - fine.terms[0].fitted_target) ** 2 + 0.1 * u**2)
        / 2
        * fine.flow.dx_data
    )
    history = nsctrl.solve_adaptive(
        problem, scheme=scheme, goal="cost", tolerance=0, max_levels=7
    ).history
    ratios = [row.cost_error / (exact - row.cost) for row in history[-3:]]
    assert all(0.7 < ratio < 1.4 for ratio in ratios)


@pytest.mark.slow
def test_the_tolerance_applies_to_the_cost_error():
    result = nsctrl.solve_adaptive(vortex(8), goal="cost", tolerance=2e-7)
    errors = np.abs([row.cost_error for row in result.history])
    assert result.status == "tolerance" and errors[-1] < 2e-7 < errors[:-1].min()
    assert result.history[-1].cost_error == pytest.approx(
        2.51039533e-2 - result.solution.cost, rel=0.3
    )


@pytest.mark.slow
def test_the_cost_error_works_with_outflow_regions_sparsity_and_degree():
    problem = channel(sparsity=0.002)
    x, _ = fd.SpatialCoordinate(problem.mesh)
    problem = problem.replace(control_region=x < 1, observation_region=x > 1)
    history = nsctrl.solve_adaptive(
        problem, goal="cost", degree=3, grad_div=0.1, tolerance=0, max_levels=6
    ).history
    # The first level is close to a change of sign, where a ratio means nothing.
    for row in history[1:4]:
        assert 0.7 < row.cost_error / (history[-1].cost - row.cost) < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["variational", "discrete"])
def test_cube_converges_in_both_schemes(scheme):
    history = nsctrl.solve_adaptive(
        bundled("cube"), scheme=scheme, indicators="paper", marking="maximum", max_dofs=30_000
    ).history[1:]
    assert fitted_slope(history, "error") < -0.55 and fitted_slope(history, "estimator") < -0.5
    assert 0.7 < history[-1].effectivity < 1

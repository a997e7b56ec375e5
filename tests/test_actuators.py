"""Amplitudes: their optimum, their bounds, and costs that have no minimum."""

import firedrake as fd
import numpy as np
import pytest
from helpers import bundled, plain_channel
from scipy import sparse
from scipy.optimize import minimize

import nsctrl
from nsctrl import Actuator, ConvergenceError, Flux, InputError
from nsctrl.optimality.border.active_set import minimum_in_box, minimum_on_plane


def pumped(flux, **actuators):
    """A unit of pressure gives the flux 5/12, and a unit of force 5/6."""
    actuators = {name: Actuator(**keys) for name, keys in actuators.items()}
    return plain_channel(
        2, boundaries={"left": nsctrl.Outflow()}, quantities={"flux": flux}, actuators=actuators
    )


VALVE, FAN = {"boundary": "left", "pressure": 1}, {"force": (1, 0)}


def test_amplitudes_share_the_work_by_their_alphas():
    problem = pumped(
        Flux("right", weight=10, target=1), valve=VALVE | {"alpha": 1}, fan=FAN | {"alpha": 4}
    )
    gains = np.array([5 / 12, 5 / 6])
    best = np.linalg.solve(10 * np.outer(gains, gains) + np.diag([1, 4]), 10 * gains)
    solution = nsctrl.solve(problem)
    assert list(solution.amplitudes.values()) == pytest.approx(best, rel=1e-8)
    assert solution.cost == pytest.approx(5 * (gains @ best - 1) ** 2 + best**2 @ [0.5, 2])
    least = np.linalg.eigvalsh(10 * np.outer(gains, gains) + np.diag([1, 4]))[0]
    assert nsctrl.diagnose(solution).hessian_eigenvalue == pytest.approx(least)
    assert nsctrl.solve(problem, initial=solution).newton_iterations == 0
    solution.amplitudes["fan"] *= 0.9
    assert not nsctrl.diagnose(solution).passed


def test_free_amplitudes_that_make_up_for_each_other_meet_the_target():
    solution = nsctrl.solve(pumped(Flux("right", weight=1, target=1), valve=VALVE, fan=FAN))
    assert solution.quantities["flux"] == pytest.approx(1, abs=1e-8)
    assert nsctrl.diagnose(solution).passed


def test_a_linear_cost_takes_each_amplitude_to_a_bound():
    bounds = {"lower": -1, "upper": 2}
    solution = nsctrl.solve(
        pumped(Flux("right", weight=-1), valve=VALVE | bounds, fan=FAN | bounds)
    )
    assert solution.amplitudes == {"valve": 2, "fan": 2} and solution.active_fraction == 1


def test_a_cost_with_no_lower_bound_names_the_control():
    problem = pumped(Flux("right", weight=-1), valve=VALVE | {"upper": 1}, fan=FAN)
    with pytest.raises(ConvergenceError, match="no lower bound.*actuator 'fan' grew"):
        nsctrl.solve(problem)


@pytest.mark.slow
def test_a_descent_that_stalls_on_a_coarse_mesh_is_no_sign_of_an_unbounded_cost(tmp_path):
    """A rod spins in a heated pocket. From cells half as wide, descent alone finds 0.030."""
    (tmp_path / "pocket.toml").write_text("""
        flow = { density = 998, dynamic_viscosity = 1e-3 }
        boundary = { inlet.flow_rate = 4e-5, outlet.outflow = true }
        [mesh]
        outline = [[0, 0], [0.01, 0], [0.012, -0.0018], [0.014, -0.0024], [0.016, -0.0018],
                   [0.018, 0], [0.036, 0], [0.036, 0.004], [0, 0.004]]
        sides = ["wall", "chip", "chip", "chip", "chip", "wall", "outlet", "wall", "inlet"]
        spline = true
        holes = [{ name = "rod", center = [0.014, 0.0002], radius = 0.001 }]
        size = 0.0015
        [scalar.T]
        diffusivity = 1.43e-7
        boundary = { inlet.value = 20, chip.flux = "5000/4.18e6" }
        [quantity]
        heat = { kind = "integral", boundary = "chip", integrand = "T", scale = 103, weight = 1 }
        [actuator.spin]
        boundary = "rod"
        velocity = ["(0.0002 - y)/0.001", "(x - 0.014)/0.001"]
        alpha = 625
    """)
    result = nsctrl.solve_adaptive(nsctrl.load_case(tmp_path / "pocket.toml").problem, max_levels=2)
    assert ("descent", "failed") in [(step.strategy, step.outcome) for step in result.route[0]]
    assert result.solution.amplitudes["spin"] == pytest.approx(0.030, rel=0.1)


@pytest.mark.slow
def test_the_solver_slides_off_a_maximum_that_it_starts_on():
    loss = nsctrl.Dissipation(weight=-1)
    solution = nsctrl.solve(pumped(loss, valve=VALVE | {"lower": -1, "upper": 1}))
    assert abs(solution.amplitudes["valve"]) == 1
    with pytest.raises(ConvergenceError, match="no lower bound"):
        nsctrl.solve(pumped(loss, valve=VALVE))
    with pytest.raises(ConvergenceError, match="no lower bound"):
        nsctrl.solve(pumped(loss).replace(alpha=0.1))


@pytest.mark.slow
def test_the_jets_match_the_reference():
    result = nsctrl.solve_adaptive(bundled("drag"), degree=3, accuracy=1e-5)
    row = result.history[-1]
    assert abs(row.cost - 5.12268) < row.cost_bar + 1e-5
    assert abs(row.amplitude_shoulders + 0.05904) < row.amplitude_shoulders_bar + 1e-5
    assert abs(row.amplitude_flanks - 0.00734) < row.amplitude_flanks_bar + 1e-5
    steps = [row.newton_iterations for row in result.history[1:]]
    assert steps[-1] <= steps[0] <= 3


@pytest.mark.slow
def test_a_bound_that_cuts_a_jet_off_gives_what_a_direct_search_finds():
    problem = bundled("drag", "mesh.size=0.2", "actuator.shoulders.lower=-0.03")
    solution = nsctrl.solve(problem, degree=3)

    def cost(amplitudes):
        named = dict(zip(problem.actuators, amplitudes, strict=True))
        flow = nsctrl.solve_flow(problem, amplitudes=named, degree=3)
        return flow.quantities["drag"] + 50 * amplitudes @ amplitudes

    bounds, options = (
        [(-0.03, 0.3), (-0.3, 0.3)],
        {"initial_tr_radius": 0.02, "final_tr_radius": 1e-5},
    )
    best = minimize(cost, [0, 0], method="COBYQA", bounds=bounds, options=options)
    assert solution.amplitudes["shoulders"] == -0.03
    assert list(solution.amplitudes.values()) == pytest.approx(best.x, abs=1e-5)
    assert solution.cost == pytest.approx(best.fun, rel=1e-8)


def cavity(**bounds):
    """Closed, with a lid that carries no flux and two vents that do."""
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    shapes = {"left": (y * (1 - y), 0), "right": (2 * y * (1 - y), 0), "top": (x * (1 - x), 0)}
    actuators = {
        side: Actuator(boundary=side, velocity=shape, alpha=1e-3, **bounds.get(side, {}))
        for side, shape in shapes.items()
    }
    return nsctrl.ControlProblem(mesh, viscosity=0.1, target=(y, 0), actuators=actuators)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds", [{}, {"right": {"upper": 0.2}}, {"left": {"lower": 0}, "right": {"lower": 0}}]
)
def test_in_a_closed_domain_the_net_flux_stays_zero(bounds):
    solution = nsctrl.solve(cavity(**bounds))
    left, right, top = solution.amplitudes.values()
    assert left == pytest.approx(2 * right) and right > 0.1 and top > 0.1
    assert nsctrl.diagnose(solution).passed


@pytest.mark.slow
def test_a_closed_domains_derivatives_match_pyadjoint():
    problem = cavity().replace(quantities={"p": nsctrl.MeanPressure("left", weight=1, target=1)})
    problem = problem.replace(actuators={k: problem.actuators[k] for k in ("left", "right")})
    report = nsctrl.check_gradient(problem)
    assert report.passed, str(report)
    solution = nsctrl.solve(problem)
    functional = nsctrl.reduced_functional(problem, list(solution.amplitudes.values()))
    assert functional([c.control for c in functional.controls]) == pytest.approx(solution.cost)


def test_bounds_that_cannot_balance_the_flux_are_refused():
    with pytest.raises(InputError, match="a net inflow of 0.1 remains"):
        nsctrl.solve(cavity(left={"lower": 1}, right={"upper": 0.2}))


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"boundary": "top"}, "exactly one of"),
        ({"boundary": "top", "pressure": 1}, "needs an open boundary"),
        ({"boundary": "right", "velocity": (1, 0)}, "needs a wall or an inflow"),
        ({"velocity": (1, 0)}, "needs a boundary"),
        ({"boundary": "top", "force": (1, 0)}, "takes no boundary"),
        ({"force": (1, 0), "lower": 2, "upper": 1}, "lower is above upper"),
        ({"force": (1, 0), "alpha": -1}, "actuator 'a': alpha must be zero or positive"),
        ({"boundary": "top", "velocity": (0, 0)}, "does nothing"),
    ],
)
def test_bad_actuators_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        nsctrl.solve(plain_channel(2, target=0, actuators={"a": Actuator(**keys)}))


def test_projected_gradient_refuses_actuators_and_takes_quantities():
    problem = pumped(Flux("right", weight=10, target=1), fan=FAN)
    with pytest.raises(InputError, match="finds a body force only"):
        nsctrl.solve(problem, method="projected-gradient")
    problem = problem.replace(actuators={}, alpha=1, upper=0.8)
    slow = nsctrl.solve(problem, method="projected-gradient")
    assert slow.cost == pytest.approx(nsctrl.solve(problem).cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_predicted_active_set_solves_the_quadratic_program(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 9)
    root = np.eye(size) + 0.3 * random.standard_normal((size, size))
    matrix, gradient = root @ root.T + 0.1 * np.eye(size), 2 * random.standard_normal(size)
    lower, upper, normal = -random.random(size), random.random(size), random.standard_normal(size)
    arguments = sparse.csr_array(matrix), gradient, lower, upper, np.zeros(size, int)
    on_plane = minimum_on_plane(*arguments, normal, 0.0)
    assert abs(normal @ on_plane.change) < 1e-7
    for found in (minimum_in_box(*arguments), on_plane):
        slope = matrix @ found.change + gradient + found.multiplier * normal
        assert found.change == pytest.approx((found.change - slope).clip(lower, upper), abs=1e-7)

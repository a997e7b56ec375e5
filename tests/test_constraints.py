"""Bounds on quantities, against Poiseuille's flow and against differences of the best cost."""

import json
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import pytest
from helpers import channel, plain_channel, sets

import nsctrl
from nsctrl.problem.discrete_problem import DiscreteProblem
from nsctrl.results.solution import discrete_of, guess_of
from nsctrl.solvers.solve import solve_discrete

# A unit of pressure drives this flow through the channel, and the pump costs c²/2.
CONDUCTANCE = 1 / (12 * 0.1 * 2)
PUMPED = """
mesh = { outline = [[0, 0], [2, 0], [2, 1], [0, 1]], sides = ["w", "out", "w", "in"], size = 0.5 }
flow.viscosity = 0.1
boundary = { in.pressure = 0, out.outflow = true }
actuator.pump = { boundary = "in", pressure = 1, alpha = 1, upper = 2 }
quantity.flux = { kind = "flux", boundary = "out", lower = 0.25 }
adapt.accuracy = 1e-3
"""


def pumped(alpha=1, pressure=0, **flux):
    return nsctrl.ControlProblem(
        fd.RectangleMesh(4, 2, 2, 1),
        viscosity=0.1,
        boundaries={"left": nsctrl.Pressure(pressure), "right": nsctrl.Outflow()},
        actuators={"pump": nsctrl.Actuator(boundary="left", pressure=1, alpha=alpha)},
        quantities={"flux": nsctrl.Flux("right", **flux)},
    )


@pytest.mark.parametrize(
    "flux, best, is_active",
    [
        ({"lower": 0.25}, 0.25, True),
        ({"lower": 0.1, "upper": 0.1, "weight": -1}, 0.1, True),
        ({"lower": -1, "upper": 0.1, "weight": -1}, 0.1, True),
        ({"lower": 0.1, "upper": 1, "weight": -1}, CONDUCTANCE**2, False),
    ],
)
def test_a_bound_holds_and_has_its_exact_multiplier(flux, best, is_active):
    solution, weight = nsctrl.solve(pumped(**flux)), flux.get("weight", 0)
    assert solution.quantities["flux"] == pytest.approx(best, rel=1e-6)
    assert solution.cost == pytest.approx(weight * best + (best / CONDUCTANCE) ** 2 / 2, rel=1e-5)
    slope = weight + best / CONDUCTANCE**2
    assert solution.multipliers["flux"] == pytest.approx(is_active * slope, rel=1e-5)


def test_a_cost_that_only_its_constraint_bounds():
    solution = nsctrl.solve(pumped(alpha=0, weight=-1, upper=0.2))
    assert solution.amplitudes["pump"] == pytest.approx(0.2 / CONDUCTANCE, rel=1e-6)
    assert solution.multipliers["flux"] == pytest.approx(-1, rel=1e-5)


def test_a_fixed_quantity_keeps_its_value_without_control():
    result = nsctrl.solve_adaptive(pumped(pressure=0.3, weight=-1, fixed=True), accuracy=1e-3)
    row = result.history[-1]
    assert row.quantity_flux == pytest.approx(0.3 * CONDUCTANCE, rel=1e-6)
    assert abs(row.amplitude_pump) <= row.amplitude_pump_bar < 1e-5
    assert row.multiplier_flux == pytest.approx(-1, abs=1e-5)


@pytest.mark.slow
def test_the_bars_count_a_bound_that_only_a_finer_mesh_reaches():
    def run(levels, **bound):
        problem = pumped(weight=-1)
        drag = nsctrl.Force("bottom", (1, 0), **bound)
        x, y = fd.SpatialCoordinate(problem.mesh)
        problem = problem.replace(
            force=(fd.sin(9 * x * y), 0), quantities={**problem.quantities, "drag": drag}
        )
        options = {"accuracy": 1e-12, "marking": "uniform", "max_levels": levels}
        return nsctrl.solve_adaptive(problem, **options).history

    coarse, _, fine = (row.quantity_drag for row in run(3))
    first, _, last = run(3, **{"upper" if fine > coarse else "lower": (coarse + fine) / 2})
    assert first.multiplier_drag == 0 < abs(last.multiplier_drag) <= first.multiplier_drag_bar
    assert abs(first.amplitude_pump - last.amplitude_pump) <= first.amplitude_pump_bar


@pytest.mark.slow
def test_a_body_force_and_a_boundary_control_have_the_multiplier_of_a_difference():
    top = nsctrl.Velocity(control=nsctrl.BoundaryControl(0.1, direction="normal"))

    def best(bound):
        problem = channel(3, quantities={"flux": nsctrl.Flux("right", lower=bound)})
        return nsctrl.solve(problem.replace(boundaries={**problem.boundaries, "top": top}))

    less, solution, more = map(best, (0.99, 1.0, 1.01))
    assert solution.quantities["flux"] == pytest.approx(1, rel=1e-6)
    assert solution.multipliers["flux"] == pytest.approx((more.cost - less.cost) / 0.02, rel=1e-3)
    assert nsctrl.diagnose(solution).passed


@pytest.mark.slow
def test_a_run_says_what_a_bound_costs_or_that_it_cannot_be_met(cli):
    Path("pump.toml").write_text(PUMPED)
    status, output, _ = cli("run", "pump.toml")
    words = " ".join(output.split())
    assert status == 0 and "flux is active at its lower bound, 0.25. Raising that raises" in words
    summary = json.loads(Path("pump-results/summary.json").read_text())
    assert abs(summary["multiplier_flux"] - 0.25 / CONDUCTANCE**2) <= summary["multiplier_flux_bar"]
    assert summary["constraints"]["flux"] == {"state": "active", "side": "lower", "bound": 0.25}

    status, _, errors = cli("run", "pump.toml", "--out", "far", *sets("quantity.flux.lower=1"))
    assert status == 3 and "flux is 0.833333 and must be at least 1" in errors
    assert json.loads(Path("far/summary.json").read_text())["status"] == "infeasible"
    assert nsctrl.load("far").amplitudes == {"pump": 2}
    assert "No design was found that meets" in Path("far/report.html").read_text()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"actuators": {}}, "'flux' is constrained, and nothing can change it"),
        ({"quantities": {"v": nsctrl.Volume(fixed=True)}}, "It needs a parameter with a bound"),
        ({"quantities": {"q": nsctrl.Flux(2, lower=2, upper=1)}}, "no value lies between"),
        ({"quantities": {"q": nsctrl.Flux(2, upper=1, fixed=True)}}, "takes no lower or upper"),
    ],
)
def test_constraints_that_make_no_sense_are_refused(changes, message):
    with pytest.raises(nsctrl.InputError, match=message):
        pumped(lower=0.1).replace(**changes)


@pytest.mark.parametrize("share", [1e-4, 1e-6])
def test_a_miss_below_newtons_tolerance_is_mended_and_not_stiffened(share):
    """A slot may take so small a share of the flow, and then its bound moves in the sixth digit."""
    problem = plain_channel(
        2,
        actuators={"slot": nsctrl.Actuator(boundary="top", flow_rate=-1, alpha=1 / share)},
        quantities={
            "drop": nsctrl.MeanPressure("left", weight=1),
            "bleed": nsctrl.Flux("top", upper=share / 10),
        },
    )
    first = nsctrl.solve(problem)
    hold, bound = discrete_of(first).holds["bleed"], share / 10 * (1 - 1e-6)
    quantities = problem.quantities | {"bleed": nsctrl.Flux("top", upper=bound)}
    guess = guess_of(first)
    guess = replace(
        guess, choices=replace(guess.choices, holds={"bleed": hold._replace(bound=bound)})
    )
    moved = DiscreteProblem(problem.replace(quantities=quantities), discrete_of(first).settings)
    second = solve_discrete(moved, guess)
    assert second.quantities["bleed"] == pytest.approx(bound, rel=1e-7)
    assert discrete_of(second).holds["bleed"].stiffness <= 30 * hold.stiffness

"""One design for several operating points, against closed forms and against single flows."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import NSCTRL, ROOT, bundled, channel, fully_controlled, launch, sets, vortex, weighted
from test_constraints import CONDUCTANCE, PUMPED, pumped

import nsctrl
from nsctrl import Scenario
from nsctrl.storage.records import read_history

THIN_AND_THICK = {"thin": Scenario(0.25, viscosity=0.05), "thick": Scenario(0.75, viscosity=0.2)}
CONDUCTANCES = {"thin": 2 * CONDUCTANCE, "thick": CONDUCTANCE / 2}
TWO_FLUIDS = f"""{PUMPED}
definitions.nu = 0.1
[scenario.thin]
weight = 0.25
flow.viscosity = 0.05
[scenario.thick]
weight = 0.75
flow.viscosity = 0.2
"""


def test_the_cost_is_the_weighted_sum():
    solution = nsctrl.solve(pumped(weight=-1).replace(scenarios=THIN_AND_THICK))
    best = 0.25 * CONDUCTANCES["thin"] + 0.75 * CONDUCTANCES["thick"]
    assert solution.amplitudes["pump"] == pytest.approx(best)
    assert solution.cost == pytest.approx(-(best**2) / 2)
    for name, conductance in CONDUCTANCES.items():
        assert solution.quantities[f"flux_{name}"] == pytest.approx(conductance * best)
        assert solution.scenarios[name].quantities == pytest.approx({"flux": conductance * best})


@pytest.mark.parametrize("weight", [0.75, 0, 3])
def test_a_constraint_holds_at_each_and_binds_at_the_worst(weight):
    scenarios = THIN_AND_THICK | {"thick": replace(THIN_AND_THICK["thick"], weight=weight)}
    solution = nsctrl.solve(pumped(lower=0.25).replace(scenarios=scenarios))
    pump, total = 0.25 / CONDUCTANCES["thick"], 0.25 + weight
    assert solution.cost == pytest.approx(total * pump**2 / 2, rel=1e-5)
    slope = total * pump / CONDUCTANCES["thick"]
    assert solution.multipliers == pytest.approx({"flux_thin": 0, "flux_thick": slope}, rel=1e-5)


def test_scenarios_whose_constraints_conflict_are_named():
    with pytest.raises(nsctrl.ConvergenceError, match="flux_thin is .* flux_thick is"):
        nsctrl.solve(pumped(lower=0.25, upper=0.3).replace(scenarios=THIN_AND_THICK))


def test_a_fixed_quantity_keeps_its_value_at_each():
    problem = pumped(pressure=0.3, weight=-1, fixed=True).replace(scenarios=THIN_AND_THICK)
    row = nsctrl.solve_adaptive(problem, accuracy=1e-3).history[-1]
    for name, conductance in CONDUCTANCES.items():
        assert getattr(row, f"quantity_flux_{name}") == pytest.approx(0.3 * conductance, rel=1e-6)


def controlled(closed):
    problem = fully_controlled(fd.RectangleMesh(6, 3, 2, 1), closed)
    problem = problem.replace(quantities={n: problem.quantities[n] for n in ("force", "flux")})
    return weighted(problem, force={"weight": 0.3, "target": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize("closed", [False, True])
def test_equal_scenarios_give_the_single_optimum_and_its_bars(closed, monkeypatch):
    # The two measure what a linear solve leaves in different norms.
    monkeypatch.setattr("nsctrl.estimators.richer.CORRECTION_RTOL", 1e-9)
    problem = controlled(closed)
    twice = problem.replace(scenarios={"a": Scenario(0.6), "b": Scenario(1.4)})
    one, two = (nsctrl.solve(p) for p in (problem, twice))
    assert two.cost == pytest.approx(2 * one.cost, rel=1e-8)
    assert two.amplitudes == pytest.approx(one.amplitudes, rel=1e-6)
    ours, theirs = (nsctrl.estimate(solution, goal="cost") for solution in (two, one))
    assert ours.cost_error == pytest.approx(2 * theirs.cost_error, rel=1e-4)
    assert ours.cost_bar == pytest.approx(2 * theirs.cost_bar, rel=1e-4)
    assert ours.amplitude_bars == pytest.approx(theirs.amplitude_bars, rel=1e-4)
    curvatures = [nsctrl.diagnose(solution).hessian_eigenvalue for solution in (one, two)]
    assert curvatures[1] == pytest.approx(2 * curvatures[0], rel=1e-3)


@pytest.mark.slow
def test_no_change_of_the_shared_controls_lowers_the_sum():
    problem = channel(lower=None, upper=None, control_region=None, observation_region=None)
    x, y = fd.SpatialCoordinate(problem.mesh)
    faster = Scenario(0.3, viscosity=0.03, boundaries={"left": nsctrl.FlowRate(1.0)})
    other = Scenario(0.7, target=(y, 0), force=(0, x))
    problem = problem.replace(alpha=1e-3, scenarios={"faster": faster, "other": other})
    best = nsctrl.solve(problem)

    def cost(u):
        misses = [nsctrl.solve_flow(own := problem.at(n), u).velocity - own.target for n in weights]
        misfit = sum(w * fd.inner(m, m) for w, m in zip(weights.values(), misses, strict=True))
        return fd.assemble((misfit + 1e-3 * fd.inner(u, u)) / 2 * fd.dx(degree=8))

    weights, change = {"faster": 0.3, "other": 0.7}, 1e-2 * fd.as_vector([x * y, fd.sin(3 * x)])
    less, here, more = (cost(best.control + sign * change) for sign in (-1, 0, 1))
    assert here == pytest.approx(best.cost, rel=1e-6)
    assert abs(more - less) < 1e-2 * (more + less - 2 * here)


@pytest.mark.slow
def test_the_bars_cover_a_finer_run():
    problem = pumped(weight=-1)
    x, y = fd.SpatialCoordinate(problem.mesh)
    stirred = Scenario(0.4, force=(fd.sin(9 * x * y), 0), viscosity=0.05)
    bound = Scenario(0, quantities={"drag": nsctrl.Force("bottom", (1, 0), upper=0.1)})
    problem = problem.replace(scenarios={"plain": Scenario(), "stirred": stirred, "held": bound})
    options = {"accuracy": 1e-12, "marking": "uniform", "max_levels": 4}
    *rows, fine = nsctrl.solve_adaptive(problem, **options).history
    columns = "cost", "amplitude_pump", "quantity_flux_stirred", "multiplier_drag_held"
    for row in rows[:2]:
        for column in columns:
            error = abs(getattr(row, column) - getattr(fine, column))
            assert error <= getattr(row, f"{column}_bar") + 1e-7, column
        assert row.cost_bar < 30 * abs(row.cost - fine.cost)


def test_a_case_runs_reports_and_resumes(cli):
    Path("pump.toml").write_text(TWO_FLUIDS)
    code, out, _ = cli("run", "pump.toml", *sets("adapt.accuracy=1e-14", "adapt.max_levels=1"))
    assert code == 0 and "weighted cost" in out and "In 'thin', the least stable scenario" in out
    assert "constraint on flux_thick is active" in out
    assert (
        cli("run", "pump.toml", "--resume", *sets("adapt.accuracy=1e-14", "adapt.max_levels=2"))[0]
        == 0
    )
    summary, stored = (
        json.loads(Path("pump-results/summary.json").read_text()),
        nsctrl.load("pump-results"),
    )
    assert summary["level"] == 1 and summary["quantity_flux_thin"] == pytest.approx(1, rel=1e-6)
    speeds = [np.abs(flow.velocity.dat.data_ro).max() for flow in stored.scenarios.values()]
    assert speeds == pytest.approx([1.5, 0.375], rel=1e-5)
    assert Path("pump-results/scenarios.png").exists()
    code, _, error = cli("run", "pump.toml", "--resume", *sets("scenario.thin.weight=1"))
    assert code == 2 and "differs in scenario.thin.weight" in error


def test_a_scenario_changes_definitions_and_kinds_of_condition(tmp_path):
    (path := tmp_path / "pump.toml").write_text(TWO_FLUIDS)
    changes = (
        "flow.viscosity=nu",
        "scenario.new.definitions.nu=0.3",
        "scenario.new.boundary.out.pressure=1",
    )
    problem = nsctrl.load_case(path, *changes).problem
    own = problem.at("new")
    assert own.viscosity == 0.3 and isinstance(own.boundaries["out"], nsctrl.Pressure)
    assert problem.scenarios["new"].weight == 1 and problem.at("thin").viscosity == 0.05


@pytest.mark.parametrize(
    "line, words",
    [
        ("weight = 0.75\nmesh.size = 0.1", "line 15: mesh.size cannot change"),
        ("actuator.pump.alpha = 2", "line 14: actuator.pump.alpha cannot change"),
        ("weight = -1", "scenario.thick.weight must be"),
        ("wieght = 1", "weight"),
        ("quantity.v.kind = 'volume'", "quantity.v.kind cannot change"),
        ("flow.density = -1", "line 14: scenario 'thick': flow.density must be"),
        ("boundary.inn.pressure = 1", "line 14: scenario 'thick': unknown boundary 'inn'"),
        ("boundary.in = 1", "boundary.in is a table"),
        ("boundary.w.slip = true", "must slip in every scenario"),
        ("definitions.mu = 1", "there is no definitions.mu"),
        ("definitions.price = 2", "actuator.pump.alpha uses 'price'"),
        ("boundary.in.flow_rate = 1", "scenario 'thick': actuator 'pump'"),
        ('[scenario."a b"]', "may have letters"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_place(tmp_path, line, words):
    text = TWO_FLUIDS.replace("weight = 0.75", line).replace("alpha = 1", 'alpha = "2*price"')
    text = text.replace("definitions.nu = 0.1", "definitions.price = 1")
    (path := tmp_path / "pump.toml").write_text(text)
    with pytest.raises(nsctrl.InputError, match=words):
        nsctrl.load_case(path)


def test_a_scenario_can_have_the_only_target_and_its_own_resistance(tmp_path):
    (path := tmp_path / "pump.toml").write_text(TWO_FLUIDS)
    targets = [f"scenario.{name}.objective.target=[1, 0]" for name in THIN_AND_THICK]
    keys = "objective.region=x < 1", "scenario.thin.flow.resistance=2"
    problem = nsctrl.load_case(path, *targets, *keys).problem
    assert [len(problem.at(name).terms) for name in THIN_AND_THICK] == [1, 0]


def test_without_control_the_adjoint_is_still_the_mean():
    problem = pumped(pressure=1, weight=1).replace(actuators={})
    both = nsctrl.solve(problem.replace(scenarios=THIN_AND_THICK))
    each = [nsctrl.solve(both.problem.at(name)).adjoint_velocity for name in THIN_AND_THICK]
    mean = 0.25 * each[0].dat.data_ro + 0.75 * each[1].dat.data_ro
    assert both.adjoint_velocity.dat.data_ro == pytest.approx(mean, abs=1e-9)
    assert nsctrl.stability(both.scenarios["thick"]).is_stable


def test_what_needs_one_flow_asks_for_one():
    problem = pumped(weight=-1).replace(scenarios=THIN_AND_THICK)
    for function in (nsctrl.solve_flow, nsctrl.check_gradient, nsctrl.reduced_functional):
        with pytest.raises(nsctrl.InputError, match=r"problem\.at\('thin'\)"):
            function(problem)
    with pytest.raises(nsctrl.InputError, match=r"solution\.scenarios\['thin'\]"):
        nsctrl.stability(nsctrl.solve(problem))
    with pytest.raises(nsctrl.InputError, match="two meanings"):
        quantities = {"flux": problem.quantities["flux"], "flux_a": nsctrl.Flux("left")}
        problem.replace(quantities=quantities, scenarios={"a_b": Scenario(), "b": Scenario()})
    with pytest.raises(nsctrl.InputError, match="weight above zero"):
        problem.replace(scenarios={"a": Scenario(0)})


@pytest.mark.slow
def test_unlike_flows_under_a_cheap_force_are_factored_together(monkeypatch):
    scenarios = {"thin": Scenario(0.3, viscosity=0.05), "thick": Scenario(viscosity=0.3)}
    problem = vortex(6, scenarios=scenarios)
    apart = nsctrl.solve(problem)
    monkeypatch.setattr("nsctrl.optimality.scenarios.solver.ScenarioSolver._is_whole", True)
    together = nsctrl.solve(problem)
    assert together.cost == pytest.approx(apart.cost, rel=1e-9)
    assert together.krylov_iterations < apart.krylov_iterations


@pytest.mark.slow
def test_a_cheap_field_settles_between_its_bounds_for_targets_out_of_reach():
    problem = bundled("manifold", *(f"scenario.q{q}.definitions.inflow={q}e-3" for q in (1, 2, 8)))
    solution = nsctrl.solve(problem)
    assert nsctrl.diagnose(solution).passed and solution.active_fraction > 0.25


@pytest.mark.slow
def test_format_7_opens_and_resumes_on_two_ranks(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-7", "old")
    stored = nsctrl.load("old")
    assert stored.history == read_history(Path("old")) and list(stored.scenarios) == [
        "thin",
        "thick",
    ]
    assert cli("report", "old")[0] == 0 and Path("old/scenarios.png").exists()
    command = [*NSCTRL, "run", "old/case.toml", "--out", "old", "--resume"]
    done = launch([*command, *sets("adapt.max_levels=2")], ranks=2)
    assert done.returncode == 0, done.stderr
    slope = 0.25 / CONDUCTANCES["thick"] ** 2
    multipliers = [row.multiplier_flux_thick for row in read_history(Path("old"))]
    assert multipliers == pytest.approx([slope] * 2, rel=1e-5)

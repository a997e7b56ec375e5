"""Plain words where the model is the trouble: open inlets, cut eddies and infinite quantities."""

import json
import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import plain_channel, sets

import nsctrl
from nsctrl import Force, MeanPressure, Velocity
from nsctrl.problem.discrete_problem import DiscreteProblem
from nsctrl.settings import Settings
from nsctrl.storage.records import read_history

SQUARE = """
[mesh]
shape = "square"
cells = 6
[flow]
viscosity = {viscosity}
[boundary]
left.{inlet}
right.outflow = true
[quantity]
pressure = {{ kind = "mean_pressure", boundary = "left" }}
"""


def run(cli, inlet, viscosity, *overrides):
    Path("case.toml").write_text(SQUARE.format(inlet=inlet, viscosity=viscosity))
    status, output, errors = cli("run", "case.toml", "--overwrite", *sets(*overrides))
    return status, " ".join(output.split()), errors


@pytest.mark.slow
def test_a_mode_that_an_open_inlet_feeds_is_blamed_on_it(cli):
    status, output, errors = run(cli, "pressure = 0.03", 0.0025, "adapt.max_levels=1")
    assert status == 0 and "the growing mode comes from the open boundary 'left'" in output
    assert (output + errors).count("boundary.left.developed = true") == 1
    assert "all of the flow enters by the open boundary 'left', around (0, 0.5)" in errors
    status, output, errors = run(cli, "pressure = 0.03", 0.0025, "boundary.left.developed=true")
    assert status == 0 and "The flow is stable" in output and "warning" not in errors


def test_a_failure_is_blamed_on_an_open_inlet():
    problem = plain_channel(viscosity=1e-4, boundaries={"left": nsctrl.Pressure(1)})
    x, y = fd.SpatialCoordinate(problem.mesh)
    problem = problem.replace(force=(0, x * y))
    with pytest.raises(nsctrl.ConvergenceError, match="likely cause .* boundary.left.developed"):
        nsctrl.solve_adaptive(problem, max_dofs=1000)


def test_an_outlet_that_cuts_an_eddy_gives_the_share_that_enters(caplog):
    problem = plain_channel(8, viscosity=0.002)
    y = fd.SpatialCoordinate(problem.mesh)[1]
    jet = Velocity((fd.conditional(y > 0.5, 16 * (y - 0.5) * (1 - y), 0), 0))
    problem = problem.replace(boundaries=problem.boundaries | {"left": jet})
    u = nsctrl.solve_adaptive(problem, max_levels=2).solution.velocity[0]
    enters = fd.assemble(fd.max_value(-u, 0) * fd.ds(2, degree=20))
    (share,) = re.findall(r"([\d.]+)% of the flow enters by the open boundary 'right'", caplog.text)
    assert float(share) == pytest.approx(100 * enters / (enters + 1 / 3), rel=0.1)
    assert "cuts through an eddy" in caplog.text and "developed" not in caplog.text


def test_an_ordinary_outflow_gets_no_warning(caplog):
    nsctrl.solve_adaptive(plain_channel(), max_levels=1)
    assert not caplog.text


@pytest.mark.slow
def test_a_plug_inflow_stops_at_once_and_names_the_flow_rate(cli):
    status, output, errors = run(cli, "velocity = [1, 0]", 0.1, "adapt.accuracy=1e-3")
    assert status == 0 and "pressure has no finite value" in output
    assert "±" not in output.partition("The flow is stable")[0]
    assert (output + errors).count("boundary.left.flow_rate = 1 ") == 1
    assert "0.944 crosses 'left' in unit time, where its velocity says 1" in errors
    summary = json.loads(Path("case-results/summary.json").read_text())
    assert (summary["status"], summary["level"]) == ("no_finite_value", 0)
    assert summary["no_finite_value"] == {"quantity_pressure": "the corners (0, 0), (0, 1)"}
    assert read_history(Path("case-results"))[0].quantity_pressure_bar == np.inf
    assert "flow_rate = 1" in Path("case-results/report.html").read_text()


@pytest.mark.slow
def test_the_other_quantities_still_reach_their_accuracy():
    problem = plain_channel(boundaries={"left": Velocity((1, 0))})
    x = fd.SpatialCoordinate(problem.mesh)[0]
    quantities = {"pressure": MeanPressure("left"), "loss": nsctrl.PowerLoss(x > 1)}
    result = nsctrl.solve_adaptive(problem.replace(quantities=quantities), accuracy=1e-2)
    bars = result.estimate.quantity_bars
    assert result.status == "tolerance" and len(result.history) > 1 and bars["pressure"] == np.inf
    assert bars["loss"] < 1e-2 * result.solution.quantities["loss"]


def test_exactly_the_quantities_that_keep_growing_are_called_infinite():
    """The lid jumps at its left corner only."""

    def belt(cells):
        mesh = fd.UnitSquareMesh(cells, cells)
        x = fd.SpatialCoordinate(mesh)[0]
        quantities = {
            "along": Force("top", (1, 0)),
            "across": Force("left", (1, 0)),
            "floor": Force("bottom", (1, 0)),
            "both": Force(["left", "top"], (1, 0)),
            "loss": nsctrl.PowerLoss(),
            "near": nsctrl.PowerLoss(x < 0.5),
            "far": nsctrl.PowerLoss(x > 0.5),
        }
        lid = {"top": Velocity((1 - x, 0))}
        return nsctrl.ControlProblem(mesh, viscosity=1, boundaries=lid, quantities=quantities)

    values = [nsctrl.solve_flow(belt(cells)).quantities for cells in (8, 16, 32)]
    growing = {
        f"quantity_{name}"
        for name, last in values[2].items()
        if abs(last - values[1][name]) > max(0.8 * abs(values[1][name] - values[0][name]), 0.05)
    }
    assert len(growing) == 4 and set(DiscreteProblem(belt(2), Settings()).infinite) == growing


def test_a_lid_that_jumps_along_its_edges_has_a_finite_thrust():
    mesh = fd.UnitCubeMesh(2, 2, 2)
    x = fd.SpatialCoordinate(mesh)[0]
    sliding = {"top": Velocity((x * (1 - x), 0, 0))}
    quantities = {"drag": Force("top", (1, 0, 0)), "thrust": Force("top", (0, 0, 1))}
    problem = nsctrl.ControlProblem(mesh, viscosity=1, boundaries=sliding, quantities=quantities)
    assert set(DiscreteProblem(problem, Settings()).infinite) == {"quantity_drag"}

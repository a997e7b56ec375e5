"""Outlines with parameters, against exact optima and an outside one."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import NSCTRL, ROOT, launch, same_history, sets

import nsctrl
from nsctrl.costs.geometric import geometric_value
from nsctrl.nearest import kd_tree
from nsctrl.optimality.quadratic import minimum
from nsctrl.problem.control_problem import coordinates_of
from nsctrl.storage.records import read_history

ELLIPSE = ROOT / "benchmarks" / "shapes" / "ellipse.toml"
# Its flow loses the power 12νLQ²/h³, which is 0.024/h³.
CHANNEL = """
parameter.h = { value = 1, lower = 0.001 }
mesh.outline = [[0, 0], [2, 0], [2, "h"], [0, "h"]]
mesh.sides = ["wall", "outlet", "wall", "inlet"]
mesh.size = 0.5
flow.viscosity = 0.1
boundary = { inlet.flow_rate = 0.1, outlet.outflow = true }
quantity.loss = { kind = "dissipation", weight = 1 }
quantity.area = { kind = "volume", weight = 1 }
"""


@pytest.fixture
def channel(tmp_path):
    (path := tmp_path / "channel.toml").write_text(CHANNEL)
    return lambda *overrides: nsctrl.load_case(path, *overrides).problem


def test_the_best_width_is_found_across_a_remeshing(channel):
    result = nsctrl.solve_adaptive(channel("parameter.h.value=1.5"), accuracy=1e-5)
    row, best = result.history[-1], 0.036**0.25
    assert abs(row.parameter_h - best) <= row.parameter_h_bar < 1e-4
    assert abs(row.cost - 0.024 / best**3 - 2 * best) <= row.cost_bar < 1e-5
    assert "remeshing" in [attempt.strategy for attempt in result.route[0]]
    assert row.flow_solves < 25


def test_a_volume_has_its_exact_multiplier_and_a_parameter_stops_at_its_bound(channel):
    solution = nsctrl.solve(channel("quantity.area.weight=0", "quantity.area.upper=1.6"))
    assert solution.parameters["h"] == pytest.approx(0.8, rel=1e-6)
    assert solution.multipliers["area"] == pytest.approx(-0.036 / 0.8**4, rel=1e-4)
    assert nsctrl.solve(channel("parameter.h.lower=0.7")).parameters == {"h": 0.7}


def test_a_wall_stops_short_of_another(channel, caplog):
    problem = channel("quantity.loss.weight=0", "parameter.h.value=2")
    solution = nsctrl.solve_adaptive(problem, max_levels=1).solution
    assert solution.parameters["h"] == pytest.approx(0.05 * 2, rel=1e-3)
    assert "a boundary would touch another near" in caplog.text


def test_a_circle_that_a_wall_cuts_keeps_its_edges_as_its_centre_passes_the_wall(channel):
    hole = 'mesh.holes=[{center = [1, "h - 1"], radius = 0.2}]'
    geometry = channel(hole).geometry
    for height in (0.9, 1.1):
        assert geometry.curves_at(np.array([height])).names.count("hole1") == 1


def test_a_parameter_is_never_tried_beyond_its_bounds(channel):
    outline = 'mesh.outline=[[0, 0], [2, 0], [2, "0.7 + h^1.5"], [0, "0.7 + h^1.5"]]'
    problem = channel(outline, "parameter.h={value = 0.1, lower = 0, upper = 1e6}")
    assert nsctrl.solve(problem).parameters["h"] == pytest.approx(0, abs=1e-3)


def measured(problem, *quantities):
    return [geometric_value(quantity, coordinates_of(problem)) for quantity in quantities]


@pytest.mark.parametrize("seed", range(3))
def test_an_ellipse_has_its_exact_area_and_moments(channel, seed):
    a, b, angle, x = np.random.default_rng(seed).uniform(
        [0.1, 0.1, -180, 0.5], [0.4, 0.4, 180, 1.5]
    )
    problem = channel(
        f"mesh.holes=[{{center = [{x}, 0.5], semi_axes = [{a}, {b}], angle = {angle}}}]"
    )
    area, centre = measured(problem, nsctrl.Volume(), nsctrl.Centroid((2, 0)))
    hole, curves = np.pi * a * b, problem.geometry.curves
    assert (area, centre) == pytest.approx((2 - hole, (2 - hole * x) / (2 - hole)), rel=1e-7)
    tip = [x, 0.5] + a * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    assert np.linalg.norm(curves.samples - tip, axis=2).min() < 1e-9


def test_a_spline_is_smooth_within_a_name_and_has_corners_between_names(channel):
    outline = 'mesh.outline=[[0, 0], [2, 0], [2, 1], [1, "h"], [0, 1]]'
    sides = 'mesh.sides=["wall", "outlet", "top", "top", "inlet"]'
    problem = channel(outline, sides, "mesh.spline=true", "parameter.h.value=1.2")
    # A natural spline through three even points holds 5/8 of their box.
    assert measured(problem, nsctrl.Volume()) == pytest.approx([2 + 0.4 * 5 / 8], rel=1e-9)
    geometry = problem.geometry
    assert np.array(geometry.curves.names)[geometry.moving_edges].tolist() == ["top", "top"]


@pytest.mark.parametrize("seed", range(20))
def test_a_step_meets_the_conditions_for_a_minimum(seed):
    random, size = np.random.default_rng(seed), 1 + seed % 5
    root = random.normal(size=(size, size)) * 10 ** random.uniform(-2, 2, size)
    matrix, gradient = root @ root.T + 1e-4 * np.eye(size), random.normal(size=size)
    rows, least = random.normal(size=(2 * size, size)), -random.random(2 * size)
    change, is_active = minimum(matrix, gradient, rows, least)
    slope = gradient + matrix @ change
    pushes = np.linalg.lstsq(rows[is_active].T, slope)[0]
    assert (rows @ change >= least - 1e-9).all() and (pushes >= -1e-9).all()
    assert rows[is_active].T @ pushes == pytest.approx(slope, abs=1e-7)


def test_a_tree_takes_points_on_an_axis_after_a_kernel_has_run(channel):
    nsctrl.solve_flow(channel())
    random = np.random.default_rng(0)
    for _ in range(200):
        points = random.random((100, 2)) * (random.random((100, 2)) < [1, random.random()])
        assert not kd_tree(points).query(points)[0].any()


@pytest.mark.parametrize(
    "override, message",
    [
        ("parameter.h.value=-1", "must lie between its lower and its upper"),
        ("parameter.b={value = 1, upper = 2}", "neither mesh.outline nor mesh.holes uses it"),
        ("parameter.pi.value=3", "cannot be called 'pi'"),
        ("boundary.inlet.flow_rate=h", "only mesh.outline and mesh.holes can use it"),
        ('mesh.holes=[{center = [1, "y"], radius = 0.1}]', "'y' in the center of hole 1"),
        ('mesh.holes=[{center = [1, 0.5], radius = "-h"}]', "radius of hole 1 must be positive"),
        ("mesh.holes=[{center = [1, 0.5], radius = 0.1, angle = 3}]", "angle goes with semi_axes"),
        ("quantity.area.region=x > 1", "takes no region"),
    ],
)
def test_parameters_that_make_no_sense_are_refused(channel, override, message):
    with pytest.raises(nsctrl.InputError, match=message):
        channel(override)


@pytest.mark.slow
def test_a_stored_design_opens_and_resumes(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-6-design", "old")
    assert nsctrl.load("old").parameters == {"h": pytest.approx(0.8)}
    assert cli("report", "old")[0] == 0 and Path("old/shape.png").exists()
    assert "active at its upper bound, 1.6" in Path("old/report.html").read_text()
    assert (
        cli("run", "old/case.toml", "--out", "old", "--resume", *sets("adapt.max_levels=2"))[0] == 0
    )
    multipliers = [row.multiplier_area for row in read_history(Path("old"))]
    assert multipliers == pytest.approx([-0.036 / 0.8**4] * 2, rel=1e-4)


@pytest.mark.slow
def test_the_ellipse_of_least_drag_resumes_on_two_ranks_and_reads_back(cli):
    case, two = ["run", ELLIPSE], sets("adapt.max_levels=2")
    status, output, _ = cli(*case, "--out", "whole", *two)
    assert status == 0 and "The best shape lowers drag by" in output
    history = read_history(Path("whole"))
    for row in history:
        # NGSolve's values.
        assert abs(row.parameter_a - 0.09902) <= row.parameter_a_bar
        assert abs(row.cost - 3.957504) <= row.cost_bar
    first = json.loads(Path("whole/summary.json").read_text())["uncontrolled"]
    assert abs(first["cost"] - 5.579535) <= first["cost_bar"]

    assert cli(*case, *sets("adapt.max_levels=1"))[0] == 0
    done = launch([*NSCTRL, *case, "--resume", *two], ranks=2)
    assert done.returncode == 0, done.stderr
    same_history(read_history(Path("ellipse-results")), history, rtol=1e-5)

    a = nsctrl.load("whole").parameters["a"]
    rows = list(csv.DictReader(Path("whole/shape.csv").read_text().splitlines()))
    points = np.array([[row["x"], row["y"]] for row in rows], dtype=float) - 0.2
    assert len(rows) > 200 and {row["boundary"] for row in rows} == {"body"}
    assert np.linalg.norm(points / [a, 0.05**2 / a], axis=1) == pytest.approx(1)
    assert np.linalg.norm(np.diff(points, axis=0), axis=1).max() < 0.002
    step = Path("whole/shape.step").resolve()
    again = f"mesh.geometry='{step}'", "parameter.a={value = 0.05}"
    row = nsctrl.solve_adaptive(nsctrl.load_case(ELLIPSE, *again).problem, accuracy=1e-2).history[
        -1
    ]
    assert abs(row.cost - 3.957504) <= row.cost_bar
    assert cli("report", "whole")[0] == 0
    assert "with the first shape" in Path("whole/report.html").read_text()

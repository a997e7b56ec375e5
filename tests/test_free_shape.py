"""Walls of any form, against exact optima, pyadjoint and the best ellipse."""

import csv
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import NSCTRL, ROOT, environment, launch, sets
from netgen import occ

import nsctrl
from nsctrl.analysis.shape_check import shape_difference
from nsctrl.analysis.wall_sensitivity import wall_sensitivity
from nsctrl.costs.geometric import geometric_value
from nsctrl.fem import cells
from nsctrl.fem.formula import Formula
from nsctrl.fem.maps import CellMaps
from nsctrl.fem.tags import cell_tags, tagged_cells
from nsctrl.geometry.surfaces.remeshing import qualities
from nsctrl.model.free_shape import margins
from nsctrl.optimality.shape_lagrangian import ShapeLagrangian
from nsctrl.optimality.system import OptimalitySystem
from nsctrl.optimality.wall_model import WallModel
from nsctrl.pictures.flow_picture import shape_flow_figure
from nsctrl.pictures.shape_picture import shape_figure
from nsctrl.problem.control_problem import coordinates_of
from nsctrl.problem.discrete_problem import DiscreteProblem
from nsctrl.results.solution import discrete_of, guess_of
from nsctrl.settings import Settings
from nsctrl.solvers.scope import solving
from nsctrl.storage.outlines import outlines_of, write_shape
from nsctrl.storage.records import read_history
from nsctrl.transfer.free_reshaping import (
    WallMover,
    basis_of,
    freshly_meshed,
    ready_to_move,
    wall_of,
)

# A straight roof has an even shear, so it is the best of its area. It loses 12νLQ²/h³ = 0.024.
ROOF = """
mesh.outline = [[0, 0], [2, 0], [2, 1], [1.3, 1.3], [0.7, 0.7], [0, 1]]
mesh.sides = ["wall", "outlet", "roof", "roof", "roof", "inlet"]
mesh.size = 0.5
flow.viscosity = 0.1
boundary = { inlet.flow_rate = 0.1, outlet.outflow = true }
shape.boundary = "roof"
quantity.loss = { kind = "dissipation", weight = 1 }
quantity.area = { kind = "volume", fixed = true }
"""
FLAT = "mesh.outline=[[0, 0], [2, 0], [2, 1], [1.3, 1], [0.7, 1], [0, 1]]"


@pytest.fixture
def roof(tmp_path):
    (path := tmp_path / "roof.toml").write_text(ROOF)
    return lambda *overrides: nsctrl.load_case(path, *overrides).problem


def free(shape, dimension, size, **arguments):
    mesh = fd.Mesh(occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=size))
    direction = [1, 0.5 * (not arguments.get("axisymmetric")), 0][:dimension]
    quantities = {"volume": nsctrl.Volume(weight=1), "centre": nsctrl.Centroid(direction)}
    return nsctrl.ControlProblem(
        mesh, viscosity=1, shape=nsctrl.FreeShape("body"), quantities=quantities, **arguments
    )


def two_groups():
    """A square body beside a disc that stays, and a second group of cells."""
    body = occ.MoveTo(0.5, 0.3).Rectangle(0.4, 0.4).Face()
    body.edges.name = "body"
    left = occ.Rectangle(2, 1).Face() - body - occ.Circle((1.5, 0.5), 0.2).Face()
    right = occ.MoveTo(2, 0).Rectangle(1, 1).Face()
    left.faces.name, right.faces.name = "left", "right"
    return free(occ.Glue([left, right]), 2, 0.3)


def on_the_axis():
    body = occ.Circle((1, 0), 0.4).Face()
    body.edges.name = "body"
    return free(occ.Rectangle(2, 1).Face() - body, 2, 0.3, axisymmetric=True)


def half_a_duct():
    pipe = occ.Cylinder((0, 0, 0), occ.X, r=0.5, h=1.5)
    pipe.faces.name = "body"
    pipe.faces.Min(occ.X).name = pipe.faces.Max(occ.X).name = "end"
    half = occ.Box((-1, -1, 0), (3, 1, 1))
    half.faces.name = "mirror"
    return free(pipe * half, 3, 0.4, boundaries={"mirror": nsctrl.Symmetry()})


def measured(problem):
    return [geometric_value(q, coordinates_of(problem)) for q in problem.quantities.values()]


def moved_at_random(problem, seed):
    problem = ready_to_move(problem, 2)[0]
    mover = WallMover(problem, 2, basis_of(problem))
    change = np.random.default_rng(seed).normal(size=len(mover.energy))
    change *= 0.3 / mover.length(change)
    return mover, change, mover.at(change)


@pytest.mark.parametrize("make", [two_groups, on_the_axis, half_a_duct])
def test_a_move_gives_the_volume_and_centroid_that_were_foreseen_and_a_new_mesh_keeps_them(make):
    mover, change, moved = moved_at_random(make(), 0)
    foreseen = [mover.geometric(name, change)[0] for name in moved.quantities]
    assert measured(moved) == pytest.approx(foreseen, rel=1e-9)
    assert abs(foreseen[0] - measured(mover.problem)[0]) > 1e-4
    for plane in mover.wall.planes:
        heights = wall_of(moved).whole.points @ plane.normal
        assert (np.abs(heights - plane.offset) < 1e-13).sum() == len(np.unique(plane.facets))

    fresh = freshly_meshed(moved, 2)[0]
    assert measured(fresh) == pytest.approx(foreseen, rel=1e-9 if make is half_a_duct else 3e-3)
    assert wall_of(fresh).areas.sum() == pytest.approx(wall_of(moved).areas.sum(), rel=0.03)
    assert cells.cell_count(fresh.mesh) < 2 * cells.cell_count(moved.mesh)
    if make is two_groups:
        is_right = tagged_cells(fresh.mesh, cell_tags(fresh.mesh, "right"))
        assert CellMaps(fresh.mesh).volumes[is_right].sum() == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_moved_spline_is_smooth_and_its_step_file_reads_back(seed, tmp_path):
    moved = moved_at_random(on_the_axis(), seed)[2]
    (chain,) = basis_of(moved).chains
    assert np.abs(chain.kinks).max() < 1e-7
    write_shape(tmp_path, moved)
    case = "mesh = { geometry = 'shape.step', size = 0.3, axisymmetric = true }\nflow.viscosity = 1"
    (tmp_path / "back.toml").write_text(f"{case}\nboundary.body.velocity = [0, 0]")
    back = nsctrl.load_case(tmp_path / "back.toml").problem.replace(quantities=moved.quantities)
    assert measured(back) == pytest.approx(measured(moved), rel=1e-7)


def test_a_wall_in_space_is_written_as_a_closed_surface_that_reads_back(tmp_path):
    moved = moved_at_random(half_a_duct(), 1)[2]
    write_shape(tmp_path, moved)
    lines = [line.split() for line in (tmp_path / "shape.stl").read_text().splitlines()]
    assert {line[1] for line in lines if line[0] == "solid"} == {"body", "end", "mirror"}
    corners = np.array([line[1:] for line in lines if line[0] == "vertex"], float).reshape(-1, 3, 3)
    assert np.linalg.det(corners + 1).sum() / 6 == pytest.approx(measured(moved)[0], rel=2e-3)
    (tmp_path / "back.toml").write_text(
        "mesh = { geometry = 'shape.stl', size = 0.4 }\nflow.viscosity = 1"
    )
    back = nsctrl.load_case(tmp_path / "back.toml", "boundary.mirror.symmetry=true").problem
    assert measured(back.replace(quantities=moved.quantities)) == pytest.approx(
        measured(moved), rel=1e-3
    )
    outlines = outlines_of(moved)
    stored = SimpleNamespace(_outlines=outlines, axisymmetric=False, mesh=moved.mesh, scenarios={})
    velocity = fd.Function(moved.mesh.coordinates)
    assert shape_flow_figure(stored, velocity, "Best", None).axes and shape_figure(stored).axes
    assert outlines.axes == "xy" and np.abs(outlines.first)[..., 1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.slow
def test_a_wall_in_space_that_is_drawn_far_out_gets_new_facets():
    problem, worst = ready_to_move(half_a_duct(), 2)[0], []
    ends = wall_of(problem).whole.points[np.unique(wall_of(problem).held.vertices)]
    while wall_of(problem).places[:, 1].max() < 1.55:
        mover = WallMover(problem, 2, basis_of(problem))
        bend = np.sin(np.pi * mover.wall.places[:, :1] / 1.5) ** 2 * [0, 0.2, 0]
        moves = (
            mover.after(k * bend, mover.deformation.of_vertices(k * bend)) for k in (1, 0.4, 0.1)
        )
        moved = next(filter(None, moves))
        problem = freshly_meshed(moved, 2)[0]
        assert measured(problem) == pytest.approx(measured(moved), rel=3e-3)
        whole = wall_of(problem).whole
        worst.append(qualities(whole.points[whole.boundary.vertices]).min())
    assert min(worst) > 0.4
    assert {*map(tuple, ends.round(12))} <= {*map(tuple, whole.points.round(12))}


@pytest.mark.parametrize("seed", range(10))
def test_the_margins_of_a_region_are_positive_exactly_inside_it(seed):
    random, mesh = np.random.default_rng(seed), fd.UnitSquareMesh(1, 1)
    x, y = fd.SpatialCoordinate(mesh)

    def condition(depth):
        if not depth:
            a, b, c = random.normal(size=3).tolist()
            return random.choice([ufl.lt, ufl.le, ufl.gt, ufl.ge])(a * x + b * y * y, c)
        joined = random.choice([ufl.And, ufl.Or])(condition(depth - 1), condition(depth - 1))
        return ufl.Not(joined) if random.random() < 0.4 else joined

    region, points, maps = condition(2), random.normal(size=(100, 2)), CellMaps(mesh)
    least = np.min([Formula(margin, maps).at(points) for margin in margins(region)], axis=0)
    assert ((least > 0) == Formula(ufl.conditional(region, 1, 0), maps).at(points)).all()


@pytest.mark.parametrize(
    "override, message",
    [
        ("shape.boundary=rof", "unknown boundary 'rof'"),
        ("shape.boundary=inlet", "'inlet' has a flow_rate condition"),
        ("boundary.roof.slip=true", "'roof' has a slip condition"),
        ("boundary.roof.control={alpha = 1, direction = 'normal'}", "along its normal"),
        ("quantity.p={kind = 'mean_pressure', boundary = 'roof'}", "the mean pressure 'p'"),
        ("quantity.loss.weight=0", "there is nothing to minimise"),
        ("mesh.curved=false", "cannot be combined with curved = false"),
        ("shape.region=y < 1.2", r"outside its region at \(1.3, 1.3\)"),
    ],
)
def test_a_shape_that_makes_no_sense_is_refused(roof, override, message):
    with pytest.raises(nsctrl.InputError, match=message):
        nsctrl.solve(roof(override))


@pytest.mark.slow
def test_a_crooked_roof_becomes_straight_with_the_exact_multiplier(roof):
    result = nsctrl.solve_adaptive(roof(), accuracy=1e-5, max_levels=3)
    for row in result.history:
        assert abs(row.cost - 0.024) <= row.cost_bar
        assert row.quantity_area == pytest.approx(2, rel=1e-10)
    assert result.status == "tolerance" and result.history[0].flow_solves < 20
    assert result.solution.multipliers["area"] == pytest.approx(-0.036, rel=1e-3)


@pytest.mark.slow
def test_a_wall_stops_at_its_region_and_short_of_another(roof, caplog):
    loose = FLAT, "quantity.area.fixed=false"
    widest = nsctrl.solve(roof(*loose, "shape.region=y < 1.1 + 0.05*x^2")).problem
    x, y = wall_of(widest).places.T
    assert (y - 1.1 - 0.05 * x**2).max() == pytest.approx(0, abs=1e-6)
    with pytest.raises(nsctrl.ConvergenceError, match="area is 2.[12].* and must be at least 3"):
        nsctrl.solve(roof(*loose, "shape.region=y < 1.1", "quantity.area.lower=3"))

    pinched = roof(*loose, "quantity.area.weight=1", "quantity.loss.weight=1e-6")
    result = nsctrl.solve_adaptive(pinched, max_levels=1)
    assert wall_of(result.solution.problem).places[:, 1].min() == pytest.approx(0.05, rel=0.05)
    assert "a boundary would touch another near" in caplog.text


@pytest.mark.slow
def test_the_map_of_a_straight_channel_is_the_square_of_its_shear(roof):
    problem = ready_to_move(roof(FLAT, "quantity.area.fixed=false"), 2)[0].replace(shape=None)
    field = wall_sensitivity(nsctrl.solve(problem))
    x, y = np.concatenate(cells.vertices(problem.mesh)).T
    is_wall = (y * (1 - y) < 1e-9) & (x * (2 - x) > 1e-9)
    assert cells.cell_coefficients(field).ravel()[is_wall] == pytest.approx(-0.036, rel=0.02)


@pytest.mark.slow
def test_the_gradient_matches_pyadjoints(roof):
    assert shape_difference(roof("quantity.area.fixed=false"), Settings()) < 1e-10


@pytest.mark.slow
def test_the_model_has_taylors_rates_with_data_that_stay_in_space_and_a_control(roof):
    problem = roof(
        "quantity.area={kind = 'volume', weight = 0.01, target = 1}",
        "boundary.roof.velocity=['0.1*(y - 1)', 0]",
        "actuator.fan={force = ['sin(3*y)', 'x'], alpha = 0.1}",
    )
    problem = ready_to_move(problem, 2)[0]
    solution = nsctrl.solve(problem.replace(shape=None))
    discrete = discrete_of(solution)
    discrete.problem = problem
    system = OptimalitySystem(discrete)
    system.start_from(guess_of(solution))
    with solving(system.state):
        system.bordered.linearise(system.weights())
        model = WallModel(system, 1e-10)
    change = np.random.default_rng(0).normal(size=len(model.gradient))
    change, steps = change / model.mover.length(change), np.array([0.01, 0.005])
    costs = [nsctrl.solve(model.mover.at(h * change).replace(shape=None)).cost for h in steps]
    first = np.array(costs) - solution.cost - steps * (model.gradient @ change)
    second = first - steps**2 / 2 * (change @ model.hessian @ change)
    assert np.log2([first[0] / first[1], second[0] / second[1]]) == pytest.approx([2, 3], abs=0.15)


@pytest.mark.slow
def test_the_heat_that_a_wall_is_given_follows_its_length(roof):
    heated = "scalar.T={diffusivity = 1, boundary = {inlet.value = 0, roof.flux = 3}}"
    problem = roof(heated, "quantity.q={kind = 'scalar_flux', boundary = 'roof', scalar = 'T'}")
    discrete = DiscreteProblem(problem, Settings())
    lagrangian = ShapeLagrangian(OptimalitySystem(discrete), (), [])
    integral = lagrangian._integral(discrete.quantities["q"])
    with lagrangian.nudged(problem.mesh.coordinates.dat.data_ro.copy()):
        assert fd.assemble(integral) == pytest.approx(2 * discrete.quantities["q"].constant)


@pytest.mark.slow
def test_a_stored_shape_opens_and_resumes(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-6-shape", "old")
    assert cli("report", "old")[0] == 0 and Path("old/sensitivity.png").exists()
    finer = sets("adapt.max_levels=2", "adapt.accuracy=1e-12")
    assert cli("run", "old/case.toml", "--out", "old", "--resume", *finer)[0] == 0
    assert [row.cost for row in read_history(Path("old"))] == pytest.approx([0.024] * 2, rel=1e-4)


@pytest.mark.slow
def test_the_best_body_beats_the_ellipse_resumes_on_two_ranks_after_a_kill_and_reads_back(cli):
    three = sets("adapt.max_levels=3")
    status, output, _ = cli("run", "body", "--out", "whole", *three)
    assert status == 0 and "The best shape lowers drag by" in output
    history = read_history(Path("whole"))
    # The best ellipse's drag is NGSolve's.
    assert history[-1].cost + history[-1].cost_bar < 3.957504
    for row in history:
        assert 0.902 - row.quantity_area == pytest.approx(np.pi * 0.05**2, rel=1e-8)
        assert abs(row.cost - history[-1].cost) <= row.cost_bar + history[-1].cost_bar
    assert {"shape.png", "sensitivity.png"} <= {path.name for path in Path("whole").iterdir()}

    with subprocess.Popen(
        [*NSCTRL, "run", "body"], env=environment(), stdout=subprocess.PIPE
    ) as run:
        next(line for line in run.stdout if line.split()[:1] == [b"1"])
        run.kill()
    assert "remeshing" in Path("body-results/summary.json").read_text()
    done = launch([*NSCTRL, "run", "body", "--resume", *three], ranks=2)
    assert done.returncode == 0, done.stderr
    # The resumed level takes one more step in the shape, in which the cost is stationary.
    for ours, theirs in zip(read_history(Path("body-results")), history, strict=True):
        assert (ours.cells, ours.cost) == (theirs.cells, pytest.approx(theirs.cost, rel=1e-6))

    rows = list(csv.DictReader(Path("whole/shape.csv").read_text().splitlines()))
    x, y = np.array([[row["x"], row["y"]] for row in rows], float).T
    assert len(rows) >= 200 and abs(np.trapezoid(y, x)) == pytest.approx(np.pi * 0.05**2, rel=1e-3)
    problem = nsctrl.load_case("body", "mesh.geometry='whole/shape.step'").problem
    drag = {"drag": problem.quantities["drag"]}
    fresh = nsctrl.solve_adaptive(problem.replace(shape=None, quantities=drag), accuracy=1e-3)
    bars = fresh.estimate.cost_bar + history[-1].cost_bar
    assert abs(fresh.solution.cost - history[-1].cost) <= bars

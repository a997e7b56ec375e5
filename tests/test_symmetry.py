"""Mirror planes, and the steady flows that break a symmetry."""

import json
from pathlib import Path

import firedrake as fd
import pytest
from helpers import NSCTRL, launch, plain_channel, sets

import nsctrl

# The Stokes operator's lowest eigenvalues on the unit square, the second of them double.
STOKES = [-52.3447, -92.1244, -92.1244]
# A 1:3 expansion, whose jet bends from Re 81 on. The eigenvalues and the pressure are NGSolve's.
EXPANSION = """
    boundary.inlet.velocity = ["1 - 4*y^2", 0]
    boundary.outlet.outflow = true
    flow.viscosity = "1/120"
    quantity.pressure = { kind = "mean_pressure", boundary = "inlet" }
    mesh.size = 0.6
"""
UPPER, SIDES = [[40, 1.5], [0, 1.5], [0, 0.5], [-3, 0.5]], ["outlet", *["wall"] * 3, "inlet"]


def expansion(is_half=False):
    lower = [[-3, 0], [40, 0]] if is_half else [[x, -y] for x, y in reversed(UPPER)]
    sides = ["middle"] if is_half else ["wall", "face", "wall"]
    mesh = f"mesh.outline = {lower + UPPER}\nmesh.sides = {json.dumps(sides + SIDES)}\n"
    Path("jet.toml").write_text(EXPANSION + mesh + "boundary.middle.symmetry = true" * is_half)
    return "jet.toml"


def summary(folder="jet-results"):
    return json.loads(Path(folder, "summary.json").read_text())


def quarter_at_rest(kind):
    planes = {"right": kind(), "top": kind()}
    problem = nsctrl.ControlProblem(fd.SquareMesh(5, 5, 0.5), viscosity=1, boundaries=planes)
    return nsctrl.solve_flow(problem)


def test_a_quarter_with_two_mirror_planes_has_the_modes_of_the_whole():
    found = nsctrl.stability(quarter_at_rest(nsctrl.Symmetry), count=3)
    assert found.eigenvalues == pytest.approx(STOKES, rel=3e-3)
    assert abs(found.eigenvalue - STOKES[0]) < found.growth_rate_bar
    assert set(found.odd) == {"right", "top"} and not found.untested


def test_slip_walls_leave_those_modes_out_and_are_named():
    found = nsctrl.stability(quarter_at_rest(nsctrl.Slip))
    assert found.eigenvalue.real < -100 and found.untested == ("right", "top") and not found.odd


def test_half_a_driven_channel_agrees_with_the_whole():
    ends = {"left": nsctrl.Pressure(2, developed=True), "right": nsctrl.Outflow()}
    whole = plain_channel(6, boundaries=ends)
    half = nsctrl.ControlProblem(
        fd.RectangleMesh(12, 3, 2, 0.5),
        viscosity=whole.viscosity,
        boundaries=ends | {"top": nsctrl.Symmetry()},
    )
    ours, theirs = (nsctrl.stability(nsctrl.solve_flow(p), count=2) for p in (half, whole))
    assert abs(ours.eigenvalue - theirs.eigenvalue) < ours.growth_rate_bar + theirs.growth_rate_bar
    assert ours.eigenvalues == pytest.approx(theirs.eigenvalues, rel=0.01)


@pytest.mark.parametrize(
    "assignment, words",
    [
        ("boundary.face.symmetry=true", "'face' cannot be a mirror plane"),
        ("boundary.outlet.symmetry=true", "takes either"),
        ("solver.branch=second", "Known: first, stable"),
    ],
)
def test_bad_keys_are_named_before_the_work(cli, assignment, words):
    status, _, errors = cli("run", expansion(), "--set", assignment)
    assert status == 2 and words in errors


@pytest.mark.slow
def test_near_an_onset_the_mesh_is_refined_until_the_sign_is_known(cli):
    case = "run", expansion(is_half=True), *sets("flow.viscosity=1/81.5")
    _, output, _ = cli(*case, *sets("adapt.max_levels=1"), "--out", "coarse")
    assert "is undecided" in output and "raise adapt.max_levels" in " ".join(output.split())
    _, _, errors = cli(*case, *sets("adapt.tolerance=10"))
    assert "crosses the mirror plane 'middle'" in errors and "On the whole domain" in errors
    coarse, fine = summary("coarse")["stability"], summary()["stability"]
    assert all(abs(r["growth_rate"] - 0.00034) < r["growth_rate_bar"] for r in (coarse, fine))
    assert fine["verdict"] == "unstable" and fine["ndof"] > coarse["ndof"] == summary()["ndof"]


@pytest.mark.slow
def test_a_run_resumes_on_two_ranks_and_follows_its_growing_mode_to_the_bent_jet(cli):
    case = "run", expansion(), *sets("mesh.size=0.4", "adapt.accuracy=1e-2")
    assert 'solver.branch = "stable" follows it' in cli(*case, *sets("adapt.max_levels=1"))[2]
    symmetric = summary()["quantity_pressure"]
    done = launch([*NSCTRL, *case, "--resume", *sets("solver.branch=stable")], 2)
    assert done.returncode == 0 and "The flow is stable" in done.stdout, done.stderr
    found, modes = summary(), summary()["stability"]
    assert abs(found["quantity_pressure"] - 0.13607) < found["quantity_pressure_bar"]
    assert abs(modes["growth_rate"] + 0.0313) < modes["growth_rate_bar"]
    assert any(attempt["strategy"] == "stable branch" for attempt in found["route"][1])
    first, second, *_ = nsctrl.load("jet-results").history
    assert first.quantity_pressure == symmetric < second.quantity_pressure - 0.005


@pytest.mark.slow
def test_a_control_is_optimised_on_the_stable_branch():
    mesh = fd.RectangleMesh(40, 12, 20, 1.5, originY=-1.5, diagonal="crossed")
    _, y = fd.SpatialCoordinate(mesh)
    jet = nsctrl.Velocity((fd.max_value(1 - 4 * y**2, 0), 0))
    problem = nsctrl.ControlProblem(
        mesh,
        viscosity=1 / 120,
        boundaries={"left": jet, "right": nsctrl.Outflow()},
        quantities={"loss": nsctrl.Dissipation(weight=1)},
        actuators={"pump": nsctrl.Actuator(boundary="left", velocity=jet.value, alpha=20)},
    )
    first, stable = (nsctrl.solve(problem, branch=branch) for branch in ("first", "stable"))
    assert abs(fd.assemble(first.velocity[0] * y * fd.dx)) < 1e-6
    assert abs(fd.assemble(stable.velocity[0] * y * fd.dx)) > 0.1

    def cost(amplitude):
        flow = nsctrl.solve_flow(problem, amplitudes={"pump": amplitude}, branch="stable")
        return flow.quantities["loss"] + 10 * amplitude**2

    below, above = (cost(stable.amplitudes["pump"] + step) for step in (-1e-3, 1e-3))
    assert stable.cost < min(below, above) and abs(above - below) < 1e-7

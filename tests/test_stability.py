"""The rightmost eigenvalues, against exact and published ones, and what a run says of them."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import NSCTRL, bundled, launch, plain_channel, sets, vortex
from netgen import occ

import nsctrl
from nsctrl.text.stability_text import stability_text
from nsctrl.verdicts.verdict import verdict_for


def at_rest(mesh, viscosity=1, **arguments):
    return nsctrl.solve_flow(nsctrl.ControlProblem(mesh, viscosity=viscosity, **arguments))


def cylinder_in_a_stream(reynolds, front, back, half_height, size):
    box = occ.MoveTo(front, -half_height).Rectangle(back - front, 2 * half_height).Face()
    box.edges.name, box.edges.Min(occ.X).name, box.edges.Max(occ.X).name = "side", "in", "out"
    body, wake = occ.Circle((0, 0), 0.5).Face(), occ.MoveTo(-1.5, -2.5).Rectangle(19, 5).Face()
    body.edges.maxh, wake.maxh = 0.15, 0.6
    geometry = occ.OCCGeometry(occ.Glue([box - wake, wake - body]), dim=2)
    ends = {"in": nsctrl.Velocity((1, 0)), "out": nsctrl.Outflow(), "side": nsctrl.Slip()}
    mesh = fd.Mesh(geometry.GenerateMesh(maxh=size))
    problem = nsctrl.ControlProblem(mesh, viscosity=1 / reynolds, boundaries=ends)
    return nsctrl.solve_adaptive(problem, degree=3, max_levels=1)


def test_a_fluid_at_rest_has_the_stokes_eigenvalues():
    found = nsctrl.stability(at_rest(fd.UnitSquareMesh(12, 12), viscosity=0.1), count=2)
    assert found.eigenvalues == pytest.approx([-5.23447, -9.21244], rel=2e-3) and found.is_stable
    assert 1 < found.growth_rate_bar / abs(found.eigenvalue + 5.2344691) < 5
    assert found.verdict == "stable" and found.frequency_bar == 0
    assert fd.norm(found.mode_imaginary) < 1e-9 < fd.norm(found.mode)
    assert fd.norm(fd.div(found.mode)) < 0.05 * fd.norm(fd.grad(found.mode))


def test_the_eigenvalue_follows_the_units():
    mesh = fd.SquareMesh(6, 6, 1e-4)
    small, unit = (
        nsctrl.stability(at_rest(*a)) for a in ((mesh, 1e-6), (fd.UnitSquareMesh(6, 6),))
    )
    assert small.eigenvalue == pytest.approx(100 * unit.eigenvalue, rel=1e-6)


@pytest.mark.slow
def test_slip_walls_and_three_dimensions():
    walls = dict.fromkeys(("left", "right", "bottom", "top"), nsctrl.Slip())
    found = nsctrl.stability(at_rest(fd.UnitSquareMesh(8, 8), boundaries=walls))
    assert found.eigenvalue == pytest.approx(-2 * np.pi**2, rel=1e-3)
    found = nsctrl.stability(at_rest(fd.UnitCubeMesh(6, 6, 6)))
    assert found.eigenvalue == pytest.approx(-62.17, rel=0.02) and found.mode.ufl_shape == (3,)


def test_a_solution_and_the_flow_under_its_control_are_as_stable():
    solution = nsctrl.solve(problem := vortex(4), scheme="discrete")
    ours, theirs = map(nsctrl.stability, (solution, nsctrl.solve_flow(problem, solution.control)))
    assert ours.eigenvalue == pytest.approx(theirs.eigenvalue, rel=1e-7)


def test_an_amplitude_beyond_its_bounds_is_held_as_it_was_given():
    def lid(upper):
        actuator = nsctrl.Actuator(boundary="top", velocity=(1, 0), lower=0, upper=upper)
        problem = nsctrl.ControlProblem(
            fd.UnitSquareMesh(6, 6), viscosity=0.1, target=0, actuators={"lid": actuator}
        )
        return nsctrl.stability(nsctrl.solve_flow(problem, amplitudes={"lid": 5}))

    beyond, within = lid(1), lid(10)
    assert beyond.eigenvalue == pytest.approx(within.eigenvalue)
    assert beyond.growth_rate_bar == pytest.approx(within.growth_rate_bar, rel=1e-3)


def test_a_flow_whose_data_have_changed_keeps_its_eigenvalue_and_gets_no_bar(caplog):
    mesh, speed = fd.UnitSquareMesh(6, 6), fd.Constant(20.0)
    x = fd.SpatialCoordinate(mesh)[0]
    flow = at_rest(mesh, 0.1, boundaries={"top": nsctrl.Velocity((speed * x * (1 - x), 0))})
    before = nsctrl.stability(flow)
    speed.assign(0.0)
    after = nsctrl.stability(flow)
    assert after.eigenvalue == pytest.approx(before.eigenvalue, rel=1e-4)
    assert (before.verdict, after.verdict) == ("stable", "undecided") and "changed" in caplog.text


def test_the_modes_of_coarse_cells_are_not_reported():
    """A stream washes every perturbation out. Without damping, waves of a cell's size linger."""
    ends = {"left": nsctrl.Velocity((1, 0)), "right": nsctrl.Outflow()}
    walls = dict.fromkeys(("bottom", "top"), nsctrl.Slip())
    found = nsctrl.stability(at_rest(fd.UnitSquareMesh(6, 6), 1e-4, boundaries=ends | walls))
    assert found.verdict == "stable" and found.eigenvalue.real < -1


def test_bad_arguments_are_named():
    with pytest.raises(nsctrl.InputError, match="not ControlProblem"):
        nsctrl.stability(plain_channel(2))
    with pytest.raises(nsctrl.InputError, match="count must be"):
        nsctrl.stability(nsctrl.solve_flow(plain_channel(2)), count=0)


@pytest.mark.slow
def test_the_dfg_channel_has_ngsolves_eigenvalues():
    channel = bundled("cylinder")

    def eigenvalues(viscosity, count):
        problem = nsctrl.ControlProblem(
            channel.mesh, viscosity=viscosity, boundaries=channel.boundaries
        )
        result = nsctrl.solve_adaptive(problem, degree=3, max_levels=1)
        return nsctrl.stability(result, count=count).eigenvalues

    slow = eigenvalues(1e-3, 3)
    assert slow[0] == pytest.approx(-0.624, rel=0.02)
    assert next(e for e in slow if e.imag) == pytest.approx(-0.9446 + 3.095j, rel=0.02)
    assert eigenvalues(1 / 3000, 1) == pytest.approx([0.168 + 3.415j], rel=0.02)


@pytest.mark.slow
def test_a_wake_that_quadratic_elements_would_damp_is_found_to_grow():
    channel = bundled("cylinder")
    problem = nsctrl.ControlProblem(channel.mesh, viscosity=1 / 3000, boundaries=channel.boundaries)
    found = nsctrl.stability(nsctrl.solve_flow(problem))
    assert found.eigenvalue == pytest.approx(0.168 + 3.415j, rel=0.02) and not found.is_stable
    assert abs(found.eigenvalue.real - 0.168) < found.growth_rate_bar < 0.03
    assert abs(found.eigenvalue.imag - 3.415) < found.frequency_bar and found.verdict == "unstable"


@pytest.mark.slow
def test_a_cylinder_sheds_at_the_published_rate():
    found = nsctrl.stability(cylinder_in_a_stream(100, -10, 20, 10, 2))
    assert found.eigenvalue == pytest.approx(0.133 + 0.770j, rel=0.02) and not found.is_stable
    assert fd.norm(found.mode) >= fd.norm(found.mode_imaginary) > 0.5 * fd.norm(found.mode)
    assert nsctrl.plot(found).axes[0].get_title().startswith("Growing mode")


@pytest.mark.slow
def test_a_run_says_that_the_channel_is_stable_at_20_and_unstable_at_60(tmp_path):
    def run(name, *settings):
        command = [*NSCTRL, "run", "cylinder", "--out", name, *sets(*settings)]
        done = launch(command, cwd=tmp_path)
        assert done.returncode == 0 and (tmp_path / name / "mode.png").exists(), done.stderr
        assert (tmp_path / name / "eigenvalues.png").exists()
        return done, json.loads((tmp_path / name / "summary.json").read_text())["stability"]

    done, record = run("slow", "adapt.max_levels=1")
    assert "is stable without and with control" in done.stdout and "warning" not in done.stderr
    assert record["uncontrolled"]["growth_rate"] == pytest.approx(-0.624, rel=0.02)

    faster = "flow.viscosity=1/3000", "adapt.max_dofs=15000"
    done, record = run("fast", *faster)
    without = record["uncontrolled"]
    assert record["growth_rate"] < 0
    assert complex(without["growth_rate"], without["frequency"]) == pytest.approx(
        0.168 + 3.415j, rel=0.02
    )
    assert done.stderr.count("warning: The control has stabilised") == 1
    assert "Without control the flow is unstable" in Path(tmp_path, "fast/report.html").read_text()


@pytest.mark.parametrize(
    "ours, theirs, target, words, warns",
    [
        (-1, None, None, "The flow is stable (growth rate -1.0 ± 0.1, period 3.14 ± 0.09)", False),
        (1, None, None, "The flow is unstable", True),
        (1, -1, None, "The control has made the flow unstable", True),
        (1, 2, None, "neither would be seen", True),
        (-0.01, None, None, "is undecided (growth rate 0.0 ± 0.2", False),
        (-1, 0.01, None, "To decide it, raise adapt.max_dofs", False),
        (-1, 1, None, "This is for 2D perturbations only", True),
        (1, None, {"noise": "unknown"}, "has the growth rate 1.0 ± 0.1", False),
    ],
)
def test_each_verdict(ours, theirs, target, words, warns):
    def record(rate, frequency):
        found = {"growth_rate": rate, "frequency": frequency, "verdict": verdict_for(rate, 0.1)}
        found |= {"growth_rate_bar": 0.1, "frequency_bar": 0.05, "dimension": 2}
        return found | ({"obstacle": "max_dofs"} if found["verdict"] == "undecided" else {})

    found = record(ours, 2) | ({"uncontrolled": record(theirs, 0)} if theirs else {})
    text, is_warning = stability_text(
        {"stability": found, "case": {"objective": {"target": target}}}
    )
    assert words in text and is_warning == warns
    assert ('solver.branch = "stable"' in text) == (theirs in (1, 2))


def test_a_stored_verdict_that_has_no_bar_says_so():
    record = {"growth_rate": -0.5, "frequency": 0.0, "ndof": 100}
    text, _ = stability_text({"stability": record, "case": {"objective": {}}})
    assert text == "The flow is stable (growth rate -0.5, with no error bar)."

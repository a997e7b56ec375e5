"""Flow rates and developed pressures, against closed forms and pyadjoint."""

import firedrake as fd
import numpy as np
import pytest
from helpers import plain_channel
from netgen import occ

import nsctrl
from nsctrl import Actuator, FlowRate, Flux, Force, InputError, MeanPressure, Outflow, Pressure

MEASURES = {"pressure": MeanPressure("left"), "flux": Flux("left")}


def driven(inlet, **changes):
    """The channel is 2 long and 1 wide, so a flow rate Q takes the pressure 2.4 Q."""
    boundaries = {"left": inlet} | changes.pop("boundaries", {})
    return plain_channel(boundaries=boundaries, **{"quantities": MEASURES} | changes)


def pipe():
    solid = occ.Cylinder((0, 0, 0), occ.X, 0.5, 1.5)
    solid.faces.Min(occ.X).name, solid.faces.Max(occ.X).name = "left", "right"
    return fd.Mesh(occ.OCCGeometry(solid).GenerateMesh(maxh=0.4, curvaturesafety=1))


def duct_resistance(width, height):
    """The pressure gradient for a unit of flow and of viscosity, from its Fourier series."""
    n = np.arange(1, 200, 2)
    series = np.sum(np.tanh(n * np.pi * width / (2 * height)) / n**5)
    return 12 / (width * height**3 * (1 - 192 * height / (np.pi**5 * width) * series))


@pytest.mark.parametrize("inlet", [FlowRate(0.5), Pressure(1.2, developed=True)])
def test_poiseuille_flow_is_exact(inlet):
    problem = driven(inlet)
    flow, y = nsctrl.solve_flow(problem), fd.SpatialCoordinate(problem.mesh)[1]
    assert flow.quantities == pytest.approx({"pressure": 1.2, "flux": -0.5}, rel=1e-9)
    assert fd.errornorm(fd.as_vector([3 * y * (1 - y), 0]), flow.velocity) < 1e-9


@pytest.mark.slow
def test_a_flow_rate_gives_a_pipes_pressure_drop_within_the_bar():
    ends = {"left": FlowRate(0.3), "right": Outflow()}
    problem = nsctrl.ControlProblem(pipe(), viscosity=0.1, boundaries=ends, quantities=MEASURES)
    history = nsctrl.solve_adaptive(problem, accuracy=1e-9, max_levels=3).history
    for row in history:
        assert row.quantity_flux == pytest.approx(-0.3, rel=1e-13)
        assert abs(row.quantity_pressure - 0.045 * 128 / np.pi) < row.quantity_pressure_bar
    assert history[-1].quantity_pressure_bar < 0.05 * history[-1].quantity_pressure


@pytest.mark.slow
def test_a_ducts_pressure_drop_converges_to_its_series():
    ends, errors = {"left": FlowRate(0.3), "right": Outflow()}, []
    for n in (3, 6):
        mesh = fd.BoxMesh(3, n, n, 1.5, 1, 0.6)
        problem = nsctrl.ControlProblem(mesh, viscosity=0.1, boundaries=ends, quantities=MEASURES)
        found = nsctrl.solve_flow(problem).quantities
        assert found["flux"] == pytest.approx(-0.3, rel=1e-13)
        errors.append(abs(found["pressure"] / (0.045 * duct_resistance(1, 0.6)) - 1))
    assert errors[1] < min(errors[0] / 4, 0.01)


def test_the_profile_is_flat_at_a_slip_wall_and_follows_a_moving_one():
    half = driven(FlowRate(1), boundaries={"top": nsctrl.Slip()})
    y = fd.SpatialCoordinate(half.mesh)[1]
    expected = fd.as_vector([1.5 * y * (2 - y), 0])
    assert fd.errornorm(expected, nsctrl.solve_flow(half).velocity) < 1e-9
    couette = driven(FlowRate(1), boundaries={"top": nsctrl.Velocity((2, 0))})
    y = fd.SpatialCoordinate(couette.mesh)[1]
    assert fd.errornorm(fd.as_vector([2 * y, 0]), nsctrl.solve_flow(couette).velocity) < 1e-9


def test_a_developed_pressure_follows_a_moving_wall():
    others = {"top": nsctrl.Velocity((1, 0)), "right": Pressure(0, developed=True)}
    flow = nsctrl.solve_flow(driven(Pressure(1.2, developed=True), boundaries=others))
    assert flow.quantities == pytest.approx({"pressure": 1.2, "flux": -0.5 - 0.5}, rel=1e-9)


def test_a_uniform_profile_delivers_its_rate_and_can_leave():
    problem = driven(FlowRate(0.7, profile="uniform"), boundaries={"right": FlowRate(-0.7)})
    flow = nsctrl.solve_flow(problem)
    assert flow.quantities["flux"] == pytest.approx(-0.7, rel=1e-13)
    inside = fd.PointEvaluator(problem.mesh, [[0, 0.25], [0, 0.5]]).evaluate(flow.velocity)
    assert inside[0] == pytest.approx(inside[1])
    with pytest.raises(InputError, match="net inflow of 0.2"):
        nsctrl.solve_flow(driven(FlowRate(0.7), boundaries={"right": FlowRate(-0.5)}))


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_developed_boundaries_alone_set_the_pressures_level(linear):
    ends = {"right": Pressure(5, developed=True)}
    flow = nsctrl.solve_flow(driven(Pressure(6.2, developed=True), boundaries=ends), linear=linear)
    assert flow.quantities == pytest.approx({"pressure": 6.2, "flux": -0.5}, rel=1e-8)
    assert fd.assemble(flow.pressure * fd.dx) == pytest.approx(2 * 5.6)


@pytest.mark.parametrize(
    "inlet, actuator, amplitude",
    [
        (FlowRate(0.2), Actuator(boundary="left", flow_rate=1), 0.3),
        (Pressure(0.2, developed=True), Actuator(boundary="left", pressure=1), 1.0),
    ],
)
def test_an_actuator_meets_a_flow_rate(inlet, actuator, amplitude):
    quantities = {"flux": Flux("right", weight=1, target=0.5)}
    solution = nsctrl.solve(driven(inlet, quantities=quantities, actuators={"pump": actuator}))
    assert solution.amplitudes["pump"] == pytest.approx(amplitude, rel=1e-7)


def disturbed(outlet=None, **changes):
    """A jet beside the inlet makes its pressure far from uniform."""
    boundaries = {"bottom": nsctrl.Velocity(), "right": outlet or Outflow()}
    problem = driven(Pressure(2, developed=True), boundaries=boundaries)
    x = fd.SpatialCoordinate(problem.mesh)[0]
    jet = nsctrl.Velocity((0, fd.conditional(x < 0.5, 8 * x * (0.5 - x), 0)))
    return problem.replace(boundaries=problem.boundaries | {"bottom": jet}, **changes)


@pytest.mark.slow
def test_the_mean_pressure_is_the_given_one_and_the_bars_hold():
    quantities = MEASURES | {"wall": Force("top", (1, 0)), "lift": Force("left", (0, 1))}
    problem = disturbed(quantities=quantities)
    history = nsctrl.solve_adaptive(problem, accuracy=1e-9, max_levels=6).history
    exact = nsctrl.solve_adaptive(problem, accuracy=1e-9, max_dofs=30_000).history[-1]
    assert abs(exact.quantity_pressure - 2) < exact.quantity_pressure_bar < 1e-3
    for row in history:
        for column in (f"quantity_{name}" for name in quantities):
            error = abs(getattr(row, column) - getattr(exact, column))
            assert error < getattr(row, f"{column}_bar"), (row.level, column)


@pytest.mark.slow
def test_the_adjoint_of_both_inlets_matches_pyadjoint():
    problem = disturbed(
        Pressure(0.3, developed=True),
        alpha=0.1,
        quantities={"pressure": MeanPressure(["left", "top"], weight=2, target=1)},
        actuators={
            "pump": Actuator(boundary="left", pressure=1, alpha=0.1),
            "bleed": Actuator(boundary="top", flow_rate=1, alpha=0.1),
        },
    )
    report = nsctrl.check_gradient(problem)
    assert report.passed, report


def test_a_pressure_driven_channel_decays_as_its_flow_rate_does():
    """Far from its ends, the slowest mode of a long channel is sin πy, with the rate νπ²."""
    mesh, ends = fd.RectangleMesh(40, 4, 20, 1), {"left": Pressure(0.1, developed=True)}
    problem = nsctrl.ControlProblem(mesh, viscosity=0.1, boundaries=ends | {"right": Outflow()})
    found = nsctrl.stability(nsctrl.solve_flow(problem))
    assert found.eigenvalue == pytest.approx(-0.1 * np.pi**2, rel=3e-3)


def test_inlets_that_cannot_be_are_refused():
    with pytest.raises(InputError, match="actuator 'fan'.*not flat"):
        fan = Actuator(boundary=["top", "bottom"], flow_rate=1, lower=1, upper=1)
        nsctrl.solve_flow(plain_channel(actuators={"fan": fan}))
    with pytest.raises(InputError, match="developed, so it can have an actuator, but no control"):
        driven(Pressure(1, developed=True, control=nsctrl.BoundaryControl(1)))
    with pytest.raises(InputError, match="a flow_rate needs a wall or an inflow"):
        driven(Pressure(1, developed=True), actuators={"a": Actuator(boundary="left", flow_rate=1)})
    with pytest.raises(InputError, match="unknown profile 'flat'"):
        driven(FlowRate(1, profile="flat"))

"""Axisymmetry, scalars, viscosity laws and users' own terms."""

import json
import shutil
from importlib import import_module
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import NSCTRL, ROOT, launch, same_history, sets
from manual import python_in

import nsctrl
from nsctrl import Actuator, InputError, Scalar, ScalarBoundary
from nsctrl.fem.coordinates import Axisymmetric
from nsctrl.fem.dirichlet import node_coordinates
from nsctrl.measurements.measured import Folded
from nsctrl.model.flow import fluid_of
from nsctrl.modes.azimuthal import Azimuthal
from nsctrl.physics.navier_stokes import NavierStokes
from nsctrl.physics.term import DerivedTerm
from nsctrl.physics.weak import flux_through, summed
from nsctrl.problem.discrete_problem import DiscreteProblem
from nsctrl.settings import Settings
from nsctrl.solvers.solve import solved_state
from nsctrl.storage.records import read_history

HEATED = {"T": Scalar(1, boundaries={"left": ScalarBoundary(value=1)})}


def pipe(cells=3, **changes):
    """Poiseuille's flow, whose speed on the axis is 2."""
    boundaries = {"left": nsctrl.FlowRate(np.pi), "right": nsctrl.Outflow()}
    arguments = {"viscosity": 0.5, "axisymmetric": True, "boundaries": boundaries} | changes
    return nsctrl.ControlProblem(fd.RectangleMesh(2 * cells, cells, 2, 1), **arguments)


def test_the_papers_hand_written_roles_equal_the_derived_ones():
    class Momentum(nsctrl.Term):
        def flux(self, state):
            return 0.3 * state.grad() - state.pressure * fd.Identity(3)

        def source(self, state):
            return -fd.dot(state.grad(), state.velocity)

    mesh = fd.UnitSquareMesh(1, 1)
    (x, r), coordinates = fd.SpatialCoordinate(mesh), Axisymmetric(mesh, swirl=True)
    vectors = [
        fd.as_vector([2 * x**k, -k * x ** (k - 1) * r, r * x**k + r**3]) for k in (1, 2, 3, 4)
    ]
    y, z, dy, v = (nsctrl.State.of(coordinates, {"velocity": w}) for w in vectors)
    dx = coordinates.dx(16)
    values = []
    for term in (NavierStokes(fluid_of(0.3, 1), dx), DerivedTerm(Momentum(), {"velocity"}, dx)):
        strong = [
            summed("velocity", parts) for parts in (term.strong(y), term.strong_adjoint(y, z))
        ]
        forms = [term.form(y, v), term.linearised(y, dy, v), term.adjoint(y, z, v)]
        forms.append(term.curvature(y, z, dy, v))
        for balance, weak in zip(strong, forms[::2], strict=True):
            traction = fd.dot(flux_through(balance, coordinates), v.velocity) * coordinates.ds()
            by_parts = fd.assemble(traction - fd.dot(balance.cell, v.velocity) * dx)
            assert by_parts == pytest.approx(fd.assemble(weak), rel=1e-10)
        values.append([fd.assemble(form) for form in forms])
    assert values[0] == pytest.approx(values[1], rel=1e-10) and all(values[0])


@pytest.mark.slow
def test_all_the_physics_together_converges_at_the_optimal_rate(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    benchmark = import_module("physics")
    orders = benchmark.orders(benchmark.KINDS[-1])
    assert len(orders) == 8 and min(orders.values()) > 1.9
    assert orders["estimator"] == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_the_manuals_own_term_gets_its_bar_and_its_gradient_check():
    page = python_in("physics.md")
    assert page["result"].status == "tolerance"
    for row in page["result"].history:
        assert abs(row.quantity_drop - 40) <= row.quantity_drop_bar
    assert nsctrl.check_gradient(page["problem"]).passed


@pytest.mark.slow
def test_a_pipes_quantities_are_those_of_the_whole_body_and_a_scalar_is_factored_alone():
    """T = x + 1.5 − y⁴/8 + y²/2 rises evenly along a pipe that is heated evenly."""
    problem = pipe()
    x, y = fd.SpatialCoordinate(problem.mesh)
    conditions = {
        "left": ScalarBoundary(value=1.5 - y**4 / 8 + y**2 / 2),
        "right": ScalarBoundary(flux=1),
        "top": ScalarBoundary(transfer=2, ambient=x + 1.875 + 0.25),
    }
    expected = {
        "drop": (nsctrl.MeanPressure("left"), 8),
        "drag": (nsctrl.Force("top", (1, 0)), 8 * np.pi),
        "loss": (nsctrl.PowerLoss(), 8 * np.pi),
        "inlet": (nsctrl.ScalarFlux("left", "T"), -np.pi),
        "others": (nsctrl.ScalarFlux(["top", "right"], "T"), 3 * np.pi),
        "carried": (
            nsctrl.Integral(lambda y, p, T: y[0] * T, boundary="right"),
            np.pi * (3.5 + 7 / 48),
        ),
    }
    problem = problem.replace(
        scalars={"T": Scalar(1, boundaries=conditions)},
        quantities={name: quantity for name, (quantity, _) in expected.items()},
    )
    state = solved_state(DiscreteProblem(problem, Settings()))
    assert state.quantities() == pytest.approx({n: q for n, (_, q) in expected.items()}, rel=1e-3)
    assert state.jacobian.groups == [("velocity", "pressure"), ("T",)]


@pytest.mark.slow
def test_a_power_law_enters_and_leaves_a_channel_developed():
    """With the index ½ and a unit pressure gradient, u = (1 − y³)/3 and the flow is ½."""
    mesh = fd.RectangleMesh(4, 16, 1, 1, originY=-1)
    _, y = fd.SpatialCoordinate(mesh)
    for inlet in (nsctrl.FlowRate(0.5), nsctrl.Pressure(1, developed=True)):
        problem = nsctrl.ControlProblem(
            mesh,
            viscosity=lambda state: state.shear_rate**-0.5,
            boundaries={"left": inlet, "right": nsctrl.Outflow()},
        )
        velocity = nsctrl.solve_flow(problem).velocity
        exact = fd.Function(velocity.function_space()).interpolate(
            fd.as_vector([1 - abs(y) ** 3, 0]) / 3
        )
        assert np.abs(velocity.dat.data_ro - exact.dat.data_ro).max() < 5e-4


@pytest.mark.slow
def test_each_actuator_of_a_scalar_matches_pyadjoint():
    mesh = fd.RectangleMesh(4, 2, 2, 1)
    x, _ = fd.SpatialCoordinate(mesh)
    conditions = {
        "left": ScalarBoundary(value=0),
        "bottom": ScalarBoundary(value=x),
        "top": ScalarBoundary(transfer=1, ambient=1),
    }
    shapes = {
        "value": {"boundary": "bottom", "value": x},
        "source": {"region": x < 0.7, "source": 1},
        "flux": {"boundary": "top", "flux": 1},
    }
    actuators = {name: Actuator(scalar="T", alpha=1, **keys) for name, keys in shapes.items()}
    problem = nsctrl.ControlProblem(
        mesh,
        viscosity=0.1,
        boundaries={"left": nsctrl.Pressure(1), "right": nsctrl.Outflow()},
        scalars={"T": Scalar(0.05, buoyancy=(0, 0.1), boundaries=conditions)},
        actuators=actuators,
        quantities={"heat": nsctrl.ScalarFlux(["bottom", "top"], "T", weight=1, target=1)},
    )
    report = nsctrl.check_gradient(problem)
    assert report.passed, report


def test_a_developed_inlet_of_two_cells_gives_the_exact_flow():
    boundaries = {"left": nsctrl.Pressure(1.2, developed=True), "right": nsctrl.Outflow()}
    problem = nsctrl.ControlProblem(fd.UnitSquareMesh(2, 2), viscosity=0.1, boundaries=boundaries)
    solution = nsctrl.solve(problem)
    assert solution.velocity.dat.data_ro.max() == pytest.approx(1.5, rel=1e-9)
    assert abs(solution._discrete.flow.boundary.developed.plugs).max() < 10


def test_the_azimuthal_harmonics_hold_a_flow_across_the_axis():
    """A uniform flow across the axis has m = 1, and neither a gradient nor a turn."""
    flow = DiscreteProblem(pipe(1), Settings()).flow
    unknowns = Azimuthal(flow.coordinates, flow.unknowns.fields, 1)
    for components, is_uniform in (((0, 1, -1), True), ((0, 1, 1), False)):
        field = fd.Function(unknowns["velocity"].space).assign(fd.Constant(components))
        parts = [part.grad() for part in unknowns.harmonics({"velocity": field})]
        assert (fd.assemble(sum(fd.inner(g, g) for g in parts) * flow.dx) < 1e-20) == is_uniform


def test_vectors_with_a_signed_radius_are_folded_over_the_axis():
    points = np.random.default_rng(0).uniform((0, -1), (2, 1), (40, 2))
    vectors = np.column_stack([2 * points[:, 0], -points[:, 1]])
    target = nsctrl.MeasuredTarget(points, vectors, noise=0.1, reject_outliers=False)
    discrete = DiscreteProblem(pipe(target=target), Settings())
    x, y = fd.SpatialCoordinate(discrete.flow.mesh)
    field = fd.Function(discrete.flow.V).interpolate(fd.as_vector([2 * x, -y]))
    assert discrete.measurements.fitted(field) == pytest.approx(vectors)


def test_a_table_that_is_off_centre_is_interpolated_from_both_sides():
    x, y = (a.ravel() for a in np.meshgrid(np.linspace(0, 2, 9), np.linspace(-1, 0.6, 17) + 0.005))
    folded = Folded(nsctrl.MeasuredTarget(np.column_stack([x, y]), np.column_stack([x, -y])))
    points = np.random.default_rng(0).uniform((0, 0), (2, 0.99), (50, 2))
    assert folded(points) == pytest.approx(points * [1, -1])


def test_a_developed_inlet_turns_rigidly_with_its_pipe():
    problem = pipe(swirl=True)
    spinning = {**problem.boundaries, "top": nsctrl.Velocity((0, 0, 2))}
    flow = DiscreteProblem(problem.replace(boundaries=spinning), Settings()).flow
    x, y = node_coordinates(flow.V).T
    assert flow.boundary.velocity[x == 0, 2] == pytest.approx(2 * y[x == 0], abs=1e-9)


@pytest.mark.slow
def test_format_6_opens_and_resumes_on_two_ranks(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-6", "old")
    stored = nsctrl.load("old")
    assert stored.history == read_history(Path("old")) and stored.axisymmetric
    assert list(stored.scalars) == list(stored.adjoint_scalars) == list(stored.uncontrolled_scalars)
    assert cli("report", "old")[0] == 0 and Path("old/scalars.png").exists()
    problem, options = nsctrl.load_case("old/case.toml", "adapt.max_levels=2")
    alone = nsctrl.solve_adaptive(problem, **options).history
    command = [*NSCTRL, "run", "old/case.toml", "--out", "old", "--resume"]
    done = launch([*command, *sets("adapt.max_levels=2")], ranks=2, timeout=1200)
    assert done.returncode == 0 and "The azimuthal wavenumbers 0 to 2" in done.stdout.replace(
        "\n", " "
    )
    same_history(read_history(Path("old")), alone, rtol=1e-6)
    stability = json.loads(Path("old/summary.json").read_text())["stability"]
    assert stability["verdict"] == "stable" and stability["wavenumber"] in stability["wavenumbers"]


class Own(nsctrl.Term):
    def __init__(self, source=None, flux=None, field="velocity"):
        self.field = field
        self.source, self.flux = (f or (lambda state: None) for f in (source, flux))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"axisymmetric": False, "swirl": True}, "must be axisymmetric"),
        ({"swirl": True, "force": (1, 0)}, "force must have 3 components"),
        ({"boundaries": {"bottom": nsctrl.Velocity((1, 0))}}, "'bottom' lies on the axis"),
        ({"quantities": {"q": nsctrl.Force("top", (0, 1))}}, "must lie along the axis"),
        (
            {"swirl": True, "target": nsctrl.MeasuredTarget([[1, 1]], [[1, 0]], noise=1)},
            "swirl cannot",
        ),
        ({"viscosity": lambda s: s.position[0] - 1}, r"not a positive number at \(0"),
        ({"viscosity": lambda s: 0.5 - s["T"], "scalars": HEATED}, "T = 1, the viscosity is not"),
        ({"viscosity": lambda s: s["c"], "scalars": HEATED}, "no scalar 'c'. Known: T"),
        ({"viscosity": lambda s: s.velocity}, "viscosity must be a scalar"),
        ({"scalars": {"p": Scalar(1)}}, "cannot be called 'p'"),
        ({"scalars": {"T": Scalar(0)}}, "scalar 'T': diffusivity must be positive"),
        ({"scalars": {"T": Scalar(1)}}, "nothing sets the level of scalar 'T'"),
        (
            {"scalars": {"T": Scalar(1, boundaries={1: ScalarBoundary(value=0, flux=1)})}},
            "either a value",
        ),
        (
            {"scalars": {"T": Scalar(1, boundaries={1: ScalarBoundary(ambient=1)})}},
            "with a transfer",
        ),
        ({"quantities": {"q": nsctrl.ScalarFlux("top", "T")}}, "unknown scalar 'T'"),
        ({"actuators": {"a": Actuator(boundary="top", flux=1)}}, "needs the name of a scalar"),
        (
            {"scalars": HEATED, "actuators": {"a": Actuator(scalar="T", boundary="top", value=1)}},
            "give 'T' one",
        ),
        ({"terms": [Own]}, "instance of an nsctrl.Term"),
        ({"terms": [Own()]}, "neither a flux nor a source"),
        ({"terms": [Own(lambda s: 1, field="T")]}, "unknown field of the term Own"),
        ({"terms": [Own(flux=lambda s: s.velocity)]}, "flux of Own must have 3 × 3"),
        ({"terms": [Own(lambda s: s.pressure * s.velocity)]}, "cannot depend on the pressure"),
        ({"terms": [Own(lambda s: fd.div(fd.grad(s.velocity)))]}, "second derivative"),
    ],
)
def test_bad_physics_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        nsctrl.solve(pipe(1, **changes))


@pytest.mark.parametrize(
    "case, assignment, message",
    [
        ("vortex", "flow.swirl=true", "needs mesh.axisymmetric"),
        ("lshape", "mesh.axisymmetric=true", "is negative at"),
        ("cube", "mesh.axisymmetric=true", "needs a 2D mesh"),
        ("nozzle", "solver.linear=iterative", "axisymmetric cannot be combined"),
        ("nozzle", "flow.resistance=w", "flow.resistance: the source of Resistance: there is no w"),
        ("cooling", 'flow.force=["T", 0]', "unknown name 'T' here"),
        ("cooling", "flow.viscosity=1 + t", "unknown name 't'"),
        ("cooling", "scalar.X.diffusivity=1", "cannot be called 'X'"),
        ("cooling", "scalar.c.source=1", "[scalar.c] needs a diffusivity"),
        ("cooling", "scalar.T.boundary.roof.value=1", "unknown boundary 'roof'"),
        ("cooling", "quantity.q.kind=integral", "needs an integrand"),
    ],
)
def test_bad_physics_in_a_case_file_is_refused(cli, case, assignment, message):
    status, _, errors = cli("run", case, *sets(assignment))
    assert status == 2 and message in errors, errors

"""The quantities' values, their bars, and their part in the cost."""

import firedrake as fd
import numpy as np
import pytest
from helpers import fully_controlled, plain_channel, weighted

import nsctrl
from nsctrl import Dissipation, Enstrophy, Flux, Force, InputError, Integral, MeanPressure


@pytest.mark.slow
def test_each_kind_is_exact_for_poiseuille_flow():
    problem = plain_channel(2)
    (x, _), n = fd.SpatialCoordinate(problem.mesh), fd.FacetNormal(problem.mesh)
    expected = {
        "shear": (Force(["bottom", "top"], (3, 0)), 1.6),
        "load": (Force("bottom", (0, 1), scale=2), -3.2),
        "flux": (Flux("left"), -2 / 3),
        "inlet": (MeanPressure("left"), 1.6),
        "loss": (Dissipation(), 0.1 * 32 / 3),
        "swirl": (Enstrophy(x > 0.7), 1.3 * 8 / 3),
        "own": (Integral(lambda y, p: x * p * y[0]), 0.8 * 4 / 3 * 2 / 3),
        "power": (Integral(lambda y, p: -p * fd.dot(y, n), boundary="left"), 0.1 * 32 / 3),
    }
    problem = problem.replace(quantities={name: q for name, (q, _) in expected.items()})
    result = nsctrl.solve_adaptive(problem, max_levels=2, tolerance=0)
    for row in result.history:
        for name, (_, value) in expected.items():
            assert getattr(row, f"quantity_{name}") == pytest.approx(value, rel=1e-9), name
    assert result.solution.cost == 0 and result.solution.amplitudes == {}
    assert result.history[-1].quantity_flux_bar is None


@pytest.mark.slow
def test_the_force_on_slip_and_open_boundaries_has_the_true_stress():
    """In the stagnation flow (x, −y) the normal stress on the floor is −p − 2ν."""
    mesh = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(mesh)
    boundaries = {
        "bottom": nsctrl.Slip(),
        "left": nsctrl.Slip(),
        "top": nsctrl.Velocity((x, -y)),
        "right": nsctrl.Pressure(0.7),
    }
    quantities = {"floor": Force("bottom", (0, 1)), "exit": MeanPressure("right")}
    problem = nsctrl.ControlProblem(
        mesh, viscosity=0.3, force=(x, y), boundaries=boundaries, quantities=quantities
    )
    assert nsctrl.solve_flow(problem).quantities == pytest.approx({"floor": -1.6, "exit": 1.0})


@pytest.mark.slow
def test_the_bars_cover_a_smooth_flows_errors_and_a_zero_can_be_accurate():
    mesh = fd.RectangleMesh(4, 4, 1, 1)
    x, y = fd.SpatialCoordinate(mesh)
    # Kovasznay's flow at Reynolds number 10.
    rate = 5 - np.sqrt(25 + 4 * np.pi**2)
    decay, turn = fd.exp(rate * x), 2 * np.pi * y
    velocity = fd.as_vector([1 - decay * fd.cos(turn), rate / (2 * np.pi) * decay * fd.sin(turn)])
    exact = {
        "loss": fd.assemble(0.1 * fd.grad(velocity) ** 2 * fd.dx(degree=20)),
        "flux": 0.0,
    }
    problem = nsctrl.ControlProblem(
        mesh,
        viscosity=0.1,
        boundaries=dict.fromkeys(range(1, 5), nsctrl.Velocity(velocity)),
        quantities={"loss": Dissipation(), "flux": Flux([1, 2])},
    )
    result = nsctrl.solve_adaptive(problem, accuracy=1e-4)
    assert result.status == "tolerance" and len(result.history) > 2
    for row in result.history:
        error = abs(row.quantity_loss - exact["loss"])
        assert error < row.quantity_loss_bar and abs(row.quantity_flux) <= row.quantity_flux_bar
    assert result.estimate.quantity_bars["loss"] < min(1e-4 * exact["loss"], 10 * error)


@pytest.mark.slow
def test_every_term_with_every_control_matches_pyadjoint():
    """The report has the largest difference among the controls."""
    problem = fully_controlled(fd.RectangleMesh(4, 2, 2, 1))
    names = list(problem.quantities)
    for first, target in enumerate((problem.target, None)):
        # Each tape takes long to compile, so the terms share two.
        pairs = enumerate(names[first::2])
        entries = {name: {"weight": 0.7, "target": None if i % 2 else 0.1} for i, name in pairs}
        report = nsctrl.check_gradient(weighted(problem, **entries).replace(target=target))
        assert report.passed, f"{', '.join(entries)}: {report}"


def test_a_quantity_that_is_not_finite_is_named():
    with pytest.raises(InputError, match="quantity 'root' is not finite"):
        nsctrl.solve(plain_channel(2, quantities={"root": Integral(lambda y, p: fd.sqrt(p - 9))}))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"quantities": {"q": Force("roof", (1, 0))}}, "quantity 'q': unknown boundary 'roof'"),
        ({"quantities": {"q": Force("top", (0, 0))}}, "direction must not be zero"),
        ({"quantities": {"q": Force("top", (1, 0, 0))}}, "must have 2 components"),
        ({"quantities": {"q": Flux("top", weight=-1, target=0)}}, "no lower bound"),
        ({"quantities": {"q": Flux("top"), "q_bar": Flux("top")}}, "another's error bar"),
        ({"quantities": {"q": Integral(lambda y, p: y)}}, "must be a scalar"),
        ({"quantities": {"q": Integral(lambda y, p: p * fd.dx)}}, "integrand must be"),
        ({"quantities": {"q": "drag"}}, "needs an nsctrl.Force"),
        ({"quantities": [Flux("top")]}, "needs a name"),
        ({"alpha": 1, "quantities": {"q": Flux("top")}}, "nothing to minimise"),
        ({"upper": 1, "target": 0}, "only if alpha is given"),
    ],
)
def test_bad_quantities_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        plain_channel(2, **arguments)


@pytest.mark.slow
def test_the_zero_mean_pressure_of_an_outflow_does_not_keep_a_run_going():
    problem = plain_channel(quantities={"exit": MeanPressure("right")})
    x, y = fd.SpatialCoordinate(problem.mesh)
    result = nsctrl.solve_adaptive(problem.replace(force=(0, x * y)), accuracy=1e-2, max_levels=3)
    assert result.status == "tolerance" and len(result.history) == 1
    assert result.solution.quantities["exit"] == pytest.approx(0, abs=1e-9)

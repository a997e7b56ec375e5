"""Physical units, and the power that a flow loses."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import plain_channel
from netgen import occ

import nsctrl
from nsctrl import InputError

DENSITY = 997.0
# What a number in SI units is over the same in kinematic form.
FACTORS = {"drag": DENSITY, "inlet": DENSITY, "loss": DENSITY, "friction": DENSITY, "flux": 1}


def device(rho, fluid):
    """Water passes a pin, under a pump and a bounded force."""
    return f"""
    [mesh]
    outline = [[0, 0], [0.004, 0], [0.004, 0.001], [0, 0.001]]
    sides = ["wall", "outlet", "top", "inlet"]
    holes = [{{ name = "pin", outline = [[0.001, 0.0004], [0.002, 0.0003], [0.002, 0.0005]] }}]
    size = 0.0004
    [flow]
    {fluid}
    force = [0, "-9.81*{rho}*(x < 0.002)/100"]
    [boundary]
    inlet = {{ pressure = "0.005*{rho}", developed = true }}
    outlet.pressure = "0.001*{rho}"
    top.slip = true
    [objective]
    target = [0.05, 0]
    alpha = "1e-3/{rho}^2"
    [control]
    upper = "0.2*{rho}"
    [actuator.pump]
    boundary = "inlet"
    pressure = "0.001*{rho}"
    alpha = 1e-9
    [quantity]
    drag = {{ kind = "force", boundary = "pin", direction = [1, 0], weight = "1e-4/{rho}" }}
    inlet = {{ kind = "mean_pressure", boundary = "inlet" }}
    loss = {{ kind = "power_loss" }}
    friction = {{ kind = "dissipation" }}
    flux = {{ kind = "flux", boundary = "outlet" }}
    """


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"goal": "cost"}, {"linear": "iterative"}])
def test_si_units_and_the_kinematic_form_give_the_same_meshes_and_answers(tmp_path, options):
    results = []
    physical = f"density = {DENSITY}\ndynamic_viscosity = {DENSITY * 1e-6}"
    for text in (device(1, "viscosity = 1e-6"), device(DENSITY, physical)):
        (tmp_path / "case.toml").write_text(text)
        problem = nsctrl.load_case(tmp_path / "case.toml").problem
        results.append(nsctrl.solve_adaptive(problem, max_levels=4, tolerance=0, **options))
    for plain, si in zip(*(result.history for result in results), strict=True):
        assert (si.ndof, si.newton_iterations) == (plain.ndof, plain.newton_iterations)
        for column in ("cost", "amplitude_pump", "relative_estimator", "active_fraction"):
            assert getattr(si, column) == pytest.approx(getattr(plain, column), rel=1e-6)
        for name, factor in FACTORS.items():
            value, bar = (getattr(plain, f"quantity_{name}{end}") for end in ("", "_bar"))
            assert getattr(si, f"quantity_{name}") == pytest.approx(factor * value, rel=1e-7)
            if bar is not None:
                assert getattr(si, f"quantity_{name}_bar") == pytest.approx(factor * bar, 1e-2)
    plain, si = (result.solution for result in results)
    assert 0 < si.active_fraction < 1
    for name, factor in {"velocity": 1, "pressure": DENSITY, "wall_shear": DENSITY}.items():
        ours, theirs = (getattr(solution, name).dat.data_ro for solution in (si, plain))
        np.testing.assert_allclose(ours, factor * theirs, atol=1e-7 * abs(ours).max())
    assert nsctrl.stability(si).eigenvalue == pytest.approx(
        nsctrl.stability(plain).eigenvalue, 1e-3
    )


def test_a_changed_copy_keeps_the_viscosity_that_was_given():
    problem = plain_channel(viscosity=None, dynamic_viscosity=2, density=4)
    assert problem.viscosity == 0.5 and problem.replace(density=8).viscosity == 0.25
    assert problem.replace(viscosity=3).replace(density=8).viscosity == 3
    assert plain_channel(density=2).replace(dynamic_viscosity=1).viscosity == 0.5
    with pytest.raises(InputError, match="needs a density"):
        plain_channel(viscosity=None, dynamic_viscosity=2)
    with pytest.raises(InputError, match="not both"):
        plain_channel(dynamic_viscosity=2, density=1)


@pytest.mark.parametrize(
    "lines, message",
    [
        ("[flow]\ndynamic_viscosity = 1", "line 4: flow.dynamic_viscosity needs flow.density"),
        ("[flow]\nviscosity = 1\ndensity = 1\ndynamic_viscosity = 1", "line 6: give either"),
        ("[flow]\nviscosity = 1\ndensity = 0", "line 5: flow.density must be positive"),
        ("[boundary.left]\ndeveloped = true", "line 3: .* goes with a pressure"),
        ("[boundary.left]\nprofile = 'uniform'", "line 3: .* goes with a flow_rate"),
        ("[boundary.left]\nflow_rate = 1\npressure = 1", "line 3: .* takes either"),
        ("[boundary.left]\nflow_rate = 'y'\n[flow]\nviscosity = 1", "line 4: .* be a constant"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(tmp_path, lines, message):
    Path(tmp_path / "case.toml").write_text(f"[mesh]\nshape = 'square'\n{lines}\n")
    with pytest.raises(InputError, match=message):
        nsctrl.load_case(tmp_path / "case.toml")


@pytest.mark.slow
def test_a_turning_wall_loses_the_power_that_drives_it_and_a_rigid_rotation_none():
    outer, inner = (occ.Circle((0, 0), radius).Face() for radius in (2, 1))
    outer.edges.name, inner.edges.name = "outer", "inner"
    mesh = fd.Mesh(occ.OCCGeometry(outer - inner, dim=2).GenerateMesh(maxh=0.4))
    x, y = fd.SpatialCoordinate(mesh)
    turning = nsctrl.Velocity((-y, x))
    quantities = {"loss": nsctrl.PowerLoss(), "dissipation": nsctrl.Dissipation()}
    problem = nsctrl.ControlProblem(
        mesh, viscosity=1, boundaries={"inner": turning}, quantities=quantities
    )
    row = nsctrl.solve_adaptive(problem, accuracy=1e-3).history[-1]
    assert abs(row.quantity_loss - 16 * np.pi / 3) < row.quantity_loss_bar
    rigid = problem.replace(viscosity=100, boundaries={"inner": turning, "outer": turning})
    values = nsctrl.solve_adaptive(rigid, max_levels=1).solution.quantities
    assert values["dissipation"] == pytest.approx(600 * np.pi, rel=1e-3)
    assert values["loss"] < 1e-6 * values["dissipation"]

"""One problem gives one result, in whatever units it is written."""

import firedrake as fd
import numpy as np
import pytest
from helpers import bundled

import nsctrl

SCALES = [(1e-5, 1e3), (1e-5, 1e-3), (1e4, 1e-3), (1e4, 1e3), (0.0254, 60)]


def holed_channel(length):
    return bundled(
        "cylinder",
        f"mesh.outline={(length * np.array([[0, 0], [3, 0], [3, 1], [0, 1]])).tolist()}",
        f"mesh.size={0.4 * length}",
        f"mesh.holes=[{{center=[{0.8 * length}, {0.45 * length}], radius={0.2 * length}}}]",
    ).mesh


def problem_in(dimension, length, time):
    """With an outflow, cut regions and active bounds. All units share their kernels."""
    if dimension == 2:
        mesh, ends = holed_channel(length), ("inlet", "outlet")
    else:
        mesh, ends = fd.BoxMesh(5, 3, 3, 2 * length, length, length), ("left", "right")
    x = fd.SpatialCoordinate(mesh) / fd.Constant(length)
    profile = fd.Constant(length / time) * np.prod(
        [4 * x[i] * (1 - x[i]) for i in range(1, len(x))]
    )
    rest = [0] * (dimension - 2)
    return nsctrl.ControlProblem(
        mesh,
        viscosity=0.2 * length**2 / time,
        alpha=0.1 * time**2,
        lower=-0.2 * length / time**2,
        upper=0.2 * length / time**2,
        target=(2 * x[1] * profile, 0, *rest),
        boundaries={ends[0]: nsctrl.Velocity((profile, 0, *rest)), ends[1]: nsctrl.Outflow()},
        control_region=(x[0] - 1.3) ** 2 + (x[1] - 0.5) ** 2 < 0.2,
        observation_region=x[0] > 1.1,
    )


def figures(dimension, length, time, **options):
    result = nsctrl.solve_adaptive(problem_in(dimension, length, time), **options)
    unit = length ** (dimension + 2) / time**2
    return (
        result.status,
        [row.ndof for row in result.history],
        [
            (row.cost / unit, row.relative_estimator, (row.cost_bar or 0) / unit)
            for row in result.history
        ],
    )


@pytest.mark.slow
@pytest.mark.parametrize("linear", ["direct", "iterative"])
@pytest.mark.parametrize(
    "dimension, options",
    [
        (2, {"max_levels": 4}),
        (2, {"max_levels": 3, "scheme": "discrete"}),
        (2, {"accuracy": 3e-3}),
        (3, {"max_levels": 2}),
    ],
    ids=["energy", "discrete", "accuracy", "3D"],
)
def test_units_change_neither_the_meshes_nor_the_stop_nor_the_cost(dimension, options, linear):
    status, sizes, values = figures(dimension, 1, 1, linear=linear, **options)
    assert len(sizes) > 1
    for length, time in SCALES:
        scaled = figures(dimension, length, time, linear=linear, **options)
        assert scaled[:2] == (status, sizes), (length, time)
        np.testing.assert_allclose(np.array(scaled[2])[:, :2], np.array(values)[:, :2], rtol=1e-7)
        np.testing.assert_allclose(scaled[2], values, rtol=1e-4)


def test_a_cavity_in_si_units_refines():
    problem = bundled(
        "vortex",
        "mesh.outline=[[0, 0], [1e-4, 0], [1e-4, 1e-4], [0, 1e-4]]",
        "mesh.size=4e-5",
        "flow.viscosity=1e-6",
        'objective.target=["10*(y - 5e-5)", "10*(5e-5 - x)"]',
        "objective.alpha=1e-9",
    ).replace(lower=None, upper=None)
    result = nsctrl.solve_adaptive(problem, max_dofs=10_000)
    assert result.status == "max_dofs" and result.solution.cost / 3.53e-16 == pytest.approx(1, 0.01)


def test_an_outline_keeps_its_exact_sides():
    corners = "[[5e6, 1e-3], [5000002.2, 1e-3], [5000002.2, 0.411], [5e6, 0.411]]"
    points = bundled("vortex", f"mesh.outline={corners}", "mesh.size=0.2").mesh.coordinates
    low, high = points.dat.data_ro.min(axis=0), points.dat.data_ro.max(axis=0)
    assert [*low, *high] == [5e6, 1e-3, 5000002.2, 0.411]


@pytest.mark.slow
@pytest.mark.parametrize("length, time", SCALES[:3])
def test_the_checks_pass_in_any_units(length, time):
    problem = problem_in(2, length, time)
    report = nsctrl.check_gradient(problem)
    assert report.passed, str(report)
    assert nsctrl.diagnose(nsctrl.solve(problem)).passed

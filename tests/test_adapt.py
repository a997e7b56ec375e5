"""Marking, refinement, transfer and the loop."""

import gc
import logging
import weakref

import firedrake as fd
import numpy as np
import pytest
from helpers import bundled, channel, uniformly, vortex
from netgen import occ

import nsctrl
from nsctrl.fem import cells
from nsctrl.refinement.marking import dorfler_threshold, maximum_threshold
from nsctrl.refinement.refinement import Refinement
from nsctrl.transfer.moving import Prolongation


@pytest.mark.parametrize("seed", range(20))
def test_dorfler_marks_a_smallest_set_and_splits_no_tie(seed):
    rng = np.random.default_rng(seed)
    levels, fraction = rng.lognormal(sigma=3, size=30), rng.uniform(0.05, 1)
    kinds = rng.integers(30, size=200)
    squares = levels[kinds] * (1 + 1e-12 * rng.standard_normal(200))
    marked = squares > dorfler_threshold(fd.COMM_SELF, squares, fraction)
    assert squares[marked].sum() >= fraction * squares.sum()
    assert not set(kinds[marked]) & set(kinds[~marked])
    assert squares[marked].min() > squares[~marked].max(initial=0)
    assert squares[levels[kinds] > levels[kinds[marked]].min()].sum() < fraction * squares.sum()


def test_maximum_marking_is_strict_and_never_empty():
    squares = np.array([4.0, 2.1, 2.0, 0.0])
    assert list(squares > maximum_threshold(fd.COMM_SELF, squares, 0.5)) == [
        True,
        True,
        False,
        False,
    ]
    assert list(squares > maximum_threshold(fd.COMM_SELF, squares, 1.0)) == [
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize(
    "build", [lambda: fd.UnitSquareMesh(3, 3), lambda: fd.UnitCubeMesh(2, 2, 2)], ids=["2D", "3D"]
)
def test_refinement_gives_firedrakes_mesh_and_keeps_the_tags(build):
    def centres(mesh):
        return sorted(map(tuple, cells.vertices(mesh).mean(axis=1).round(10)))

    mesh, rng = build(), np.random.default_rng(0)
    for _ in range(3):
        marked = rng.random(mesh.cell_set.size) < 3 / mesh.cell_set.size
        expected, mesh = (
            mesh.refine_marked_elements(cells.cellwise(mesh, marked)),
            Refinement(mesh, marked).mesh,
        )
        assert centres(mesh) == centres(expected)
    assert fd.assemble(fd.SpatialCoordinate(mesh)[0] * fd.ds(2)) == pytest.approx(1)


@pytest.mark.parametrize("family, degree", [("CG", 3), ("DG", 1), ("RT", 2)])
def test_prolongation_is_exact(family, degree):
    mesh, rng = fd.UnitSquareMesh(3, 2), np.random.default_rng(1)
    coarse = fd.Function(fd.FunctionSpace(mesh, family, degree))
    coarse.dat.data[:] = rng.standard_normal(coarse.dat.data.shape)
    fine = Prolongation(mesh, Refinement(mesh, np.arange(12) % 5 == 0))(coarse)
    points = rng.random((40, 2))
    values = [
        fd.PointEvaluator(f.function_space().mesh(), points).evaluate(f) for f in (coarse, fine)
    ]
    np.testing.assert_allclose(*values, atol=1e-11)


def test_functions_in_the_data_reach_every_level():
    problem = channel(2)
    x, space = (
        fd.SpatialCoordinate(problem.mesh)[0],
        fd.VectorFunctionSpace(problem.mesh, "CG", 3),
    )
    problem = problem.replace(control_region=None, observation_region=x > 1)
    inflow = fd.Function(space).interpolate(problem.boundaries["left"].value)
    as_functions = problem.replace(
        target=2 * fd.Function(space).interpolate(problem.target / 2),
        boundaries={1: nsctrl.Velocity(inflow), 2: nsctrl.Outflow()},
        observation_region=fd.Function(fd.FunctionSpace(problem.mesh, "DG", 0)).interpolate(
            fd.conditional(x > 1, 1, 0)
        ),
    )
    assert uniformly(as_functions, 3)[-1].cost == pytest.approx(
        uniformly(problem, 3)[-1].cost, rel=1e-9
    )


@pytest.mark.parametrize(
    "build", [lambda: fd.UnitSquareMesh(2, 2), lambda: fd.UnitCubeMesh(1, 1, 1)], ids=["2D", "3D"]
)
def test_a_moved_mesh_stays_moved(build):
    mesh = build()
    mesh.coordinates.dat.data[:, 0] *= 3
    assert cells.volumes(
        cells.vertices(Refinement(mesh, np.arange(mesh.cell_set.size) < 2).mesh)
    ).sum() == pytest.approx(3)


def test_refinement_follows_a_curved_wall_in_3d():
    mesh = fd.Mesh(
        occ.OCCGeometry(occ.Cylinder((0, 0, 0), occ.Z, 1, 1)).GenerateMesh(
            maxh=1, curvaturesafety=1
        )
    )
    gaps = []
    for _ in range(3):
        gaps.append(np.pi - cells.volumes(cells.vertices(mesh)).sum())
        mesh = Refinement(mesh, np.ones(mesh.cell_set.size, dtype=bool)).mesh
    assert 0 < gaps[2] < gaps[1] / 3.5 < gaps[0] / 3.5**2


@pytest.mark.parametrize(
    "options, status, levels",
    [
        ({"tolerance": 0.1}, "tolerance", 3),
        ({"max_dofs": 1318}, "max_dofs", 2),
        ({"max_levels": 1}, "max_levels", 1),
    ],
)
def test_each_stopping_rule(options, status, levels):
    result = nsctrl.solve_adaptive(vortex(4), marking="uniform", **options)
    assert (result.status, len(result.history)) == (status, levels)
    assert result.solution.cost == result.history[-1].cost


def test_a_failed_level_leaves_the_finished_ones(monkeypatch):
    def fail_from_now_on(result):
        monkeypatch.setattr("nsctrl.solvers.newton.MAX_STEPS", 0)

    with pytest.raises(nsctrl.ConvergenceError) as caught:
        nsctrl.solve_adaptive(vortex(4), callback=fail_from_now_on)
    assert caught.value.result.status == "diverged" and len(caught.value.result.history) == 1


def test_finer_levels_take_few_steps_and_earlier_ones_are_freed():
    meshes = []
    result = nsctrl.solve_adaptive(
        vortex(8),
        max_levels=5,
        callback=lambda r: meshes.append(weakref.ref(r.solution.mesh.topology)),
    )
    assert max(row.newton_iterations for row in result.history[1:]) <= 3
    gc.collect()
    assert [mesh() is None for mesh in meshes[1:]] == [True, True, True, False]


def test_a_lid_is_warned_of_and_its_corners_stop_at_a_floor(caplog):
    problem = vortex(4, boundaries={"top": nsctrl.Velocity((1, 0))})
    result = nsctrl.solve_adaptive(problem, max_dofs=12_000)
    (warning,) = [
        record.getMessage() for record in caplog.records if record.levelno == logging.WARNING
    ]
    assert "(0, 1), (1, 1)" in warning
    corners = cells.vertices(result.solution.mesh)
    sizes, heights = cells.diameters(corners), corners[:, :, 1].mean(axis=1)
    assert 2e-4 < sizes.min() < 2e-3
    assert sizes[heights < 0.5].min() < 0.1
    assert fd.PointEvaluator(result.solution.mesh, [(0, 1)]).evaluate(
        result.solution.velocity
    ) == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("case, levels", [("lshape", 5), ("cube", 3)])
def test_nothing_is_compiled_for_later_levels_or_other_parameters(monkeypatch, case, levels):
    import pyop2.global_kernel
    import tsfc.driver

    # The cube then changes to the iterative solver after its first levels.
    monkeypatch.setattr("nsctrl.linear.strategy.ITERATIVE_FROM", 2000)
    nsctrl.solve_adaptive(bundled(case), max_levels=2, marking="maximum")
    compiled = []
    load = pyop2.global_kernel.load
    monkeypatch.setattr(
        pyop2.global_kernel, "load", lambda *a, **k: compiled.append(a) or load(*a, **k)
    )
    monkeypatch.setattr(
        tsfc.driver, "compile_integral", lambda *a, **k: pytest.fail("a form was compiled")
    )
    changed = bundled(
        case,
        "flow.viscosity=0.7",
        "objective.alpha=0.02",
        "control.lower=-1",
        "control.upper=inf",
    )
    history = nsctrl.solve_adaptive(changed, max_levels=levels, marking="maximum").history
    assert len(history) == levels and (case == "lshape" or history[-1].ndof > 4000)
    assert not compiled

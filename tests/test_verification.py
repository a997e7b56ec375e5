"""The pyadjoint checks and the optimality diagnostics."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
import scipy.linalg
from firedrake.petsc import PETSc
from helpers import bundled, channel, stirred_cube, vortex

import nsctrl
from nsctrl.physics import equations


@pytest.mark.parametrize(
    "problem, options",
    [
        (lambda: vortex(6), {}),
        (lambda: bundled("lshape"), {}),
        (channel, {}),
        (channel, {"scheme": "discrete"}),
        (lambda: channel(sparsity=0.01), {"degree": 3, "grad_div": 0.5}),
        (stirred_cube, {}),
    ],
    ids=["vortex", "manufactured", "regions", "regions-discrete", "sparse-p3-graddiv", "3D"],
)
def test_our_derivatives_match_pyadjoints(problem, options):
    report = nsctrl.check_gradient(problem(), **options)
    assert report.passed, str(report)
    assert (
        max(report.adjoint_difference, report.gradient_difference, report.hessian_difference) < 1e-8
    )
    assert report.gradient_rate == pytest.approx(2, abs=0.1)
    assert report.hessian_rate == pytest.approx(3, abs=0.15)
    assert report.reynolds > 10


@pytest.mark.parametrize("signs", [(-1, 1), (1, -1)])
def test_a_wrong_sign_in_the_adjoint_convection_fails_the_check(signs, monkeypatch, cli):
    def wrong(fluid, y, z, w):
        return signs[0] * equations.b(fluid, y, w, z) + signs[1] * equations.b(fluid, w, y, z)

    monkeypatch.setattr(equations, "adjoint_convection", wrong)
    report = nsctrl.check_gradient(vortex(6))
    assert not report.passed and report.adjoint_difference > 1e-3 and report.gradient_rate < 1.9
    status, output, _ = cli("check", "vortex", "--set", "mesh.cells=6")
    assert status == 1 and "FAILED" in output


@pytest.mark.slow
def test_the_hessian_eigenvalue_matches_a_dense_one_from_pyadjoint():
    alpha, bound = 1e-2, 0.4
    problem = vortex(2, viscosity=0.02, alpha=alpha, lower=-bound, upper=bound)
    solution, functional = (
        nsctrl.solve(problem, scheme="discrete"),
        nsctrl.reduced_functional(problem),
    )
    space = functional.controls[0].control.function_space()
    u = fd.Function(space).interpolate(solution.control)
    free = np.flatnonzero(np.abs(u.dat.data_ro.ravel()) < bound * (1 - 1e-9))
    functional(u)
    functional.derivative()
    columns = []
    for i in free:
        direction = fd.Function(space)
        direction.dat.data.ravel()[i] = 1
        columns.append(functional.hessian(direction).dat.data_ro.ravel()[free])
    mass = fd.assemble(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx).M.values
    dense = scipy.linalg.eigh(np.array(columns), mass[np.ix_(free, free)], eigvals_only=True)[0]
    assert abs(dense / alpha - 1) > 1e-4
    assert nsctrl.diagnose(solution).hessian_eigenvalue == pytest.approx(dense, rel=1e-6)


def test_the_first_order_residual_exposes_a_wrong_control():
    solution = nsctrl.solve(vortex(6))
    assert nsctrl.diagnose(solution).first_order_residual < 1e-7
    solution.adjoint_velocity.dat.data[:] *= 0.9
    report = nsctrl.diagnose(solution)
    assert not report.passed and "not stationary" in str(report)


def test_the_smallness_numbers_follow_the_papers_constants():
    solution = nsctrl.solve(vortex(6, viscosity=2.0))
    report = nsctrl.diagnose(solution)
    assert report.control_smallness == pytest.approx(0.5 * 2**-0.5 * np.hypot(2, 2) / 4)
    assert report.flow_smallness == pytest.approx(fd.norm(fd.grad(solution.velocity)) / 2)
    assert "Both are below 1" in str(report)


@pytest.mark.parametrize("annotating", [False, True])
def test_the_callers_tape_and_options_stay_as_they_were(annotating):
    options = PETSc.Options().getAll()
    with pyadjoint.set_working_tape() as tape:
        if annotating:
            pyadjoint.continue_annotation()
        try:
            problem = vortex(3)
            result = nsctrl.solve_adaptive(problem, max_levels=2, petsc_options={"ksp_max_it": 99})
            nsctrl.diagnose(result.solution)
            nsctrl.solve_flow(problem)
            nsctrl.check_gradient(problem)
            functional = nsctrl.reduced_functional(problem)
            functional.derivative()
            assert pyadjoint.annotate_tape() == annotating
        finally:
            pyadjoint.pause_annotation()
        assert pyadjoint.get_working_tape() is tape and not tape.get_blocks()
    assert PETSc.Options().getAll() == options

"""The vortex case as a competent Firedrake user would solve it without nsctrl."""

import firedrake as fd
import numpy as np
from firedrake import Constant, div, dot, dx, grad, inner

VISCOSITY, ALPHA, BOUND = 0.1, 1e-3, 2.0
MUMPS = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
}
NEWTON = MUMPS | {"snes_rtol": 1e-8, "snes_atol": 1e-12}


class Pin(fd.DirichletBC):
    """Fixes the pressure at one node. The walls let nothing through, so that is harmless."""

    def __init__(self, space, value=0, _=None):
        super().__init__(space, value, "on_boundary")
        self.nodes = np.array([0], dtype=np.int32)


def target(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    psi = (
        10
        * (1 - fd.cos(0.8 * np.pi * x))
        * (1 - fd.cos(0.8 * np.pi * y))
        * (1 - x) ** 2
        * (1 - y) ** 2
    )
    return fd.as_vector([psi.dx(1), -psi.dx(0)])


def taylor_hood(mesh):
    return fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)


def navier_stokes(y, p, v, q):
    viscous = Constant(VISCOSITY) * inner(grad(y), grad(v))
    return (viscous + inner(dot(grad(y), y), v) - p * div(v) - q * div(y)) * dx


def solve_flow(mesh, force):
    """Newton's method from rest, with MUMPS."""
    V, Q = taylor_hood(mesh)
    w = fd.Function(V * Q)
    W, (v, q) = w.function_space(), fd.TestFunctions(w.function_space())
    form = navier_stokes(*fd.split(w), v, q) - inner(force, v) * dx(degree=6)
    bcs = [fd.DirichletBC(W.sub(0), 0, "on_boundary"), Pin(W.sub(1))]
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(form, w, bcs), solver_parameters=NEWTON
    )
    solver.solve()
    return w, solver.snes.getIterationNumber()


def one_flow_solve(cells):
    """Under a force of the optimal control's kind: the target's direction, up to the bounds."""
    mesh = fd.UnitSquareMesh(cells, cells)
    force = fd.as_vector([fd.max_value(-BOUND, fd.min_value(BOUND, 20 * t)) for t in target(mesh)])
    return {"newton": solve_flow(mesh, force)[1]}


def monolithic_newton(cells):
    """Semismooth Newton, with MUMPS on the whole optimality system at every step."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, Q = taylor_hood(mesh)
    W = V * Q * V * Q
    w = fd.Function(W)
    (y, p, z, r), (v, q, s, t) = fd.split(w), fd.TestFunctions(W)
    u = fd.as_vector([fd.max_value(-BOUND, fd.min_value(BOUND, -c / Constant(ALPHA))) for c in z])
    miss, fine = y - target(mesh), dx(degree=19)
    adjoint = Constant(VISCOSITY) * inner(grad(z), grad(s)) - r * div(s) - t * div(z)
    adjoint += inner(dot(grad(s), y) + dot(grad(y), s), z) - inner(y, s)
    form = navier_stokes(y, p, v, q) + adjoint * dx + (inner(target(mesh), s) - inner(u, v)) * fine
    bcs = [fd.DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 2)] + [
        Pin(W.sub(i)) for i in (1, 3)
    ]
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(form, w, bcs), solver_parameters=NEWTON
    )
    solver.solve()
    cost = fd.assemble((0.5 * inner(miss, miss) + ALPHA / 2 * inner(u, u)) * fine)
    return {"cost": cost, "newton": solver.snes.getIterationNumber()}


def pyadjoint_lbfgsb(cells, scaled):
    """A P2 control with nodal bounds. If `scaled`, by the root of the mass matrix's diagonal."""
    from firedrake.adjoint import (
        Control,
        ReducedFunctional,
        continue_annotation,
        get_working_tape,
        pause_annotation,
    )
    from scipy.optimize import Bounds, minimize

    mesh = fd.UnitSquareMesh(cells, cells)
    u = fd.Function(taylor_hood(mesh)[0])
    mass = fd.assemble(
        inner(fd.TrialFunction(u.function_space()), fd.TestFunction(u.function_space())) * dx,
        diagonal=True,
    )
    scale = np.sqrt(mass.dat.data_ro.ravel()) if scaled else np.ones(u.dat.data_ro.size)
    get_working_tape().clear_tape()
    continue_annotation()
    miss = fd.split(solve_flow(mesh, u)[0])[0] - target(mesh)
    cost = fd.assemble(0.5 * inner(miss, miss) * dx(degree=10) + ALPHA / 2 * inner(u, u) * dx)
    functional = ReducedFunctional(cost, Control(u))
    pause_annotation()
    trial = fd.Function(u.function_space())

    def cost_and_gradient(x):
        trial.dat.data[:] = (x / scale).reshape(-1, 2)
        return float(functional(trial)), functional.derivative().dat.data_ro.ravel() / scale

    bounds = Bounds(-BOUND * scale, BOUND * scale)
    result = minimize(
        cost_and_gradient,
        0 * scale,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"gtol": 0},
    )
    return {"cost": result.fun, "evaluations": result.nfev}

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
# For a start that is close already. The steps end when they change the solution by 1e-8.
ONE_FACTORISATION = NEWTON | {
    "snes_lag_jacobian": -2,
    "snes_stol": 1e-8,
    "mat_mumps_icntl_7": 4,
}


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


def prolong(coarse, fine):
    for pair in zip(coarse.subfunctions, fine.subfunctions, strict=True):
        fd.prolong(*pair)


def solve_flow(mesh, force, start=None, options=NEWTON):
    """Newton's method with MUMPS, from rest or from a coarser mesh's flow."""
    V, Q = taylor_hood(mesh)
    w = fd.Function(V * Q)
    W, (v, q) = w.function_space(), fd.TestFunctions(w.function_space())
    if start is not None:
        prolong(start, w)
    form = navier_stokes(*fd.split(w), v, q) - inner(force, v) * dx(degree=6)
    bcs = [fd.DirichletBC(W.sub(0), 0, "on_boundary"), Pin(W.sub(1))]
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(form, w, bcs), solver_parameters=options
    )
    solver.solve()
    return w, solver.snes.getIterationNumber()


def clipped(vector):
    return fd.as_vector([fd.max_value(-BOUND, fd.min_value(BOUND, c)) for c in vector])


def one_flow_solve(cells):
    """Under a force of the optimal control's kind: the target's direction, up to the bounds."""
    mesh = fd.UnitSquareMesh(cells, cells)
    return {"newton": solve_flow(mesh, clipped(20 * target(mesh)))[1]}


def nested_meshes(cells, levels):
    return fd.MeshHierarchy(fd.UnitSquareMesh(cells, cells), levels - 1)


def nested_flow_solve(cells, levels):
    w, meshes = None, nested_meshes(cells, levels)
    for mesh in meshes:
        options = NEWTON if w is None else ONE_FACTORISATION
        w, steps = solve_flow(mesh, clipped(20 * target(mesh)), w, options)
    return {"newton": steps}


def solve_optimality(mesh, control_degree, target_degree, start=None, options=NEWTON):
    """Semismooth Newton, with MUMPS on the whole system. The degrees are of quadrature rules."""
    V, Q = taylor_hood(mesh)
    W = V * Q * V * Q
    w = fd.Function(W)
    if start is not None:
        prolong(start, w)
    (y, p, z, r), (v, q, s, t) = fd.split(w), fd.TestFunctions(W)
    u, fine = clipped(-z / Constant(ALPHA)), dx(degree=target_degree)
    adjoint = Constant(VISCOSITY) * inner(grad(z), grad(s)) - r * div(s) - t * div(z)
    adjoint += inner(dot(grad(s), y) + dot(grad(y), s), z) - inner(y, s)
    form = navier_stokes(y, p, v, q) + adjoint * dx - inner(u, v) * dx(degree=control_degree)
    load = fd.assemble(inner(target(mesh), s) * fine)
    bcs = [fd.DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 2)] + [
        Pin(W.sub(i)) for i in (1, 3)
    ]
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(form + load, w, bcs, J=fd.derivative(form, w)),
        solver_parameters=options,
    )
    solver.solve()
    miss = y - target(mesh)
    cost = fd.assemble((0.5 * inner(miss, miss) + ALPHA / 2 * inner(u, u)) * fine)
    return w, {"cost": cost, "newton": solver.snes.getIterationNumber()}


def monolithic_newton(cells):
    """From rest on one mesh, with a factorisation at every step."""
    return solve_optimality(fd.UnitSquareMesh(cells, cells), 19, 19)[1]


def nested_newton(cells, levels):
    """The tuned peer: each mesh starts from the one before, with cheap quadrature."""
    w, meshes = None, nested_meshes(cells, levels)
    for mesh in meshes:
        w, figures = solve_optimality(mesh, 5, 8, w, NEWTON if w is None else ONE_FACTORISATION)
    return figures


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

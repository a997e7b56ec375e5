"""Approximate inverses built from PETSc's parts, and the presets that users can override."""

from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from .. import equations
from ..fem.dirichlet import AllButOutflow
from ..isolation import PETSC_PREFIX
from .matrices import FlowMatrix, drop_columns

_MUMPS = {
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    # Room for the pivots that the zero pressure block delays.
    "mat_mumps_icntl_14": 150,
}
_CYCLE = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_velocity_mg_levels_ksp_type": "richardson",
    "fieldsplit_velocity_mg_levels_ksp_max_it": 1,
    "fieldsplit_velocity_mg_levels_pc_type": "sor",
    "fieldsplit_velocity_mg_coarse_ksp_type": "preonly",
    "fieldsplit_velocity_mg_coarse_pc_type": "gamg",
    "fieldsplit_pressure_ksp_type": "preonly",
    "fieldsplit_pressure_pc_type": "bjacobi",
    "fieldsplit_pressure_sub_pc_type": "ilu",
}
PRESETS: dict[str, Any] = {
    f"{name}_{key}": value
    for name, preset in {"direct": _MUMPS, "coupled": _MUMPS, "iterative": _CYCLE}.items()
    for key, value in preset.items()
}


def _create(name: str, matrix: PETSc.Mat) -> PETSc.PC:
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(f"{PETSC_PREFIX}{name}_")
    pc.setOperators(matrix)
    pc.setFromOptions()
    return pc


def factorisation(name: str, matrix: PETSc.Mat) -> PETSc.PC:
    """It stays as it is when the matrix changes."""
    pc = _create(name, matrix)
    pc.setUp()
    pc.setReusePreconditioner(True)
    return pc


def schur_cycle(flow: FlowMatrix) -> PETSc.PC:
    """Velocity: smoothing, then P1 with algebraic multigrid. Pressure: mass/(ν + γ)."""
    d = flow.d
    pc = _create("iterative", flow.matrix)
    if pc.getType() == "fieldsplit":
        pc.setFieldSplitIS(*zip(("velocity", "pressure"), flow.matrix.getNestISs()[0], strict=True))
        mass = fd.assemble(
            fd.TrialFunction(d.Q) * fd.TestFunction(d.Q) * d.dx, mat_type="aij"
        ).petscmat
        mass.scale(-1 / (float(d.fluid.viscosity) + d.settings.grad_div))
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, mass)
        pc.setUp()
        _add_p1_level(pc.getFieldSplitSchurGetSubKSP()[0], flow)
    pc.setUp()
    return pc


def _add_p1_level(ksp: PETSc.KSP, flow: FlowMatrix) -> None:
    d = flow.d
    space = fd.VectorFunctionSpace(d.mesh, "CG", 1)
    bc, dy, v = AllButOutflow(space, 0, d.outflow), fd.TrialFunction(space), fd.TestFunction(space)
    form = equations.linearised_momentum(d.fluid, flow.velocity, dy, v)
    coarse = fd.assemble(form * fd.dx(degree=d.settings.degree + 1), bcs=bc, mat_type="aij")
    prolongation = fd.assemble(fd.interpolate(dy, d.V), mat_type="aij").petscmat
    drop_columns(prolongation, bc)
    pc = ksp.pc
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    pc.getMGCoarseSolve().setOperators(coarse.petscmat)
    ksp.setFromOptions()

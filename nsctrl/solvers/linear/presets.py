"""The PETSc options of each part of the linear solvers. Users can override any of them."""

from typing import Any

from firedrake.petsc import PETSc

from ...isolation import PETSC_PREFIX

MUMPS = {
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    # Room for the pivots that the zero pressure block delays.
    "mat_mumps_icntl_14": 150,
}
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 1500,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_BY_PART: dict[str, dict[str, Any]] = {
    "direct": MUMPS,
    "coupled": MUMPS,
    "smoother": {
        "ksp_type": "richardson",
        "ksp_max_it": 1,
        "ksp_norm_type": "none",
        "pc_type": "sor",
    },
    "coarse": _MULTIGRID,
    "laplacian": _MULTIGRID,
    # A tiny pivot of a mass matrix is only a tiny cell.
    "mass": {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0},
}
PRESETS: dict[str, Any] = {
    f"{part}_{key}": value for part, preset in _BY_PART.items() for key, value in preset.items()
}


def configured(solver: PETSc.PC | PETSc.KSP, part: str, matrix: PETSc.Mat) -> Any:
    """Create and set up a solver with the options of this part."""
    solver.create(matrix.comm)
    solver.setOptionsPrefix(f"{PETSC_PREFIX}{part}_")
    solver.setOperators(matrix)
    solver.setFromOptions()
    solver.setUp()
    return solver

"""The PETSc options of each part of the linear solvers. Users can override any of them."""

from typing import TypeVar

from firedrake.petsc import PETSc

from ..isolation import PETSC_PREFIX

Solver = TypeVar("Solver", bound=PETSc.PC | PETSc.KSP)
# PETSc options by name. A value is a word, a number or a switch.
Options = dict[str, str | float | bool]

MUMPS: Options = {
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    # Room for the pivots that the zero pressure block delays.
    "mat_mumps_icntl_14": 150,
}
_BY_PART: dict[str, Options] = {
    "direct": MUMPS,
    "coupled": MUMPS,
    # A tiny pivot comes from a tiny cell or a small unit, so it is not shifted.
    "smoother": {"pc_type": "ilu", "pc_factor_zeropivot": 0, "pc_factor_shift_type": "none"},
    "coarse": {
        "ksp_type": "gmres",
        "ksp_pc_side": "right",
        "ksp_rtol": 0.3,
        "ksp_max_it": 4,
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_coarse_eq_limit": 20_000,
        "pc_gamg_parallel_coarse_grid_solver": True,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "asm",
        "mg_levels_sub_pc_type": "ilu",
        "mg_levels_sub_pc_factor_zeropivot": 0,
        **{f"mg_coarse_{key}": value for key, value in MUMPS.items()},
    },
}
PRESETS: Options = {
    f"{part}_{key}": value for part, preset in _BY_PART.items() for key, value in preset.items()
}


def configured(solver: Solver, part: str, matrix: PETSc.Mat) -> Solver:
    """Create and set up a PETSc solver for a matrix, and return it.

    `part` chooses its options: "direct", "coupled", "smoother" or "coarse".
    """
    solver.create(matrix.comm)
    solver.setOptionsPrefix(f"{PETSC_PREFIX}{part}_")
    solver.setOperators(matrix)
    solver.setFromOptions()
    solver.setUp()
    return solver

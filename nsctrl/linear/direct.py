"""Preconditioners from a factorisation."""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..isolation import PETSC_PREFIX, petsc_options
from ..matrices.blocks import ScaledMatrix
from .krylov import Action
from .memory import available_bytes
from .presets import configured

# MUMPS's errors for a workspace that it had estimated too small, and for memory that it cannot get.
_SHORT_OF_WORKSPACE, _SHORT_OF_MEMORY = (-8, -9, -11, -12, -14, -15, -17, -20), (-5, -7, -13, -19)
# Its ICNTL(14) on each retry: the workspace beyond its estimate, in percent.
_MORE_ROOM = (400, 1500, 6000)
_ADVICE = "Lower max_dofs, use more memory or more ranks, or try linear = 'iterative'."
# No factorisation that has been seen takes more bytes than this for an entry of its matrix.
_MOST_BYTES = 1500
# MUMPS's ICNTL(7) for two fill-reducing orderings, and the most rows for which the first is used.
_MINIMUM_DEGREE, _PORD = 6, 4
MINIMUM_DEGREE_UP_TO = 300_000


def _mumps_error(pc: PETSc.PC) -> int:
    """Return MUMPS's status INFOG(1), which is negative on an error, or 0 for another solver."""
    uses_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
    return pc.getFactorMatrix().getMumpsInfog(1) if uses_mumps else 0


def _factored_with_room(part: str, matrix: PETSc.Mat) -> PETSc.PC:
    """Factor a matrix, and retry with more workspace while MUMPS runs short of it.

    Raises ConvergenceError if memory or the last retry's workspace does not suffice.
    """
    for room in (None, *_MORE_ROOM):
        with petsc_options({f"{part}_mat_mumps_icntl_14": room} if room else {}, insist=True):
            pc = configured(PETSc.PC(), part, matrix)
        if (error := _mumps_error(pc)) not in _SHORT_OF_WORKSPACE + _SHORT_OF_MEMORY:
            return pc
        pc.destroy()
        if error in _SHORT_OF_MEMORY:
            break
    raise ConvergenceError(
        f"MUMPS ran out of {'memory' if error in _SHORT_OF_MEMORY else 'workspace'} for a matrix "
        f"of {matrix.size[0]:,} rows (its error {error}). {_ADVICE}"
    )


def _check_memory(part: str, system: ScaledMatrix) -> None:
    """Raise ConvergenceError if MUMPS's analysis shows that the factors cannot fit in memory.

    The operating system would end the process without a word, and only after most of the work.
    """
    matrix, available = system.matrix, available_bytes(system.matrix.comm.tompi4py())
    if _MOST_BYTES * sum(block.getInfo()["nz_used"] for block, _ in system.factors) < available:
        return
    # With a megabyte to work in, MUMPS stops after its analysis.
    analysis = {f"{part}_mat_mumps_icntl_23": 1, f"{part}_mat_mumps_icntl_14": 0}
    if PETSc.Options(f"{PETSC_PREFIX}{part}_").getString("pc_factor_mat_solver_type") != "mumps":
        return
    with petsc_options(analysis, insist=True):
        pc = configured(PETSc.PC(), part, matrix)
    needed = 1e6 * pc.getFactorMatrix().getMumpsInfog(17) if _mumps_error(pc) else 0
    pc.destroy()
    if needed > available:
        raise ConvergenceError(
            f"factoring a matrix of {matrix.size[0]:,} rows would take about "
            f"{needed / 1e9:.2g} GB, and {available / 1e9:.2g} GB are free. {_ADVICE}"
        )


def _ordering(part: str, rows: int, dimension: int) -> dict[str, int]:
    """Return the PETSc option that chooses MUMPS's fill-reducing ordering, or none if it is small.

    Minimum degree is found quickly, but its factors take several times as long in 3D and for the
    coupled system. PORD, in turn, ends the process on tiny, nearly dense matrices.
    """
    if rows <= 2000:
        return {}
    is_easy = part == "direct" and dimension == 2 and rows < MINIMUM_DEGREE_UP_TO
    return {f"{part}_mat_mumps_icntl_7": _MINIMUM_DEGREE if is_easy else _PORD}


class Factorable(Protocol):
    """A linear system that can give its matrix scaled and nonsingular, for LU factorisation."""

    def for_factoring(self) -> ScaledMatrix:
        """Return the matrix to factor, with its scaling and any free pressure constant pinned."""


class Factorisation:
    """The LU factors of a matrix, which stay as they are when the matrix changes.

    `has_failed` says whether the factorisation broke down on any rank.
    """

    def __init__(self, part: str, system: ScaledMatrix, dimension: int) -> None:
        """Compute a matrix's LU factors, with the PETSc options `part`: "direct" or "coupled".

        Its blocks are first made dimensionless, since MUMPS's own scaling gives out where their
        sizes lie many decades apart.
        """
        self._system, matrix = system, system.matrix
        ordering = _ordering(part, matrix.size[0], dimension)
        try:
            for block, factor in system.factors:
                block.scale(factor)
            with petsc_options(ordering):
                _check_memory(part, system)
                self._pc = pc = _factored_with_room(part, matrix)
        finally:
            for block, factor in system.factors:
                block.scale(1 / factor)
        pc.setReusePreconditioner(True)
        self.has_failed = matrix.comm.tompi4py().allreduce(bool(pc.getFailedReason())) > 0
        self._solve, self._solve_transposed = (
            Action(pc.apply, matrix),
            Action(pc.applyTranspose, matrix),
        )

    def apply(self, residual: np.ndarray) -> np.ndarray:
        """Return the factored matrix's inverse times a residual."""
        return self._system.columns * self._solve(self._system.rows * residual)

    def apply_transposed(self, residual: np.ndarray) -> np.ndarray:
        """Return the factored matrix's inverse transpose times a residual."""
        return self._system.rows * self._solve_transposed(self._system.columns * residual)

    def destroy(self) -> None:
        """Free the factors."""
        self._pc.destroy()

"""The one outer Krylov solve: PETSc's FGMRES, in a weighted norm."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from firedrake.petsc import PETSc

from ..isolation import PETSC_PREFIX
from ..parallel import Comm

Preconditioner = Callable[[np.ndarray], np.ndarray]


class ShellMatrix(Protocol):
    """A matrix known only by its product, with the methods of `PETSc.Mat` that `fgmres` calls."""

    @property
    def comm(self) -> Comm | PETSc.Comm: ...

    def getSizes(self) -> tuple[tuple[int, int | None], ...]:
        """Return the local and the global number of rows, and of columns. None is left to PETSc."""

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set `y` to the matrix times `x`."""


Operator: TypeAlias = PETSc.Mat | ShellMatrix


class KrylovResult(NamedTuple):
    """The outcome of a Krylov solve. `reduction` is the last weighted residual over the first."""

    solution: np.ndarray
    iterations: int
    reduction: float
    converged: bool


class Action:
    """A PETSc operation on vectors, as a function of arrays."""

    def __init__(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], like: PETSc.Mat) -> None:
        self._operation = operation
        self._x, self._y = like.createVecs()

    @classmethod
    def transposed(cls, matrix: PETSc.Mat) -> "Action":
        """Return the product with a matrix's transpose."""
        view = PETSc.Mat().createTranspose(matrix)
        return cls(view.mult, view)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self._x.array_w[:] = x
        self._operation(self._x, self._y)
        return self._y.array_r.copy()


class _Weighted:
    """The PETSc Python context of a row-weighted matrix WK and of its preconditioner P⁻¹W⁻¹."""

    def __init__(self, matrix: Operator, precondition: Preconditioner, weights: np.ndarray) -> None:
        self.matrix, self.precondition, self.weights = matrix, precondition, weights

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.matrix.mult(x, y)
        y.array_w[:] *= self.weights

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.precondition(x.array_r / self.weights)


def fgmres(
    matrix: Operator,
    precondition: Preconditioner,
    rhs: np.ndarray,
    weights: np.ndarray,
    rtol: float,
    max_steps: int,
    is_hopeless: Callable[[int, float], bool] | None = None,
) -> KrylovResult:
    """Solve a linear system by FGMRES from zero, with the residual's entries times `weights`.

    `is_hopeless` gets the steps so far and the residual's reduction, and can end the solve.
    """
    context = _Weighted(matrix, precondition, weights)
    weighted = PETSc.Mat().createPython(matrix.getSizes(), context, comm=matrix.comm)
    weighted.setUp()
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(PETSC_PREFIX)
    ksp.setOperators(weighted)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(min(max_steps, 150))
    ksp.setTolerances(rtol=rtol, atol=0, max_it=max_steps)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(context)
    ksp.setFromOptions()
    if is_hopeless is not None:
        stalled = PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
        ksp.addConvergenceTest(lambda _, steps, left: stalled if is_hopeless(steps, left) else 0)
    x, b = weighted.createVecs()
    b.array_w[:] = weights * rhs
    # PETSc's tests for breakdown are absolute.
    size = b.norm() or 1.0
    b.scale(1 / size)
    try:
        ksp.solve(b, x)
        converged = ksp.getConvergedReason() > 0
        return KrylovResult(size * x.array_r, ksp.its, ksp.getResidualNorm(), converged)
    finally:
        for used in (ksp, weighted, x, b):
            used.destroy()

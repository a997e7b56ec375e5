"""The blocks of a Jacobian: bilinear forms that are assembled again and again into one matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .. import parallel
from ..fem.internals import get_assembler
from ..flow.unknowns import Field

# The rows of a block matrix. None is a zero block.
Blocks = list[list[PETSc.Mat | None]]


class Block:
    """One block of a Jacobian: a bilinear form between two fields, and its PETSc matrix.

    In `matrix`, the rows and columns of Dirichlet nodes are zero but for the value `diagonal`.
    After `keep_boundary`, `whole` is the matrix with those rows and columns intact.
    """

    def __init__(self, form: fd.Form, row: Field, column: Field, diagonal: float = 0.0) -> None:
        self._form, self._fields, self._diagonal = form, (row, column), diagonal
        self.whole: PETSc.Mat | None = None
        self._type = "baij" if row is column and row.space.block_size > 1 else "aij"
        if row is column:
            self._allocate(bcs=row.bc, weight=diagonal)
            # `keep_boundary` replaces `_tensor`, and `matrix` must outlive that.
            self._own_tensor, self.matrix = self._tensor, self._tensor.petscmat
        else:
            self.matrix = self.keep_boundary().duplicate()

    def _allocate(self, **conditions: object) -> None:
        self._assembler = get_assembler(self._form, mat_type=self._type, **conditions)
        self._tensor = self._assembler.allocate()

    def keep_boundary(self) -> PETSc.Mat:
        """Return this Jacobian block with its Dirichlet rows and columns not zeroed.

        Its values are filled from the next assembly on.
        """
        if self.whole is None:
            self._allocate()
            self.whole = self._tensor.petscmat
        return self.whole

    def assemble(self) -> None:
        """Assemble the form, with the present values of its Functions."""
        self._assembler.assemble(tensor=self._tensor)
        if self.whole is not None:
            without_boundary(self.whole, self.matrix, *self._fields, self._diagonal)


class BlockLessMatrix:
    """A diagonal block of a Jacobian that is a bilinear form minus the constant matrix `fixed`.

    That matrix may couple nodes that share no cell. `matrix` and `whole` are as in `Block`.
    """

    def __init__(self, form: fd.Form, fixed: PETSc.Mat, field: Field) -> None:
        self._fixed, self._field = fixed, field
        self._assembler = get_assembler(form, mat_type="aij")
        self._tensor = self._assembler.assemble()
        self.whole = self._tensor.petscmat.copy()
        self.whole.axpy(-1, fixed, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.matrix = self.whole.duplicate()

    def keep_boundary(self) -> PETSc.Mat:
        """Return this Jacobian block with its Dirichlet rows and columns not zeroed."""
        return self.whole

    def assemble(self) -> None:
        """Assemble the form, subtract the constant matrix, and update `whole` and `matrix`."""
        self._assembler.assemble(tensor=self._tensor)
        self.whole.zeroEntries()
        for sign, part in ((1, self._tensor.petscmat), (-1, self._fixed)):
            self.whole.axpy(sign, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        without_boundary(self.whole, self.matrix, self._field, self._field)


def without_boundary(
    whole: PETSc.Mat, matrix: PETSc.Mat, row: Field, column: Field, diagonal: float = 0.0
) -> None:
    """Copy `whole` into `matrix`, with the Dirichlet rows and columns zero but for `diagonal`."""
    whole.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    drop_fixed(matrix, row, column)
    if diagonal:
        entries = matrix.createVecLeft()
        entries.array_w[:] = diagonal * row.is_fixed
        matrix.setDiagonal(entries, PETSc.InsertMode.ADD_VALUES)


def drop_fixed(matrix: PETSc.Mat, row: Field, column: Field) -> None:
    """Set a matrix's Dirichlet rows and columns to zero, in place."""
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = ~row.is_fixed, ~column.is_fixed
    matrix.diagonalScale(left, right)


def transposed(matrix: PETSc.Mat | None) -> PETSc.Mat | None:
    """Return a view of a matrix's transpose, or None for None."""
    return None if matrix is None else PETSc.Mat().createTranspose(matrix)


def nest(blocks: Blocks, comm: parallel.Comm) -> PETSc.Mat:
    """Return the PETSc nest matrix of these blocks, which acts on plain vectors."""
    matrix = PETSc.Mat().createNest(blocks, comm=comm)
    matrix.setVecType("standard")
    return matrix


class ScaledMatrix(NamedTuple):
    """A block matrix to be factored, with the row and column scaling that frees it of units.

    Multiplying each block in `factors` by its number turns `matrix` into diag(`rows`) `matrix`
    diag(`columns`). The numbers are powers of two, so a block can be scaled in place and restored
    exactly.
    """

    matrix: PETSc.Mat
    factors: Sequence[tuple[PETSc.Mat, float]]
    rows: np.ndarray
    columns: np.ndarray


def power_of_two(value: float) -> float:
    """Return the power of two that is nearest to a positive value, on a logarithmic scale."""
    return 2.0 ** round(np.log2(value))

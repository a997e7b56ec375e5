"""The blocks of a Jacobian: bilinear forms that are assembled again and again into one matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .. import parallel
from ..fem.internals import get_assembler
from ..flow.unknowns import Field

Blocks = list[list[PETSc.Mat | None]]


class Block:
    """A form between two fields.

    `matrix` has only a `diagonal` in the rows and columns of fixed nodes. After `keep_boundary`,
    `whole` has them all.
    """

    def __init__(self, form: fd.Form, row: Field, column: Field, diagonal: float = 0.0) -> None:
        self._form, self._fields, self._diagonal = form, (row, column), diagonal
        self.whole: PETSc.Mat | None = None
        self._type = "baij" if row is column and row.space.block_size > 1 else "aij"
        if row is column:
            self._allocate(bcs=row.bc, weight=diagonal)
            self._own_tensor, self.matrix = self._tensor, self._tensor.petscmat
        else:
            self.matrix = self.keep_boundary().duplicate()

    def _allocate(self, **conditions: object) -> None:
        self._assembler = get_assembler(self._form, mat_type=self._type, **conditions)
        self._tensor = self._assembler.allocate()

    def keep_boundary(self) -> PETSc.Mat:
        """Return `whole`, which every later assembly fills."""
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
    """The same for a form less a fixed matrix, which may couple nodes that share no cell."""

    def __init__(self, form: fd.Form, fixed: PETSc.Mat, field: Field) -> None:
        self._assembler, self._fixed, self._field = (
            get_assembler(form, mat_type="aij"),
            fixed,
            field,
        )
        self._tensor = self._assembler.assemble()
        self.whole = self._tensor.petscmat.copy()
        self.whole.axpy(-1, fixed, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.matrix = self.whole.duplicate()

    def keep_boundary(self) -> PETSc.Mat:
        """Return `whole`."""
        return self.whole

    def assemble(self) -> None:
        """Assemble the form, and subtract the matrix."""
        self._assembler.assemble(tensor=self._tensor)
        self.whole.zeroEntries()
        for sign, part in ((1, self._tensor.petscmat), (-1, self._fixed)):
            self.whole.axpy(sign, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        without_boundary(self.whole, self.matrix, self._field, self._field)


def without_boundary(
    whole: PETSc.Mat, matrix: PETSc.Mat, row: Field, column: Field, diagonal: float = 0.0
) -> None:
    """Copy a matrix, but for the rows and columns of the fixed nodes, which get a diagonal."""
    whole.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    drop_fixed(matrix, row, column)
    if diagonal:
        entries = matrix.createVecLeft()
        entries.array_w[:] = diagonal * row.is_fixed
        matrix.setDiagonal(entries, PETSc.InsertMode.ADD_VALUES)


def drop_fixed(matrix: PETSc.Mat, row: Field, column: Field) -> None:
    """Set a matrix to zero in the rows and columns of the fixed nodes."""
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = ~row.is_fixed, ~column.is_fixed
    matrix.diagonalScale(left, right)


def transposed(matrix: PETSc.Mat | None) -> PETSc.Mat | None:
    """Return a view of a matrix's transpose."""
    return None if matrix is None else PETSc.Mat().createTranspose(matrix)


def nest(blocks: Blocks, comm: parallel.Comm) -> PETSc.Mat:
    """Return the matrix of these blocks."""
    matrix = PETSc.Mat().createNest(blocks, comm=comm)
    matrix.setVecType("standard")
    return matrix


class Unitless(NamedTuple):
    """`matrix`, with each of its blocks times a factor, is diag(rows) matrix diag(columns).

    The factors are powers of two, so a block can be scaled in place and restored exactly.
    """

    matrix: PETSc.Mat
    factors: Sequence[tuple[PETSc.Mat, float]]
    rows: np.ndarray
    columns: np.ndarray


def power_of_two(value: float) -> float:
    """Return the nearest."""
    return 2.0 ** round(np.log2(value))

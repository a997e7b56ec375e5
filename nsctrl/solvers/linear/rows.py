"""Between a PETSc matrix and this rank's rows of it in SciPy, whose columns keep their numbers."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ... import parallel


def own_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def assembled_rows(form: fd.Form) -> sparse.csr_array:
    matrix = fd.assemble(form, mat_type="aij").petscmat
    rows = own_rows(matrix)
    matrix.destroy()
    return rows


def from_rows(
    rows: sparse.sparray, own_columns: int, comm: parallel.Comm, block_size: int = 1
) -> PETSc.Mat:
    rows = sparse.csr_array(rows)
    rows.sort_indices()
    sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
    indices = (np.asarray(array, dtype=PETSc.IntType) for array in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ(sizes, block_size, csr=(*indices, rows.data), comm=comm)


def plain_copy(matrix: PETSc.Mat) -> PETSc.Mat:
    """Without blocks, as PETSc's products and factorisations need it."""
    return matrix.convert("aij", PETSc.Mat())


def scaled(matrix: PETSc.Mat, rows: np.ndarray | float, columns: np.ndarray) -> PETSc.Mat:
    """In place, by this rank's factors."""
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = rows, columns
    matrix.diagonalScale(left, right)
    return matrix

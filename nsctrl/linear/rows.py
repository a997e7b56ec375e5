"""Conversions between a PETSc matrix and this rank's rows of it in SciPy, with global columns."""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from .. import parallel


def own_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return this rank's rows of a PETSc matrix in SciPy, with global column indices."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def taken(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return this rank's rows of a PETSc matrix in SciPy, and destroy the matrix."""
    rows = own_rows(matrix)
    matrix.destroy()
    return rows


def index_set(numbers: np.ndarray, block_size: int = 1) -> PETSc.IS:
    """Return these indices as a PETSc index set on this rank alone."""
    indices = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), PETSc.COMM_SELF)
    indices.setBlockSize(block_size)
    return indices


def sequential_part(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    """Return the submatrix at these global rows and columns, as a matrix on this rank alone.

    The indices are sorted, fill the matrix's blocks, and can be of any rank. Collective.
    """
    if matrix.comm.size == 1 and (len(rows), len(columns)) == matrix.size:
        return matrix.convert("aij", PETSc.Mat())
    sets = map(index_set, (rows, columns), matrix.block_sizes)
    (part,) = matrix.createSubMatrices(*([indices] for indices in sets))
    return part.convert("aij")


def part_of(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """Return the submatrix at these sorted global rows and columns, in SciPy. Collective."""
    return taken(sequential_part(matrix, rows, columns))


def from_rows(
    rows: sparse.sparray, own_columns: int, comm: parallel.Comm, block_size: int = 1
) -> PETSc.Mat:
    """Build a PETSc matrix from each rank's SciPy rows. This rank owns `own_columns` columns."""
    rows = sparse.csr_array(rows)
    rows.sort_indices()
    sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
    indices = (np.asarray(array, dtype=PETSc.IntType) for array in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ(sizes, block_size, csr=(*indices, rows.data), comm=comm)


def scaled(matrix: PETSc.Mat, rows: np.ndarray | float, columns: np.ndarray) -> PETSc.Mat:
    """Scale a matrix's rows and columns in place by this rank's factors, and return it."""
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = rows, columns
    matrix.diagonalScale(left, right)
    return matrix

"""The cycle's coarse level: linear velocities and pressures on the same mesh, stabilised.

All the unknowns of a vertex form one block, so algebraic multigrid coarsens them together.
"""

from functools import reduce
from operator import add

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ..fem.cells import Space
from .krylov import Action
from .layout import Layout
from .presets import configured
from .rows import from_rows, own_rows, scaled, taken
from .stabilisation import of_residuals

# The factor of the SUPG and PSPG terms, whose parameter is the cell's crossing time τ.
STABILISATION = 0.6


def _interpolation(p1: Space, degree: int) -> sparse.csr_array:
    """Return this rank's rows of the interpolation from P1 to Lagrange elements of this degree."""
    space = fd.FunctionSpace(p1.mesh(), "CG", degree)
    rows = taken(fd.assemble(fd.interpolate(fd.TrialFunction(p1), space), mat_type="aij").petscmat)
    rows.data[np.abs(rows.data) < 1e-12] = 0
    rows.eliminate_zeros()
    return rows


def _product(left: PETSc.Mat, middle: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Return the Galerkin product leftᵀ·middle·right.

    `middle` is copied first, since PETSc's products take no blocks, and are quicker without zeros.
    """
    rows = own_rows(middle)
    rows.eliminate_zeros()
    plain = from_rows(rows, middle.local_size[1], middle.comm)
    transposed = left.transpose(PETSc.Mat())
    half = transposed.matMult(plain)
    product = half.matMult(right)
    for used in (half, transposed, plain):
        used.destroy()
    return product


def _stabilisation_rows(layout: Layout, space: Space, is_free: np.ndarray) -> sparse.csr_array:
    """Return this rank's rows of the SUPG and PSPG matrix, with zeros at the Dirichlet entries."""
    matrix = fd.assemble(of_residuals(layout, space), mat_type="baij").petscmat
    return taken(scaled(matrix, STABILISATION * is_free, is_free))


def _galerkin_rows(
    layout: Layout, velocities: list[PETSc.Mat], pressures: list[PETSc.Mat]
) -> sparse.csr_array:
    """Return this rank's rows of the coarse matrix PᵀKP, where K is the `layout`'s matrix.

    `velocities` and `pressures` are the prolongations P, one for each velocity–pressure pair.
    """
    A, block = layout.A, layout.A.flow.dimension + 1
    # Each pair of fields has the first one's blocks, moved along the diagonal.
    F = _product(velocities[0], A.F.matrix, velocities[0])
    B = _product(pressures[0], A.B, velocities[0])
    constraints = taken(B.transpose(PETSc.Mat())) + taken(B)
    if A.pin is not None:
        constraints += taken(_product(pressures[0], A.pin, pressures[0]))
    parts = []
    for i, is_adjoint in enumerate(layout.adjoints):
        rows = (taken(F.transpose(PETSc.Mat())) if is_adjoint else own_rows(F)) + constraints
        starts = np.pad(rows.indptr, (i * block, 0))[: len(rows.indptr)]
        parts.append(sparse.csr_array((rows.data, rows.indices + i * block, starts), rows.shape))
    F.destroy()
    for row, coupling, _ in layout.couplings:
        parts.append(taken(_product(velocities[row], coupling, velocities[1 - row])))
    return reduce(add, parts)


class CoarseLevel:
    """The coarse correction of the multigrid cycle, on stabilised P1–P1 elements.

    A call restricts a residual, solves roughly by algebraic multigrid, and prolongs the result.
    """

    def __init__(self, layout: Layout) -> None:
        A, flow = layout.A, layout.A.flow
        p1, dimension = fd.FunctionSpace(flow.mesh, "CG", 1), flow.dimension
        shape, vertices = (len(layout.adjoints), dimension + 1), p1.node_set.size
        block, is_free = shape[0] * shape[1], np.ones((p1.node_set.total_size, *shape))
        is_free[flow.boundary.fixing(p1).nodes, :, :dimension] = 0
        is_free = is_free[:vertices].ravel()

        def prolongations(degree: int, components: slice) -> list[PETSc.Mat]:
            """Return the prolongation of these components from P1 to this degree.

            There is one matrix for each velocity–pressure pair: the state's, the adjoint's or both.
            """
            scalar, matrices = _interpolation(p1, degree), []
            for places in np.eye(block).reshape(*shape, -1)[:, components]:
                rows = sparse.kron(scalar, sparse.csr_array(places), "csr")
                matrices.append(scaled(from_rows(rows, len(is_free), flow.comm), 1, is_free))
            return matrices

        self._velocities = prolongations(flow.settings.degree, slice(dimension))
        self._pressures = prolongations(flow.settings.degree - 1, slice(dimension, None))
        space = fd.TensorFunctionSpace(flow.mesh, "CG", 1, shape=shape)
        # A sum of blocks keeps their zeros, which the incomplete factors fill.
        matrix = from_rows(
            _stabilisation_rows(layout, space, is_free).tobsr((block, block))
            + _galerkin_rows(layout, self._velocities, self._pressures).tobsr((block, block)),
            len(is_free),
            flow.comm,
            block,
        )

        # PETSc's thresholds are absolute, so it gets the matrix free of units.
        velocity = A.diagonal**-0.5
        scales = np.repeat([velocity, flow.extent ** (1 - dimension) / velocity], [dimension, 1])
        self._rows, self._columns = (
            np.tile(np.outer(layout.units**power, scales).ravel(), vertices) for power in (-1, 1)
        )
        self._vector = matrix.createVecLeft()
        self._vector.array_w[:] = 1 - is_free
        scaled(matrix, self._rows, self._columns).setDiagonal(self._vector, PETSc.InsertMode.ADD)
        self.solver = configured(PETSc.KSP(), "coarse", matrix)
        self._solve = Action(self.solver.solve, matrix)
        self._parts = [
            (prolongation, prolongation.createVecLeft())
            for pair in zip(self._velocities, self._pressures, strict=True)
            for prolongation in pair
        ]

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        ends = np.cumsum([vector.local_size for _, vector in self._parts])
        self._vector.zeroEntries()
        for (prolongation, fine), part in zip(self._parts, np.split(residual, ends), strict=False):
            fine.array_w[:] = part
            prolongation.multTransposeAdd(fine, self._vector, self._vector)
        self._vector.array_w[:] = self._columns * self._solve(self._rows * self._vector.array_r)
        for prolongation, fine in self._parts:
            prolongation.mult(self._vector, fine)
        return np.concatenate([fine.array_r for _, fine in self._parts])

"""The cycle's coarse level: linear velocities and pressures on the same mesh, stabilised.

All the unknowns of a vertex form one block, so algebraic multigrid coarsens them together.
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...fem.cells import Space
from .krylov import Action
from .layout import Layout
from .presets import configured
from .rows import assembled_rows, from_rows, plain_copy, scaled
from .stabilisation import of_residuals

# The share of τ in the stabilisation.
STABILISATION = 0.6


def _interpolation(p1: Space, degree: int) -> sparse.csr_array:
    space = fd.FunctionSpace(p1.mesh(), "CG", degree)
    rows = assembled_rows(fd.interpolate(fd.TrialFunction(p1), space))
    rows.data[np.abs(rows.data) < 1e-12] = 0
    rows.eliminate_zeros()
    return rows


def _product(left: PETSc.Mat, middle: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """leftᵀ middle right. It is a copy, since a product keeps its factors alive."""
    plain, transposed = plain_copy(middle), left.transpose(PETSc.Mat())
    half = transposed.matMult(plain)
    whole = half.matMult(right)
    result = whole.copy()
    for used in (whole, half, transposed, plain):
        used.destroy()
    return result


class CoarseLevel:
    def __init__(self, layout: Layout) -> None:
        A, flow = layout.A, layout.A.flow
        p1, dimension = fd.FunctionSpace(flow.mesh, "CG", 1), flow.dimension
        shape, vertices = (len(layout.adjoints), dimension + 1), p1.node_set.size
        is_free = np.ones((p1.node_set.total_size, *shape))
        is_free[flow.boundary.fixing(p1).nodes, :, :dimension] = 0
        is_free = is_free[:vertices].ravel()

        def prolongations(degree: int, components: slice) -> list[PETSc.Mat]:
            scalar, matrices = _interpolation(p1, degree), []
            for places in np.eye(np.prod(shape)).reshape(*shape, -1)[:, components]:
                rows = sparse.kron(scalar, sparse.csr_array(places), "csr")
                matrices.append(scaled(from_rows(rows, len(is_free), flow.comm), 1, is_free))
            return matrices

        self._velocities = prolongations(flow.settings.degree, slice(dimension))
        self._pressures = prolongations(flow.settings.degree - 1, slice(dimension, None))
        space = fd.TensorFunctionSpace(flow.mesh, "CG", 1, shape=shape)
        matrix = fd.assemble(of_residuals(layout, space), mat_type="aij").petscmat
        scaled(matrix, STABILISATION * is_free, is_free)
        self._add_galerkin_products(matrix, layout)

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

    def _add_galerkin_products(self, matrix: PETSc.Mat, layout: Layout) -> None:
        def add(part: PETSc.Mat) -> None:
            matrix.axpy(1, part, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            part.destroy()

        A, velocities = layout.A, self._velocities
        for velocity, pressure, is_adjoint in zip(
            velocities, self._pressures, layout.adjoints, strict=True
        ):
            F, B = _product(velocity, A.F.matrix, velocity), _product(pressure, A.B, velocity)
            add(F.transpose() if is_adjoint else F)
            add(B.transpose(PETSc.Mat()))
            add(B)
            if A.pin is not None:
                add(_product(pressure, A.pin, pressure))
        for row, coupling, _ in layout.couplings:
            add(_product(velocities[row], coupling, velocities[1 - row]))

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

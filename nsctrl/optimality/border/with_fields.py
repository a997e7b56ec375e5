"""The optimality matrix with the rows and columns of the free boundary fields, to be factored.

Krylov's method alone needs a step for each shape of a field that the cost can see. Measured vectors
near the boundary see hundreds.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...fem.trace_space import on_every_rank
from ...linear.rows import from_rows, own_rows
from ...matrices.blocks import Unitless, nest, power_of_two
from .matrix import BorderedMatrix


class WithFields:
    """Its vectors are [state, adjoint, the chosen parameters], with the last on the first rank."""

    def __init__(self, matrix: BorderedMatrix, chosen: np.ndarray, adjoint_unit: float) -> None:
        self.matrix, self.chosen, self.comm = matrix, chosen, matrix.comm
        self._time = power_of_two(adjoint_unit)

    def _petsc(self, rows: sparse.sparray) -> PETSc.Mat:
        return from_rows(rows, len(self.chosen) * (self.comm.rank == 0), self.comm)

    def regular(self) -> Unitless:
        border, state, time = self.matrix.border, self.matrix.state, self._time
        core = self.matrix.core.regular(time)
        lifting, load = (part[:, self.chosen] for part in (border.lifting, border.load))
        whole_lifting = sparse.vstack(self.comm.allgather(lifting), format="csr")
        momentum, continuity, adjoint = (
            own_rows(self.matrix.whole.getNestSubMatrix(i, 0)) @ whole_lifting for i in range(3)
        )
        corner = border.curvature[self.chosen][:, self.chosen] - on_every_rank(
            self.comm, lifting.T @ adjoint
        )
        is_free = np.tile(1 - state.padded(state.is_fixed), 2)
        pieces = sparse.vstack([momentum - load, continuity, adjoint, 0 * continuity], format="csr")
        pieces = sparse.diags_array(core.rows * is_free) @ pieces
        squares = self.comm.allreduce(pieces.power(2).sum(axis=0))
        scales = 1 / np.sqrt(squares + np.abs(corner.diagonal()) / time)
        pieces = sparse.csr_array(pieces @ sparse.diags_array(scales))
        corner = sparse.diags_array(scales / time) @ corner @ sparse.diags_array(scales)

        ends = np.cumsum([0, *[state.split, len(state.values) - state.split] * 2])
        columns = [
            self._petsc(pieces[start:end]) for start, end in zip(ends[:3], ends[1:4], strict=True)
        ]
        # The state's residual is minus the Lagrangian's derivative in the adjoint, and the reverse.
        rows = [column.transpose(PETSc.Mat()) for column in columns]
        for row in rows:
            row.scale(-1)
        blocks = [
            [*row, column]
            for row, column in zip(
                self.matrix.core.blocks(self.matrix.core.A.pin), [*columns, None], strict=True
            )
        ]
        blocks.append(
            [rows[2], None, rows[0], rows[1], self._petsc(corner[: len(border.local(scales))])]
        )
        return Unitless(
            nest(blocks, state.flow),
            core.factors,
            np.concatenate([core.rows, border.local(scales / time)]),
            np.concatenate([core.columns, border.local(scales)]),
        )

"""The optimality matrix with the rows and columns of the free boundary controls, to be factored.

A Krylov method alone needs a step for each shape of such a control that the cost can see. Measured
vectors near the boundary see hundreds.
"""

from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...fem.trace_space import on_every_rank
from ...linear.rows import from_rows, own_rows
from ...matrices.blocks import ScaledMatrix, nest, power_of_two
from .matrix import BorderedMatrix


class WithFields:
    """The optimality matrix, bordered by the `chosen` coefficients of the boundary controls.

    Its vectors are [state, adjoint, those coefficients], with the last on the first rank.
    `adjoint_unit` is the adjoint's unit over the state's.
    """

    def __init__(self, matrix: BorderedMatrix, chosen: np.ndarray, adjoint_unit: float) -> None:
        self.matrix, self.chosen, self.comm = matrix, chosen, matrix.comm
        self._time = power_of_two(adjoint_unit)

    def _petsc(self, rows: sparse.sparray) -> PETSc.Mat:
        """Return this rank's rows as a PETSc matrix whose columns all belong to the first rank."""
        return from_rows(rows, len(self.chosen) * (self.comm.rank == 0), self.comm)

    def for_factoring(self) -> ScaledMatrix:
        """Assemble the Jacobian in the state, adjoint and boundary controls, to be factored.

        It comes with its scaling, and any free pressure constant is pinned.
        """
        border, state, time = self.matrix.border, self.matrix.state, self._time
        core = self.matrix.core.for_factoring(time)
        unknowns, count = state.unknowns, len(state.unknowns.fields)
        lifting, load = (part[: state.split, self.chosen] for part in (border.lifting, border.load))
        whole_lifting = sparse.vstack(self.comm.allgather(lifting), format="csr")
        # The state's rows and then the adjoint's, field by field, as a boundary velocity moves
        # them.
        blocks = [self.matrix.whole.getNestSubMatrix(i, 0) for i in range(2 * count)]
        moved = [
            own_rows(block) @ whole_lifting if block else sparse.csr_array((size, len(self.chosen)))
            for block, size in zip(blocks, np.tile(np.diff(unknowns.ends), 2), strict=True)
        ]
        corner = border.curvature[self.chosen][:, self.chosen]
        corner = corner - on_every_rank(self.comm, lifting.T @ moved[count])
        is_free = np.tile(~unknowns.is_fixed, 2)
        pieces = sparse.vstack([moved[0] - load, *moved[1:]], format="csr")
        pieces = sparse.diags_array(core.rows * is_free) @ pieces
        squares = self.comm.allreduce(pieces.power(2).sum(axis=0))
        scales = 1 / np.sqrt(squares + np.abs(corner.diagonal()) / time)
        pieces = sparse.csr_array(pieces @ sparse.diags_array(scales))
        corner = sparse.diags_array(scales / time) @ corner @ sparse.diags_array(scales)

        ends = np.concatenate([unknowns.ends, unknowns.size + unknowns.ends[1:]])
        columns = [
            self._petsc(pieces[start:end]) if block else None
            for block, (start, end) in zip(blocks, pairwise(ends), strict=True)
        ]
        # The state's residual is minus the Lagrangian's derivative in the adjoint, and the reverse.
        rows = [column and column.transpose(PETSc.Mat()) for column in columns]
        for row in filter(None, rows):
            row.scale(-1)
        own = self.matrix.core.blocks(self.matrix.core.A.pin)
        last = [*rows[count:], *rows[:count], self._petsc(corner[: len(border.local(scales))])]
        return ScaledMatrix(
            nest([*([*row, c] for row, c in zip(own, columns, strict=True)), last], self.comm),
            core.factors,
            np.concatenate([core.rows, border.local(scales / time)]),
            np.concatenate([core.columns, border.local(scales)]),
        )

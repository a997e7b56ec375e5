"""The scenarios' Jacobians as one matrix, coupled by the body force, to be factored."""

import numpy as np
from firedrake.petsc import PETSc

from ...matrices.blocks import Blocks, ScaledMatrix, nest, power_of_two
from ...physics.state import VELOCITY
from .matrix import ScenarioMatrix


class WholeMatrix:
    """The Jacobian of all the scenarios without the border, as one nested matrix to be factored.

    Its vectors are [every state, every adjoint], as the `Layout` has them.
    """

    def __init__(self, matrix: ScenarioMatrix) -> None:
        self.matrix = matrix

    def for_factoring(self) -> ScaledMatrix:
        """Assemble the Jacobian of all the scenarios' states and adjoints, to be factored.

        It comes with its scaling, and any free pressure constant is pinned.
        """
        lead, weights = self.matrix.core, self.matrix.layout.weights
        cores, count = [own.core for own in self.matrix.matrices], len(lead.flow.unknowns.fields)
        # The places of each member's state and adjoint among the blocks.
        places = np.arange(2 * len(cores) * count).reshape(2, len(cores), count).swapaxes(0, 1)
        blocks: Blocks = [[None] * places.size for _ in range(places.size)]
        factors: list[tuple[PETSc.Mat, float]] = []
        times = [power_of_two(lead.time() * weights[self.matrix.lead] / w) for w in weights]
        parts = [core.for_factoring(time) for core, time in zip(cores, times, strict=True)]
        for core, part, own in zip(cores, parts, places.reshape(len(cores), -1), strict=True):
            factors += [pair for pair in part.factors if pair[0] is not lead.coupling]
            for i, row in zip(own, core.blocks(core.A.pin), strict=True):
                for j, block in zip(own, row, strict=True):
                    blocks[i][j] = block
        scales = [core.A.scales[0][VELOCITY] for core in cores]
        assert lead.coupling is not None
        for i, j in np.ndindex(len(cores), len(cores)):
            blocks[places[i, 0, 0]][places[j, 1, 0]] = coupling = lead.coupling.copy()
            coupling.scale(weights[j] / weights.sum())
            factors.append((coupling, times[j] * scales[i] * scales[j]))
        rows = _stacked([part.rows for part in parts], 1 / weights)
        columns = _stacked([part.columns for part in parts], weights)
        return ScaledMatrix(nest(blocks, self.matrix.comm), factors, rows, columns)


def _stacked(scales: list[np.ndarray], of_adjoints: np.ndarray) -> np.ndarray:
    """Stack the scenarios' row or column scalings: all the states', then all the adjoints'.

    Each adjoint's is multiplied by its entry of `of_adjoints`.
    """
    states, adjoints = zip(*(np.split(own, 2) for own in scales), strict=True)
    return np.concatenate([*states, *(a * z for a, z in zip(of_adjoints, adjoints, strict=True))])

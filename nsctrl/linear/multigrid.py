"""One multigrid cycle for A, for Aᵀ, or for the whole optimality system."""

import numpy as np

from .coarse import CoarseLevel
from .krylov import Action
from .layout import Layout
from .smoother import smoother_for


class Cycle:
    """It corrects on P1, and then smooths. Both take all the fields together."""

    def __init__(self, layout: Layout, stalls: int = 0) -> None:
        # In this order the coarse level's scratch space is free before the factors need theirs.
        self._coarse, self._smoother = CoarseLevel(layout), smoother_for(layout, stalls)
        self._matrix = Action(layout.matrix.mult, layout.matrix)

    def apply(self, residual: np.ndarray) -> np.ndarray:
        change = self._coarse(residual)
        return change + self._smoother(residual - self._matrix(change))

    def leak(self) -> None:
        for part in (self._smoother, self._coarse):
            part.solver.incRef()

    def destroy(self) -> None:
        for part in (self._smoother, self._coarse):
            part.solver.destroy()

"""One multigrid cycle for A, for Aᵀ, or for the whole optimality system."""

import numpy as np

from .coarse import CoarseLevel
from .krylov import Action
from .layout import Layout
from .smoother import smoother_for


class Cycle:
    """A multigrid preconditioner: a coarse correction on P1, and then one smoothing sweep.

    Both take all the fields together. Each of the earlier `stalls` adds diffusion to the smoother.
    """

    def __init__(self, layout: Layout, stalls: int = 0) -> None:
        # In this order the coarse level's scratch space is free before the factors need theirs.
        self._coarse, self._smoother = CoarseLevel(layout), smoother_for(layout, stalls)
        self._matrix = Action(layout.matrix.mult, layout.matrix)

    def apply(self, residual: np.ndarray) -> np.ndarray:
        """Apply one multigrid cycle to a residual, and return the approximate solution."""
        change = self._coarse(residual)
        return change + self._smoother(residual - self._matrix(change))

    def leak(self) -> None:
        """Keep the PETSc solvers from being freed, which would crash after an error in them."""
        for part in (self._smoother, self._coarse):
            part.solver.incRef()

    def destroy(self) -> None:
        """Free the PETSc solvers of the smoother and of the coarse level."""
        for part in (self._smoother, self._coarse):
            part.solver.destroy()

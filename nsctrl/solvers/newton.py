"""Inexact Newton with a backtracking line search."""

import logging
from typing import Protocol

import numpy as np

from .. import parallel

TOLERANCE = 1e-11
# A residual this small that no step can halve is rounding error.
ROUNDING_FLOOR = 1e-8
MAX_STEPS = 30
MAX_HALVINGS = 6
# This many steps that together fail to halve the residual show a start too far away.
PATIENCE = 6


class Equations(Protocol):
    comm: parallel.Comm
    name: str

    @property
    def values(self) -> np.ndarray: ...

    @values.setter
    def values(self, values: np.ndarray) -> None: ...

    def residual(self) -> np.ndarray: ...

    def weights(self) -> np.ndarray:
        """Of the residual's entries in its norm."""

    def size(self) -> float:
        """Of the current values, in a norm that compares with the residual's."""

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        """The Jacobian's inverse times the residual, or None if the linear solve fails."""


def newton(equations: Equations, tolerance: float = TOLERANCE) -> bool:
    """Iterate from the current values. On failure they are left at the last iterate."""
    comm, weights = equations.comm, equations.weights()
    residual = equations.residual()
    norms = [parallel.norm(comm, weights * residual)]
    first_size = equations.size()
    for iteration in range(MAX_STEPS):
        # The first size keeps the test meaningful when the solution is zero.
        size = max(equations.size(), 1e-3 * first_size)
        if not np.isfinite(norms[-1] + size):
            return False
        if norms[-1] <= tolerance * size:
            return True
        if iteration >= PATIENCE and norms[-1] > norms[-1 - PATIENCE] / 2:
            return False
        relative = norms[-1] / max(size, norms[-1])
        parallel.log(
            comm,
            logging.DEBUG,
            "%s step %d, residual %.1e",
            equations.name,
            iteration + 1,
            relative,
        )
        start = equations.values
        step = equations.step(residual, _forcing(relative, tolerance))
        if step is None:
            return False
        for length in 0.5 ** np.arange(MAX_HALVINGS + 1):
            equations.values = start - length * step
            residual = equations.residual()
            norm = parallel.norm(comm, weights * residual)
            if relative < ROUNDING_FLOOR and norms[-1] / 2 < norm < 10 * norms[-1]:
                return True
            if norm <= (1 - 1e-4 * length) * norms[-1]:
                break
        else:
            equations.values = start
            return False
        norms.append(norm)
    return False


def _forcing(relative: float, tolerance: float) -> float:
    """Solve as finely as quadratic convergence can use, and no finer than the tolerance needs."""
    return min(0.1, max(min(1e-3, relative), 0.3 * tolerance / relative))

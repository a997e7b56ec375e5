"""Inexact Newton with a line search."""

import logging
from typing import Protocol

import numpy as np

from .. import parallel

TOLERANCE = 1e-10
# A residual this small that a full step cannot halve is rounding error.
ROUNDING_FLOOR = 1e-9
MAX_STEPS, MAX_HALVINGS, MAX_SADDLE_TRIALS = 40, 6, 20
# This many steps that together fail to halve the residual show a start too far away.
PATIENCE = 10


class Equations(Protocol):
    """A nonlinear system as `newton` needs it. Its vectors are this rank's parts.

    `name` is for the log, and `values` is the present iterate.
    """

    name: str

    @property
    def comm(self) -> parallel.Comm: ...

    @property
    def values(self) -> np.ndarray: ...

    @values.setter
    def values(self, values: np.ndarray) -> None: ...

    def residual(self) -> np.ndarray:
        """Return the nonlinear system's residual vector at the present iterate."""

    def weights(self) -> np.ndarray:
        """Return the weight of each equation in the residual norm of Newton's method."""

    def violation(self, weighted_residual: np.ndarray) -> np.ndarray:
        """Return the weighted residual, less what only presses unknowns against their bounds."""

    def size(self) -> float:
        """Return the norm of the Newton iterate, scaled to compare with the weighted residual's."""

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        """Return the Jacobian's inverse times `residual`, or None if the linear solve fails.

        `rtol` is that solve's relative tolerance. Newton's method subtracts the step.
        """

    def slope(self, residual: np.ndarray, step: np.ndarray) -> float:
        """Return the line search's slope along −`step`, towards the Lagrangian's saddle point.

        It is positive while a longer step pays, and zero if the equations have no such measure.
        """


def newton(
    equations: Equations,
    tolerance: float = TOLERANCE,
    max_steps: int | None = None,
    reduction: float = 0.0,
    max_setbacks: int | None = None,
) -> bool:
    """Run Newton's method from the equations' present values, and return whether it converged.

    It converges when the weighted residual is at most `tolerance` times the values' size, or has
    fallen below the share `reduction` of the first. It gives up after more than `max_setbacks`
    steps that do not halve the residual. On failure the values are left at the last iterate.
    """
    comm, residual, first_size = equations.comm, equations.residual(), equations.size()
    reductions: list[float] = []
    rtol = 0.0
    for iteration in range(min(MAX_STEPS, max_steps or MAX_STEPS)):
        weights = equations.weights()
        norm = parallel.norm(comm, equations.violation(weights * residual))
        # The first size keeps the test meaningful when the solution is zero.
        size = max(equations.size(), 1e-3 * first_size)
        if not np.isfinite(norm + size):
            return False
        if norm <= tolerance * size or np.prod(reductions) < reduction:
            return True
        if iteration >= PATIENCE and np.prod(reductions[-PATIENCE:]) > 0.5:
            return False
        if max_setbacks is not None and sum(share > 0.5 for share in reductions) > max_setbacks:
            return False
        relative = norm / max(size, norm)
        parallel.log(
            comm,
            logging.DEBUG,
            "%s step %d, residual %.1e",
            equations.name,
            iteration + 1,
            relative,
        )
        # What the last step failed to gain over its linear solve is nonlinearity, and will recur.
        nonlinear = reductions[-1] if reductions and reductions[-1] > 3 * rtol else 0.0
        rtol = max(_forcing(relative, nonlinear, tolerance), 0.2 * reduction)
        step = equations.step(residual, rtol)
        if step is None:
            return False
        line = _LineSearch(equations, residual, step, weights, norm)
        if relative < ROUNDING_FLOOR and 0.5 < line.reduction < 10:
            return True
        if not line.search():
            return False
        residual = line.residual
        reductions.append(line.reduction)
    return False


def _forcing(relative: float, nonlinear: float, tolerance: float) -> float:
    """Return the forcing term, which is the relative tolerance of the next linear solve.

    It is as fine as the step can use, and no finer than `tolerance` needs. `relative` is the
    relative residual, and `nonlinear` the share of the residual that nonlinearity left in the last
    step.
    """
    return min(0.1, max(min(1e-3, max(relative, 0.1 * nonlinear)), 0.3 * tolerance / relative))


class _LineSearch:
    """A line search along one Newton step. Creating it moves the equations to the full step.

    `residual` is that at the present step `length`, and `reduction` its norm over the first one.
    """

    def __init__(
        self,
        equations: Equations,
        residual: np.ndarray,
        step: np.ndarray,
        weights: np.ndarray,
        norm: float,
    ) -> None:
        self.equations, self.start, self.step = equations, equations.values, step
        self.weights, self.first_norm = weights, norm
        self.first_slope = equations.slope(residual, step)
        self._move_to(1.0)

    def _move_to(self, length: float) -> None:
        """Move `length` times the Newton step from the last iterate, and evaluate the residual."""
        self.length = length
        self.equations.values = self.start - length * self.step
        self.residual = self.equations.residual()
        violation = self.equations.violation(self.weights * self.residual)
        self.reduction = parallel.norm(self.equations.comm, violation) / self.first_norm

    def search(self) -> bool:
        """Move to an acceptable step length, and return whether there is one.

        A full step that halves the residual is kept. Else the zero of the equations' slope is
        tried, and then Armijo backtracking on the residual's norm.
        """
        if self.reduction <= 0.5:
            return True
        if self.first_slope > 0 and self._find_saddle():
            return True
        for halvings in range(MAX_HALVINGS + 1):
            if self.length != 0.5**halvings:
                self._move_to(0.5**halvings)
            if self.reduction <= 1 - 1e-4 * self.length:
                return True
        return False

    def _find_saddle(self) -> bool:
        """Bisect along a Newton step for a near zero of the Lagrangian's slope.

        Return whether to accept that step length. Where the control switches sharply between its
        bounds, the residual must often rise on the way, and backtracking on its norm crawls.
        """
        low, high = 0.0, 1.0
        for _ in range(MAX_SADDLE_TRIALS):
            share = self.equations.slope(self.residual, self.step) / self.first_slope
            if abs(share) <= 0.3 or (share > 0 and self.length == 1):
                return self.reduction < 10
            low, high = (self.length, high) if share > 0 else (low, self.length)
            self._move_to((low + high) / 2)
        return False

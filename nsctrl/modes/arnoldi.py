"""Arnoldi's method with Krylov–Schur restarts, on vectors that are shared among the ranks.

ARPACK is serial, and does not tell which polynomial it has applied. That polynomial shows where no
eigenvalue can have been missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .. import parallel
from ..errors import ConvergenceError

Operator = Callable[[np.ndarray], np.ndarray]

# The most vectors that are held, and the share of them that a restart keeps.
BASIS, KEPT_SHARE = 100, 0.5
# Below this share of its length, what a new vector adds to the space is rounding error.
EXHAUSTED = 1e-11


class Filter(NamedTuple):
    """The polynomial q of the operator that takes Arnoldi's start vector to its latest unit vector.

    It is the monic one with these `roots`, over exp(`log_divisor`). If the start vector had the
    part c along an eigenvalue μ, then |c q(μ)| ≤ 1.
    """

    roots: np.ndarray
    log_divisor: float

    def log_gain(self, points: np.ndarray) -> np.ndarray:
        """Return log |q| at these complex points, for Arnoldi's filter polynomial q."""
        distances = np.abs(points[:, None] - self.roots).clip(min=np.finfo(float).tiny)
        return np.log(distances).sum(axis=1) - self.log_divisor


class RitzPairs(NamedTuple):
    """Approximate eigenpairs from Arnoldi's method, with their residual norms and its `Filter`.

    Each row of `weights` is a Ritz vector's coordinates in the Krylov basis.
    """

    values: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    filter: Filter


class Arnoldi:
    """Arnoldi's method for a real operator, on vectors of which each rank holds a part.

    Restarts keep the Ritz values to which the function `rank` gives the highest scores. It
    `is_exhausted` once the Krylov space is invariant. Making and advancing it are collective.
    """

    def __init__(
        self,
        comm: parallel.Comm,
        operator: Operator,
        start: np.ndarray,
        rank: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._comm, self._operator, self._rank = comm, operator, rank
        self._basis, self._H = np.empty((BASIS + 1, len(start))), np.zeros((BASIS + 1, BASIS))
        length = parallel.norm(comm, start)
        self.steps, self.is_exhausted, self._size = 0, not length, 0
        self._basis[0], self._log_divisor = start / (length or 1), np.log(length or 1)
        self._dropped = np.zeros(0, dtype=complex)

    def advance(self, steps: int) -> RitzPairs:
        """Take so many more Arnoldi steps, and return the Ritz pairs."""
        for _ in range(steps):
            if not self.is_exhausted:
                self._step()
        size, H = self._size, self._H
        values, weights = parallel.on_root(self._comm, lambda: np.linalg.eig(H[:size, :size]))
        applied = Filter(np.concatenate([self._dropped, values]), self._log_divisor)
        return RitzPairs(
            values.astype(complex), np.abs(H[size, :size] @ weights), weights.T, applied
        )

    def vectors(self, weights: np.ndarray) -> np.ndarray:
        """Return this rank's part of Ritz vectors, from rows of their Krylov basis coordinates."""
        basis = self._basis[: self._size]
        return weights.real @ basis + 1j * (weights.imag @ basis)

    def _step(self) -> None:
        """Add one vector to the Krylov basis, orthogonalised twice. Restart first if it is full."""
        if self._size == BASIS:
            self._restart()
        j, basis = self._size, self._basis[: self._size + 1]
        vector = self._operator(basis[j])
        for _ in range(2):
            parts = self._comm.allreduce(basis @ vector)
            vector -= parts @ basis
            self._H[: j + 1, j] += parts
        length = parallel.norm(self._comm, vector)
        if not np.isfinite(length):
            raise ConvergenceError("the search for the flow's eigenvalues broke down")
        self.steps, self._size = self.steps + 1, j + 1
        self.is_exhausted = not length > EXHAUSTED * np.linalg.norm(self._H[:, j])
        if self.is_exhausted:
            self._log_divisor = -np.inf
        else:
            self._H[j + 1, j], self._basis[j + 1] = length, vector / length
            self._log_divisor += np.log(length)

    def _restart(self) -> None:
        """Shrink the Krylov basis to the Schur vectors of the best Ritz values."""
        T, Z, values, kept = parallel.on_root(self._comm, self._sorted_schur_form)
        self._dropped = np.concatenate([self._dropped, values[kept:]])
        self._basis[:kept] = Z[:, :kept].T @ self._basis[:BASIS]
        self._basis[kept], last = self._basis[BASIS], self._H[BASIS] @ Z[:, :kept]
        self._H[:] = 0
        self._H[:kept, :kept], self._H[kept, :kept], self._size = T[:kept, :kept], last, kept

    def _sorted_schur_form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """Return the real Schur form T, Z of Arnoldi's matrix, with the wanted Ritz values first.

        With them come the Ritz values in that order, and the number of them that a restart keeps.
        """
        T, _, real, imaginary, Z, *_ = lapack.dgees(lambda *_: False, self._H[:BASIS])
        places = np.argsort(np.argsort(-self._rank(real + 1j * imaginary)))
        T, Z, real, imaginary, kept, *_ = lapack.dtrsen(places < KEPT_SHARE * BASIS, T, Z, job="N")
        # A swap that failed can leave a complex pair across the cut.
        return T, Z, real + 1j * imaginary, kept + bool(T[kept, kept - 1])

"""The rightmost eigenvalues λ of an operator L, from products with S = (σ − L)⁻¹ for one real σ.

The eigenvalues of S that are largest belong to the λ nearest σ, and not to the rightmost. So ARPACK
is asked for nearly all its Ritz pairs. It runs again until the rightmost ones have converged, and
none of the others is uncertain enough to be an instability.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

Operator = Callable[[np.ndarray], np.ndarray]

# The Arnoldi steps of each run. The first few also wait for pairs that might be unstable.
STEPS, CAUTIOUS_RUNS = (60, 120, 240, 240, 240, 240, 240, 240, 240, 240), 4
# They wait for frequencies up to this many shifts.
REACH = 10
# Relative residuals: of a pair that has converged, that is roughly right, and that means nothing.
CONVERGED, ROUGH, SPURIOUS = 1e-4, 3e-2, 0.5
# A shift this many times below the eigenvalue's modulus is so slow that a new one pays.
FAR = 3
# So many pairs after the wanted ones are given, if they are roughly right.
RUNNERS_UP = 3
# Below this share of the largest, an eigenvalue of S is that of a constraint.
NEGLIGIBLE = 1e-7


class Rightmost(NamedTuple):
    """Of each complex pair, only the eigenvalue above the real axis. `vector` is the first's."""

    eigenvalues: list[complex]
    runners_up: list[complex]
    vector: np.ndarray


Search = Rightmost | float | None


class _RitzPairs:
    """Of one run, from the right. `values` are those of L, and the `vectors` are rows."""

    def __init__(self, S: Operator, start: np.ndarray, steps: int, shift: float) -> None:
        last, steps = start.copy(), min(steps, len(start))

        def remembering(vector: np.ndarray) -> np.ndarray:
            last[:] = vector
            return S(vector)

        operator = scipy.sparse.linalg.LinearOperator((len(start),) * 2, remembering, dtype=float)
        of_S, columns = scipy.sparse.linalg.eigs(operator, steps - 3, v0=start, ncv=steps, tol=1e30)
        # Arnoldi's residuals are in proportion to each vector's part along the last one.
        parts = np.abs(last @ columns)
        value, vector = of_S[np.argmax(parts)], columns[:, np.argmax(parts)]
        residual = S(vector.real) + 1j * S(vector.imag) - value * vector
        residuals = np.linalg.norm(residual) * parts / (parts.max() or 1)
        sizes = np.abs(of_S)
        kept = (sizes > NEGLIGIBLE * sizes.max()) & (residuals < SPURIOUS * sizes)
        order = np.flatnonzero(kept & (of_S.imag >= 0))
        order = order[np.argsort((1 / of_S[order]).real)]
        self.values, self.vectors = shift - 1 / of_S[order], columns.T[order]
        self.residuals = residuals[order] / sizes[order]
        self.largest_real_parts = self.values.real + self.residuals / sizes[order]


def rightmost(S: Operator, size: int, shift: float, count: int, may_move: bool) -> Search:
    """None if they do not converge. If the shift `may_move`, the result can be a better one."""
    random = np.random.default_rng(0)
    start = S(S(random.standard_normal(size)))
    for run, steps in enumerate(STEPS):
        pairs = _RitzPairs(S, start, max(steps, 10 * count), shift)
        values, is_open = pairs.values, pairs.residuals > CONVERGED
        if not len(values):
            continue
        is_awaited = np.arange(len(values)) < count
        if run < CAUTIOUS_RUNS:
            may_grow = pairs.largest_real_parts > max(values[0].real, 0)
            is_awaited |= may_grow & (np.abs(values.imag) < REACH * shift)
        if not (is_awaited & is_open).any():
            after = slice(count, count + RUNNERS_UP)
            runners_up = values[after][pairs.residuals[after] < ROUGH]
            return Rightmost(values[:count].tolist(), runners_up.tolist(), pairs.vectors[0])
        if may_move and run and is_open[0] and abs(values[0]) > FAR * shift:
            return float(abs(values[0]))
        is_kept = np.argsort(np.argsort(-pairs.largest_real_parts)) < len(values) // 3
        leading = pairs.vectors[is_kept | is_awaited]
        start = (np.exp(2j * np.pi * random.random(len(leading))) @ leading).real
    return None

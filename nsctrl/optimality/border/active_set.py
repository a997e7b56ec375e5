"""The active set of a sparse quadratic model: which parameters it puts at their bounds."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse.linalg import spsolve

# The answer is a prediction, which the caller corrects, so the search may end before it settles.
MAX_UPDATES = 200


class Minimum(NamedTuple):
    """The minimiser of a quadratic within bounds, its active set, and an equality's multiplier.

    `sides` is −1 at the lower bound, +1 at the upper one, and 0 where the change is free.
    """

    change: np.ndarray
    sides: np.ndarray
    multiplier: float = 0.0


def minimum_in_box(
    matrix: sparse.csr_array,
    gradient: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    sides: np.ndarray,
) -> Minimum:
    """Minimise ½dᵀMd + gradient·d over lower ≤ d ≤ upper, by primal–dual active sets.

    M is `matrix`, and `sides` is the active set to start from.
    """
    seen, is_pinned = set(), lower == upper
    sides = np.where(is_pinned, -1, sides)
    for _ in range(MAX_UPDATES):
        seen.add(sides.tobytes())
        change, free = np.select([sides < 0, sides > 0], [lower, upper]), np.flatnonzero(sides == 0)
        if len(free):
            change[free] = spsolve(matrix[free][:, free], -(gradient + matrix @ change)[free])
        slope = gradient + matrix @ change
        rounding = 1e-12 * (np.abs(gradient) + abs(matrix) @ np.abs(change))
        updated = np.where((sides * slope > rounding) & ~is_pinned, 0, sides)
        updated = np.select([change < lower, change > upper], [-1, 1], updated)
        if updated.tobytes() in seen:
            break
        sides = updated
    return Minimum(change.clip(lower, upper), sides)


def minimum_on_plane(
    matrix: sparse.csr_array,
    gradient: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    sides: np.ndarray,
    normal: np.ndarray,
    offset: float,
) -> Minimum:
    """Minimise ½dᵀMd + gradient·d over lower ≤ d ≤ upper, subject to normal·d + offset = 0.

    normal·d falls as the constraint's multiplier rises, so a root search finds the multiplier.
    `sides` is the active set to start from.
    """
    found = Minimum(gradient, sides)

    def excess(multiplier: float) -> float:
        nonlocal found
        found = minimum_in_box(matrix, gradient + multiplier * normal, lower, upper, found.sides)
        value = normal @ found.change + offset
        return value * (abs(value) > 1e-12 * (np.abs(normal) @ np.abs(found.change) + abs(offset)))

    first = excess(0.0)
    if not first:
        return found
    far = first / (normal @ np.atleast_1d(spsolve(matrix, normal)))
    for _ in range(60):
        if excess(far) * first <= 0:
            multiplier = scipy.optimize.brentq(excess, 0, far, xtol=1e-9 * abs(far), disp=False)
            excess(multiplier)
            return found._replace(multiplier=multiplier)
        far *= 4
    return found

"""Bring a free wall onto its geometric constraints and inside its limits, with no flow solve.

A change of the wall is a vector of its modes' coefficients, and its length is the largest strain
that it gives a cell. The limits are linear inequalities on it, such as the least gap to a wall.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, null_space

from ..geometry.free_form.clearance import Limits
from ..transfer.free_reshaping import WallMover
from .quadratic import minimum

# The most corrections of a change, and the size below which one ends them.
MAX_CORRECTIONS, NO_CORRECTION = 8, 1e-11
# So many of those push the wall back inside its limits. The rest can then converge.
PUSHES = 3
# A missed constraint weighs so many times the strain that would mend it.
STIFFNESS = 1e6
# A limit that so many units of strain could not reach is left out.
OUT_OF_REACH = 10
# A missed limit is given up by half if it takes a strain with this square to meet it.
EASING = 0.02


def within_limits(
    matrix: np.ndarray, gradient: np.ndarray, limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise a convex quadratic in a free shape's coefficients, under linear inequalities.

    Returns the minimiser, and a mask of the `limits` that are active.
    """
    reaches, is_active = np.abs(limits.rows).sum(axis=1), np.zeros(len(limits.least), dtype=bool)
    is_near = (reaches > 1e-9 * reaches.max(initial=0)) & (limits.least > -OUT_OF_REACH * reaches)
    rows, least = limits.rows[is_near], limits.least[is_near]
    change, is_active[is_near] = minimum(matrix, gradient, rows, least)
    return change, is_active


def attainable(mover: WallMover, change: np.ndarray) -> Limits:
    """Return the linear inequalities on a free shape's next change, after this `change`.

    Those that are violated are relaxed until a change of small strain can meet them.
    """
    limits, size = mover.limits(change), len(change)
    if not (is_missed := limits.least > 0).any():
        return limits
    shares = sparse.diags_array(limits.least).tocsc()[:, is_missed].toarray()
    price = EASING * mover.energy.diagonal().mean() * np.eye(shares.shape[1])
    eased = limits._replace(rows=np.hstack([limits.rows, shares]))
    found = within_limits(block_diag(mover.energy, price), np.zeros(size + len(price)), eased)[0]
    return limits._replace(least=np.minimum(limits.least, limits.rows @ found[:size]))


def free_directions(limits: Limits, is_active: np.ndarray) -> np.ndarray:
    """Return a basis, in columns, of the shape changes that keep the active inequalities active."""
    rows = limits.rows[is_active]
    return null_space(rows, 1e-6) if len(rows) else np.eye(rows.shape[1])


def _stiffly_held(
    mover: WallMover, bounds: Mapping[str, float], change: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the volume and centroid constraints' violations, gradients and penalty weights.

    They are taken after a `change` of the shape. Each gradient is a row. A weight turns a
    violation's square into that of the mesh strain which would mend it.
    """
    found = [mover.geometric(name, change) for name in bounds]
    misses = np.array([value for value, _ in found]) - list(bounds.values())
    slopes = np.reshape([row for _, row in found], (len(found), len(change)))
    return misses, slopes, 1 / (slopes.T * np.linalg.solve(mover.energy, slopes.T)).sum(axis=0)


def restored(
    mover: WallMover, bounds: Mapping[str, float], change: np.ndarray, reach: float
) -> np.ndarray:
    """Correct a wall's change so that it meets the geometric constraints and the limits.

    The result is the nearest change that meets them all, or else one that comes nearer.

    Args:
        mover: What moves the wall.
        bounds: The value that each of some volumes and centroids must have.
        change: Where to start.
        reach: The largest strain that may be added.
    """
    correction = 0 * change
    for count in range(MAX_CORRECTIONS):
        misses, slopes, weights = _stiffly_held(mover, bounds, change + correction)
        pulls, limits = STIFFNESS * weights * slopes.T, attainable(mover, change + correction)
        if count >= PUSHES:
            limits = limits._replace(least=limits.least.clip(max=0))
        further = within_limits(mover.energy + pulls @ slopes, pulls @ misses, limits)[0]
        correction += further
        if (length := mover.length(correction)) > reach:
            return change + correction * reach / length
        if np.abs(further).max() < NO_CORRECTION:
            break
    return change + correction

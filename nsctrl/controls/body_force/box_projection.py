"""Many small projections onto a box in a mass matrix's norm, by primal–dual active sets."""

import numpy as np

# Block updates can cycle, since a mass matrix is no M-matrix. After this many, one index changes
# at a time, the first in order (Murty's rule), which ends for every positive definite matrix.
BLOCK_UPDATES = 12
MAX_UPDATES = 2000


def solve_on(mass: np.ndarray, is_free: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve a batch of small systems, each restricted to its free indices F.

    The result is M_FF⁻¹ rhs_F on those, and zero on the others.
    """
    block = np.where(is_free[:, :, None] & is_free[:, None], mass, np.eye(is_free.shape[1]))
    return np.linalg.solve(block, rhs * is_free[..., None])


def project_on_box(
    mass: np.ndarray, g: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Project each row of `g` onto the box lower ≤ u ≤ upper, in the norm of its mass matrix M.

    That minimises (u − g)ᵀM(u − g). Shapes: mass (problems, n, n), g (problems, n), bounds
    (problems, 1).
    """
    u = np.clip(g, lower, upper)
    side = np.sign(g - u)  # −1 at the lower bound, +1 at the upper one, 0 if free.
    todo = np.flatnonzero(side.any(axis=1) & (lower < upper)[:, 0])
    for update in range(MAX_UPDATES):
        if not len(todo):
            return u
        m, target, a, b, s = mass[todo], g[todo], lower[todo], upper[todo], side[todo]
        trial = np.where(s < 0, a, np.where(s > 0, b, target))
        trial += solve_on(m, s == 0, m @ (target - trial)[..., None])[..., 0]
        multiplier = (m @ (target - trial)[..., None])[..., 0]
        u[todo] = np.clip(trial, a, b)

        slack = 1e-13 * np.abs(target).max(axis=1, keepdims=True)
        releases = s * multiplier < -slack * np.einsum("pii->pi", m)
        changes = releases | (np.abs(trial - u[todo]) > slack)
        if update >= BLOCK_UPDATES:
            changes &= changes.cumsum(axis=1) == 1
        side[todo] = np.where(changes, np.sign(trial - u[todo]), s)
        todo = todo[changes.any(axis=1)]
    raise AssertionError("the active sets of the discrete control did not settle")

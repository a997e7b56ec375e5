"""Small, convex quadratic programs with linear inequality constraints."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls


def minimum(
    matrix: np.ndarray, gradient: np.ndarray, rows: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the minimiser d of ½dᵀMd + gradient·d with rows·d ≥ least, and the active rows' mask.

    M is `matrix`, which must be positive definite. This is Lawson and Hanson's reduction to
    non-negative least squares.
    """
    newton = -np.linalg.solve(matrix, gradient)
    to_change = np.linalg.inv(np.linalg.cholesky(matrix)).T
    table = np.vstack([(rows @ to_change).T, least - rows @ newton])
    if table[-1].max(initial=0) <= 0:
        return newton, np.zeros(len(rows), dtype=bool)
    table /= np.linalg.norm(table[:-1], axis=0).clip(1e-300)
    table[-1] /= table[-1].max()
    is_active = nnls(table, np.eye(len(table))[-1])[0] > 0
    # The point is found anew from the active rows, so that it lies on them to rounding error.
    change, free = np.linalg.pinv(rows[is_active]) @ least[is_active], null_space(rows[is_active])
    pull = free.T @ (gradient + matrix @ change)
    return change - free @ np.linalg.solve(free.T @ matrix @ free, pull), is_active

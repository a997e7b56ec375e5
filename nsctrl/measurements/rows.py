"""Measured vectors as rows of numbers, checked and counted in few passes over them."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

_SAMPLE = 1000


class Unshared(np.ndarray):
    """An ndarray view that marks measured data as held by no one else, so they need no copy."""


class Rows:
    """Measured points and their velocities, as two arrays of shape (n, d) in any memory layout.

    A NaN marks a missing component.
    """

    def __init__(self, points: np.ndarray, velocities: np.ndarray) -> None:
        self.points, self.velocities = points, velocities

    @classmethod
    def of(cls, points: ArrayLike, velocities: ArrayLike) -> "Rows":
        """Check and copy a user's points and velocities, or raise InputError."""
        try:
            points, velocities = (
                np.array(a, float, copy=not isinstance(a, Unshared)) for a in (points, velocities)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"measured points and velocities must be numbers: {error}") from None
        if points.ndim != 2 or points.shape[1] not in (2, 3) or velocities.shape != points.shape:
            raise InputError(
                "measured points and velocities must both have shape (n, 2) or (n, 3), "
                f"not {points.shape} and {velocities.shape}"
            )
        rows = cls(points, velocities)
        if len(points) and not (np.isfinite(rows.box).all() and rows._are_finite_or_nan()):
            raise InputError("the measured points or velocities are not finite")
        if rows.missing == len(points):
            raise InputError("every measured vector is missing")
        return rows

    @cached_property
    def box(self) -> np.ndarray:
        """The points' bounding box: the least and the greatest coordinates, with shape (2, d)."""
        return np.array([[end(x) for x in self.points.T] for end in (np.min, np.max)])

    @cached_property
    def _are_whole(self) -> bool:
        """Whether every component of every velocity is finite."""
        return bool(np.isfinite(self.velocities).all())

    def _are_finite_or_nan(self) -> bool:
        return self._are_whole or not np.isinf(self.velocities).any()

    @cached_property
    def _is_nan(self) -> np.ndarray:
        """A mask of the measured vectors' NaN components: shape (d, n), or (d, 0) if none is."""
        return np.isnan(self.velocities[: 0 if self._are_whole else None].T, order="C")

    @property
    def missing(self) -> int:
        """The number of measured vectors whose components are all NaN."""
        return int(np.count_nonzero(self._is_nan.all(axis=0)))

    def lacking(self, axes: list[int]) -> int:
        """Return the number of vectors that lack a component along one of these axes."""
        return int(np.count_nonzero(self._is_nan[axes].any(axis=0)))

    def whole_and_distinct(self) -> "Rows":
        """Return rows in which a vector has all its components or none, and no place repeats."""
        is_lacking, rows = np.asarray(self._is_nan.any(axis=0)), self
        if np.count_nonzero(is_lacking) > self.missing:
            rows = Rows(self.points, np.where(is_lacking[:, None], np.nan, self.velocities))
        return rows if _are_in_order(self.points) else Rows(*averaged(rows.points, rows.velocities))

    def span_their_space(self) -> bool:
        """Return whether the points span an area, or in 3D a volume."""
        sample = np.random.default_rng(0).integers(len(self.points), size=_SAMPLE)
        return any(
            np.linalg.matrix_rank(points - points[0]) == points.shape[1]
            for points in (self.points[sample], self.points)
        )


def _are_in_order(points: np.ndarray) -> bool:
    """Return whether the points are strictly sorted along some order of the axes, as a grid's are.

    Such points cannot repeat. Each axis may run up or down.
    """
    is_tied = np.ones(len(points) - 1, dtype=bool)
    # The axis that changes least often at the start is the slowest.
    changes = [np.count_nonzero(np.diff(x[: 100 * _SAMPLE])) for x in points.T]
    for x in (points[:, axis] for axis in np.argsort(changes)):
        rises, falls = is_tied & (x[1:] > x[:-1]), is_tied & (x[1:] < x[:-1])
        if rises.any() and falls.any():
            return False
        is_tied &= ~(rises | falls)
    return not is_tied.any()


def averaged(points: np.ndarray, velocities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort the points, and average the velocities of repeated ones, leaving out NaN.

    The sorting keeps the order of a table's rows from changing the result.
    """
    order = np.argsort(points[:, 0], kind="stable")
    if (np.diff(points[order, 0]) == 0).any():
        order = np.lexsort(points.T[::-1])
    points, velocities = points[order], velocities[order]
    starts = np.flatnonzero(np.concatenate([[True], (points[1:] != points[:-1]).any(axis=1)]))
    if len(starts) == len(points):
        return points, velocities
    counts = np.add.reduceat(~np.isnan(velocities), starts, dtype=float)
    sums = np.add.reduceat(np.nan_to_num(velocities), starts)
    return points[starts], sums / np.where(counts > 0, counts, np.nan)

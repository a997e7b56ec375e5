"""A target velocity known at measured points."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..errors import InputError, flag, format_point, non_negative, positive
from ..nearest import kd_tree
from .correlation import Correlation
from .interpolation import interpolant, next_plane_of
from .outliers import OutlierTest
from .rows import Rows, averaged

UNKNOWN = "unknown"
# It gives the image of a place or a vector beyond the axis y = 0.
MIRROR = np.array([1, -1])
# One for all the axes, or one for each.
Lengths = float | Sequence[float] | np.ndarray


class MeasuredTarget:
    """Velocities at points. A NaN marks what is missing.

    Without `noise` they are interpolated linearly, and repeated points are averaged. The flow is
    then not observed outside the data, in a gap, nor next to a missing vector.

    With `noise`, each component of each vector counts once, at its own place. It is the standard
    deviation: a number, one for each component, an array with a row for each vector, or "unknown".
    `window` is the width over which a vector averages the flow, or one for each axis.
    `correlation` is the distance at which two vectors no longer share any noise, or one for each
    axis. For overlapping interrogation windows it is their width.
    """

    def __init__(
        self,
        points: Any,
        velocities: Any,
        *,
        noise: Any = None,
        window: Lengths = 0,
        reject_outliers: bool = True,
        correlation: Lengths = 0,
    ) -> None:
        self._rows = Rows.of(points, velocities)
        dimension = self._rows.points.shape[1]
        self.window = _checked_lengths("window", window, dimension)
        self.correlation = _checked_lengths("correlation", correlation, dimension)
        self.reject_outliers = flag("reject_outliers", reject_outliers)
        self.noise = _checked_noise(noise, self._rows.points, self._rows.velocities)
        if noise is None:
            self._prepare_to_interpolate()
        self._origin = ""  # What was read from which file, in words.

    def _prepare_to_interpolate(self) -> None:
        advice = "Give the target's noise, and each vector counts as it is, at its own place."
        for name, lengths in (("window", self.window), ("correlation", self.correlation)):
            if lengths.any():
                raise InputError(f"a {name} needs the target's noise: a number, or 'unknown'")
        self._rows = rows = self._rows.whole_and_distinct()
        if rows.missing == len(rows.points):
            raise InputError(f"every measured vector is missing, or lacks a component. {advice}")
        if not rows.span_their_space():
            space = "an area" if rows.points.shape[1] == 2 else "a volume"
            raise InputError(
                f"the measured points do not span {space}, so they cannot be interpolated. "
                + advice
            )

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        rows = self._rows.points, self._rows.velocities
        return tuple(map(np.ascontiguousarray, averaged(*rows) if self.noise is None else rows))

    @cached_property
    def points(self) -> np.ndarray:
        """The places, with a row for each vector. Without `noise` they are sorted."""
        return self._arrays[0]

    @cached_property
    def velocities(self) -> np.ndarray:
        """The vector at each of the `points`."""
        return self._arrays[1]

    @cached_property
    def _interpolate(self) -> Any:
        return interpolant(*averaged(self.points, self.velocities))

    @cached_property
    def _outlier_test(self) -> OutlierTest:
        return OutlierTest(self.points, self.velocities, deviations(self))

    @cached_property
    def _correlation(self) -> Correlation:
        return Correlation(self.points, self.correlation)

    @cached_property
    def _speed(self) -> float:
        valid = self.velocities[~np.isnan(self.velocities).all(axis=1)]
        return float(np.percentile(np.sqrt(np.nansum(valid**2, axis=1)), 75))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The interpolant at `points`, NaN where there is none."""
        return self._interpolate(points)


def _checked_lengths(name: str, given: Lengths, dimension: int) -> np.ndarray:
    is_each = isinstance(given, list | tuple) or np.ndim(given)
    lengths = list(cast(Sequence[float], given)) if is_each else [given] * dimension
    if len(lengths) != dimension:
        raise InputError(f"{name} must be a number, or have one for each of the {dimension} axes")
    return np.array([non_negative(name, length) for length in lengths])


def _checked_noise(noise: Any, points: np.ndarray, velocities: np.ndarray) -> Any:
    if noise is None or (isinstance(noise, str) and noise == UNKNOWN):
        return noise
    if isinstance(noise, str):
        raise InputError(f"noise must be a number or {UNKNOWN!r}, not {noise!r}")
    if not isinstance(noise, list | tuple) and not np.ndim(noise):
        return positive("noise", noise)
    count, dimension = points.shape
    try:
        noise = np.array(noise, dtype=float)
        is_by_vector = noise.shape == (count,) != (dimension,)
        noise = np.broadcast_to(noise[:, None] if is_by_vector else noise, points.shape)
    except (TypeError, ValueError):
        raise InputError(
            f"noise must be a number, or have one for each of the {dimension} components or of "
            f"the {count} vectors"
        ) from None
    is_bad = (~((noise > 0) & np.isfinite(noise)) & ~np.isnan(velocities)).any(axis=1)
    if is_bad.any():
        raise InputError(
            f"the noise of the vector at {format_point(points[np.argmax(is_bad)])} is not a "
            "positive number"
        )
    return noise


def is_pointwise(target: Any) -> bool:
    """Whether each of its vectors counts at its own place."""
    return isinstance(target, MeasuredTarget) and target.noise is not None


def mirrored(target: MeasuredTarget) -> MeasuredTarget:
    """Return the vectors together with their images beyond the axis y = 0, without a window."""
    points, velocities = (np.vstack([a, a * MIRROR]) for a in (target.points, target.velocities))
    noise = np.vstack([deviations(target)] * 2) if is_pointwise(target) else None
    return MeasuredTarget(points, velocities, noise=noise, reject_outliers=target.reject_outliers)


class Folded(MeasuredTarget):
    """An interpolated table about an axis: the mean of its two sides, where both are known."""

    def __init__(self, target: MeasuredTarget) -> None:
        # Cells are cut along the table's own on the side y > 0, so that is the fuller one.
        flip = np.array([1, -1 if np.median(target.points[:, 1]) < 0 else 1])
        super().__init__(target.points * flip, target.velocities * flip)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        here, there = self._interpolate(points), MIRROR * self._interpolate(MIRROR * points)
        return np.where(np.isnan(here), there, np.where(np.isnan(there), here, (here + there) / 2))


def knows_noise(target: MeasuredTarget) -> bool:
    return not isinstance(target.noise, str | None)


def deviations(target: MeasuredTarget) -> np.ndarray:
    """σ for each component of each vector. It is 1 if the noise is unknown."""
    return np.broadcast_to(target.noise if knows_noise(target) else 1.0, target.points.shape)


def correlation_of(target: MeasuredTarget) -> Correlation:
    """Return the correlation of the vectors' noise."""
    return target._correlation


def typical_speed(target: MeasuredTarget) -> float:
    """The upper quartile, which outliers leave alone."""
    return target._speed


def outlier_test(target: MeasuredTarget) -> OutlierTest | None:
    return target._outlier_test if is_pointwise(target) and target.reject_outliers else None


def evident_outliers(target: MeasuredTarget) -> np.ndarray:
    """A mask of the vectors that their neighbours alone speak against."""
    test = outlier_test(target)
    return np.zeros(len(target.points), dtype=bool) if test is None else test.in_the_data


def rows_of(target: MeasuredTarget) -> Rows:
    """Return its vectors in any order, which for a large file is quicker than its `points`."""
    return target._rows


def origin_of(target: Any) -> str:
    """Empty unless it is a table that was read from a file."""
    return target._origin if isinstance(target, MeasuredTarget) else ""


def spacing(target: MeasuredTarget) -> float:
    """The mean distance between neighbouring points."""
    volume = np.ptp(target.points, axis=0).prod()
    return float((volume / len(target.points)) ** (1 / target.points.shape[1]))


def neighbour_distance(target: MeasuredTarget) -> float:
    """The median distance to the fourth nearest vector. It suits planes and profiles too."""
    points = target.points
    sample = points[:: 1 + len(points) // 1000]
    distances = kd_tree(points).query(sample, k=[min(5, len(points))])[0]
    return float(np.median(distances))


def next_plane(target: MeasuredTarget, corners: np.ndarray) -> np.ndarray:
    """For each simplex, the corner values of a linear function that vanishes where the target
    bends or ends inside it. They have one sign if it does neither.
    """
    return next_plane_of(target._interpolate, corners)

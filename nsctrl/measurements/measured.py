"""A target velocity known at measured points."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, flag, format_point, non_negative, positive
from ..nearest import kd_tree
from .correlation import Correlation
from .interpolation import Interpolant, interpolant, next_plane_of
from .outliers import OutlierTest
from .rows import Rows, averaged

UNKNOWN = "unknown"
# Multiplying by this reflects a point or a vector in the axis y = 0.
MIRROR = np.array([1, -1])
# One length for all the axes, or one for each.
Lengths = float | Sequence[float] | np.ndarray
# A standard deviation, one for each component or each vector, "unknown", or None to interpolate.
Noise: TypeAlias = ArrayLike | str | None


class MeasuredTarget:
    """Velocities measured at points, as the `target` of a :class:`ControlProblem`.

    Without `noise`, the target is a field. Repeated points are averaged. Points on one grid are
    interpolated multilinearly, and scattered ones linearly on their Delaunay triangulation. The
    flow is not observed outside the data, in a gap, nor next to a missing vector.

    With `noise`, nothing is interpolated, and each component of each vector counts once, at its own
    place. The misfit is `½ Σ |y(xᵢ) − dᵢ|²/σᵢ²`, with σ = 1 if it is unknown. So the data can be a
    plane or a profile, and can lack components. :func:`read_table` makes a target from a file.

    Args:
        points: The places, with shape (n, 2) or (n, 3), in the mesh's units.
        velocities: The vector at each point, with the same shape. NaN marks what is missing.
        noise: The standard deviation of a component, in the velocity's units: a number, one for
            each component, an array with a row for each vector, or `"unknown"`. With the default,
            None, the vectors are interpolated.
        window: With `noise`, the width of the square or cube over which a vector averages the
            flow, or one for each axis. The default, 0, is a point.
        reject_outliers: With `noise`, whether wild vectors are left out, as they are by default.
        correlation: With `noise`, the distance at which two vectors share no noise, or one for
            each axis. For overlapping interrogation windows it is their width. The default, 0, is
            independent noise.

    Raises:
        InputError: If the arrays have other shapes, a point is not finite, a velocity is
            infinite, every vector is missing, the noise is not positive, or a length is negative.
            Without `noise`, also if there is a `window` or a `correlation`, or if the points do
            not span an area, or in 3D a volume.

    Example:
        >>> import firedrake as fd
        >>> import numpy as np
        >>> import nsctrl
        >>> points = [(0, 0), (1, 0), (0, 1), (1, 1)]
        >>> target = nsctrl.MeasuredTarget(points, [(y, 1 - x) for x, y in points])
        >>> target(np.array([[0.25, 0.5], [2.0, 0.5]])).tolist()
        [[0.5, 0.75], [nan, nan]]
        >>> mesh = fd.UnitSquareMesh(4, 4)
        >>> problem = nsctrl.ControlProblem(mesh, viscosity=1, alpha=1e-3, target=target)
    """

    def __init__(
        self,
        points: ArrayLike,
        velocities: ArrayLike,
        *,
        noise: Noise = None,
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
        """Average repeated points and blank incomplete vectors, for a target without noise.

        Raise InputError if the data or the options do not allow interpolation.
        """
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
        """The measured points and velocities as contiguous arrays.

        If there is no noise, they are sorted and repeated points are averaged.
        """
        rows = self._rows.points, self._rows.velocities
        return tuple(map(np.ascontiguousarray, averaged(*rows) if self.noise is None else rows))

    @cached_property
    def points(self) -> np.ndarray:
        """The measured points, with shape (n, d). Without `noise` they are sorted and distinct."""
        return self._arrays[0]

    @cached_property
    def velocities(self) -> np.ndarray:
        """The velocity at each of the `points`, with shape (n, d), and NaN for what is missing."""
        return self._arrays[1]

    @cached_property
    def _interpolate(self) -> Interpolant:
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
        """Interpolate the measured velocities linearly.

        Args:
            points: Where to evaluate them, with shape (m, d).

        Returns:
            The velocities, with shape (m, d). They are NaN outside the data, in a gap, and next
            to a missing vector.
        """
        return self._interpolate(points)


def _checked_lengths(name: str, given: Lengths, dimension: int) -> np.ndarray:
    """Return a length ≥ 0 for each axis, given one or one for each, or raise InputError."""
    is_each = isinstance(given, list | tuple) or np.ndim(given)
    lengths = list(cast(Sequence[float], given)) if is_each else [given] * dimension
    if len(lengths) != dimension:
        raise InputError(f"{name} must be a number, or have one for each of the {dimension} axes")
    return np.array([non_negative(name, length) for length in lengths])


def _checked_noise(
    noise: Noise, points: np.ndarray, velocities: np.ndarray
) -> float | np.ndarray | str | None:
    """Return the noise as None, "unknown", a positive number or an array shaped as `points`.

    Raise InputError if it has another shape, or is not positive where a velocity is known.
    """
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


def is_pointwise(target: object) -> bool:
    """Return whether a target is measured vectors with a noise, which are not interpolated."""
    return isinstance(target, MeasuredTarget) and target.noise is not None


def mirrored(target: MeasuredTarget) -> MeasuredTarget:
    """Return a measured target with its vectors and their reflections in the axis y = 0.

    It has no averaging window and no correlation in its noise, and an unknown noise becomes 1.
    """
    points, velocities = (np.vstack([a, a * MIRROR]) for a in (target.points, target.velocities))
    noise = np.vstack([deviations(target)] * 2) if is_pointwise(target) else None
    return MeasuredTarget(points, velocities, noise=noise, reject_outliers=target.reject_outliers)


class Folded(MeasuredTarget):
    """An interpolated target for an axisymmetric flow, from data on both sides of the axis y = 0.

    Its value is the mean of the two sides where both are known, and else that of the known one.
    """

    def __init__(self, target: MeasuredTarget) -> None:
        # Quadrature follows the interpolant's kinks only for y > 0, so the fuller side goes there.
        flip = np.array([1, -1 if np.median(target.points[:, 1]) < 0 else 1])
        super().__init__(target.points * flip, target.velocities * flip)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        here, there = self._interpolate(points), MIRROR * self._interpolate(MIRROR * points)
        return np.where(np.isnan(here), there, np.where(np.isnan(there), here, (here + there) / 2))


def knows_noise(target: MeasuredTarget) -> bool:
    """Return whether a target's noise is given in numbers, and is neither None nor "unknown"."""
    return not isinstance(target.noise, str | None)


def deviations(target: MeasuredTarget) -> np.ndarray:
    """Return the standard deviation of each component of each vector, or ones if it is unknown."""
    noise = 1.0 if isinstance(target.noise, str | None) else target.noise
    return np.broadcast_to(noise, target.points.shape)


def correlation_of(target: MeasuredTarget) -> Correlation:
    """Return the correlation of the vectors' noise."""
    return target._correlation


def typical_speed(target: MeasuredTarget) -> float:
    """Return the upper quartile of the measured speeds, a scale that outliers leave alone."""
    return target._speed


def outlier_test(target: MeasuredTarget) -> OutlierTest | None:
    """Return a target's test for outliers, or None if it has no noise or does not reject them."""
    return target._outlier_test if is_pointwise(target) and target.reject_outliers else None


def evident_outliers(target: MeasuredTarget) -> np.ndarray:
    """Return a mask of the vectors that are outliers by their neighbours alone, before any fit."""
    test = outlier_test(target)
    return np.zeros(len(target.points), dtype=bool) if test is None else test.in_the_data


def rows_of(target: MeasuredTarget) -> Rows:
    """Return a target's vectors in any order, which for a large file is quicker than `points`."""
    return target._rows


def origin_of(target: object) -> str:
    """Return a description of the file that a target was read from, or "" for any other target."""
    return target._origin if isinstance(target, MeasuredTarget) else ""


def spacing(target: MeasuredTarget) -> float:
    """Return the mean spacing of a target's points, as if they filled their bounding box evenly."""
    volume = np.ptp(target.points, axis=0).prod()
    return float((volume / len(target.points)) ** (1 / target.points.shape[1]))


def neighbour_distance(target: MeasuredTarget) -> float:
    """Return the median distance from a measured point to its fourth nearest neighbour.

    Unlike `spacing`, it suits planes and profiles too.
    """
    points = target.points
    sample = points[:: 1 + len(points) // 1000]
    distances = kd_tree(points).query(sample, k=[min(5, len(points))])[0]
    return float(np.median(distances))


def next_plane(target: MeasuredTarget, corners: np.ndarray) -> np.ndarray:
    """Return a plane through each simplex along which the interpolated target has a kink or ends.

    `corners` has shape (simplices, d + 1, d). Each plane is the zero set of a linear function,
    given by its values at the corners. They have one sign if the target is smooth in that simplex.
    """
    return next_plane_of(target._interpolate, corners)

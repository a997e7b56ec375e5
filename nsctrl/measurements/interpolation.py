"""Linear interpolation of measured velocities, on a grid or between scattered points."""

from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy

from ..errors import InputError
from ..nearest import kd_tree

# A triangle this many times as long as the local spacing spans a gap in scattered data.
GAP_RATIO = 4.0
# So does a cell of an even grid that is this many times as wide as those beside it.
GRID_GAP_RATIO = 1.5
# Grid lines closer than this share of the data's width differ by rounding only.
ROUNDING = 1e-6
# Data are gridded if this fraction of the points are corners of complete grid cells.
ON_GRID_SHARE = 0.98

Interpolant: TypeAlias = "scipy.interpolate.RegularGridInterpolator | _Scattered"


def interpolant(points: np.ndarray, velocities: np.ndarray) -> Interpolant:
    """Return the piecewise linear interpolant of the velocities, as a function of points.

    It is multilinear if the data lie on a grid, and NaN where the flow is not observed.
    """
    return _on_grid(points, velocities) or _Scattered(points, velocities)


def next_plane_of(interpolant: Interpolant, corners: np.ndarray) -> np.ndarray:
    """Return, for each simplex, a plane that cuts it along a facet of the data's own mesh.

    That mesh is the interpolant's grid or triangulation. The plane is given by a linear function's
    values at the `corners`, which have one sign if there is no cut.
    """
    if isinstance(interpolant, _Scattered):
        return interpolant.next_plane(corners)
    candidates = []
    for lines, x in zip(interpolant.grid, np.moveaxis(corners, 2, 0), strict=True):
        middles = (x.min(axis=1) + x.max(axis=1)) / 2
        candidates.append(x - lines[np.searchsorted((lines[1:] + lines[:-1]) / 2, middles), None])
    return _deepest_cut(np.stack(candidates, axis=1))


def _deepest_cut(candidates: np.ndarray) -> np.ndarray:
    """Return, for each simplex, the candidate plane with the corners farthest to both sides of it.

    A plane is given by a linear function's values at the corners. `candidates` has shape
    (simplices, planes, corners).
    """
    depths = np.minimum(candidates.max(axis=2), -candidates.min(axis=2))
    depths *= 1 + 1e-6 * np.arange(depths.shape[1])  # Rounding must not settle a tie.
    return candidates[np.arange(len(candidates)), np.argmax(depths, axis=1)]


def _gaps(lines: np.ndarray) -> np.ndarray:
    """Return the indices of the grid lines that follow a gap, as between two cameras' views."""
    widths = np.diff(lines)
    is_regular = np.isclose(widths, np.median(widths), rtol=0.1).mean() > 0.6
    beside = np.maximum(widths[:-2], widths[2:])
    return 2 + np.flatnonzero(widths[1:-1] > (GRID_GAP_RATIO if is_regular else GAP_RATIO) * beside)


def _on_grid(
    points: np.ndarray, velocities: np.ndarray
) -> "scipy.interpolate.RegularGridInterpolator | None":
    """Return the multilinear interpolant of gridded data, or None if the points are scattered.

    Nearly every point must be a corner of a complete cell of one grid. Gaps are NaN.
    """
    axes = []
    for column in points.T:
        lines = np.unique(column)
        axes.append(lines[np.diff(lines, prepend=-np.inf) > ROUNDING * np.ptp(lines)])
    shape = [len(axis) for axis in axes]
    if np.prod(shape, dtype=float) > 20 * len(points):
        return None
    nodes = tuple(
        np.searchsorted(axis, x, "right") - 1 for axis, x in zip(axes, points.T, strict=True)
    )
    is_given = np.zeros(shape, dtype=bool)
    is_given[nodes] = True
    if scipy.ndimage.binary_opening(
        is_given, np.ones((2,) * len(axes))
    ).sum() < ON_GRID_SHARE * len(points):
        return None
    values = np.full((*shape, len(axes)), np.nan)
    values[nodes] = velocities
    for i, lines in enumerate(axes):
        after = _gaps(lines)
        axes[i] = np.insert(lines, after, (lines[after - 1] + lines[after]) / 2)
        values = np.insert(values, after, np.nan, axis=i)
    return scipy.interpolate.RegularGridInterpolator(
        axes, values, bounds_error=False, fill_value=np.nan
    )


class _Scattered:
    """The linear interpolant of scattered velocities on their Delaunay triangulation.

    It is NaN outside their convex hull, and in simplices that span a gap.
    """

    def __init__(self, points: np.ndarray, velocities: np.ndarray) -> None:
        # Qhull loses points that lie close together for their distance from the origin.
        self._centre, self._width = points.mean(axis=0), np.ptp(points, axis=0).max()
        points, dimension = self._normalised(points), points.shape[1]
        try:
            self.triangulation = scipy.spatial.Delaunay(points)
        except scipy.spatial.QhullError:
            raise InputError("the measured points are too close to a line or a plane") from None
        self.velocities = velocities
        neighbours = min(2 * dimension + 1, len(points))
        spacing = kd_tree(points).query(points, k=neighbours)[0][:, -1]
        simplices = self.triangulation.simplices
        corners = points[simplices]
        longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        self.spans_gap = longest > GAP_RATIO * spacing[simplices].mean(axis=1)

    def _normalised(self, points: np.ndarray) -> np.ndarray:
        return (points - self._centre) / self._width

    @cached_property
    def _hull(self) -> np.ndarray:
        """The normal and the offset of each facet of the measured points' convex hull."""
        return scipy.spatial.ConvexHull(self.triangulation.points).equations

    def next_plane(self, corners: np.ndarray) -> np.ndarray:
        """Return a cutting plane for each simplex, as a linear function's values at its `corners`.

        It is a facet of the Delaunay cell around the simplex's centre, or of the hull if there is
        none.
        """
        corners = self._normalised(corners)
        centres = corners.mean(axis=1)
        simplex = self.triangulation.find_simplex(centres)
        transform = self.triangulation.transform[simplex]
        weights = transform[:, :-1] @ (corners - transform[:, -1:]).swapaxes(1, 2)
        weights = np.concatenate([weights, 1 - weights.sum(axis=1, keepdims=True)], axis=1)
        levels, is_outside = _deepest_cut(weights), simplex < 0
        normals, offsets = self._hull[:, :-1], self._hull[:, -1]
        facet = np.argmax(centres[is_outside] @ normals.T + offsets, axis=1)
        levels[is_outside] = (corners[is_outside] @ normals[facet, :, None])[..., 0]
        levels[is_outside] += offsets[facet, None]
        return levels

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points = self._normalised(points)
        simplex = self.triangulation.find_simplex(points)
        transform = self.triangulation.transform[simplex]
        weights = np.einsum("pij,pj->pi", transform[:, :-1], points - transform[:, -1])
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
        values = np.einsum(
            "pi,pij->pj", weights, self.velocities[self.triangulation.simplices[simplex]]
        )
        values[(simplex < 0) | self.spans_gap[simplex]] = np.nan
        return values

"""How large a triangle may be at each place, so that its curved cell can follow the surface."""

import numpy as np

from ...nearest import kd_tree
from .projection import first_hits
from .surface import Surface, area_vectors, unit

# A size grows by this share of the distance.
GRADING = 0.4
# A piece of surface may lie this share of its width from its best plane or line, in the mean. The
# first gives about twelve triangles around a circle. The second is for what may be roughness.
BEND, SHARP_BEND = 0.04, 0.12
# A triangle is at most so many times as wide as the passage behind it.
GAPS = 3
# About so many points sample the surface, and at most so many rays look for narrow passages.
SAMPLES, RAYS = 100_000, 20_000
# Sizes are rounded to steps of this ratio, and curvature is probed at so many of them.
RATIO, LEVELS = 2**0.5, 24


class Sizes:
    """A graded field of mesh sizes: the `largest`, but less near the places that ask for less."""

    def __init__(self, largest: float) -> None:
        self.largest, self._places = largest, dict[int, np.ndarray]()

    def limit(self, places: np.ndarray, sizes: np.ndarray) -> None:
        """Lower the size field to at most about these sizes at these places."""
        levels = np.rint(np.log(self.largest / sizes) / np.log(RATIO)).astype(int)
        for level in np.unique(levels[levels > 0]).tolist():
            own = places[levels == level]
            own = own[np.unique(_boxes(own, self.largest / RATIO**level / 2), return_index=True)[1]]
            self._places[level] = np.vstack([self._places.get(level, own[:0]), own])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the mesh size that is wanted at each point."""
        sizes = np.full(len(points), self.largest)
        for level, places in self._places.items():
            reach = self.largest / GRADING
            distances = kd_tree(places).query(points, eps=0.2, distance_upper_bound=reach)[0]
            sizes = np.minimum(sizes, self.largest / RATIO**level + GRADING * distances)
        return sizes


def _boxes(points: np.ndarray, width: float, groups: np.ndarray | int = 0) -> np.ndarray:
    """Number the boxes of a grid of this width, apart for each group, and return each point's."""
    x, y, z = np.floor(points / width).astype(np.int64).T
    hashes = ((x * 1_000_003 + y) * 1_000_033 + z) * 10_007 + groups
    return np.unique(hashes, return_inverse=True)[1]


def _sampled(
    corners: np.ndarray, measures: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return about `count` random points spread evenly over simplices, and the simplex of each.

    `measures` has the simplices' lengths or areas. Each gets at least one point.
    """
    random = np.random.default_rng(0)
    owners = np.repeat(np.arange(len(corners)), 1 + (count * measures / measures.sum()).astype(int))
    weights = random.dirichlet(np.ones(corners.shape[1]), len(owners))
    return np.einsum("sv,svd->sd", weights, corners[owners]), owners


def _limit_by_bends(
    sizes: Sizes, points: np.ndarray, groups: np.ndarray, dimension: int, noise: float
) -> None:
    """Lower the size field where a surface, or a curve if `dimension` is 1, is strongly curved.

    The sample points are put into ever smaller boxes. A box is too large if its points of one group
    do not lie near a plane, or a line. A bend that the larger boxes do not show may be a scan's
    roughness, so it must be sharp.
    """
    widths = sizes.largest / RATIO ** np.arange(LEVELS)
    last_bent = np.zeros(len(points))
    for level, width in enumerate(widths[widths > 4 * noise]):
        # No grid lines up with a part's axis.
        boxes = _boxes(points + width * (0.3 + 0.618 * level), width, groups)
        counts = np.bincount(boxes)
        offsets = points - np.array([np.bincount(boxes, x) / counts for x in points.T]).T[boxes]
        moments = [[np.bincount(boxes, a * b) / counts for a in offsets.T] for b in offsets.T]
        spreads = np.linalg.eigvalsh(np.transpose(moments))[:, : 3 - dimension].sum(axis=1)
        allowed = np.where(level - last_bent <= 2, BEND, SHARP_BEND) * width
        is_bent = spreads[boxes] > allowed.clip(noise) ** 2
        last_bent[is_bent] = level
        sizes.limit(points[is_bent], np.full(is_bent.sum(), width / RATIO))


def _limit_by_gaps(
    sizes: Sizes, surface: Surface, points: np.ndarray, owners: np.ndarray, noise: float
) -> None:
    """Lower the size field where the surface bounds a narrow passage.

    A ray goes inwards from each sample point, whose triangle is in `owners`. It has crossed a
    passage if the wall that it meets is about parallel.
    """
    normals = unit(area_vectors(surface.corners))
    starts, reach = points - noise * normals[owners] / 10, sizes.largest / GAPS
    opposite, shares = first_hits(surface, starts, starts - reach * normals[owners])
    is_gap = (opposite >= 0) & ((normals[owners] * normals[opposite]).sum(axis=1) < -0.9)
    sizes.limit(points[is_gap], (sizes.largest * shares[is_gap]).clip(10 * noise))


def sizes_for(surface: Surface, largest: float, noise: float) -> Sizes:
    """Return the size field that a surface's curvature, narrow passages and short creases need.

    No size exceeds `largest`, and bumps lower than `noise` are ignored.
    """
    sizes, areas = Sizes(largest), np.linalg.norm(area_vectors(surface.corners), axis=1)
    points, owners = _sampled(surface.corners, areas, SAMPLES)
    _limit_by_bends(sizes, points, surface.patches[owners], 2, noise)
    some = slice(None, None, 1 + len(points) // RAYS)
    _limit_by_gaps(sizes, surface, points[some], owners[some], noise)
    if len(surface.creases):
        lines, curves = surface.points[surface.creases[:, :2]], surface.creases[:, 2]
        lengths = np.linalg.norm(lines[:, 0] - lines[:, 1], axis=1)
        points, owners = _sampled(lines, lengths, SAMPLES // 10)
        _limit_by_bends(sizes, points, curves[owners], 1, noise)
        sizes.limit(lines.mean(axis=1), (2 * np.bincount(curves, lengths)[curves]).clip(10 * noise))
    return sizes

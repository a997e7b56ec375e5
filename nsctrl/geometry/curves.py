"""The edges of a plane domain, as curves that NumPy can evaluate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy.spatial.distance import cdist

# The interpolation nodes of an edge. So many give a whole circle to rounding error.
NODES = chebyshev.chebpts2(29)
SAMPLES = np.linspace(-1, 1, 49)
PROJECTION_STEPS = 12
# Points that are closer than this share of the domain's size coincide.
SAME = 1e-7


@dataclass(frozen=True, eq=False)
class Curves:
    """The boundary of a plane domain, as named edges that are each a Chebyshev series.

    The parameter runs over −1 ≤ t ≤ 1, and `series` has the shape (terms, edges, 2).
    """

    names: list[str]
    series: np.ndarray

    @classmethod
    def through(cls, names: list[str], points: np.ndarray) -> "Curves":
        """Return the curves that interpolate points at the `NODES`, of shape (edges, nodes, 2)."""
        table = chebyshev.chebvander(NODES, len(NODES) - 1)
        return cls(names, np.einsum("kn,end->ked", np.linalg.inv(table), points))

    def points(self, edges: np.ndarray, t: np.ndarray, order: int = 0) -> np.ndarray:
        """Return the points of some edges, or their derivatives of this `order`.

        `t` has a row of parameters for each of the `edges`. The shape is (edges, points, 2).
        """
        series = chebyshev.chebder(self.series, order)[:, edges]
        return np.einsum("epk,ked->epd", chebyshev.chebvander(t, len(series) - 1), series)

    def at(self, t: np.ndarray, order: int = 0) -> np.ndarray:
        """Return every edge's points at the parameters `t`, or derivatives of this `order`."""
        return self.points(np.arange(len(self.names)), np.tile(t, (len(self.names), 1)), order)

    @cached_property
    def samples(self) -> np.ndarray:
        """Each edge's points at evenly spaced parameters, with shape (edges, points, 2)."""
        return self.at(SAMPLES)

    @property
    def size(self) -> float:
        """The longer side of the curves' bounding box."""
        return float(np.ptp(self.samples, axis=(0, 1)).max())

    def projected(self, edges: np.ndarray, points: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Project points onto edges by Gauss–Newton steps from `t`, and return their parameters.

        `points` and `t` have a row for each of the `edges`.
        """
        for _ in range(PROJECTION_STEPS):
            misses, tangents = points - self.points(edges, t), self.points(edges, t, 1)
            t = (t + (misses * tangents).sum(axis=2) / (tangents**2).sum(axis=2)).clip(-1, 1)
        return t

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the edge that each point of the boundary lies on, and its parameter t there."""
        # The nearest sample of a point on a long edge can be that of a short one beside it.
        segments = np.linalg.norm(np.diff(self.samples, axis=1), axis=2).max(axis=1)
        found = []
        for edge, samples in enumerate(self.samples):
            distances = cdist(points, samples)
            near = np.flatnonzero(distances.min(axis=1) <= segments[edge])
            found.append(np.array([near, 0 * near + edge, distances[near].argmin(axis=1)]))
        numbers, edges, starts = np.concatenate(found, axis=1)
        t = self.projected(edges, points[numbers, None], SAMPLES[starts, None])
        # On a closed edge, the first sample is also the last.
        other = self.projected(edges, points[numbers, None], -SAMPLES[starts, None])
        misses = [
            np.linalg.norm(self.points(edges, s)[:, 0] - points[numbers], axis=1)
            for s in (t, other)
        ]
        t, order = np.where(misses[0] <= misses[1], t.T, other.T)[0], np.argsort(np.min(misses, 0))
        nearest_edge, nearest_t = np.zeros(len(points), dtype=int), np.zeros(len(points))
        best = order[np.unique(numbers[order], return_index=True)[1]]
        nearest_edge[numbers[best]], nearest_t[numbers[best]] = edges[best], t[best]
        return nearest_edge, nearest_t

    def differ(self, other: "Curves") -> np.ndarray:
        """Return a mask of the edges that lie elsewhere in the `other` curves."""
        return np.abs(self.samples - other.samples).max(axis=(1, 2)) > 1e-3 * SAME * self.size

    def meets(self, edge: int) -> np.ndarray:
        """Return a mask of the other edges that share an end with this one."""
        ends = self.samples[:, [0, -1]]
        gaps = np.linalg.norm(ends[:, :, None] - ends[edge], axis=3).min(axis=(1, 2))
        return (gaps < SAME * self.size) & (np.arange(len(gaps)) != edge)

    def gaps(self, edge: int, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an edge's least distance from each of the `others`, and where each is reached.

        If the edge is among the others, its entry is its own length.
        """
        theirs = self.samples[others]
        own = np.broadcast_to(self.samples[edge], theirs.shape)
        gaps, places = (
            np.concatenate(pair, axis=1)
            for pair in zip(_to_segments(own, theirs), _to_segments(theirs, own), strict=True)
        )
        rows, least = np.arange(len(others)), gaps.argmin(axis=1)
        length = np.linalg.norm(np.diff(self.samples[edge], axis=0), axis=1).sum()
        return np.where(others == edge, length, gaps[rows, least]), places[rows, least]


def _to_segments(points: np.ndarray, polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's distance from the polyline of the same row, and the points themselves."""
    sides = np.diff(polygons, axis=1)[:, None]
    offsets = points[:, :, None] - polygons[:, None, :-1]
    along = ((offsets * sides).sum(axis=3) / (sides**2).sum(axis=3)).clip(0, 1)
    return np.linalg.norm(offsets - along[..., None] * sides, axis=3).min(axis=2), points

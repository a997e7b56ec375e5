"""A closed surface of triangles, with its patches and its creases.

A crease is a curve of edges that are sharp, or that lie between two named parts. A patch is a
connected piece of the surface that creases bound.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

# Two triangles, or two edges of a crease, that turn by more than this angle meet sharply.
SHARP = np.radians(40)


class Edges(NamedTuple):
    """The edges of a closed surface, each with its two triangles.

    An edge runs from `ends[:, 0]` to `ends[:, 1]` in the first of its `triangles`. `tips` has the
    third vertex of both, and `curves` the number of its crease, or −1.
    """

    ends: np.ndarray
    triangles: np.ndarray
    tips: np.ndarray
    curves: np.ndarray


def sides_of(triangles: np.ndarray) -> np.ndarray:
    """Return the two vertices of the side opposite each corner, with shape (3 × triangles, 2)."""
    return triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)


def keys_of(pairs: np.ndarray) -> np.ndarray:
    """Return one integer that identifies each pair of vertices, whatever their order."""
    return pairs.min(axis=-1).astype(np.int64) << 32 | pairs.max(axis=-1)


def components(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return the connected component of each of `count` graph nodes, which the `pairs` join."""
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Return each triangle's normal, times its area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return the vectors along the last axis at unit length. One that is zero stays so."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-150)


@dataclass(frozen=True, eq=False)
class Surface:
    """A closed surface of triangles that face outwards, divided by creases into smooth patches.

    `patches` has each triangle's patch. Each row of `creases` has an edge's two vertices and the
    number of its curve. A curve is smooth up to the vertices for which `is_corner` holds.
    """

    points: np.ndarray
    triangles: np.ndarray
    patches: np.ndarray
    creases: np.ndarray
    is_corner: np.ndarray

    @cached_property
    def corners(self) -> np.ndarray:
        """The places of each triangle's vertices."""
        return self.points[self.triangles]

    @cached_property
    def edges(self) -> Edges:
        """The surface's edges, each once with its two triangles, sorted by `keys_of`."""
        sides = sides_of(self.triangles)
        pairs = np.argsort(keys := keys_of(sides), kind="stable").reshape(-1, 2)
        curves = np.full(len(pairs), -1)
        creased = np.searchsorted(keys[pairs[:, 0]], keys_of(self.creases[:, :2]))
        curves[creased] = self.creases[:, 2]
        return Edges(sides[pairs[:, 0]], pairs // 3, self.triangles.ravel()[pairs], curves)

    def has_edges(self, pairs: np.ndarray) -> np.ndarray:
        """Return whether an edge joins each of these pairs of vertices."""
        keys, wanted = keys_of(self.edges.ends), keys_of(pairs)
        return np.asarray(keys[np.searchsorted(keys, wanted).clip(max=len(keys) - 1)] == wanted)


def with_features(
    points: np.ndarray, triangles: np.ndarray, parts: np.ndarray, shortest: float
) -> Surface:
    """Return the `Surface` whose creases are the sharp edges and the borders between the parts.

    Args:
        points: The vertices.
        triangles: Each triangle's three vertex numbers.
        parts: The number of the part that each triangle is in.
        shortest: A run of sharp edges that is shorter than this is taken for a scan's noise.
    """
    plain = Surface(points, triangles, parts, np.zeros((0, 3), int), np.zeros(len(points), bool))
    (ends, beside, *_), normals = plain.edges, unit(area_vectors(plain.corners))
    is_border = parts[beside[:, 0]] != parts[beside[:, 1]]
    cosines = (normals[beside[:, 0]] * normals[beside[:, 1]]).sum(axis=1)
    is_crease = is_border | (cosines < np.cos(SHARP))
    runs = (of_vertices := components(ends[is_crease], len(points)))[ends[:, 0]]
    lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
    # A run with a loop has as many edges as vertices. It may be the rim of something small.
    has_loop = np.bincount(runs, is_crease, len(points)) >= np.bincount(
        of_vertices, None, len(points)
    )
    is_crease &= is_border | (
        np.bincount(runs, lengths * is_crease)[runs] > shortest / (1 + 4 * has_loop[runs])
    )
    lines = ends[is_crease]
    # Where a crease goes straight on, the directions that leave a vertex cancel.
    sums, along = np.zeros_like(points), unit(points[lines[:, 1]] - points[lines[:, 0]])
    np.add.at(sums, lines, np.stack([along, -along], axis=1))
    counts = np.bincount(lines.ravel(), minlength=len(points))
    is_corner = ~np.isin(counts, (0, 2)) | (np.linalg.norm(sums, axis=1) > 2 * np.sin(SHARP / 2))
    order = np.argsort(lines.ravel(), kind="stable")
    curves = components(order[~is_corner[lines.ravel()[order]]].reshape(-1, 2) // 2, len(lines))
    patches = components(beside[~is_crease], len(triangles))
    return Surface(points, triangles, patches, np.column_stack([lines, curves]), is_corner)

"""Even triangles of a given size, by Botsch and Kobbelt's splits, collapses, flips and smoothing.

Each pass changes many places at once, which lie far enough apart not to meet. Vertices stay on the
given surface, and its creases stay edges.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..independent import independent
from .projection import Projection
from .surface import Surface, area_vectors, keys_of, unit

# An edge is split above the first multiple of its size, and collapsed below the second.
LONG, SHORT = 4 / 3, 4 / 5
# No change turns a triangle's normal beyond this cosine, or lowers a good one's quality below this.
LEAST_COSINE, POOR = 0.8, 0.3
ROUNDS, MAX_PASSES = 10, 400
SizeField = Callable[[np.ndarray], np.ndarray]


def qualities(corners: np.ndarray) -> np.ndarray:
    """Return each triangle's quality: 1 if it is equilateral, and down to 0 as it flattens."""
    squares = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=(1, 2))
    return 4 * 3**0.5 * np.linalg.norm(area_vectors(corners), axis=1) / squares.clip(1e-300)


def _rows_apart(claims: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return a mask of rows of `claims` that share no entry, preferring those of lower rank."""
    return independent(np.repeat(np.arange(len(claims)), claims.shape[1]), claims.ravel(), ranks)


class Remesher:
    """The isotropic remeshing of a `surface` to a size field.

    The vertices stay on the surface that `project` projects onto, and the `frozen` patches keep
    their triangles.
    """

    def __init__(
        self,
        surface: Surface,
        project: Projection,
        sizes: SizeField,
        frozen: np.ndarray | tuple[()] = (),
    ) -> None:
        self.surface, self._project, self._field, self._frozen = surface, project, sizes, frozen
        self._sizes, self._random = sizes(surface.points), np.random.default_rng(0)

    def run(self) -> Surface:
        """Return the surface remeshed by rounds of edge splits, collapses, flips and smoothing."""
        for round_ in range(ROUNDS):
            for change in (self._split, self._collapse, self._flip):
                for _ in range(MAX_PASSES if round_ < 2 else 4):
                    # The last few changes are left to the next round.
                    if change() <= len(self.surface.points) // 500:
                        break
            for _ in range(2):
                self._smooth()
        self._flip()
        return self.surface

    def _lengths(self, pairs: np.ndarray) -> np.ndarray:
        """Return the distance between each pair of vertices, over the size that is wanted there."""
        ends = self.surface.points[pairs]
        return np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / self._sizes[pairs].mean(axis=1)

    def _is_free(self) -> np.ndarray:
        """Return a mask of the edges that may change, as neither triangle of theirs is fixed."""
        surface = self.surface
        return np.isin(surface.patches[surface.edges.triangles], self._frozen).sum(axis=1) == 0

    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each vertex one of its patches, its crease or −1, and whether it is fixed."""
        surface = self.surface
        patches, curves = np.full((2, len(surface.points)), -1)
        patches[surface.triangles] = surface.patches[:, None]
        curves[surface.creases[:, :2]] = surface.creases[:, 2:]
        stays = surface.is_corner.copy()
        stays[surface.triangles[np.isin(surface.patches, self._frozen)]] = True
        return patches, curves, stays

    def _split(self) -> int:
        """Bisect edges that are too long and share no triangle, and return how many."""
        surface, edges = self.surface, self.surface.edges
        lengths = self._lengths(edges.ends) * self._is_free()
        longest = np.zeros(len(surface.triangles))
        np.maximum.at(longest, edges.triangles, lengths[:, None])
        # Splitting a triangle's shorter side would leave slivers.
        chosen = np.flatnonzero(
            (lengths > LONG) & (lengths > 0.9 * longest[edges.triangles].max(1))
        )
        chosen = chosen[_rows_apart(edges.triangles[chosen], -lengths[chosen])]
        (a, b), (c, d), (left, right) = (
            part[chosen].T for part in (edges.ends, edges.tips, edges.triangles)
        )
        curves, new = edges.curves[chosen], len(surface.points) + np.arange(len(chosen))
        middles = (surface.points[a] + surface.points[b]) / 2
        middles = self._project(middles, surface.patches[left], curves)
        triangles = surface.triangles.copy()
        triangles[left] = np.column_stack([a, new, c])
        triangles[right] = np.column_stack([b, new, d])
        is_kept = ~np.isin(keys_of(surface.creases[:, :2]), keys_of(edges.ends[chosen]))
        halves = [np.column_stack([end, new, curves])[curves >= 0] for end in (a, b)]
        self.surface = Surface(
            np.vstack([surface.points, middles]),
            np.vstack([triangles, np.column_stack([new, b, c]), np.column_stack([new, a, d])]),
            np.concatenate([surface.patches, surface.patches[left], surface.patches[right]]),
            np.vstack([surface.creases[is_kept], *halves]),
            np.pad(surface.is_corner, (0, len(new))),
        )
        self._sizes = np.append(self._sizes, self._field(middles))
        return len(chosen)

    def _to_collapse(self) -> np.ndarray:
        """Return short edges to collapse, as pairs of a vertex and the neighbour that it joins."""
        edges, (_, curves, stays) = self.surface.edges, self._places()
        is_short = self._lengths(edges.ends) < SHORT
        pairs = np.vstack([edges.ends[is_short], edges.ends[is_short, ::-1]])
        is_along = np.tile(edges.curves[is_short], 2) == curves[pairs[:, 0]]
        pairs = pairs[is_along & ~stays[pairs[:, 0]]]
        # With a random factor, a vertex that cannot move one way tries another in the next pass.
        pairs = pairs[np.argsort(self._lengths(pairs) * self._random.uniform(1, 2, len(pairs)))]
        return pairs[np.sort(np.unique(pairs[:, 0], return_index=True)[1])]

    def _collapse(self) -> int:
        """Collapse edges that are too short, where that spoils no triangle, and return how many."""
        surface, pairs = self.surface, self._to_collapse()
        count, places = len(surface.points), np.arange(surface.triangles.size)
        stars = csr_array((np.ones(len(places)), (surface.triangles.ravel(), places)))
        owners, places = stars[pairs[:, 0]].nonzero()
        # Each triangle around a vertex that moves, as that vertex and the two after it.
        old = np.take_along_axis(
            surface.triangles[places // 3], (places[:, None] + [0, 1, 2]) % 3, 1
        )
        new = np.column_stack([pairs[owners, 1], old[:, 1:]])
        remains = (new[:, 1:] != new[:, :1]).all(axis=1)
        before, after = surface.points[old], surface.points[new]
        means = np.zeros((len(pairs), 3))
        np.add.at(means, owners, area_vectors(before))
        # A sliver's own normal says little.
        is_sliver, poorest = qualities(before) < 1e-3, np.ones(len(pairs))
        normals = np.where(is_sliver[:, None], means[owners], area_vectors(before))
        np.minimum.at(poorest, owners, qualities(before))
        is_bad = (unit(normals) * unit(area_vectors(after))).sum(axis=1) < LEAST_COSINE
        is_bad |= qualities(after) < np.minimum(POOR, 0.8 * poorest[owners])
        is_bad |= self._lengths(new[:, :2]) > np.maximum(LONG, self._lengths(old[:, :2]))
        # More than two shared neighbours would pinch the surface.
        shared = np.bincount(owners, surface.has_edges(new[:, :2]), len(pairs))
        is_sound = (shared == 2) & (np.bincount(owners, is_bad & remains, len(pairs)) == 0)
        is_sound &= np.bincount(surface.triangles.ravel())[pairs].sum(axis=1) > 6
        sound, kept = np.flatnonzero(is_sound), is_sound[owners]
        claimants = np.repeat(np.searchsorted(sound, owners[kept]), 2)
        ranks = self._lengths(pairs[sound]) * self._random.uniform(1, 2, len(sound))
        pairs = pairs[sound[independent(claimants, old[kept, :2].ravel(), ranks)]]

        stays = ~np.isin(np.arange(count), pairs[:, 0])
        numbers = np.cumsum(stays) - 1
        numbers[pairs[:, 0]] = numbers[pairs[:, 1]]
        triangles, lines = numbers[surface.triangles], numbers[surface.creases[:, :2]]
        is_whole = np.diff(np.sort(triangles)).all(axis=1)
        creases = np.column_stack([lines, surface.creases[:, 2]])[lines[:, 0] != lines[:, 1]]
        self.surface = Surface(
            surface.points[stays],
            triangles[is_whole],
            surface.patches[is_whole],
            creases,
            surface.is_corner[stays],
        )
        self._sizes = self._sizes[stays]
        return len(pairs)

    def _flip(self) -> int:
        """Flip edges where that improves the poorer of their two triangles, and return how many."""
        surface, edges = self.surface, self.surface.edges
        (a, b), (c, d) = edges.ends.T, edges.tips.T
        new = np.column_stack([a, d, c]), np.column_stack([b, c, d])
        after = [surface.points[triangles] for triangles in new]
        poorest = qualities(surface.corners)[edges.triangles].min(1)
        gains = np.minimum(*map(qualities, after)) - poorest
        mean = unit(area_vectors(surface.corners)[edges.triangles].sum(axis=1))
        cosines = np.minimum(*((unit(area_vectors(own)) * mean).sum(axis=1) for own in after))
        may_flip = (edges.curves < 0) & self._is_free() & (c != d) & ~surface.has_edges(edges.tips)
        chosen = np.flatnonzero(may_flip & (gains > 1e-3) & (cosines > (1 + LEAST_COSINE) / 2))
        chosen = chosen[_rows_apart(np.hstack([edges.ends, edges.tips])[chosen], -gains[chosen])]
        triangles = surface.triangles.copy()
        for places, own in zip(edges.triangles[chosen].T, new, strict=True):
            triangles[places] = own[chosen]
        self.surface = replace(surface, triangles=triangles)
        return len(chosen)

    def _smooth(self) -> None:
        """Slide each vertex towards its neighbours' mean, unless that spoils a triangle."""
        surface, edges, (patches, curves, stays) = self.surface, self.surface.edges, self._places()
        pairs, points = np.vstack([edges.ends, edges.ends[:, ::-1]]), surface.points.copy()
        # A vertex on a crease heeds its neighbours along that alone.
        pairs = pairs[(np.tile(edges.curves, 2) == curves[pairs[:, 0]]) & ~stays[pairs[:, 0]]]
        pulls = csr_array((1 / self._sizes[pairs].sum(axis=1), tuple(pairs.T)), (len(points),) * 2)
        means = (pulls @ points)[~stays] / pulls.sum(axis=1)[~stays, None]
        points[~stays] = self._project(
            (points[~stays] + means) / 2, patches[~stays], curves[~stays]
        )
        normals = unit(area_vectors(surface.corners))
        least = qualities(surface.corners).clip(max=POOR)
        while True:
            corners = points[surface.triangles]
            is_bad = (normals * unit(area_vectors(corners))).sum(axis=1) < LEAST_COSINE
            spoilt = surface.triangles[is_bad | (qualities(corners) < 0.8 * least)]
            if np.array_equal(points[spoilt], surface.points[spoilt]):
                break
            points[spoilt] = surface.points[spoilt]
        self.surface, self._sizes = replace(surface, points=points), self._field(points)

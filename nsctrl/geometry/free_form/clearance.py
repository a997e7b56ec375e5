"""The gaps between a wall and every boundary that it faces, through the fluid or the solid."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ...fem import cells
from ...nearest import kd_tree
from ..parametric import LEAST_GAP
from .blending import lattice_keys
from .wall import CUBIC, Wall
from .whole_mesh import area_normals, unit

# Near a tip or a junction, a gap may be as narrow as this share of the way round along the
# boundary.
WEDGE = 0.05
# A gap that is too narrow by this share is left so, since a step's nonlinearity is about as large.
SLACK = 0.02


class Limits(NamedTuple):
    """Linear constraints `rows @ c ≥ least` on a free wall's displacement, with coefficients c.

    `places` has the point that each row concerns.
    """

    rows: np.ndarray
    least: np.ndarray
    places: np.ndarray


class Clearance:
    """The gaps between a free wall and the boundaries that face it, measured by rays.

    A ray leaves the wall along its normal, both ways, from each node in 2D and each vertex in 3D.
    """

    def __init__(self, wall: Wall) -> None:
        self.wall, whole, is_plane = wall, wall.whole, wall.dimension == 2
        # The boundary is taken as flat pieces between these points.
        chosen = slice(None) if is_plane else [0, 9, 3]
        keys, numbers = np.unique(
            lattice_keys(whole.boundary.vertices, CUBIC)[:, chosen], return_inverse=True
        )
        self._points = np.zeros((len(keys), wall.dimension))
        self._points[numbers] = whole.lattice_on(whole.boundary, CUBIC)[:, chosen]
        numbers = numbers[~wall.is_mirror]
        pieces = numbers[:, [[0, 1], [1, 2], [2, 3]]].reshape(-1, 2) if is_plane else numbers
        found = np.searchsorted(wall.keys, keys).clip(max=len(wall.keys) - 1)
        self._nodes = np.where(wall.keys[found] == keys, found, -1)
        starts = np.flatnonzero((self._nodes >= 0) & (wall.directions[found] > 0))
        ends = pieces.ravel(), np.roll(pieces, 1, axis=1).ravel()
        ends = tuple(np.unique(np.sort(ends, axis=0), axis=1))
        lengths = np.linalg.norm(self._points[ends[0]] - self._points[ends[1]], axis=1)
        self._graph = sparse.csr_array((lengths, ends), shape=(len(keys),) * 2)
        batches = cells.batches(np.ones(len(starts), bool), len(pieces))
        hits = [self._hits(starts[batch], pieces) for batch in batches]
        self._starts, self._pieces, self._weights, self._normals, self._reaches = map(
            np.concatenate, zip(*hits, strict=True)
        )

    def _hits(self, starts: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, ...]:
        """Cast rays both ways from `starts`, and return their first hits on the flat `pieces`.

        For each hit come the ray's start, the piece's vertices, the barycentric coordinates in it,
        its normal, and the ray's length, which is negative in the solid.
        """
        corners, rays = self._points[pieces], self.wall.normals[self._nodes[starts]]
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        normals, offsets = unit(area_normals(edges)), corners[:, 0] - self._points[starts, None]
        # Only a boundary that faces the wall can meet it.
        cosines = -rays @ normals.T
        reaches = (offsets * normals).sum(axis=2) / cosines.clip(1e-9)
        along = -reaches[..., None] * rays[:, None] - offsets
        weights = np.einsum("pkd,rpd->rpk", np.linalg.pinv(edges), along)
        weights = np.concatenate([1 - weights.sum(axis=2, keepdims=True), weights], axis=2)
        is_hit = (cosines > 1e-3) & (weights > -1e-9).all(axis=2)
        is_hit &= ~(pieces == starts[:, None, None]).any(axis=2)
        lengths = np.array(
            [np.where(is_hit & (s * reaches > 0), s * reaches, np.inf) for s in (1, -1)]
        )
        side, ray = np.nonzero(np.isfinite(lengths.min(axis=2)))
        piece = lengths[side, ray].argmin(axis=1)
        return starts[ray], pieces[piece], weights[ray, piece], normals[piece], reaches[ray, piece]

    def _ways_round(self, limit: float) -> np.ndarray:
        """Return the distance along the boundary between each ray's ends, or inf past `limit`."""
        ways = np.zeros(len(self._starts))
        for batch in cells.batches(ways == 0, len(self._points), 2_000_000):
            found = dijkstra(self._graph, False, self._starts[batch], limit=limit)
            ways[batch] = np.take_along_axis(found, self._pieces[batch], 1).max(axis=1)
        return ways

    def least_gap(self) -> float:
        """Return the least width allowed for any gap: 5% of this wall's size or narrowest gap.

        The narrowest gap is the least of the median gap on either side of the wall, and of the gaps
        whose ends are far apart along the boundary.
        """
        gaps = np.abs(self._reaches)
        sides = [side for side in (self._reaches > 0, self._reaches < 0) if side.any()]
        widths = [self.wall.size, *(np.median(gaps[side]) for side in sides)]
        is_apart = self._ways_round(np.inf) > 10 * gaps
        return LEAST_GAP * float(min(*widths, gaps[is_apart].min(initial=np.inf)))

    def limits(self, modes: np.ndarray, least_gap: float) -> Limits:
        """Return linearised constraints on a wall's displacement that keep gaps `least_gap` wide.

        They act on its coefficients in the basis `modes`. A gap may be narrower near a tip or a
        junction, and half as wide to a mirror plane.
        """
        wall, nodes = self.wall, self._nodes[self._starts]
        theirs = self._nodes[self._pieces]
        moves = (
            np.einsum("rk,rkdm->rdm", self._weights * (theirs >= 0), modes[theirs]) - modes[nodes]
        )
        across = np.sign(self._reaches)[:, None] * self._normals
        rows = [np.einsum("rd,rdm->rm", across, moves)]
        gaps = [np.abs(self._reaches * (self._normals * wall.normals[nodes]).sum(axis=1))]
        least = [(WEDGE * self._ways_round(least_gap / WEDGE)).clip(max=least_gap)]
        places = [wall.places[nodes]]
        for plane in wall.planes:
            depths = plane.offset - wall.places @ plane.normal
            is_off = np.abs(depths) > 1e-9 * wall.whole.size
            ways = np.full(is_off.sum(), np.inf)
            if not is_off.all():
                ways = kd_tree(wall.places[~is_off]).query(wall.places[is_off])[0]
            rows.append(-plane.normal @ modes[is_off])
            gaps.append(depths[is_off])
            least.append((WEDGE * ways).clip(max=least_gap / 2))
            places.append(wall.places[is_off])
        now, wanted = np.concatenate(gaps), np.concatenate(least)
        # A gap that is far too narrow was drawn so, and need not widen.
        is_left = (now < wanted / 2) | (now > (1 - SLACK) * wanted)
        needs = np.where(is_left, (wanted - now).clip(max=0), wanted - now)
        return Limits(np.concatenate(rows), needs, np.concatenate(places))

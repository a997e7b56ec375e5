"""A plane wall as cubic splines, whose knots are vertices of the mesh.

So each facet is one cubic. A knot that is a corner counts three times.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline

from ...nearest import kd_tree
from .basis import Basis, Detail, Modes
from .wall import CUBIC, Wall
from .whole_mesh import unit

# A first spline has so many spans for its length, and one more each time it turns by this angle.
FIRST_SPANS, TURN_OF_A_SPAN = 6, np.radians(90)
# A kink of the first wall above the first angle stays a corner. A corner above the second angle
# can move in any direction.
FIRST_CORNER, FREE_CORNER = np.radians([61, 20])
# A convex bend may become a corner once it turns so far within two spans, and is so many times as
# curved as a circle with the spline's length.
NOSE_TURN, NOSE_CURVATURE = np.radians(30), 3
# A facet is about to grow a cusp if it turns so far, or slows to this share of its top speed.
WORN_TURN, WORN_SPEED = np.radians(60), 0.3
# The spans are split that hold this share of what a richer spline gains.
FRACTION = 0.8
# With no such gains, those are split that have so many facets, up to so many spans.
FACETS_OF_A_SPAN, MOST_SPANS = 8, 48


def turns(tangents: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the anticlockwise angles from the plane vectors `tangents` to the `others`.

    The fluid lies to the left of a wall, so a positive turn is towards it.
    """
    return np.angle((others @ [1, 1j]) * (tangents @ [1, -1j]))


def basis_values(
    breaks: np.ndarray, is_corner: np.ndarray, closed: bool, t: np.ndarray
) -> np.ndarray:
    """Return each cubic B-spline at the parameters `t`, in a column.

    Args:
        breaks: The knots' parameters, with both ends.
        is_corner: For each knot, whether it is triple, so that the spline may have a kink there.
        closed: Whether the last knot is the first again.
        t: Where to evaluate.
    """
    counts, t = np.where(is_corner, CUBIC, 1), t.clip(breaks[0], breaks[-1])
    if not closed:
        counts[[0, -1]] = CUBIC + 1
        return BSpline.design_matrix(t, np.repeat(breaks, counts), CUBIC).toarray()
    knots, period = np.repeat(breaks[:-1], counts[:-1]), breaks[-1] - breaks[0]
    extended = np.concatenate([knots[-CUBIC:] - period, knots, knots[: CUBIC + 1] + period])
    t = np.where(t < extended[-CUBIC - 1], t, breaks[0])
    values = BSpline.design_matrix(t, extended, CUBIC).toarray()
    values[:, :CUBIC] += values[:, -CUBIC:]
    return values[:, :-CUBIC]


def fitted(values: np.ndarray, points: np.ndarray, closed: bool) -> np.ndarray:
    """Return the control points of the least-squares spline through some points.

    `values` has each B-spline at those points, in a column. An open spline keeps its ends.
    """
    controls, free = np.zeros((values.shape[1], 2)), slice(None) if closed else slice(1, -1)
    controls[[0, -1]] = 0 if closed else points[[0, -1]]
    controls[free] = np.linalg.lstsq(values[:, free], points - values @ controls)[0]
    return controls


@dataclass(frozen=True, eq=False)
class Chain:
    """A connected run of a plane wall's facets, in order, with the knots of its spline.

    Its vertices are counted from 0, and its last is its first again if it is `closed`. `knots` and
    `corners` are masks of them. `is_spline` says whether the facets already lie on that spline.
    """

    wall: Wall
    facets: np.ndarray
    closed: bool
    knots: np.ndarray
    corners: np.ndarray
    is_spline: bool = False

    @cached_property
    def nodes(self) -> np.ndarray:
        """The wall's node numbers, in order along this run of facets. Every third is a vertex."""
        nodes = self.wall.nodes[self.facets]
        return np.append(nodes[:, :-1], nodes[-1, -1])

    @cached_property
    def _tangents(self) -> np.ndarray:
        """The tangents at the start, the middle and the end of each facet."""
        return self.wall.geometry_at(np.array([[0.0], [0.5], [1.0]]))[1][self.facets, :, :, 0]

    @cached_property
    def kinks(self) -> np.ndarray:
        """The angle by which the wall's tangent jumps at each vertex."""
        inner = turns(self._tangents[:, 2], np.roll(self._tangents[:, 0], -1, axis=0))
        inner[-1] *= self.closed
        return np.append(inner[-1], inner)

    @cached_property
    def bends(self) -> np.ndarray:
        """The angle through which the wall's tangent turns along each facet.

        It includes half of the tangent's jump at either end, unless that end is a corner.
        """
        gentle = self.kinks * ~self.corners / 2
        along = turns(self._tangents[:, :2], self._tangents[:, 1:]).sum(axis=1)
        return along + gentle[:-1] + gentle[1:]

    @property
    def lengths(self) -> np.ndarray:
        """The length of each facet."""
        return self.wall.areas[self.facets]

    @property
    def loads(self) -> np.ndarray:
        """The fraction of a knot span that each facet fills when a wall's first knots are placed.

        It grows with the facet's length and with the angle that its tangent turns through.
        """
        return FIRST_SPANS * self.lengths / self.lengths.sum() + np.abs(self.bends) / TURN_OF_A_SPAN

    @cached_property
    def t(self) -> np.ndarray:
        """The parameter of the wall's spline at each vertex.

        It is the arc length until the facets lie on the spline. After that it is spaced so that the
        curve's speed is continuous between corners.
        """
        widths = self.lengths.copy()
        if self.is_spline:
            speeds = np.linalg.norm(self._tangents, axis=2)
            for i in np.flatnonzero(~self.corners[1:-1]):
                widths[i + 1] = widths[i] * speeds[i + 1, 0] / speeds[i, 2]
        return np.cumsum([0, *widths])

    @property
    def spans(self) -> list[slice]:
        """The slice of the facets in each knot span of the wall's spline."""
        return [slice(*ends) for ends in pairwise(np.flatnonzero(self.knots))]

    @cached_property
    def values(self) -> np.ndarray:
        """The B-splines' values at the nodes of this run of facets, in a column for each."""
        t = np.interp(np.arange(len(self.nodes)) / CUBIC, np.arange(len(self.t)), self.t)
        return basis_values(self.t[self.knots], self.corners[self.knots], self.closed, t)

    def with_knots(self, knots: np.ndarray, corners: np.ndarray) -> "Chain":
        """Return this run of facets with spline knots and corners at these masks of its vertices.

        Its ends are knots too. A closed run is renumbered to start at a corner, or else at a knot.
        """
        knots, corners, facets = knots | corners, corners.copy(), self.facets
        if self.closed:
            start = int(np.argmax(corners if corners.any() else knots))
            order = (start + np.arange(len(knots))) % len(facets)
            knots, corners, facets = knots[order], corners[order], facets[order[:-1]]
        knots[[0, -1]] = True
        return replace(self, facets=facets, knots=knots, corners=corners)

    def middle_of(self, span: slice) -> int:
        """Return the vertex nearest to a knot span's middle, or its start if it is one facet."""
        t = self.t[span.start : span.stop + 1]
        return span.start + int(np.abs(t[:-1] - (t[0] + t[-1]) / 2).argmin())


def _chains(wall: Wall) -> Iterator[Chain]:
    """Yield a plane wall's connected runs of facets, which end where it meets another boundary."""
    starts, ends = wall.vertex_nodes.T
    following = dict(zip(starts.tolist(), range(len(starts)), strict=True))
    is_end, is_left = wall.directions < 2, np.ones(len(starts), dtype=bool)
    # A slanted direction breaks ties alike on any number of ranks.
    for first in np.lexsort([wall.places[starts] @ [1, 0.0137], ~is_end[starts]]).tolist():
        facets = [first]
        while is_left[first] and not is_end[end := ends[facets[-1]]] and end != starts[first]:
            facets.append(following[end])
        if is_left[first]:
            is_left[facets], nothing = False, np.zeros(len(facets) + 1, dtype=bool)
            yield Chain(wall, np.array(facets), not is_end[starts[first]], nothing, nothing)


def _with_first_knots(chain: Chain) -> Chain:
    """Return a run of wall facets with a first choice of spline knots, spread by length and bend.

    Its sharp kinks become corners.
    """
    corners = np.abs(chain.kinks) > FIRST_CORNER
    chain = chain.with_knots(corners, corners)
    knots, loads = chain.knots.copy(), np.cumsum([0, *chain.loads])
    for span in chain.spans:
        low, high = loads[[span.start, span.stop]]
        wanted = np.linspace(low, high, max(round(high - low), 1) + 1)
        knots[np.abs(loads[:, None] - wanted - 1e-6).argmin(axis=0)] = True
    return replace(chain, knots=knots)


def _with_detail(chain: Chain, detail: Detail) -> Chain:
    """Return a run of wall facets marked as a spline, with the knots and corners of `detail`."""
    wall = chain.wall
    distances, nearest = kd_tree(detail.knots).query(wall.places[chain.nodes[::CUBIC]])
    knots = distances < 1e-9 * wall.whole.size
    return replace(chain, is_spline=True).with_knots(knots, knots & detail.is_corner[nearest])


def _noses(chain: Chain) -> np.ndarray:
    """Return a mask of the knots at which the wall's convex curvature peaks as a tip forms."""
    noses, spans = np.zeros_like(chain.corners), chain.spans
    turn, length = (np.array([v[s].sum() for s in spans]) for v in (-chain.bends, chain.lengths))
    turn, length = turn + np.roll(turn, 1), length + np.roll(length, 1)
    curvature, starts = turn / length, np.array([span.start for span in spans])
    is_blunt = chain.corners[starts] | ((starts == 0) & (not chain.closed))
    is_nose = (turn > NOSE_TURN) & (curvature > NOSE_CURVATURE * 2 * np.pi / chain.lengths.sum())
    for shift in range(-2, 3):
        is_nose &= (curvature >= np.roll(curvature, shift)) & ~np.roll(is_blunt, shift)
    noses[starts[is_nose]] = True
    noses[-1] = noses[0]
    return noses


class Splines(Basis):
    """A basis of a plane wall's displacements, from cubic B-splines on its runs of facets.

    Each displacement shifts one control point along the wall's normal there, or along its tangent.
    A sharp corner or an end moves in every direction that is free.
    """

    def __init__(self, wall: Wall, chains: list[Chain]) -> None:
        self.wall, self.chains = wall, chains

    @classmethod
    def on(cls, wall: Wall, detail: Detail | None) -> "Splines":
        """Return a wall's B-spline basis with the knots of `detail`, or coarse new ones if None."""
        if detail is None:
            return cls(wall, [_with_first_knots(chain) for chain in _chains(wall)])
        return cls(wall, [_with_detail(chain, detail) for chain in _chains(wall)])

    def facets_to_split(self) -> np.ndarray:
        is_crowded = np.zeros(len(self.wall.areas), dtype=bool)
        for chain in self.chains:
            is_crowded[chain.facets] = chain.knots[:-1] & chain.knots[1:]
            if not chain.is_spline:
                is_crowded[chain.facets] |= chain.loads > 0.75
        return is_crowded

    def is_worn(self) -> bool:
        speeds = np.linalg.norm(self.wall.geometry_at(np.linspace([0], [1], 7))[1], axis=(2, 3))
        is_bent = any(np.abs(chain.bends).max() > WORN_TURN for chain in self.chains)
        return is_bent or bool((speeds.min(axis=1) < WORN_SPEED * speeds.max(axis=1)).any())

    def smoothed(self) -> np.ndarray:
        places = self.wall.places.copy()
        for chain in self.chains:
            controls = fitted(chain.values, places[chain.nodes], chain.closed)
            places[chain.nodes] = chain.values @ controls
        is_end = self.wall.directions < 2
        places[is_end] = self.wall.places[is_end]
        return places

    def modes(self) -> Modes:
        wall, found = self.wall, (list[np.ndarray](), list[np.ndarray]())
        for chain in self.chains:
            is_sharp = np.repeat(chain.corners & (np.abs(chain.kinks) > FREE_CORNER), CUBIC)
            for values in chain.values.T:
                peak, normal = values.argmax(), unit(values @ wall.normals[chain.nodes])
                directions = [(0, normal), (1, normal[::-1] * [1, -1])]
                if values[peak] > 1 - 1e-9 and (
                    is_sharp[peak] or wall.directions[chain.nodes[peak]] < 2
                ):
                    directions = [(0, e) for e in wall.freedoms[chain.nodes[peak]].T if e.any()]
                for kind, direction in directions:
                    found[kind].append(np.zeros_like(wall.places))
                    found[kind][-1][chain.nodes] = np.outer(values, direction)
        return Modes(*(np.stack(moves, axis=2) for moves in found))

    def detail_after(self, move: np.ndarray) -> Detail:
        places = self.wall.places + move
        knots = [places[chain.nodes[::CUBIC][chain.knots]] for chain in self.chains]
        is_corner = [chain.corners[chain.knots] for chain in self.chains]
        return Detail(np.concatenate(knots), np.concatenate(is_corner))

    def _split(self, is_chosen: np.ndarray) -> "Splines":
        """Return the B-spline basis with a new knot in each span that has a facet of this mask.

        A knot of such a span becomes a corner if the wall is about to grow a tip there.
        """
        chains = []
        for chain in self.chains:
            middles, is_near = np.zeros((2, len(chain.knots)), dtype=bool)
            for span in chain.spans:
                if is_chosen[chain.facets[span]].any():
                    middles[chain.middle_of(span)] = is_near[span.start : span.stop + 1] = True
            is_near[[0, -1]] = is_near[[0, -1]].any()
            finer = replace(chain, knots=chain.knots | middles)
            chains.append(replace(finer, corners=chain.corners | (_noses(finer) & is_near)))
        return Splines(self.wall, chains)

    def richer(self) -> "Splines":
        return self._split(np.ones(len(self.wall.areas), dtype=bool))

    def enriched(self, gains: np.ndarray | None) -> Detail:
        spans = [chain.facets[span] for chain in self.chains for span in chain.spans]
        if gains is None:
            sizes = np.array([len(span) for span in spans])
            is_split = (sizes >= FACETS_OF_A_SPAN) & (len(spans) < MOST_SPANS * len(self.chains))
        else:
            sizes = np.array([gains[span].sum() for span in spans])
            ordered = np.sort(sizes)[::-1]
            is_split = sizes >= ordered[np.searchsorted(ordered.cumsum(), FRACTION * sizes.sum())]
        is_chosen = np.zeros(len(self.wall.areas), dtype=bool)
        for span, split in zip(spans, is_split, strict=True):
            is_chosen[span] = split
        return self._split(is_chosen).detail_after(0 * self.wall.places)

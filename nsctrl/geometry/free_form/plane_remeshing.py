"""A new mesh of a plane domain, by Netgen, with about as many cells and with new knots."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ...fem import bernstein, cells
from ...nearest import kd_tree
from ..surfaces.remeshing import SizeField
from ..untangle import CurvedCells
from .basis import Detail
from .blending import blended_shape
from .edges import Edge, is_straight, other_edges
from .new_mesh import NewMesh, netgen_silenced
from .splines import FREE_CORNER, Chain, Splines, basis_values, fitted, turns

# The chords that stand for each facet of the old wall.
SAMPLES = 8
# The shortest knot span, in multiples of the least gap. The second serves if the first would make
# the wall cross a boundary.
SHORTEST_SPANS = 6, 0
# The most that the wall turns along a facet, and within half the shortest span with no corner.
LARGEST_TURN, TIP = np.radians([15, 70])
# The new mesh may have so many times the cells, which Netgen gets so many tries to meet.
GROWTH, TRIES = 1.25, 4


def _with_tips(
    points: np.ndarray, s: np.ndarray, is_corner: np.ndarray, closed: bool, shortest: float
) -> np.ndarray:
    """Return a polyline's mask of corners, with the tips added that are too sharp for a spline.

    `s` has the arc length at each point, and `shortest` is the shortest knot span. A corner very
    near an open end is dropped.
    """
    steps, is_corner = np.diff(points, axis=0), is_corner.copy()
    convex = np.pad(-turns(steps[:-1], steps[1:]), 1) * ~is_corner
    apart = np.abs(s - s[:, None])
    if closed:
        apart = np.minimum(apart, s[-1] - apart)
    else:
        is_corner &= np.minimum(s, s[-1] - s) > shortest / 4
    is_taken = is_corner | (np.isin(s, s[[0, -1]]) & (not closed))
    for i in np.argsort(-convex / np.gradient(s), kind="stable"):
        is_near = apart[i] < shortest / 4
        if convex[is_near].sum() > TIP and not is_taken[apart[i] < shortest / 2].any():
            is_corner[i] = is_taken[i] = True
    is_corner[[0, -1]] = is_corner[[0, -1]].any()
    return is_corner


class _Respaced:
    """A cubic spline in arc length, fitted to a `Chain` of a wall's facets with new knots.

    The knots are about `shortest` apart or more, and lie at the arc lengths `breaks`.
    """

    def __init__(self, chain: Chain, shortest: float) -> None:
        wall, whole, self.closed = chain.wall, chain.wall.whole, chain.closed
        reference = np.linspace(0, 1, SAMPLES + 1)[:, None]
        dense = wall.geometry_at(reference)[0][chain.facets]
        points = np.concatenate([*dense[:, :-1], dense[-1, -1:]])
        points[[0, -1]] = wall.places[chain.nodes[[0, -1]]]
        s = np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])
        self._vertices = vertices = s[::SAMPLES]
        numbers = np.flatnonzero(wall.is_moving)[chain.facets]
        self._kinds = [
            (whole.facet_tags[i], whole.groups[whole.boundary.cells[i]]) for i in numbers
        ]
        is_corner, is_break = np.zeros((2, len(s)), dtype=bool)
        is_corner[::SAMPLES] = chain.corners & (np.abs(chain.kinks) > FREE_CORNER)
        is_corner = _with_tips(points, s, is_corner, self.closed, shortest)
        is_break[::SAMPLES] = [True, *(a != b for a, b in pairwise(self._kinds)), True]
        old = np.concatenate([[1 / (p.stop - p.start)] * (p.stop - p.start) for p in chain.spans])
        count = max(old.sum(), chain.loads.sum())
        loads = (old / old.sum() + chain.loads / chain.loads.sum()) * count / 2
        loads = np.cumsum([0, *(loads / np.maximum(loads * shortest / chain.lengths, 1))])
        breaks = [0.0]
        for ends in pairwise(s[is_corner | is_break]):
            low, high = np.interp(ends, vertices, loads)
            wanted = np.linspace(low, high, max(round(high - low), 1) + 1)
            breaks += [*np.interp(wanted[1:-1], loads, vertices), ends[1]]
        self.breaks, self.is_corner = np.array(breaks), np.isin(breaks, s[is_corner])
        t = np.interp(np.linspace(0, len(breaks) - 1, 16 * len(breaks)), range(len(breaks)), breaks)
        targets = np.column_stack([np.interp(t, s, column) for column in points.T])
        self._controls = fitted(self._values(t), targets, self.closed)
        self._ends = points[[0, -1]]

    def _values(self, t: np.ndarray) -> np.ndarray:
        """Return the B-splines' values at the arc lengths `t`, with a column for each B-spline."""
        return basis_values(self.breaks, self.is_corner, self.closed, t)

    def at(self, t: np.ndarray) -> np.ndarray:
        """Return the spline's points at the arc lengths `t`."""
        points = self._values(t) @ self._controls
        if not self.closed:
            points[t <= self.breaks[0]], points[t >= self.breaks[-1]] = self._ends
        return points

    def edges(self, degree: int, sizes: SizeField) -> Iterator[Edge]:
        """Yield the spline as edges of this degree, at least two for each knot span.

        They are about as long as `sizes` asks, and turn so little that their chords stand for them.
        """
        for low, high in pairwise(self.breaks):
            t = np.linspace(low, high, 4 * SAMPLES + 1)
            steps = np.diff(points := self.at(t), axis=0)
            bends = np.abs(turns(steps[:-1], steps[1:]))[[0, *range(len(steps) - 1)]]
            loads = np.linalg.norm(steps, axis=1) / sizes(points[1:])
            loads = np.cumsum(
                [0, *np.max([loads, bends / LARGEST_TURN, 0 * loads + 2 / len(steps)], 0)]
            )
            cuts = np.interp(np.linspace(0, loads[-1], round(loads[-1]) + 1), loads, t)
            tags, group = self._kinds[np.searchsorted(self._vertices, (low + high) / 2) - 1]
            for start, end in pairwise(cuts):
                yield Edge(self.at(np.linspace(start, end, degree + 1)), tags, group)


def _generated(
    edges: list[Edge], centres: np.ndarray, sizes: np.ndarray, origin: np.ndarray, width: float
) -> tuple[np.ndarray, ...]:
    """Mesh the polygon of the edges' chords with Netgen, with these cell `sizes` at the `centres`.

    Return the points, the triangles, their groups, the facets on the edges, and the edge of each
    facet. Netgen sees the domain shifted by `origin` and divided by `width`.
    """
    from netgen.geom2d import SplineGeometry
    from netgen.meshing import MeshingParameters

    def framed(points: np.ndarray) -> np.ndarray:
        # Rounded, so that any number of ranks gets the same mesh.
        return ((points - origin) / width).round(9)

    ends = framed(np.array([edge.points[[0, -1]] for edge in edges]))
    order = np.lexsort(ends.reshape(-1, 4).T)
    places, numbers = np.unique(ends[order].reshape(-1, 2) + 0.0, axis=0, return_inverse=True)
    geometry, options = SplineGeometry(), MeshingParameters(maxh=sizes.max() / width, grading=0.6)
    for place in places:
        geometry.AppendPoint(*place)
    for i, pair in zip(order.tolist(), numbers.reshape(-1, 2).tolist(), strict=True):
        sides = {"leftdomain": int(edges[i].left) + 1, "rightdomain": int(edges[i].right) + 1}
        geometry.Append(["line", *pair], **sides)
    for x, y, size in sorted(np.column_stack([framed(centres), (sizes / width).round(9)]).tolist()):
        options.RestrictH(x=x, y=y, z=0, h=size)
    with netgen_silenced():
        mesh = geometry.GenerateMesh(options)
    triangles, facets = mesh.Elements2D().NumPy(), mesh.Elements1D().NumPy()
    points = mesh.Coordinates()[:, :2] * width + origin
    on_edges = facets["nodes"][:, :2] - 1, order[facets["index"] - 1]
    return points, triangles["nodes"][:, :3] - 1, triangles["index"] - 1, *on_edges


def remeshed_plane(splines: Splines, least_gap: float) -> NewMesh:
    """Return a new mesh of a plane domain, with about as many cells and with new spline knots.

    Its wall is the present one to about the spline's own accuracy. A hook that is not much larger
    than the `least_gap` is smoothed away, since it could not unfold. Raise InputError if the wall
    crosses a boundary, or Netgen fails.
    """
    wall, whole = splines.wall, splines.wall.whole
    others = other_edges(wall)
    for shortest in SHORTEST_SPANS:
        curves = [_Respaced(chain, shortest * least_gap) for chain in splines.chains]
        if not _cross(others + [e for c in curves for e in c.edges(1, lambda _: np.array(np.inf))]):
            break
    corners = whole.points[whole.cells]
    centres, sizes = corners.mean(axis=1), (2.3 * cells.volumes(corners)) ** 0.5
    tree = kd_tree(centres)
    for attempt in range(TRIES):

        def near(points: np.ndarray, sizes: np.ndarray = sizes) -> np.ndarray:
            return sizes[tree.query(points)[1]]

        edges = others + [edge for curve in curves for edge in curve.edges(wall.degree, near)]
        if _cross(edges):
            raise InputError("the wall crosses a boundary")
        found = _generated(edges, centres, sizes, whole.points.min(axis=0), whole.size)
        if (growth := len(found[1]) / len(corners)) < GROWTH:
            break
        sizes = sizes * growth ** (0.5 + attempt / 4)
    points, triangles, groups, facets, owners = found
    lattices = np.array([edge.points for edge in edges])[owners]
    chords = lattices[:, -1:] - lattices[:, :1]
    shares = ((points[facets] - lattices[:, :1]) * chords).sum(axis=2) / (chords**2).sum(axis=2)
    shares = np.where(np.abs(shares - 0.5) > 0.5 - 1e-4, shares.round(), shares)
    reference = np.linspace(shares[:, 0], shares[:, 1], wall.degree + 1).T[..., None]
    table = bernstein.from_values(1, wall.degree) @ bernstein.basis(wall.degree, reference)
    is_line = np.array([is_straight(edge.points) for edge in edges])[owners, None, None]
    places = lattices[:, :1] + np.where(
        is_line, reference * chords, table.swapaxes(1, 2) @ (lattices - lattices[:, :1])
    )
    points[facets] = places[:, [0, -1]]
    for end, share in ((0, 0.0), (-1, 1.0)):
        points[facets[shares == share]] = lattices[np.nonzero(shares == share)[0], end]
    straight = CurvedCells.straight(points, triangles, groups, wall.degree)
    shape = blended_shape(straight, facets, places, whole.caveat)
    detail = Detail(
        np.concatenate([curve.at(curve.breaks) for curve in curves]),
        np.concatenate([curve.is_corner for curve in curves]),
    )
    return NewMesh(straight, facets, [edges[i].tags for i in owners], shape, detail)


def _cross(edges: list[Edge]) -> bool:
    """Return whether the chords of any two edges cross, on which Netgen would never finish."""
    starts, ends = np.array([edge.points[[0, -1]] @ [1, 1j] for edge in edges]).T
    sides = [(np.conj(ends - starts)[:, None] * (z - starts[:, None])).imag for z in (starts, ends)]
    lengths = np.abs(ends - starts)
    straddles = sides[0] * sides[1] < -1e-8 * np.outer(lengths, lengths) ** 2
    return bool((straddles & straddles.T).any())

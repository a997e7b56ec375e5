"""Plane faces for OpenCASCADE: polygons, splines and ellipses."""

from collections.abc import Callable, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from netgen import occ
from scipy.interpolate import CubicSpline

from ..errors import InputError, format_point
from ..fem import bernstein
from ..nearest import kd_tree

# About this many points along a spline are checked for crossings.
CHECKED_POINTS = 1000
# The number of points around an ellipse that are tried for its seam.
SEAM_PLACES = 16


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _area(name: str, points: np.ndarray, step: int = 1) -> float:
    """Return a polygon's signed area, or raise InputError if it crosses or touches itself.

    Every `step`-th point is one that the user gave, and the message names such a point.
    """
    edges = np.roll(points, -1, axis=0) - points
    offsets = points[None] - points[:, None]
    straddles = _cross(edges[:, None], offsets) * _cross(edges[:, None], offsets + edges[None]) < 0
    is_bad = (straddles & straddles.T).any(axis=1) | ((offsets == 0).all(axis=2).sum(axis=1) > 1)
    area = _cross(offsets[0], edges).sum() / 2
    if is_bad.any() or area == 0:
        place = format_point(points[np.argmax(is_bad) // step * step])
        raise InputError(f"{name} crosses or touches itself, at the side that starts at {place}")
    return float(area)


def polygon(
    name: str,
    corners: list[list[float]],
    sides: Sequence[str | None] | None,
    framed: Callable[[np.ndarray], list[float]],
    is_spline: bool,
) -> occ.TopoDS_Shape:
    """Return the face inside a closed polygon, or inside a spline through its corners.

    Args:
        name: What messages call the outline.
        corners: Its points, clockwise or anticlockwise.
        sides: The name of the side that starts at each corner.
        framed: The function that converts a point to the part's frame.
        is_spline: Whether neighbouring sides of one name make a smooth curve.
    """
    points = np.array(corners[:-1] if corners[0] == corners[-1] else corners)
    if sides is not None and len(sides) != len(points):
        raise InputError(f"{name} has {len(points)} sides, and mesh.sides has {len(sides)} names")
    names = list(sides or [None] * len(points))
    if _area(name, points) < 0:
        points, names = np.roll(points[::-1], 1, axis=0), names[::-1]
    if is_spline:
        return _spline_face(name, _spans(points, names), framed)
    plane = occ.WorkPlane().MoveTo(*framed(points[0]))
    for end, side in zip(np.roll(points, -1, axis=0), names, strict=True):
        plane.LineTo(*framed(end), name=side)
    return plane.Face()


def _spans(points: np.ndarray, names: list[str | None]) -> list[tuple[str | None, np.ndarray]]:
    """Fit cubic splines through a polygon's corners, and return each side's name and Bézier points.

    Neighbouring sides of one name share a spline. The knots are centripetal, which keeps loops
    away.
    """
    breaks = [i for i, name in enumerate(names) if name != names[i - 1]]
    order, spans = np.roll(np.arange(len(points)), -min(breaks, default=0)), []
    for name, group in groupby(order, names.__getitem__):
        sides = list(group)
        run = points[[*sides, (sides[-1] + 1) % len(points)]]
        steps = np.linalg.norm(np.diff(run, axis=0), axis=1) ** 0.5
        knots = np.cumsum([0, *steps])
        slopes = CubicSpline(knots, run, bc_type="natural" if breaks else "periodic")(knots, 1)
        arms = steps[:, None] / 3
        controls = [run[:-1], run[:-1] + arms * slopes[:-1], run[1:] - arms * slopes[1:], run[1:]]
        spans += [(name, span) for span in np.stack(controls, axis=1)]
    return spans


def _spline_face(
    name: str,
    spans: list[tuple[str | None, np.ndarray]],
    framed: Callable[[np.ndarray], list[float]],
) -> occ.TopoDS_Shape:
    """Return the face inside a loop of named cubic Bézier curves, which must not cross itself."""
    count = int(np.clip(CHECKED_POINTS // len(spans), 1, 16))
    table = bernstein.basis(3, np.arange(count)[:, None] / count).T
    # Rounding error would make the points of a straight side seem to cross.
    wobble = 1e-9 * np.ptp([span for _, span in spans]) * np.sin(np.pi * np.arange(count) / count)
    samples = [table @ span + np.outer(wobble, [1, np.pi]) for _, span in spans]
    _area(f"the spline of {name}", np.concatenate(samples), count)
    face = _face([_edge(np.array([framed(point) for point in span])) for _, span in spans])
    middles = np.array([framed(np.array([1, 3, 3, 1]) @ span / 8) for _, span in spans])
    return _named(face, middles, [side for side, _ in spans])


class Ellipse(NamedTuple):
    """An ellipse whose first axis is turned by `angle`, in radians.

    A position on it is given by its eccentric anomaly. Its seam is where its closed edge starts.
    """

    centre: Sequence[float]
    semi_axes: tuple[float, float]
    angle: float

    def furthest_from(self, face: occ.TopoDS_Shape) -> float | None:
        """Return roughly the eccentric anomaly of the ellipse's point furthest outside a CAD face.

        It is None if the whole ellipse lies in the face.
        """
        places = np.linspace(0, 2 * np.pi, SEAM_PLACES, endpoint=False)
        a, b = self.semi_axes
        turned = np.exp(1j * self.angle) * (a * np.cos(places) + 1j * b * np.sin(places))
        points = complex(*self.centre) + turned
        distances = [face.Distance(occ.Vertex(occ.Pnt(z.real, z.imag, 0))) for z in points]
        return float(places[np.argmax(distances)]) if max(distances) > 1e-6 else None

    def face(self, seam: float | None) -> occ.TopoDS_Shape:
        """Return the ellipse's CAD face, with one edge that starts at the eccentric anomaly `seam`.

        Without a seam, it has an edge for each quarter.
        """
        if seam is not None and self.semi_axes[0] == self.semi_axes[1]:
            # OpenCASCADE fails to cut with some ellipses whose axes are equal.
            disc = occ.WorkPlane().Circle(*self.centre, self.semi_axes[0]).Face()
            return disc.Rotate(occ.Axis((*self.centre, 0), occ.Z), np.degrees(seam + self.angle))
        # OpenCASCADE wants the longer axis first.
        swap = np.pi / 2 * (self.semi_axes[1] > self.semi_axes[0])
        direction = occ.gp_Dir2d(np.cos(self.angle + swap), np.sin(self.angle + swap))
        axes = occ.gp_Ax2d(occ.gp_Pnt2d(*self.centre), direction)
        curve = occ.Ellipse(axes, max(self.semi_axes), min(self.semi_axes))
        ends = np.linspace(0, 2 * np.pi, 5 if seam is None else 2) + (seam or 0.0) - swap
        return _face([curve.Trim(start, end).Edge() for start, end in pairwise(ends)])


def face_within(curves: list[np.ndarray], names: Sequence[str]) -> occ.TopoDS_Shape:
    """Return the face that lies to the left of some Bézier curves, which form closed loops.

    Args:
        curves: The control points of each curve.
        names: The name of each curve, or "" for none.
    """
    following = kd_tree(np.array([c[0] for c in curves])).query([c[-1] for c in curves])[1]
    left, loops = dict.fromkeys(range(len(curves))), []
    while left:
        i, loop = next(iter(left)), []
        while i in left:
            del left[i]
            loop.append(np.vstack([curves[i][:-1], curves[i := following[i]][0]]))
        loops.append(loop)
    loops.sort(key=lambda loop: -np.ptp(np.concatenate(loop), axis=0).sum())
    face = _face([_edge(points) for points in loops[0]])
    for loop in loops[1:]:
        face = face - _face([_edge(points[::-1]) for points in loop[::-1]])
    middles = np.array([bernstein.basis(len(c) - 1, np.array([[0.5]]))[:, 0] @ c for c in curves])
    return _named(face, middles, names)


def _edge(points: np.ndarray) -> occ.Edge:
    """Return the segment or the Bézier curve with these control points in the plane."""
    controls = [occ.Pnt(*point, 0) for point in points]
    return occ.Segment(*controls) if len(controls) == 2 else occ.BezierCurve(controls)


def _named(
    face: occ.TopoDS_Shape, middles: np.ndarray, names: Sequence[str | None]
) -> occ.TopoDS_Shape:
    """Name each edge of a face after the curve whose midpoint is nearest, and return the face.

    A wire has copies of its edges, which have lost their names and may have another order.
    """
    for edge in face.edges:
        middle = edge.Value(sum(edge.parameter_interval) / 2)
        if name := names[np.linalg.norm(middles - [middle.x, middle.y], axis=1).argmin()]:
            edge.name = name
    return face


def _face(edges: list[occ.Edge]) -> occ.TopoDS_Shape:
    """Return the face in the plane z = 0 that a closed loop of edges bounds."""
    return occ.Face(occ.WorkPlane().Rectangle(1, 1).Face(), occ.Wire(edges))

"""From loose triangles to a closed surface that faces outwards. Flat open ends get caps."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError, format_point
from ...nearest import kd_tree
from ..independent import independent
from .surface import Surface, area_vectors, components, keys_of, sides_of, unit

# Points coincide within this share of the largest coordinate, which single precision cannot split.
SAME = 2e-7
# An open end is flat to this share of its width.
FLAT_END = 1e-2
# Along all but this share of its rim, the wall leaves an open end's plane by this angle or more.
SHALLOW_SHARE, STEEP = 0.1, np.radians(20)
MAX_FLIPS = 50


class Closed(NamedTuple):
    """A closed surface of triangles that face out of the fluid.

    `parts` has the number of the part that each triangle is in. The last `openings` parts are the
    caps on open ends, widest first.
    """

    points: np.ndarray
    triangles: np.ndarray
    parts: np.ndarray
    openings: int


def closed(corners: np.ndarray, parts: np.ndarray) -> Closed:
    """Weld loose triangles into a closed surface that faces outwards, and cap its flat open ends.

    Raise InputError, with the place, if they give no such surface.

    Args:
        corners: The triangles' vertices, with shape (triangles, 3, 3).
        parts: The number of the part that each triangle is in.
    """
    points, triangles, parts = _welded(corners, parts)
    sides = sides_of(triangles)
    keys, edges, counts = np.unique(keys_of(sides), return_inverse=True, return_counts=True)
    if (is_shared := counts[edges] > 2).any():
        place = format_point(points[sides[is_shared][0]].mean(axis=0))
        raise InputError(f"has an edge of more than two triangles at {place}")
    triangles = _alike(points, triangles)[0]
    sides = sides_of(triangles)
    is_open = np.isin(keys_of(sides), keys[counts == 1])
    beside = unit(area_vectors(points[triangles]))[np.flatnonzero(is_open) // 3]
    caps = _caps(points, sides[is_open], beside)
    caps.sort(
        key=lambda cap: -float(f"{np.linalg.norm(area_vectors(points[cap]), axis=1).sum():.5e}")
    )
    parts = np.append(
        parts, np.repeat(parts.max() + 1 + np.arange(len(caps)), list(map(len, caps)))
    )
    triangles = _facing_out(points, np.concatenate([triangles, *caps]))
    return Closed(points, *_without_flat_ones(points, triangles, parts), len(caps))


def _welded(corners: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge coincident corners, and return the points, the triangles and each triangle's part.

    Triangles that have collapsed, and second copies, are dropped.
    """
    points, numbers = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    pairs = kd_tree(points).query_pairs(SAME * np.abs(points).max(), output_type="ndarray")
    groups = components(pairs, len(points))
    points = points[np.unique(groups, return_index=True)[1]]
    triangles = groups[numbers].reshape(-1, 3)
    ordered, kept = np.unique(np.sort(triangles), axis=0, return_index=True)
    kept = np.sort(kept[np.diff(ordered).all(axis=1)])
    if not len(kept):
        raise InputError("has no triangles")
    used, triangles = np.unique(triangles[kept], return_inverse=True)
    return points[used], triangles, parts[kept]


def _without_flat_ones(
    points: np.ndarray, triangles: np.ndarray, parts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flip edges to remove the triangles with no area, and return the triangles and their parts.

    Exporters close a T-junction by such a triangle. The flip splits its neighbour instead.
    """
    least = 10 * SAME * np.abs(points).max()
    for _ in range(MAX_FLIPS):
        surface = Surface(points, triangles, parts, np.zeros((0, 3), int), np.zeros(0, bool))
        lengths = np.linalg.norm(surface.corners - np.roll(surface.corners, 1, axis=1), axis=2)
        heights = 2 * np.linalg.norm(area_vectors(surface.corners), axis=1) / lengths.max(axis=1)
        ends, beside, tips, _ = surface.edges
        own = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        is_base = (heights[beside] < least) & (
            own[:, None] >= (1 - 1e-12) * lengths.max(axis=1)[beside]
        )
        chosen = np.flatnonzero(
            is_base.any(axis=1) & ~surface.has_edges(tips) & (np.diff(tips)[:, 0] != 0)
        )
        if not len(chosen):
            break
        claims = np.hstack([ends, tips])[chosen].ravel()
        chosen = chosen[independent(np.arange(len(claims)) // 4, claims, -own[chosen])]
        (a, b), (c, d), (left, right) = ends[chosen].T, tips[chosen].T, beside[chosen].T
        triangles, parts = triangles.copy(), parts.copy()
        triangles[left], triangles[right] = np.column_stack([a, d, c]), np.column_stack([b, c, d])
        parts[left] = parts[right] = np.where(is_base[chosen, 0], parts[right], parts[left])
    return triangles, parts


def _caps(points: np.ndarray, rims: np.ndarray, beside: np.ndarray) -> list[np.ndarray]:
    """Return the triangles that close each open end, and move its rim's `points` into its plane.

    `rims` has the edges with only one triangle, and `beside` that triangle's unit normal.
    """
    loops, ends = components(rims, len(points))[rims[:, 0]], list[_End]()
    for loop in np.unique(loops):
        own = loops == loop
        ends.append(_End(rims[own], *_plane_of_end(points, rims[own], beside[own])))
    ends.sort(key=lambda end: -np.ptp(points[end.rim], axis=(0, 1)).max())
    caps = []
    while ends:
        outer = ends.pop(0)
        # An annulus has a rim inside the first.
        inner = [end for end in ends if outer.holds(points, end)]
        ends = [end for end in ends if not any(end is other for other in inner)]
        vertices = np.unique(np.concatenate([end.rim for end in (outer, *inner)]))
        points[vertices] -= np.outer((points[vertices] - outer.centre) @ outer.normal, outer.normal)
        own = [
            outer.turning(points, outer.normal),
            *(e.turning(points, -outer.normal) for e in inner),
        ]
        caps.append(_triangulated(points, np.concatenate(own), outer.normal))
    return caps


class _End(NamedTuple):
    """A flat open end of a surface: the edges of its rim, and a point and a normal of its plane."""

    rim: np.ndarray
    centre: np.ndarray
    normal: np.ndarray

    def _turns(self, points: np.ndarray, around: np.ndarray) -> np.ndarray:
        """Return the signed angle that each edge of an opening's rim subtends at `around`."""
        a, b = (points[self.rim] - around).swapaxes(0, 1)
        return np.arctan2(np.cross(a, b) @ self.normal, (a * b).sum(axis=1))

    def holds(self, points: np.ndarray, other: "_End") -> bool:
        """Return whether another opening of the surface lies in this one's plane and inside it."""
        places, width = points[other.rim[:, 0]], np.ptp(points[self.rim], axis=(0, 1)).max()
        is_level = np.abs((places - self.centre) @ self.normal).max() < FLAT_END * width
        return bool(is_level and abs(self._turns(points, places[0]).sum()) > np.pi)

    def turning(self, points: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Return the edges round an opening of the surface, anticlockwise about this normal."""
        area = np.cross(*(points[self.rim] - self.centre).swapaxes(0, 1)).sum(axis=0) @ normal
        return self.rim if area > 0 else self.rim[:, ::-1]


def _plane_of_end(
    points: np.ndarray, rim: np.ndarray, beside: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return a point and the unit normal of the plane that an open end's rim lies in.

    `beside` has the normal of the triangle at each edge. Raise InputError unless the rim is a
    simple loop that is cut flat across the wall.
    """
    vertices, counts = np.unique(rim, return_counts=True)
    centre, places = points[vertices].mean(axis=0), points[vertices]
    normal = np.linalg.svd(places - centre, full_matrices=False)[2][-1]
    lengths = np.linalg.norm(points[rim[:, 0]] - points[rim[:, 1]], axis=1)
    is_flat = np.abs((places - centre) @ normal).max() < FLAT_END * np.ptp(places, axis=0).max()
    shallow = lengths @ (np.abs(beside @ normal) > np.cos(STEEP)) / lengths.sum()
    if (counts != 2).any() or not is_flat or shallow > SHALLOW_SHARE:
        raise InputError(
            f"has a hole at {format_point(centre)}, with {len(rim)} edges around it. Only an open "
            "end that is cut flat across the wall is capped."
        )
    if len(axes := np.flatnonzero(np.ptp(places, axis=0) == 0)):
        return places[0], np.eye(3)[axes[0]]
    return centre, normal


def _triangulated(points: np.ndarray, rims: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return triangles that fill the plane region within the directed edges `rims`.

    Raise InputError if a rim crosses itself.
    """
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkCellArray
    from vtkmodules.vtkFiltersGeneral import vtkContourTriangulator

    from .projection import as_polydata

    found = vtkCellArray()
    vtkContourTriangulator.TriangulateContours(
        as_polydata(points, rims), 0, len(rims), found, normal
    )
    triangles = vtk_to_numpy(found.GetConnectivityArray()).reshape(-1, 3).astype(int)
    keys, counts = np.unique(keys_of(sides_of(triangles)), return_counts=True)
    if not np.array_equal(keys[counts == 1], np.sort(keys_of(rims))):
        place = format_point(points[rims].mean(axis=(0, 1)))
        raise InputError(f"has an open end at {place} whose rim crosses itself")
    return triangles


def _alike(points: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles, oriented as their neighbours are, and each one's connected component.

    Raise InputError if the surface cannot be oriented.
    """
    sides, count = sides_of(triangles), len(triangles)
    order = np.argsort(keys := keys_of(sides), kind="stable")
    pairs = order[np.flatnonzero(np.diff(keys[order]) == 0)[:, None] + np.arange(2)]
    (first, second), agree = (pairs // 3).T, sides[pairs[:, 0], 0] != sides[pairs[:, 1], 0]
    # Each triangle is there twice, as it is and turned over.
    links = [first, second + count * ~agree], [first + count, second + count * agree]
    as_is, turned = components(np.hstack(links).T, 2 * count).reshape(2, -1)
    if (as_is == turned).any():
        place = format_point(points[triangles[np.argmax(as_is == turned)]].mean(axis=0))
        raise InputError(f"has one side only, so it crosses itself, in the part at {place}")
    shells = np.minimum(as_is, turned)
    return np.where((turned < as_is)[:, None], triangles[:, ::-1], triangles), shells


def _facing_out(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return a closed surface's triangles, oriented to face out of the fluid.

    A shell inside another bounds an obstacle, so it faces inwards.
    """
    triangles, shells = _alike(points, triangles)
    corners = points[triangles]
    moments = (area_vectors(corners) * (corners[:, 0] - points.mean(axis=0))).sum(axis=1)
    is_turned = np.bincount(shells, moments) < 0
    for shell in np.unique(shells):
        windings = np.bincount(shells, _solid_angles(corners - corners[shells == shell][0].mean(0)))
        windings[shell] = 0
        is_turned[shell] ^= bool(np.sum(np.abs(windings) > 2 * np.pi) % 2)
    return np.where(is_turned[shells][:, None], triangles[:, ::-1], triangles)


def _solid_angles(corners: np.ndarray) -> np.ndarray:
    """Return each triangle's signed solid angle at the origin, after Van Oosterom and Strackee."""
    a, b, c = unit(corners).swapaxes(0, 1)
    return 2 * np.arctan2((a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1))

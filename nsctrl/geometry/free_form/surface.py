"""The boundary of a mesh in 3D as small, flat triangles, for files and pictures."""

import numpy as np

from ...fem import bernstein
from .wall import Wall
from .whole_mesh import WholeMesh

# About so many triangles stand for a boundary, and each facet has at most so many along an edge.
TRIANGLES, FINEST = 100_000, 12


def small_triangles(count: int) -> np.ndarray:
    """Return the triangles that subdivide a facet, `count` along an edge, by their node numbers."""
    numbers = {tuple(row[1:]): i for i, row in enumerate(bernstein.exponents(2, count).tolist())}
    steps = [((0, 0), (1, 0), (0, 1)), ((1, 0), (1, 1), (0, 1))]
    corners = np.array(
        [[numbers.get((i + a, j + b), -1) for a, b in s] for i, j in numbers for s in steps]
    )
    return corners[(corners >= 0).all(axis=1)]


def triangles(whole: WholeMesh) -> np.ndarray:
    """Return small flat triangles that follow each curved boundary facet, and face outwards.

    The shape is (facets, triangles, 3, 3).
    """
    count = int(np.clip((TRIANGLES / len(whole.boundary.cells)) ** 0.5, 2, FINEST))
    return whole.lattice_on(whole.boundary, count)[:, small_triangles(count)]


def section_plane(first: Wall, best: Wall) -> tuple[int, float]:
    """Return the normal axis and the coordinate of a plane that cuts a 3D wall, for a plot.

    The section shows the first and the optimised wall. It lies just inside a mirror plane that is
    normal to an axis. With no such plane, it goes through the middle, across the axis along which
    the walls are thinnest.
    """
    points = np.concatenate([first.places, best.places])
    for plane in best.planes:
        if np.abs(plane.normal).max() > 1 - 1e-9:
            axis = int(np.abs(plane.normal).argmax())
            return axis, plane.normal[axis] * (plane.offset - 1e-6 * best.size)
    axis = int(np.ptp(points, axis=0).argmin())
    return axis, (points[:, axis].min() + points[:, axis].max()) / 2 + 1e-6 * best.size


def section(whole: WholeMesh, chosen: np.ndarray, axis: int, height: float) -> np.ndarray:
    """Return the segments in which the plane `x[axis] = height` cuts the `chosen` boundary facets.

    The shape is (segments, 2, 2), in the two other coordinates.
    """
    starts = triangles(whole)[chosen].reshape(-1, 3, 3)
    ends = np.roll(starts, 1, axis=1)
    is_cut = (starts[..., axis] < height) != (ends[..., axis] < height)
    starts, ends = starts[is_cut], ends[is_cut]
    shares = (height - starts[:, axis]) / (ends - starts)[:, axis]
    return np.delete(starts + shares[:, None] * (ends - starts), axis, axis=1).reshape(-1, 2, 2)

"""The parts of a boundary that could be mirror planes."""

from collections.abc import Iterator

import numpy as np

from .. import parallel
from . import cells
from .coordinates import Coordinates
from .facets import FacetNodes, Tags
from .tags import boundary_tags, tagged_facets, tags_and_facets

# A point lies in a plane if it is nearer than this share of the domain's size.
IN_PLANE = 1e-6


def planes_among(coordinates: Coordinates, tags: Tags) -> Iterator[Tags]:
    """Yield, plane by plane, the tags whose facets are flat and have the whole domain on one side.

    Each tag that lies in no such plane gives an empty group. Collective.
    """
    if not tags:
        return
    mesh, comm, known = coordinates.mesh, coordinates.mesh.comm, np.unique(tags)
    facets = FacetNodes(mesh.coordinates.function_space(), ~tagged_facets(mesh, []))
    points = mesh.coordinates.dat.data_ro_with_halos[facets.nodes]
    normals = facets.areas()[:, None] * facets.normals().mean(axis=1)
    carried, numbers = tags_and_facets(mesh)
    is_ours = np.isin(carried, known) & np.isin(numbers, facets.numbers)
    owners = np.searchsorted(known, carried[is_ours])
    rows = np.searchsorted(facets.numbers, numbers[is_ours])
    is_left, tolerance = np.ones(len(known), dtype=bool), IN_PLANE * cells.extent(mesh)
    while is_left.any():
        first = np.argmax(is_left)
        normal = comm.allreduce(normals[rows[owners == first]].sum(axis=0))
        heights = points @ normal / (np.linalg.norm(normal) or 1)
        is_off = (parallel.largest(comm, heights) - heights[rows] > tolerance).any(axis=1)
        in_plane = is_left & (comm.allreduce(np.bincount(owners, is_off, len(known))) == 0)
        # Of the lines in a half plane, only those across the axis sweep out a plane.
        is_round = coordinates.is_axisymmetric and abs(normal[1]) > IN_PLANE * abs(normal[0])
        in_plane &= in_plane[first] and normal.any() and not is_round
        is_left &= ~in_plane
        is_left[first] = False
        yield tuple(known[in_plane].tolist())


def could_mirror(coordinates: Coordinates, key: str | int) -> bool:
    """Return whether a boundary consists of planes that each have the whole domain on one side.

    Those could be planes of symmetry. Collective.
    """
    return all(planes_among(coordinates, tuple(boundary_tags(coordinates.mesh, key))))

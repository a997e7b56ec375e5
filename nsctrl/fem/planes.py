"""The parts of a boundary that could be mirror planes."""

import numpy as np

from .. import parallel
from . import cells
from .facets import FacetNodes, Tags
from .tags import boundary_tags, tagged_facets

# A point lies in a plane if it is nearer than this share of the domain's size.
IN_PLANE = 1e-6


def planes_among(mesh: cells.Mesh, tags: Tags) -> list[Tags]:
    """Group by plane the tags whose facets are flat, and have the whole domain on one side."""
    space, comm, planes = mesh.coordinates.function_space(), mesh.comm, list[Tags]()
    if not tags:
        return planes
    points, tolerance = mesh.coordinates.dat.data_ro_with_halos, IN_PLANE * cells.extent(mesh)
    facets = FacetNodes(space, tags)
    normals, areas = facets.normals().mean(axis=1), facets.areas()
    rows = {tag: tagged_facets(mesh, [tag])[facets.numbers] for tag in tags}
    while rows:
        first = next(iter(rows))
        normal = comm.allreduce(areas[rows[first]] @ normals[rows[first]])
        heights = points @ normal / (np.linalg.norm(normal) or 1)
        depths = (parallel.largest(comm, heights) - heights)[facets.nodes].max(axis=1, initial=0)
        is_off = comm.allreduce(np.array([(depths[r] > tolerance).sum() for r in rows.values()]))
        plane = tuple(tag for tag, off in zip(rows, is_off, strict=True) if not off)
        if first in plane and normal.any():
            planes.append(plane)
        rows = {t: r for t, r in rows.items() if t not in (plane if first in plane else [first])}
    return planes


def could_mirror(mesh: cells.Mesh, key: str | int) -> bool:
    """Return whether each part of a boundary lies in such a plane."""
    tags = tuple(boundary_tags(mesh, key))
    return sum(map(len, planes_among(mesh, tags))) == len(tags)

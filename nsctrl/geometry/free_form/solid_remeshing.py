"""New tetrahedra inside the facets that a mesh in 3D has, by Netgen."""

import numpy as np

from .basis import Basis
from .blending import blended_shape
from .deepening import deepened
from .filling import filled
from .new_mesh import NewMesh
from .whole_mesh import Facets


def remeshed_solid(basis: Basis) -> NewMesh:
    """Return a new mesh of exactly the same domain."""
    wall, whole = basis.wall, basis.wall.whole
    facets = Facets(*map(np.concatenate, zip(whole.boundary, whole.interfaces, strict=True)))
    beyond = np.append(np.full(len(whole.boundary.cells), -1), whole.groups[whole.beyond])
    sides = np.column_stack([whole.groups[facets.cells], beyond]) + 1
    used, vertices = np.unique(facets.vertices, return_inverse=True)
    straight = filled(whole.points[used], vertices, sides, wall.degree)
    straight = deepened(straight, vertices, places := whole.lattice_on(facets, wall.degree))[0]
    shape = blended_shape(straight, vertices, places, whole.caveat)
    outer = vertices[: len(whole.facet_tags)]
    return NewMesh(straight, outer, whole.facet_tags, shape, basis.detail_after(0 * wall.places))

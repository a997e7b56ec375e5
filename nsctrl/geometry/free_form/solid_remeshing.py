"""A new mesh of a 3D domain with a free wall."""

import numpy as np

from .basis import Basis
from .blending import blended_shape
from .deepening import unfolded
from .even_wall import Boundary, evened
from .filling import filled
from .new_mesh import NewMesh
from .whole_mesh import Facets


def remeshed_solid(basis: Basis) -> NewMesh:
    """Return a new tetrahedral mesh of a free shape's present domain, that of `basis.wall`.

    The domain stays exactly the same, unless the wall needs new facets.
    """
    wall, whole = basis.wall, basis.wall.whole
    if (boundary := evened(wall)) is not None:
        sides = np.tile([whole.groups[0] + 1, 0], (len(boundary.facets), 1))
    else:
        facets = Facets(*map(np.concatenate, zip(whole.boundary, whole.interfaces, strict=True)))
        beyond = np.append(np.full(len(whole.boundary.cells), -1), whole.groups[whole.beyond])
        sides = np.column_stack([whole.groups[facets.cells], beyond]) + 1
        used, vertices = np.unique(facets.vertices, return_inverse=True)
        places = whole.lattice_on(facets, wall.degree)
        boundary = Boundary(whole.points[used], vertices, places, whole.facet_tags, used < 0)
    points, vertices, places, tags, is_loose = boundary
    straight, places = unfolded(
        filled(points, vertices, sides, wall.degree), vertices, places, is_loose
    )
    shape = blended_shape(straight, vertices, places, whole.caveat, repairs=False)
    detail = basis.detail_after(0 * wall.places)
    return NewMesh(straight, vertices[: len(tags)], tags, shape, detail)

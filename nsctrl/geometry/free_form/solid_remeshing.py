"""New tetrahedra inside the facets that a mesh in 3D has, by Netgen."""

import numpy as np

from ...errors import InputError
from ..untangle import CurvedCells
from .basis import Basis
from .blending import blended_shape
from .new_mesh import NewMesh, netgen_silenced
from .whole_mesh import Facets


def remeshed_solid(basis: Basis) -> NewMesh:
    """Return a new mesh of exactly the same domain."""
    from netgen import meshing

    wall, whole = basis.wall, basis.wall.whole
    facets = Facets(*map(np.concatenate, zip(whole.boundary, whole.interfaces, strict=True)))
    beyond = np.append(np.full(len(whole.boundary.cells), -1), whole.groups[whole.beyond])
    sides = np.column_stack([whole.groups[facets.cells], beyond]) + 1
    used, vertices = np.unique(facets.vertices, return_inverse=True)
    origin, mesh = whole.points.min(axis=0), meshing.Mesh(dim=3)
    framed = (whole.points[used] - origin) / whole.size
    mesh.AddPoints(framed)
    for number, (inside, outside) in enumerate(np.unique(sides, axis=0).tolist(), start=1):
        mesh.Add(meshing.FaceDescriptor(surfnr=number, domin=inside, domout=outside, bc=number))
        chosen = vertices[(sides == [inside, outside]).all(axis=1)].astype(np.int32)
        mesh.AddElements(dim=2, index=number, data=np.ascontiguousarray(chosen), base=0)
    with netgen_silenced():
        mesh.GenerateVolumeMesh(grading=0.6)
    found, places = mesh.Elements3D().NumPy(), mesh.Coordinates()
    if not len(found) or not np.allclose(places[: len(used)], framed, 0, 1e-12):
        raise InputError("Netgen could not fill the new shape")
    points = np.vstack([whole.points[used], places[len(used) :] * whole.size + origin])
    straight = CurvedCells.straight(
        points, found["nodes"][:, :4] - 1, found["index"] - 1, wall.degree
    )
    shape = blended_shape(straight, vertices, whole.lattice_on(facets, wall.degree), whole.caveat)
    outer = vertices[: len(whole.facet_tags)]
    return NewMesh(straight, outer, whole.facet_tags, shape, basis.detail_after(0 * wall.places))

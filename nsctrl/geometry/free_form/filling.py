"""Tetrahedra inside given triangles, by Netgen."""

import numpy as np

from ...errors import InputError
from ..untangle import CurvedCells
from .new_mesh import netgen_silenced


def filled(
    points: np.ndarray, facets: np.ndarray, sides: np.ndarray, degree: int, size: float = np.inf
) -> CurvedCells:
    """Fill closed triangulated surfaces with straight tetrahedra, keeping the vertices' numbers.

    Raise InputError if Netgen fails.

    Args:
        points: The facets' vertices.
        facets: Each triangle's three vertex numbers.
        sides: For each facet, one more than the group behind it and before it. Outside is 0.
        degree: The degree to which the cells will be curved.
        size: The largest cells' width.
    """
    from netgen import meshing

    origin, width, mesh = points.min(axis=0), np.ptp(points, axis=0).max(), meshing.Mesh(dim=3)
    mesh.AddPoints(framed := (points - origin) / width)
    for number, (inside, outside) in enumerate(np.unique(sides, axis=0).tolist(), start=1):
        mesh.Add(meshing.FaceDescriptor(surfnr=number, domin=inside, domout=outside, bc=number))
        chosen = facets[(sides == [inside, outside]).all(axis=1)].astype(np.int32)
        mesh.AddElements(dim=2, index=number, data=np.ascontiguousarray(chosen), base=0)
    with netgen_silenced():
        mesh.GenerateVolumeMesh(grading=0.6, maxh=min(size / width, 1e10))
    found, places = mesh.Elements3D().NumPy(), mesh.Coordinates()
    if not len(found) or not np.allclose(places[: len(points)], framed, 0, 1e-12):
        raise InputError("Netgen could not fill the shape")
    points = np.vstack([points, places[len(points) :] * width + origin])
    return CurvedCells.straight(points, found["nodes"][:, :4] - 1, found["index"] - 1, degree)

"""Netgen's own mesh files."""

from pathlib import Path

import numpy as np
from netgen.meshing import Mesh

from . import cell_kinds
from .blocks import RawMesh

# Netgen's types of cell, of first and second order.
_KINDS = {
    **dict.fromkeys((10, 12), cell_kinds.TRIANGLE),
    **dict.fromkeys((11, 13, 14), cell_kinds.QUADRILATERAL),
    **dict.fromkeys((20, 21), cell_kinds.TETRAHEDRON),
    **dict.fromkeys((22, 28), cell_kinds.PYRAMID),
    **dict.fromkeys((23, 24, 27), cell_kinds.PRISM),
    **dict.fromkeys((25, 26), cell_kinds.HEXAHEDRON),
}


def read_vol(path: Path) -> RawMesh:
    """Read a Netgen .vol file's mesh, with straight cells."""
    source = Mesh()
    source.Load(str(path))
    return as_raw_mesh(source)


def as_raw_mesh(source: Mesh) -> RawMesh:
    """Convert a Netgen mesh to a `RawMesh` with straight cells, keeping its regions' names."""
    mesh = RawMesh(source.Coordinates().copy(), [])
    tables = source.Elements1D(), source.Elements2D(), source.Elements3D()
    for dimension in (source.dim - 1, source.dim):
        table = tables[dimension - 1].NumPy()
        regions, types = table["index"], table["type"] if dimension > 1 else 0 * table["index"]
        if (dimension, source.dim) == (2, 3):
            regions = np.array([0, *(face.bc for face in source.FaceDescriptors())])[regions]
        for number in np.unique(types):
            kind, own = _KINDS[number] if number else cell_kinds.LINE, types == number
            mesh.add(kind, table["nodes"][own, : len(kind.corners)] - 1, regions[own])
        for tag, name in enumerate(source.GetRegionNames(dim=dimension), start=1):
            if name and name != "default":
                mesh.name(dimension, name, tag)
    return mesh

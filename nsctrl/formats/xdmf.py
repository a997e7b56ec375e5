"""XDMF files, through meshio, which reads one grid at a time."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, parse

import meshio
import numpy as np
from meshio.xdmf.main import XdmfReader

from ..errors import InputError
from . import cell_kinds
from .blocks import RawMesh, is_whole, joined

_KINDS = {
    "vertex": cell_kinds.VERTEX,
    "line": cell_kinds.LINE,
    "triangle": cell_kinds.TRIANGLE,
    "quad": cell_kinds.QUADRILATERAL,
    "tetra": cell_kinds.TETRAHEDRON,
    "pyramid": cell_kinds.PYRAMID,
    "wedge": cell_kinds.PRISM,
    "hexahedron": cell_kinds.HEXAHEDRON,
}


def _grids(element: Element) -> Iterator[Element]:
    """Yield the grids with cells under an XML element, and of a time series only the first."""
    for grid in element.findall("Grid")[
        : 1 if element.get("CollectionType") == "Temporal" else None
    ]:
        yield from [grid] if grid.find("Topology") is not None else _grids(grid)


def _add(mesh: RawMesh, source: meshio.Mesh) -> None:
    """Add a meshio mesh's cells, their groups and the groups' names to `mesh`."""
    arrays = {n: parts for n, parts in source.cell_data.items() if all(map(is_whole, parts))}
    chosen = mesh.group_array(arrays)
    for i, block in enumerate(source.cells):
        if (kind := _KINDS.get(block.type.rstrip("0123456789"))) is None:
            raise InputError(f"has cells of the kind {block.type}, which nsctrl cannot split")
        mesh.add(kind, block.data, None if chosen is None else np.ravel(arrays[chosen][i]))
    for name, entry in source.field_data.items():
        if np.size(entry) == 2:
            mesh.name(int(np.ravel(entry)[1]), name, int(np.ravel(entry)[0]))


def read_xdmf(path: Path) -> RawMesh:
    """Read all the grids of an XDMF file as one mesh.

    A grid that has no points of its own uses those of the grid before it.
    """
    root, reader, parts = parse(path).getroot(), XdmfReader(str(path)), list[RawMesh]()
    geometry = None
    for grid in (grid for domain in root.findall("Domain") for grid in _grids(domain)):
        own = grid.find("Geometry")
        is_new = own is not None and own.find("DataItem") is not None and not own.get("Reference")
        if (geometry := own if is_new else geometry) is None:
            raise InputError("has a grid without points")
        alone = Element("Xdmf")
        copy = SubElement(SubElement(alone, "Domain"), "Grid")
        copy.extend(part for part in grid if part.tag in ("Topology", "Attribute", "Information"))
        copy.append(geometry)
        for topology in copy.iter("Topology"):
            if topology.get("TopologyType", "").lower() == "polyline":
                topology.set("TopologyType", "Polyline")
        is_old = root.get("Version", "3").startswith("2")
        source = reader.read_xdmf2(alone) if is_old else reader.read_xdmf3(alone)
        if not (parts and np.array_equal(parts[-1].points, source.points)):
            parts.append(RawMesh(source.points, []))
        _add(parts[-1], source)
    return joined(parts)

"""XDMF, VTU and MED through meshio, Exodus through VTK, and .vol through Netgen."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..errors import InputError
from .raw_mesh import Block, RawMesh

_SIMPLICES = {
    "vertex": 0,
    "line": 1,
    "line3": 1,
    "triangle": 2,
    "triangle6": 2,
    "tetra": 3,
    "tetra10": 3,
}
# Triangles and tetrahedra, of first and second order.
_NETGEN_SIMPLICES = (10, 12, 20, 21)
# The cell arrays in which meshers and converters keep the groups, and those that are no groups.
_GROUP_ARRAYS = ("gmsh:physical", "name_to_read", "CellEntityIds", "medit:ref", "MaterialIDs")
_OTHER_ARRAYS = ("gmsh:", "vtk", "partition", "rank")


def _add(
    mesh: RawMesh, dimension: int, nodes: np.ndarray, values: np.ndarray, tags_of: Any
) -> None:
    nodes = np.asarray(nodes, dtype=np.int64)
    mesh.blocks += [
        Block(dimension, nodes[values == v], tags_of(int(v))) for v in np.unique(values)
    ]


def _positive(value: int) -> list[int]:
    return [value] if value > 0 else []


def _simplices(source: Any, mesh: RawMesh) -> Iterator[tuple[int, int, np.ndarray]]:
    for i, block in enumerate(source.cells):
        if block.type in _SIMPLICES:
            yield i, _SIMPLICES[block.type], block.data
        elif block.type.startswith(("triangle", "tetra", "line", "VTK_LAGRANGE")):
            raise InputError(
                f"has cells of the kind {block.type}. Above second order, use Gmsh's format"
            )
        else:
            mesh.other_dimensions.add(block.dim)


def _groups(source: Any, path: Path) -> list[np.ndarray] | None:
    arrays = {
        name: [np.asarray(part).reshape(len(part), -1)[:, 0] for part in parts]
        for name, parts in source.cell_data.items()
        if all(np.size(part) == len(part) and (np.asarray(part) % 1 == 0).all() for part in parts)
    }
    names = [name for name in _GROUP_ARRAYS if name in arrays][:1]
    names = names or [name for name in arrays if not name.lower().startswith(_OTHER_ARRAYS)]
    if len(names) > 1:
        logging.getLogger("nsctrl").warning(
            "%s has several arrays that could be its groups (%s), so none is used. Keep only one.",
            path,
            ", ".join(names),
        )
    return arrays[names[0]] if len(names) == 1 else None


def _with_tagged_cells(sources: list[Any], path: Path) -> RawMesh:
    mesh = RawMesh(sources[0].points, [])
    for source in sources:
        groups = _groups(source, path)
        for i, dimension, nodes in _simplices(source, mesh):
            _add(
                mesh,
                dimension,
                nodes,
                np.zeros(len(nodes)) if groups is None else groups[i],
                _positive,
            )
        for name, entry in source.field_data.items():
            if np.size(entry) == 2:
                tag, dimension = map(int, np.ravel(entry))
                mesh.names.setdefault(dimension, {}).setdefault(name, []).append(tag)
    return mesh


def read_vtu(path: Path) -> RawMesh:
    import meshio

    return _with_tagged_cells([meshio.vtu.read(str(path))], path)


def read_xdmf(path: Path) -> RawMesh:
    """DOLFINx writes each set of tags as a further grid on the same points. meshio takes one."""
    from meshio.xdmf.main import XdmfReader

    root, reader, sources = ElementTree.parse(path).getroot(), XdmfReader(str(path)), []
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometry = grids[0].find("Geometry")
    for grid in grids:
        alone = ElementTree.Element("Xdmf")
        copy = ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid")
        copy.extend(part for part in grid if part.tag in ("Topology", "Attribute", "Information"))
        copy.extend(part for part in [geometry] if part is not None)
        for topology in copy.iter("Topology"):
            if topology.get("TopologyType", "").lower() == "polyline":
                topology.set("TopologyType", "Polyline")
        is_old = root.get("Version", "3").startswith("2")
        sources.append(reader.read_xdmf2(alone) if is_old else reader.read_xdmf3(alone))
    return _with_tagged_cells(sources, path)


def read_med(path: Path) -> RawMesh:
    """Each cell is in one family, and a family in any number of groups."""
    import meshio

    source = meshio.med.read(str(path))
    mesh, families = RawMesh(source.points, []), source.cell_data.get("cell_tags", [])
    for i, dimension, nodes in _simplices(source, mesh):
        names = mesh.names.setdefault(dimension, {})

        def tags_of(family: int, names: dict = names) -> list[int]:
            groups = source.cell_tags.get(family, [])
            return [names.setdefault(name, [len(names) + 1])[0] for name in groups]

        _add(mesh, dimension, nodes, families[i] if families else np.zeros(len(nodes)), tags_of)
    return mesh


def read_exodus(path: Path) -> RawMesh:
    """Element blocks are the cell groups, and side sets the boundaries."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkObject
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    reader, was_shown = vtkExodusIIReader(), vtkObject.GetGlobalWarningDisplay()
    vtkObject.GlobalWarningDisplayOff()
    try:
        if not reader.CanReadFile(str(path)):
            raise ValueError("it is not an Exodus file")
        reader.SetFileName(str(path))
        reader.SetSqueezePoints(False)
        reader.SetApplyDisplacements(False)
        reader.UpdateInformation()
        for i in range(reader.GetNumberOfObjects(reader.SIDE_SET)):
            reader.SetObjectStatus(reader.SIDE_SET, i, 1)
        reader.Update()
    finally:
        vtkObject.SetGlobalWarningDisplay(was_shown)
    mesh, output = RawMesh(np.zeros((0, 3)), []), reader.GetOutput()
    for kind, position in ((reader.ELEM_BLOCK, 0), (reader.SIDE_SET, 4)):
        for i in range(reader.GetNumberOfObjects(kind)):
            grid, tag = output.GetBlock(position).GetBlock(i), reader.GetObjectId(kind, i)
            if grid is None or not grid.GetNumberOfCells():
                continue
            cell, count = grid.GetCell(0), grid.GetNumberOfCells()
            dimension = cell.GetCellDimension()
            if dimension > 1 and cell.GetNumberOfEdges() != 3 * (dimension - 1):
                mesh.other_dimensions.add(dimension)
                continue
            nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(count, -1)
            mesh.points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
            mesh.blocks.append(Block(dimension, nodes.astype(np.int64), [tag]))
            if not (name := reader.GetObjectName(kind, i)).startswith("Unnamed"):
                mesh.names.setdefault(dimension, {}).setdefault(name, []).append(tag)
    return mesh


def read_vol(path: Path) -> RawMesh:
    from netgen.meshing import Mesh

    from .cad import silenced

    source = Mesh()
    with silenced():
        source.Load(str(path))
    mesh = RawMesh(source.Coordinates().copy(), [])
    tables = source.Elements1D(), source.Elements2D(), source.Elements3D()
    for dimension in (source.dim - 1, source.dim):
        table = tables[dimension - 1].NumPy()
        if dimension > 1 and not np.isin(table["type"], _NETGEN_SIMPLICES).all():
            mesh.other_dimensions.add(dimension)
        nodes, regions = table["nodes"][:, : dimension + 1] - 1, table["index"]
        if (dimension, source.dim) == (2, 3):
            regions = np.array([0, *(face.bc for face in source.FaceDescriptors())])[regions]
        _add(mesh, dimension, nodes, regions, _positive)
        for tag, name in enumerate(source.GetRegionNames(dim=dimension), start=1):
            if name and name != "default":
                mesh.names.setdefault(dimension, {}).setdefault(name, []).append(tag)
    return mesh

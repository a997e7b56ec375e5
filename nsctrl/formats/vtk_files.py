"""VTK's files, by its own readers: legacy and XML, in one piece or many."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import (
    vtkCompositeDataSet,
    vtkDataObject,
    vtkDataSet,
    vtkFieldData,
)
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkCellCenters
from vtkmodules.vtkIOLegacy import vtkGenericDataObjectReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from ..errors import InputError
from . import cell_kinds
from .blocks import RawMesh, is_whole, joined
from .text import read_bytes

# VTK's types of cell: linear, quadratic and Lagrange's.
_TYPES = {
    cell_kinds.VERTEX: (1, 2),
    cell_kinds.LINE: (3, 21, 35, 68),
    cell_kinds.TRIANGLE: (5, 22, 34, 69),
    cell_kinds.QUADRILATERAL: (8, 9, 23, 28, 70),
    cell_kinds.TETRAHEDRON: (10, 24, 71),
    cell_kinds.PYRAMID: (14, 27, 37),
    cell_kinds.PRISM: (13, 26, 32, 73),
    cell_kinds.HEXAHEDRON: (11, 12, 25, 29, 33, 72),
}
_KINDS = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
# A pixel and a voxel list their corners row by row. These permutations give the usual order.
_CORNER_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_POLYLINE, _POLYGON = 4, 7


def datasets(path: Path) -> list[vtkDataSet]:
    """Return every dataset in a VTK file, or raise ValueError with the reader's own message."""
    is_legacy = b"# vtk" in read_bytes(path, 100).lower()
    reader = vtkGenericDataObjectReader() if is_legacy else vtkXMLGenericDataObjectReader()
    if is_legacy:
        for kind in ("Scalars", "Vectors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    usual, messages = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    try:
        reader.SetFileName(str(path))
        reader.Update()
    finally:
        vtkOutputWindow.SetInstance(usual)
    pattern = r"(?:ERROR|Generic Warning): In .*\n(?:\w+ ?\(\w+\): )?(.*)"
    if found := re.search(pattern, str(messages.GetOutput())):
        raise ValueError(found[1].strip())
    return list(_leaves(reader.GetOutputDataObject(0)))


def _leaves(data: vtkDataObject | None) -> Iterator[vtkDataSet]:
    """Yield the datasets that have points, from a VTK object and all its nested blocks."""
    if isinstance(data, vtkDataSet):
        yield from [data] * bool(data.GetNumberOfPoints())
    elif isinstance(data, vtkCompositeDataSet):
        parts = data.NewIterator()
        parts.InitTraversal()
        while not parts.IsDoneWithTraversal():
            yield from _leaves(parts.GetCurrentDataObject())
            parts.GoToNextItem()


def arrays_of(data: vtkFieldData) -> dict[str, np.ndarray]:
    """Return the arrays of numbers at a dataset's points, or its cells, by name."""
    arrays = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
    return {str(array.GetName()): vtk_to_numpy(array) for array in arrays if array is not None}


def _as_mesh(dataset: vtkDataSet, merges: bool) -> RawMesh:
    """Convert a VTK dataset to a `RawMesh`. If it `merges`, coincident points become one."""
    appended = vtkAppendFilter()
    appended.SetMergePoints(merges)
    appended.AddInputData(dataset)
    appended.Update()
    grid = appended.GetOutput()
    mesh = RawMesh(vtk_to_numpy(grid.GetPoints().GetData()).astype(float), [])
    if not grid.GetNumberOfCells():
        return mesh
    arrays = {name: v.ravel() for name, v in arrays_of(grid.GetCellData()).items() if is_whole(v)}
    chosen, cells = mesh.group_array(arrays), grid.GetCells()
    nodes, starts = (
        vtk_to_numpy(cells.GetConnectivityArray()),
        vtk_to_numpy(cells.GetOffsetsArray()),
    )
    types, counts = np.array([grid.GetCellType(i) for i in range(len(starts) - 1)]), np.diff(starts)
    for number, count in dict.fromkeys(zip(types.tolist(), counts.tolist(), strict=True)):
        own = np.flatnonzero((types == number) & (counts == count))
        rows, kind = nodes[starts[own, None] + np.arange(count)], _KINDS.get(number)
        if number == _POLYLINE:
            rows, own = (
                np.stack([rows[:, :-1], rows[:, 1:]], 2).reshape(-1, 2),
                own.repeat(count - 1),
            )
            kind = cell_kinds.LINE
        elif number == _POLYGON and count in (3, 4):
            kind = cell_kinds.kind_with(2, count)
        if kind is None:
            name = grid.GetCell(own[0]).GetClassName().removeprefix("vtk")
            raise InputError(
                f"has cells of the kind {name}, which nsctrl cannot split. Use ParaView's "
                "Tetrahedralize."
            )
        rows = rows[:, _CORNER_ORDER.get(number, slice(None))]
        mesh.add(kind, rows, None if chosen is None else arrays[chosen][own])
    for name, entry in arrays_of(dataset.GetFieldData()).items():
        if entry.size == 2:
            mesh.name(int(entry.flat[1]), name, int(entry.flat[0]))
    return mesh


def read_vtk(path: Path) -> RawMesh:
    """Read a VTK file's pieces and blocks as one mesh."""
    has_pieces = len(re.findall(rb"<Piece\b", read_bytes(path))) > 1
    return joined([_as_mesh(dataset, has_pieces) for dataset in datasets(path)])


def samples(path: Path) -> dict[str, np.ndarray]:
    """Return a VTK file's point and cell arrays by name, with their coordinates as "points".

    Names of cell arrays start with "cells/", and "cells/points" has the cells' centres. Only arrays
    that all the datasets with data have are kept.
    """
    parts = []
    for dataset in datasets(path):
        own: dict[str, np.ndarray] = {}
        for prefix, data in (("", dataset.GetPointData()), ("cells/", dataset.GetCellData())):
            if not (arrays := arrays_of(data)):
                continue
            source = dataset
            if prefix:
                (centres := vtkCellCenters()).SetInputData(dataset)
                centres.Update()
                source = centres.GetOutput()
            arrays["points"] = vtk_to_numpy(source.GetPoints().GetData())
            own |= {prefix + name.replace("/", "_"): values for name, values in arrays.items()}
        parts += [own] * bool(own)
    names = [name for name in (parts or [{}])[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}

"""The nearest points on a surface's patches and on its creases, by VTK."""

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
from vtkmodules.vtkCommonCore import reference, vtkPoints
from vtkmodules.vtkCommonDataModel import (
    vtkCellArray,
    vtkGenericCell,
    vtkPolyData,
    vtkStaticCellLocator,
)

from .surface import Surface


def as_polydata(points: np.ndarray, cells: np.ndarray) -> vtkPolyData:
    """Return lines or triangles, given by their vertex numbers, as a VTK data set."""
    data, places, table = vtkPolyData(), vtkPoints(), vtkCellArray()
    places.SetData(numpy_to_vtk(np.ascontiguousarray(points), deep=True))
    table.SetData(
        cells.shape[1], numpy_to_vtkIdTypeArray(cells.astype(np.int64).ravel(), deep=True)
    )
    data.SetPoints(places)
    (data.SetLines if cells.shape[1] == 2 else data.SetPolys)(table)
    return data


class _Groups:
    """Lines or triangles in numbered groups, with a nearest-point search in each group."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, groups: np.ndarray) -> None:
        self._points, self._cells, self._groups = points, cells, groups
        self._locators: dict[int, vtkStaticCellLocator] = {}

    def _locator(self, group: int) -> vtkStaticCellLocator:
        """Return VTK's search structure for one group's cells, which is built on first use."""
        if group not in self._locators:
            used, cells = np.unique(self._cells[self._groups == group], return_inverse=True)
            self._locators[group] = locator = vtkStaticCellLocator()
            locator.SetDataSet(as_polydata(self._points[used], cells))
            locator.BuildLocator()
        return self._locators[group]

    def nearest(self, points: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return each point's nearest point on the cells of its own entry in `groups`."""
        found = [[0.0] * 3 for _ in points]
        unused = vtkGenericCell(), reference(0), reference(0), reference(0.0)
        for point, group, place in zip(points.tolist(), groups.tolist(), found, strict=True):
            self._locator(group).FindClosestPoint(point, place, *unused)
        return np.reshape(found, points.shape)


class Projection:
    """The closest-point projection onto a fixed surface's patches and creases."""

    def __init__(self, surface: Surface) -> None:
        self._patches = _Groups(surface.points, surface.triangles, surface.patches)
        self._curves = _Groups(surface.points, surface.creases[:, :2], surface.creases[:, 2])

    def __call__(self, points: np.ndarray, patches: np.ndarray, curves: np.ndarray) -> np.ndarray:
        """Project each point onto its crease in `curves`, or onto its patch where that is −1."""
        found, is_crease = np.empty_like(points), curves >= 0
        found[is_crease] = self._curves.nearest(points[is_crease], curves[is_crease])
        found[~is_crease] = self._patches.nearest(points[~is_crease], patches[~is_crease])
        return found


def first_hits(
    surface: Surface, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first triangle that each segment meets, or −1, and at what share of its length."""
    locator, found = vtkStaticCellLocator(), []
    locator.SetDataSet(as_polydata(surface.points, surface.triangles))
    locator.BuildLocator()
    share, triangle, cell = reference(0.0), reference(0), vtkGenericCell()
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        unused = [0.0] * 3, [0.0] * 3, reference(0)
        hits = locator.IntersectWithLine(start, end, 0.0, share, *unused, triangle, cell)
        found.append((int(triangle), float(share)) if hits else (-1, 1.0))
    triangles, shares = np.transpose(found)
    return triangles.astype(int), shares

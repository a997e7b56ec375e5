"""A mesh's cells and boundary as plain arrays, which are the same on every rank."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import parallel
from ...fem import bernstein, cells
from ...fem.cells import Mesh
from ...fem.internals import boundary_facets
from ...fem.tags import CELLS, tagged_cells, tags_and_facets, tags_in_use
from ..chart import chart_of


class Facets(NamedTuple):
    """Some oriented facets: each one's cell, and its vertices' numbers there and in the mesh.

    The order of the vertices makes `area_normals` point out of the cell.
    """

    cells: np.ndarray
    corners: np.ndarray
    vertices: np.ndarray

    def among(self, chosen: np.ndarray) -> "Facets":
        """Return the facets that a mask or an array of numbers selects."""
        return Facets(*(part[chosen] for part in self))


def area_normals(tangents: np.ndarray) -> np.ndarray:
    """Return the normals, as long as the area element, of tangents with shape (..., d, d − 1)."""
    if tangents.shape[-1] == 1:
        return tangents[..., ::-1, 0] * [1, -1]
    return np.cross(tangents[..., 0], tangents[..., 1])


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return the vectors along the last axis at unit length. One that is zero stays so."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300)


class WholeMesh:
    """A distributed mesh, gathered into arrays of which every rank has a copy.

    `cells` has each cell's vertices among the `points`, whose numbers do not depend on the ranks.
    This rank's own cells are the slice `mine`. Each cell is in one of the `groups`, whose tags are
    `group_tags`. The facets of the `boundary` have the `facet_tags`. The `interfaces` lie between
    two groups, and have the cells `beyond` them. Making one is collective.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.dimension, comm = mesh, mesh.geometric_dimension, mesh.comm
        chart, own = chart_of(mesh), cells.vertices(mesh)
        self.shape = None if chart is None else chart.shape
        self.caveat = "" if chart is None else chart.shape.caveat
        start = sum(comm.allgather(len(own))[: comm.rank])
        self.mine = slice(start, start + len(own))
        corners = parallel.gather_all(comm, own)
        self._flat = corners if chart is None else parallel.gather_all(comm, chart.corners)
        self.points, vertices = np.unique(np.concatenate(corners), axis=0, return_inverse=True)
        self.cells = vertices.reshape(len(corners), -1)
        self.size = float(np.ptp(self.points, axis=0).max())

        used = np.array(tags_in_use(mesh, CELLS, cells.owned_cells(mesh)), dtype=int)
        members = np.array([np.ones(len(own), bool), *(tagged_cells(mesh, [t]) for t in used)])
        kinds, self.groups = np.unique(
            parallel.gather_all(comm, members.T), axis=0, return_inverse=True
        )
        self.group_tags = [used[kind[1:]].tolist() for kind in kinds]
        self._find_facets()

    def _find_facets(self) -> None:
        """Find the boundary's facets with their tags, and the facets between cell groups."""
        size = self.dimension + 1
        sides = np.array([np.delete(np.arange(size), side) for side in range(size)])
        names = np.sort(self.cells[:, sides], axis=2).reshape(-1, self.dimension)
        order = np.lexsort(names.T)
        pairs = np.flatnonzero((np.diff(names[order], axis=0) == 0).all(axis=1))
        outside = np.delete(order, [*pairs, *(pairs + 1)])
        inside = np.column_stack([order[pairs], order[pairs + 1]])
        groups = self.groups[inside // size]
        inside = np.take_along_axis(inside, groups.argsort(axis=1), 1)[np.ptp(groups, axis=1) > 0]
        self.boundary, self.interfaces = (
            self._oriented(found // size, sides[found % size]) for found in (outside, inside[:, 0])
        )
        self.beyond = inside[:, 1] // size

        (tags, numbers), (owners, side) = tags_and_facets(self.mesh), boundary_facets(self.mesh)
        rows = np.column_stack([(self.mine.start + owners[numbers]) * size + side[numbers], tags])
        rows = parallel.gather_all(self.mesh.comm, rows[owners[numbers] < self.mesh.cell_set.size])
        found: dict[int, list[int]] = {facet: [] for facet in outside.tolist()}
        for facet, tag in rows.tolist():
            found[facet].append(tag)
        self.facet_tags = [tuple(sorted(tags)) for tags in found.values()]

    def _oriented(self, owners: np.ndarray, corners: np.ndarray) -> Facets:
        """Return the facets with these local vertices in the cells `owners`, facing outwards."""
        rows = owners[:, None]
        corners = np.take_along_axis(corners, self.cells[rows, corners].argsort(axis=1), 1)
        places = self._flat[rows, corners]
        normals = area_normals((places[:, 1:] - places[:, :1]).swapaxes(1, 2))
        is_inward = (normals * (self._flat[owners].mean(axis=1) - places[:, 0])).sum(axis=1) > 0
        corners[is_inward] = corners[is_inward, ::-1]
        return Facets(owners, corners, self.cells[rows, corners])

    def carrying(self, tags: Collection[int]) -> np.ndarray:
        """Return a mask of the boundary's facets that carry one of these tags."""
        wanted = set(tags)
        return np.array([not wanted.isdisjoint(own) for own in self.facet_tags])

    @cached_property
    def _roots(self) -> np.ndarray:
        """For each cell, the first mesh's curved cell that contains it, or −1."""
        assert self.shape is not None
        return self.shape.roots_of(self._flat)

    def lattice_on(self, facets: Facets, degree: int) -> np.ndarray:
        """Return where each facet's equispaced nodes of this degree lie on the exact geometry.

        The shape is (facets, points, d).
        """
        weights = bernstein.barycentric(bernstein.lattice(self.dimension - 1, degree))
        points = weights @ self._flat[facets.cells[:, None], facets.corners]
        if self.shape is not None:
            points = self.shape.image(self._roots[facets.cells], points)
        # The cells around a vertex must agree on it to the last bit.
        points[:, weights.argmax(axis=0)] = self.points[facets.vertices]
        return points

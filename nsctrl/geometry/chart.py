"""Curved meshes that follow a `Shape`. Each keeps a `Chart`: the shape and its own flat mesh."""

from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import bernstein, cells, internals
from ..fem.cells import Mesh
from ..fem.maps import bernstein_coefficients
from ..fem.tags import CELLS, names_of, set_names, tagged_cells, tags_in_use
from .from_netgen import netgen_shape
from .shape import Motion, Shape, least_stretch
from .untangle import CurvedCells, repaired_shape

# A change of the coordinates counts as affine if it is so to this share of the domain's size.
AFFINE = 1e-11


@dataclass(frozen=True, eq=False)
class Chart:
    """The exact geometry of a curved mesh: a straight mesh, and its map onto the true domain.

    `flat` has the topology and the numbering of the curved mesh, and `shape` is the map.
    """

    shape: Shape
    flat: Mesh

    @cached_property
    def corners(self) -> np.ndarray:
        """The vertices of this rank's flat cells, with shape (cells, d + 1, d)."""
        return cells.vertices(self.flat)

    @cached_property
    def roots(self) -> np.ndarray:
        """For each of this rank's cells, the first mesh's curved cell that contains it, or −1."""
        return self.shape.roots_of(self.corners)

    def points(self, reference: np.ndarray) -> np.ndarray:
        """Return where reference points of each cell lie in the true domain: (cells, points, d)."""
        return self.shape.image(self.roots, cells.physical_points(self.corners, reference))

    def mesh(self, degree: int) -> Mesh:
        """Return the curved mesh that interpolates the exact geometry, with this `Chart` attached.

        Its cells have this degree, or the exact geometry's own if that is less.
        """
        space = fd.VectorFunctionSpace(self.flat, "CG", min(degree, self.shape.degree))
        points = self.points(cells.reference_nodes(cells.scalar_element(space)))
        mesh = _mesh_with(cells.set_cell_coefficients(fd.Function(space), points.swapaxes(1, 2)))
        set_chart(mesh, self)
        return mesh

    def folds(self, degree: int) -> np.ndarray:
        """Return a mask of the cells that would be folded in the curved mesh of this degree."""
        degree = min(degree, self.shape.degree)
        element = cells.scalar_element(fd.VectorFunctionSpace(self.flat, "CG", degree))
        nodes = cells.reference_nodes(element)
        moves = self.points(nodes) - cells.physical_points(self.corners, nodes)
        coefficients = moves.swapaxes(1, 2) @ np.linalg.inv(bernstein.basis(degree, nodes))
        return least_stretch(self.corners, degree, coefficients) <= 0


def _mesh_with(coordinates: fd.Function) -> Mesh:
    """Return a mesh with these coordinates, and their mesh's topology, names and geometry."""
    source = coordinates.function_space().mesh()
    coordinates.rename(f"{source.name}_coordinates")
    mesh = fd.Mesh(coordinates, name=source.name)
    inherit(mesh, source)
    return mesh


def inherit(mesh: Mesh, source: Mesh) -> None:
    """Give a new mesh of the same domain the source's group names and Netgen geometry.

    It has no `Chart` until it is given one.
    """
    set_names(mesh, names_of(source))
    share_geometry(mesh, source)
    set_chart(mesh, None)


def share_geometry(mesh: Mesh, source: Mesh) -> None:
    """Give a mesh the source's Netgen geometry, if any, for Firedrake's refinement to follow."""
    if hasattr(source, "netgen_mesh"):
        mesh.netgen_mesh = source.netgen_mesh
        mesh.netgen_flags = {"degree": cells.geometry_degree(mesh)}


def flat_mesh(mesh: Mesh, corners: np.ndarray) -> Mesh:
    """Return a mesh with this one's topology, and straight cells between these corners."""
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    return _mesh_with(cells.set_cell_coefficients(coordinates, corners.swapaxes(1, 2)))


def set_chart(mesh: Mesh, chart: Chart | None) -> None:
    """Attach a `Chart` to a mesh, or None to say that its straight cells are the domain.

    A copy of the coordinates is kept too, to tell whether a user has moved them since.
    """
    mesh._nsctrl_chart = chart, mesh.coordinates.dat.data_ro.copy()


def chart_of(mesh: Mesh) -> Chart | None:
    """Return a mesh's exact curved geometry as a `Chart`, or None if its straight cells are exact.

    The first call makes it, from the Netgen geometry or from the mesh's own curved cells. A mesh
    that was scaled, turned or shifted takes its geometry along. One that was deformed in any other
    way has left it, and its cells are then the domain. Collective.
    """
    now = mesh.coordinates.dat.data_ro
    if hasattr(mesh, "_nsctrl_chart"):
        chart, before = mesh._nsctrl_chart
        if not mesh.comm.allreduce(not np.array_equal(before, now)):
            return chart
        chart = None if chart is None else _moved(chart, mesh, _affine_map(mesh, before, now))
    else:
        chart = _netgen_chart(mesh) if hasattr(mesh, "netgen_mesh") else None
    if chart is None and cells.geometry_degree(mesh) > 1:
        chart = _own_chart(mesh)
    set_chart(mesh, chart)
    return chart


def _affine_map(mesh: Mesh, before: np.ndarray, now: np.ndarray) -> Motion | None:
    """Return the affine map that takes the points `before` to `now`, or None if none does.

    Collective.
    """
    comm, count = mesh.comm, mesh.comm.allreduce(len(now))
    old_centre, new_centre = (comm.allreduce(x.sum(axis=0)) / count for x in (before, now))
    old, new = before - old_centre, now - new_centre
    matrix = np.linalg.solve(comm.allreduce(old.T @ old), comm.allreduce(old.T @ new))
    rounding = AFFINE * cells.extent(mesh) + 1e-14 * np.abs(new_centre).max()
    if parallel.largest(comm, np.abs(old @ matrix - new)) > rounding:
        return None
    return Motion(matrix, new_centre - old_centre @ matrix)


def _moved(chart: Chart, mesh: Mesh, motion: Motion | None) -> Chart | None:
    """Return a mesh's exact geometry after the affine map `motion`, or None if that is None."""
    if motion is None:
        return None
    corners = chart.corners @ motion.matrix + motion.offset
    return Chart(chart.shape.moved(motion), flat_mesh(mesh, corners))


def _netgen_chart(mesh: Mesh) -> Chart | None:
    """Return a mesh's exact curved geometry as a `Chart`, taken from its Netgen geometry.

    It is None if the geometry gives no curved cells, or if the mesh was deformed by a map that is
    not affine.
    """
    # PETSc's copy of the coordinates is still as Netgen made it.
    plex, corners = internals.plex_of(mesh), cells.vertices(mesh)
    dimension = mesh.geometric_dimension
    vertices = (
        internals.closures(mesh)[: len(corners), : dimension + 1] - plex.getDepthStratum(0)[0]
    )
    original = plex.getCoordinatesLocal().array_r.reshape(-1, dimension)[vertices]
    motion = _affine_map(mesh, original.reshape(-1, dimension), corners.reshape(-1, dimension))
    if motion is None:
        return None
    shape = netgen_shape(mesh.netgen_mesh, motion, cells.cell_count(mesh), mesh.comm)
    return None if shape is None else Chart(shape, flat_mesh(mesh, corners))


def _own_chart(mesh: Mesh) -> Chart | None:
    """Return a `Chart` whose exact geometry is the mesh's own curved cells, or None if straight."""
    corners, (degree, coefficients) = cells.vertices(mesh), bernstein_coefficients(mesh.coordinates)
    straight = cells.physical_points(corners, bernstein.lattice(corners.shape[2], degree))
    moves = coefficients - straight.swapaxes(1, 2)
    shape = gathered_shape(mesh, corners, degree, np.ones(len(corners), bool), moves, None)
    return None if shape is None else Chart(shape, flat_mesh(mesh, corners))


def repaired_again(chart: Chart) -> Chart:
    """Return a mesh's exact geometry with its folds untangled once more, and marked as final.

    The repair uses the present cells. They are finer than the first mesh's, so it has more nodes to
    move.
    """
    degree, dimension, is_curved = chart.shape.degree, chart.corners.shape[2], chart.roots >= 0
    nodes = cells.physical_points(chart.corners[is_curved], bernstein.lattice(dimension, degree))
    moves = chart.shape.image(chart.roots[is_curved], nodes) - nodes
    moves = moves.swapaxes(1, 2) @ bernstein.from_values(dimension, degree)
    shape = gathered_shape(chart.flat, chart.corners, degree, is_curved, moves, chart.shape.caveat)
    return Chart(replace(shape or chart.shape, is_final=True), chart.flat)


def gathered_shape(
    mesh: Mesh,
    corners: np.ndarray,
    degree: int,
    is_curved: np.ndarray,
    displacements: np.ndarray,
    caveat: str | None,
) -> Shape | None:
    """Gather every rank's cells, repair their folds and return their `Shape`, or None if straight.

    `displacements` has the Bernstein coefficients of this degree for the cells of the mask
    `is_curved`. The borders between the mesh's cell groups stay. `caveat` is as for
    `repaired_shape`. Collective.
    """
    groups = np.zeros(len(corners), dtype=int)
    for tag in tags_in_use(mesh, CELLS, cells.owned_cells(mesh)):
        groups[tagged_cells(mesh, [tag])] = tag
    parts = mesh.comm.gather((corners, groups, is_curved, displacements))

    def joined() -> Shape | None:
        corners, groups, is_curved, displacements = map(np.concatenate, zip(*parts, strict=True))
        whole = CurvedCells.between(corners, groups, degree, is_curved, displacements)
        return repaired_shape(whole, caveat)

    return parallel.on_root(mesh.comm, joined)


def flat_of(mesh: Mesh) -> Mesh:
    """Return the straight mesh behind a curved one, or the mesh itself if it has no `Chart`.

    Collective.
    """
    chart = chart_of(mesh)
    return mesh if chart is None else chart.flat

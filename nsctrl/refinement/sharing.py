"""Exchange values on a mesh's points between the ranks that share them."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..fem import internals
from ..fem.cells import Mesh, nodes_at


def vertex_positions(mesh: Mesh) -> np.ndarray:
    """Return the vertices' coordinates, in an array with a row for each local DMPlex point.

    The other rows are zero. PETSc's own copy does not follow a user who scales or moves
    `mesh.coordinates`.
    """
    field, count = mesh.coordinates, mesh.geometric_dimension + 1
    positions = np.zeros((internals.plex_of(mesh).getChart()[1], count - 1))
    nodes = field.cell_node_map().values_with_halo[:, nodes_at(field.function_space(), 0)]
    positions[internals.closures(mesh)[:, :count]] = field.dat.data_ro_with_halos[nodes]
    return positions


def set_vertices(plex: PETSc.DMPlex, positions: np.ndarray) -> None:
    """Set the coordinates of a DMPlex's vertices, from an array with a row for each local point."""
    coordinates = plex.getCoordinatesLocal().duplicate()
    coordinates.array_w[:] = positions[slice(*plex.getDepthStratum(0))].ravel()
    plex.setCoordinatesLocal(coordinates)


def from_owners(plex: PETSc.DMPlex, values: np.ndarray) -> np.ndarray:
    """Return for each local DMPlex point the value that its owning rank has. Collective."""
    result = values.copy()
    if plex.comm.size > 1:
        plex.getPointSF().bcastBegin(MPI.DOUBLE, values, result, MPI.REPLACE)
        plex.getPointSF().bcastEnd(MPI.DOUBLE, values, result, MPI.REPLACE)
    return result


def combine(plex: PETSc.DMPlex, values: np.ndarray, operation: MPI.Op) -> np.ndarray:
    """Reduce each DMPlex point's values over all the ranks that have it, on each. Collective."""
    result = values.copy()
    if plex.comm.size > 1:
        plex.getPointSF().reduceBegin(MPI.DOUBLE, values, result, operation)
        plex.getPointSF().reduceEnd(MPI.DOUBLE, values, result, operation)
    return from_owners(plex, result)


def migrate(mesh: Mesh, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Fetch rows of cell data from the ranks that had the cells before `mesh` was distributed.

    `values` has a row for each cell that this rank had then, and `wanted` the DMPlex points of
    cells that it has since. Collective.
    """
    distribution = internals.distribution_of(mesh)
    assert distribution is not None
    _, leaves, roots = distribution.getGraph()
    origin = np.empty((internals.plex_of(mesh).getChart()[1], 2), dtype=PETSc.IntType)
    origin[leaves] = roots
    sf = PETSc.SF().create(mesh.comm)
    sf.setGraph(len(values), None, origin[wanted].ravel())
    values = np.ascontiguousarray(values, dtype=float)
    arrived = np.empty((len(wanted), *values.shape[1:]))
    row = MPI.DOUBLE.Create_contiguous(int(np.prod(values.shape[1:]))).Commit()
    sf.bcastBegin(row, values, arrived, MPI.REPLACE)
    sf.bcastEnd(row, values, arrived, MPI.REPLACE)
    sf.destroy()
    row.Free()
    return arrived

"""Exchange values on a mesh's points between the ranks that share them."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..fem import internals
from ..fem.cells import Mesh, nodes_at


def vertex_positions(mesh: Mesh) -> np.ndarray:
    """A row for each local point of the DMPlex, filled in for the vertices.

    PETSc's own copy does not follow a user who scales or moves `mesh.coordinates`.
    """
    field, count = mesh.coordinates, mesh.geometric_dimension + 1
    positions = np.zeros((internals.plex_of(mesh).getChart()[1], count - 1))
    nodes = field.cell_node_map().values_with_halo[:, nodes_at(field.function_space(), 0)]
    positions[internals.closures(mesh)[:, :count]] = field.dat.data_ro_with_halos[nodes]
    return positions


def set_vertices(plex: PETSc.DMPlex, positions: np.ndarray) -> None:
    """From a row for each local point."""
    coordinates = plex.getCoordinatesLocal().duplicate()
    coordinates.array_w[:] = positions[slice(*plex.getDepthStratum(0))].ravel()
    plex.setCoordinatesLocal(coordinates)


def from_owners(plex: PETSc.DMPlex, values: np.ndarray) -> np.ndarray:
    """Each point's value on the rank that owns it."""
    result = values.copy()
    if plex.comm.size > 1:
        plex.getPointSF().bcastBegin(MPI.DOUBLE, values, result, MPI.REPLACE)
        plex.getPointSF().bcastEnd(MPI.DOUBLE, values, result, MPI.REPLACE)
    return result


def combine(plex: PETSc.DMPlex, values: np.ndarray, operation: Any) -> np.ndarray:
    """Each point's values on all the ranks that have it, reduced."""
    result = values.copy()
    if plex.comm.size > 1:
        plex.getPointSF().reduceBegin(MPI.DOUBLE, values, result, operation)
        plex.getPointSF().reduceEnd(MPI.DOUBLE, values, result, operation)
    return from_owners(plex, result)


def migrate(mesh: Mesh, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The `wanted` cells' rows, from the ranks that had them before `mesh` was distributed."""
    _, leaves, roots = internals.distribution_of(mesh).getGraph()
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

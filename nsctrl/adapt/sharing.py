"""Exchange values on a mesh's points between the ranks that share them."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..fem.cells import Mesh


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
    _, leaves, roots = mesh.sfBC.getGraph()
    origin = np.empty((mesh.topology_dm.getChart()[1], 2), dtype=PETSc.IntType)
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

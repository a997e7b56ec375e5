"""Refine a mesh along its geometry, keep it balanced, and remember where each cell came from."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.cython.mgimpl import transform_source_points
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP
from firedrake.petsc import PETSc
from mpi4py import MPI

from .. import parallel
from ..fem.cells import Mesh
from ..fem.tags import names_of, set_names
from ..isolation import petsc_options

MAX_IMBALANCE = 1.1
# Refinement also refines the halo, so it grows until the mesh is partitioned again.
MAX_HALO_SHARE = 0.2
_MARK, _REFINE = "nsctrl_mark", 1


def imbalance(comm: parallel.Comm, local_cells: int) -> float:
    return parallel.largest(comm, local_cells) * comm.size / parallel.total(comm, local_cells)


class Refinement:
    """`mesh` is the refined mesh. It holds no reference to the coarse one."""

    def __init__(self, coarse: Mesh, marked: np.ndarray) -> None:
        plex = _refined_plex(coarse, marked)
        # The owned coarse cell of each local fine one, in PETSc's numbering. −1 in the halo.
        owned = coarse.cell_closure[: coarse.cell_set.size, -1]
        index = np.full(coarse.topology_dm.getHeightStratum(0)[1], -1)
        index[owned] = np.arange(len(owned))
        self._parents = index[transform_source_points(plex)[: plex.getHeightStratum(0)[1]]]
        plex = plex.clone()  # Without the transform, which would keep every coarser level alive.

        geometry = _snap_to_geometry(plex, coarse) if hasattr(coarse, "netgen_mesh") else None
        self._rebalanced = _needs_rebalancing(coarse.comm, self._parents >= 0)
        distribution = {"partition": True} if self._rebalanced else DISTRIBUTION_PARAMETERS_NOOP
        self.mesh = fd.Mesh(
            plex, reorder=False, distribution_parameters=distribution, comm=coarse.comm
        )
        set_names(self.mesh, names_of(coarse))
        if geometry is not None:
            attach_geometry(self.mesh, geometry)

    def from_parents(self, values: np.ndarray) -> np.ndarray:
        """For each fine cell, its parent's entry of `values`, from whichever rank had it."""
        if not len(values):
            values = np.zeros((1, *values.shape[1:]))
        values = values[self._parents]
        fine_cells = self.mesh.cell_closure[: self.mesh.cell_set.size, -1]
        if not self._rebalanced:
            return values[fine_cells]
        return _migrate(self.mesh, values, fine_cells)


def _refined_plex(mesh: Mesh, marked: np.ndarray) -> PETSc.DMPlex:
    plex = mesh.topology_dm.clone()
    for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        plex.removeLabel(label)
    _use_current_coordinates(plex, mesh)
    plex.createLabel(_MARK)
    marked_points = mesh.cell_closure[: len(marked), -1][marked]
    plex.getLabel(_MARK).setStratumIS(
        _REFINE, PETSc.IS().createGeneral(marked_points, PETSc.COMM_SELF)
    )
    plex.setSaveTransform()
    with petsc_options({"dm_plex_transform_type": "refine_sbr"}, prefix=""):
        refined = plex.adaptLabel(_MARK)
    refined.removeLabel(_MARK)
    return refined


def _use_current_coordinates(plex: PETSc.DMPlex, mesh: Mesh) -> None:
    """PETSc's copy does not follow a user who scales or moves `mesh.coordinates`."""
    dimension, field = mesh.geometric_dimension, mesh.coordinates
    coordinates = plex.getCoordinatesLocal().duplicate()
    vertices = mesh.cell_closure[:, : dimension + 1] - plex.getDepthStratum(0)[0]
    coordinates.array_w.reshape(-1, dimension)[vertices] = field.dat.data_ro_with_halos[
        field.cell_node_map().values_with_halo
    ]
    plex.setCoordinatesLocal(coordinates)


def attach_geometry(mesh: Mesh, netgen_mesh: Any) -> None:
    mesh.netgen_mesh, mesh.netgen_flags = netgen_mesh, {}


def _snap_to_geometry(plex: PETSc.DMPlex, coarse: Mesh) -> Any:
    from ngsPETSc import createNetgenMesh

    source, comm = coarse.netgen_mesh, coarse.comm
    # Users often build the Netgen mesh on rank 0 alone.
    if comm.allreduce(len(source.Points()) == 0):
        source = comm.bcast(source)
    snapped = createNetgenMesh(plex, source)
    coordinates = plex.getCoordinatesLocal()
    moves = snapped.Coordinates().reshape(
        -1, coarse.geometric_dimension
    ) - coordinates.array_r.reshape(-1, coarse.geometric_dimension)
    if comm.size > 1:
        moves = _agree_on(plex, moves)
    coordinates.array_w[:] += moves.ravel()
    plex.setCoordinatesLocal(coordinates)
    return snapped


def _agree_on(plex: PETSc.DMPlex, moves: np.ndarray) -> np.ndarray:
    """A rank can hold a boundary vertex and none of its boundary facets. The largest move wins."""
    sf, vertices = plex.getPointSF(), slice(*plex.getDepthStratum(0))
    for column in moves.T:
        extremes = []
        for operation in (MPI.MAX, MPI.MIN):
            local = np.zeros(plex.getChart()[1])
            local[vertices] = column
            agreed = local.copy()
            sf.reduceBegin(MPI.DOUBLE, local, agreed, operation)
            sf.reduceEnd(MPI.DOUBLE, local, agreed, operation)
            local = agreed.copy()
            sf.bcastBegin(MPI.DOUBLE, agreed, local, MPI.REPLACE)
            sf.bcastEnd(MPI.DOUBLE, agreed, local, MPI.REPLACE)
            extremes.append(local[vertices])
        column[:] = np.where(extremes[0] > -extremes[1], *extremes)
    return moves


def _needs_rebalancing(comm: parallel.Comm, is_owned: np.ndarray) -> bool:
    halo_share = parallel.total(comm, ~is_owned) / parallel.total(comm, is_owned)
    return imbalance(comm, is_owned.sum()) > MAX_IMBALANCE or halo_share > MAX_HALO_SHARE


def _migrate(mesh: Mesh, values: np.ndarray, cells_wanted: np.ndarray) -> np.ndarray:
    """Fetch the rows of cells from the ranks that had them before `mesh` was partitioned."""
    _, leaves, roots = mesh.sfBC.getGraph()
    origin = np.empty((mesh.topology_dm.getChart()[1], 2), dtype=PETSc.IntType)
    origin[leaves] = roots
    sf = PETSc.SF().create(mesh.comm)
    sf.setGraph(len(values), None, origin[cells_wanted].ravel())
    values = np.ascontiguousarray(values, dtype=float)
    arrived = np.empty((len(cells_wanted), *values.shape[1:]))
    row = MPI.DOUBLE.Create_contiguous(int(np.prod(values.shape[1:]))).Commit()
    sf.bcastBegin(row, values, arrived, MPI.REPLACE)
    sf.bcastEnd(row, values, arrived, MPI.REPLACE)
    sf.destroy()
    row.Free()
    return arrived

"""Refine a mesh along its geometry, keep it balanced, and remember where each cell came from."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP
from firedrake.petsc import PETSc
from mpi4py import MPI

from .. import parallel
from ..fem.cells import Mesh
from ..fem.tags import names_of, set_names
from .sharing import combine, migrate
from .tetrahedra import refine_tetrahedra
from .triangles import refine_triangles

MAX_IMBALANCE = 1.05
# PETSc refines the halo too, so it grows until the mesh is partitioned again.
MAX_HALO_SHARE = 0.2


def imbalance(comm: parallel.Comm, local_cells: int) -> float:
    return parallel.largest(comm, local_cells) * comm.size / parallel.total(comm, local_cells)


class Refinement:
    """`mesh` is the refined mesh. It holds no reference to the coarse one."""

    def __init__(self, coarse: Mesh, marked: np.ndarray) -> None:
        refine = refine_triangles if coarse.geometric_dimension == 2 else refine_tetrahedra
        plex, self._parents = refine(coarse, marked)
        geometry = _snap_to_geometry(plex, coarse) if hasattr(coarse, "netgen_mesh") else None
        distribution = _distribution(coarse.comm, self._parents >= 0)
        self.mesh = fd.Mesh(
            plex, reorder=False, distribution_parameters=distribution, comm=coarse.comm
        )
        set_names(self.mesh, names_of(coarse))
        if geometry is not None:
            attach_geometry(self.mesh, geometry)

    def from_parents(self, values: np.ndarray) -> np.ndarray:
        """For each fine cell, its parent's entry of `values`, from whichever rank had it."""
        values = (
            values[self._parents]
            if len(values)
            else np.zeros((len(self._parents), *values.shape[1:]))
        )
        cells = self.mesh.cell_closure[: self.mesh.cell_set.size, -1]
        return values[cells] if self.mesh.sfBC is None else migrate(self.mesh, values, cells)


def _distribution(comm: parallel.Comm, is_owned: np.ndarray) -> dict[str, Any]:
    halo_share = parallel.total(comm, ~is_owned) / parallel.total(comm, is_owned)
    if imbalance(comm, is_owned.sum()) > MAX_IMBALANCE or halo_share > MAX_HALO_SHARE:
        return {"partition": True}
    return DISTRIBUTION_PARAMETERS_NOOP if halo_share else {"partition": False}


def attach_geometry(mesh: Mesh, netgen_mesh: Any) -> None:
    mesh.netgen_mesh, mesh.netgen_flags = netgen_mesh, {}


def _snap_to_geometry(plex: PETSc.DMPlex, coarse: Mesh) -> Any:
    from ngsPETSc import createNetgenMesh

    source, comm = coarse.netgen_mesh, coarse.comm
    # Users often build the Netgen mesh on rank 0 alone.
    if comm.allreduce(not source.GetRegionNames(codim=1)):
        source = comm.bcast(source)
    snapped, coordinates = createNetgenMesh(plex, source), plex.getCoordinatesLocal()
    moves = (snapped.Coordinates().ravel() - coordinates.array_r).reshape(
        -1, coarse.geometric_dimension
    )
    # A rank can hold a boundary vertex and none of its boundary facets, so the largest move wins.
    vertices, on_points = slice(*plex.getDepthStratum(0)), np.zeros(plex.getChart()[1])
    for column in moves.T:
        on_points[vertices] = column
        up, down = (combine(plex, on_points, extreme)[vertices] for extreme in (MPI.MAX, MPI.MIN))
        column[:] = np.where(up > -down, up, down)
    coordinates.array_w[:] += moves.ravel()
    plex.setCoordinatesLocal(coordinates)
    return snapped

"""Every use of Firedrake's and PyOP2's private names. Check these first on a new release."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.cython.mgimpl import transform_source_points
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP, plex_from_cell_list
from firedrake.petsc import PETSc
from pyop2 import op2

__all__ = [
    "DISTRIBUTION_PARAMETERS_NOOP",
    "get_assembler",
    "plex_from_cell_list",
    "transform_source_points",
]

# Firedrake makes these labels again for a new mesh.
GENERATED_LABELS = ("pyop2_core", "pyop2_owned", "pyop2_ghost", "interior_facets")


class OneMeshCheckpoint(fd.CheckpointFile):
    """Firedrake compares the mesh with the file's three times for each Function that it saves."""

    _has_mesh = False

    def save_mesh(self, mesh: Any, *args: Any, **kwargs: Any) -> None:
        if not self._has_mesh:
            super().save_mesh(mesh, *args, **kwargs)
        self._has_mesh = True

    def _save_mesh_topology(self, topology: Any) -> None:
        if not self._has_mesh:
            super()._save_mesh_topology(topology)


def interpolated(expression: Any, space: Any) -> fd.Function:
    """`assemble` expands the derivatives anew on every mesh, which is slow for a long formula.

    That is needed only if a Constant vanishes in them, and then PyOP2 misses its argument.
    """
    interpolation = fd.interpolate(expression, space)
    if __debug__:
        with suppress(AssertionError):
            return fd.get_interpolator(interpolation).assemble()
    return fd.assemble(interpolation)


def start_pyop2() -> None:
    """Firedrake does so for its first mesh, and that resets the level of PyOP2's log."""
    fd.utils._init()


def plex_of(mesh: Any) -> PETSc.DMPlex:
    return mesh.topology_dm


def closures(mesh: Any) -> np.ndarray:
    """For each local cell, the DMPlex points of its vertices, edges, faces and itself."""
    return mesh.cell_closure


def distribution_of(mesh: Any) -> Any:
    """Where each point was before the mesh was partitioned. None if it has not moved."""
    return mesh.sfBC


def facet_points(mesh: Any, interior: bool = False) -> np.ndarray:
    """In the DMPlex, the halo's included."""
    return (mesh.interior_facets if interior else mesh.exterior_facets).facets


class BoundaryFacets(NamedTuple):
    cells: np.ndarray
    sides: np.ndarray  # Side i of a cell lies opposite its vertex i.


def boundary_facets(mesh: Any) -> BoundaryFacets:
    """In the order of `facet_points`."""
    facets = mesh.exterior_facets
    return BoundaryFacets(
        facets.facet_cell.ravel(), facets.local_facet_dat.data_ro_with_halos.ravel()
    )


def register_facet_group(
    mesh: fd.MeshGeometry, number: int, chosen: Callable[[], np.ndarray]
) -> None:
    """Let `ds(number)` cover the boundary facets of a mask, without a label in the DMPlex."""
    facets = mesh.exterior_facets
    if (number,) not in facets._subsets:
        facets._subsets[number,] = op2.Subset(facets.set, np.flatnonzero(chosen()))


def global_nodes(space: Any) -> np.ndarray:
    """Each local node's number among all ranks' nodes."""
    return space.dof_dset.lgmap.block_indices.copy()


def without_spare_vector(space: Any) -> Any:
    """PyOP2 fills a vector to know a space's sizes. Zeros that nobody writes take no memory."""
    dofs = space.dof_dset
    if "layout_vec" not in vars(dofs):
        zeros = np.zeros(dofs.size * dofs.cdim)
        dofs.layout_vec = PETSc.Vec().createWithArray(
            zeros, (len(zeros), None), dofs.cdim, dofs.comm
        )
    return space


def summed_over_ranks(space: Any, local: np.ndarray, with_halo: bool = False) -> np.ndarray:
    """From a row for each local node, the sums over the ranks that have it. Collective."""
    dat = op2.Dat(space.node_set ** local.shape[1], dtype=float)
    dat.data_with_halos.reshape(local.shape)[:] = local
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)
    return (dat.data_ro_with_halos if with_halo else dat.data_ro).reshape(-1, local.shape[1]).copy()


def lacks_halo(mesh: Any) -> bool:
    """Whether it was distributed with no overlap, so that no rank can integrate between ranks."""
    comm, cells = mesh.comm, mesh.cell_set
    is_spread = comm.allreduce(int(cells.size > 0)) > 1
    return is_spread and not comm.allreduce(int(cells.total_size - cells.size))

"""Every use of Firedrake's and PyOP2's private names. Check these first on a new release."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.cython.mgimpl import transform_source_points
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP, MeshTopology, plex_from_cell_list
from firedrake.petsc import PETSc
from pyop2 import op2
from ufl.core.expr import Expr

__all__ = [
    "DISTRIBUTION_PARAMETERS_NOOP",
    "get_assembler",
    "plex_from_cell_list",
    "transform_source_points",
]

# Firedrake makes these labels again for a new mesh.
GENERATED_LABELS = ("pyop2_core", "pyop2_owned", "pyop2_ghost", "interior_facets")


class OneMeshCheckpoint(fd.CheckpointFile):
    """A CheckpointFile for a single mesh, which it saves once and does not check again.

    Firedrake compares the mesh with the file's three times for each Function that it saves.
    """

    _has_mesh = False

    def save_mesh(self, mesh: fd.MeshGeometry, *args: str | None, **kwargs: str | None) -> None:
        if not self._has_mesh:
            super().save_mesh(mesh, *args, **kwargs)
        self._has_mesh = True

    def _save_mesh_topology(self, topology: MeshTopology) -> None:
        if not self._has_mesh:
            super()._save_mesh_topology(topology)


def interpolated(expression: Expr, space: WithGeometry) -> fd.Function:
    """Interpolate an expression into a space, if possible without expanding its derivatives first.

    `assemble` expands them anew on every mesh, which is slow for a long formula. That is needed
    only if a Constant vanishes in them, and then PyOP2 misses its argument.
    """
    interpolation = fd.interpolate(expression, space)
    if __debug__:
        with suppress(AssertionError):
            return fd.get_interpolator(interpolation).assemble()
    return fd.assemble(interpolation)


def start_pyop2() -> None:
    """Initialise PyOP2 ahead of the first mesh, since doing so resets the level of its log."""
    fd.utils._init()


def plex_of(mesh: fd.MeshGeometry) -> PETSc.DMPlex:
    """Return the PETSc DMPlex that holds a mesh's topology."""
    return mesh.topology_dm


def closures(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return for each local cell the DMPlex points of its vertices, edges, faces and itself."""
    return mesh.cell_closure


def distribution_of(mesh: fd.MeshGeometry) -> PETSc.SF | None:
    """Return the PETSc star forest that says where each DMPlex point was before partitioning.

    It is None if the mesh was not partitioned.
    """
    return mesh.sfBC


def facet_points(mesh: fd.MeshGeometry, interior: bool = False) -> np.ndarray:
    """Return the DMPlex points of the boundary facets, or `interior` ones, the halo's too."""
    return (mesh.interior_facets if interior else mesh.exterior_facets).facets


class BoundaryFacets(NamedTuple):
    """The cell of each boundary facet, and the facet's number within that cell."""

    cells: np.ndarray
    sides: np.ndarray  # Side i of a cell lies opposite its vertex i.


def boundary_facets(mesh: fd.MeshGeometry) -> BoundaryFacets:
    """Return the cell and the side of each local boundary facet, in the order of `facet_points`."""
    facets = mesh.exterior_facets
    return BoundaryFacets(
        facets.facet_cell.ravel(), facets.local_facet_dat.data_ro_with_halos.ravel()
    )


def register_facet_group(
    mesh: fd.MeshGeometry, number: int, chosen: Callable[[], np.ndarray]
) -> None:
    """Let `ds(number)` cover the boundary facets of a mask, without a label in the DMPlex.

    `chosen` gives the mask, and is called only if the number is new to this mesh.
    """
    facets = mesh.exterior_facets
    if (number,) not in facets._subsets:
        facets._subsets[number,] = op2.Subset(facets.set, np.flatnonzero(chosen()))


def global_nodes(space: WithGeometry) -> np.ndarray:
    """Return the global number of each of a space's local nodes, the halo's included."""
    return space.dof_dset.lgmap.block_indices.copy()


def without_spare_vector(space: WithGeometry) -> WithGeometry:
    """Return the space, after giving it a PyOP2 layout vector that takes no memory.

    PyOP2 would fill a vector only to know the space's sizes. Zeros that nobody writes cost nothing.
    """
    dofs = space.dof_dset
    if "layout_vec" not in vars(dofs):
        zeros = np.zeros(dofs.size * dofs.cdim)
        dofs.layout_vec = PETSc.Vec().createWithArray(
            zeros, (len(zeros), None), dofs.cdim, dofs.comm
        )
    return space


def summed_over_ranks(
    space: WithGeometry, local: np.ndarray, with_halo: bool = False
) -> np.ndarray:
    """Sum an array with a row for each local node over the ranks that share the node. Collective.

    Return the rows of the owned nodes, and `with_halo` those of the halo too.
    """
    dat = op2.Dat(space.node_set ** local.shape[1], dtype=float)
    dat.data_with_halos.reshape(local.shape)[:] = local
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)
    return (dat.data_ro_with_halos if with_halo else dat.data_ro).reshape(-1, local.shape[1]).copy()


def lacks_halo(mesh: fd.MeshGeometry) -> bool:
    """Return whether a mesh is spread over several ranks with no overlap. Collective.

    Then no rank can integrate over the facets between ranks.
    """
    comm, cells = mesh.comm, mesh.cell_set
    is_spread = comm.allreduce(int(cells.size > 0)) > 1
    return is_spread and not comm.allreduce(int(cells.total_size - cells.size))

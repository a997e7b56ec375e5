"""Refine a mesh along its geometry, keep it balanced, and remember where each cell came from."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import cells, internals
from ..fem.cells import Mesh
from ..geometry.chart import Chart, chart_of, flat_of, inherit
from .sharing import migrate, set_vertices, vertex_positions
from .tetrahedra import refine_tetrahedra
from .triangles import refine_triangles

MAX_IMBALANCE = 1.05
# PETSc refines the halo too, so it grows until the mesh is partitioned again.
MAX_HALO_SHARE = 0.2


def imbalance(comm: parallel.Comm, local_cells: int) -> float:
    """Return the largest number of cells on a rank, over the mean number. Collective."""
    return parallel.largest(comm, local_cells) * comm.size / parallel.total(comm, local_cells)


class Refinement:
    """One refinement of a mesh's `marked` cells, which knows the parent of each new cell.

    `marked` is a mask of the cells, or of each cell's edges. `mesh` is the refined mesh, as curved
    as the coarse one, to which it holds no reference. Making it is collective.
    """

    def __init__(self, coarse: Mesh, marked: np.ndarray) -> None:
        refine = refine_triangles if coarse.geometric_dimension == 2 else refine_tetrahedra
        plex, self._parents = refine(flat_of(coarse), marked)
        distribution = _distribution(coarse.comm, self._parents >= 0)
        self.mesh = self._flat = fd.Mesh(
            plex, reorder=False, distribution_parameters=distribution, comm=coarse.comm
        )
        inherit(self._flat, coarse)
        if (chart := chart_of(coarse)) is not None:
            self.mesh = Chart(chart.shape, self._flat).mesh(cells.geometry_degree(coarse))
            # Firedrake's own refinement starts from PETSc's copy of the vertices.
            set_vertices(internals.plex_of(self.mesh), vertex_positions(self.mesh))

    def from_parents(self, values: np.ndarray) -> np.ndarray:
        """Return for each fine cell its parent's row of `values`, from whichever rank had it.

        Collective.
        """
        values = (
            values[self._parents]
            if len(values)
            else np.zeros((len(self._parents), *values.shape[1:]))
        )
        flat, owned = self._flat, cells.owned_cells(self._flat)
        return (
            values[owned]
            if internals.distribution_of(flat) is None
            else migrate(flat, values, owned)
        )


def _distribution(comm: parallel.Comm, is_owned: np.ndarray) -> dict[str, object]:
    """Return Firedrake's distribution parameters for a refined mesh. Collective.

    `is_owned` is the mask of this rank's own cells. The mesh is partitioned again if it is out of
    balance, or if its halo has grown too large.
    """
    halo_share = parallel.total(comm, ~is_owned) / parallel.total(comm, is_owned)
    if imbalance(comm, is_owned.sum()) > MAX_IMBALANCE or halo_share > MAX_HALO_SHARE:
        return {"partition": True}
    return internals.DISTRIBUTION_PARAMETERS_NOOP if halo_share else {"partition": False}

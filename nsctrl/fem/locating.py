"""Find points in a mesh: each in one cell, on the rank that owns it."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .. import parallel
from . import cells
from .maps import CellMaps

# A point this share of the domain's size outside it lies on its boundary. Tables round their
# coordinates, and curved cells only come close to a wall.
ON_BOUNDARY = 1e-4
# Points are shifted by this share of the domain's size for the search, to take them off facets.
NUDGE = 1e-10


class Located(NamedTuple):
    """Those of a list of points that lie in this rank's cells, and where they lie in the mesh.

    For each, `numbers` has its index in the list, `cells` its cell, and `reference` its reference
    coordinates in that cell.
    """

    numbers: np.ndarray
    cells: np.ndarray
    reference: np.ndarray


def located(maps: CellMaps, points: np.ndarray) -> Located:
    """Find the cell and the reference coordinates of each point that falls to this rank.

    Every rank passes all the points. Those outside the domain are left out. Collective.
    """
    mesh, comm = maps.mesh, maps.mesh.comm
    # A point on a facet must fall to the same cell on any number of ranks.
    extent = cells.extent(mesh)
    nudge = NUDGE * (extent + 1e-4 * np.abs(cells.bounding_box(mesh)).max()) / np.sqrt([1, 3, 7])
    nudge = nudge[: maps.dimension]
    found, reference, distances = mesh.locate_cells_ref_coords_and_dists(points + nudge)
    numbers = np.flatnonzero(found >= 0)
    if comm.size > 1:
        numbers = _claimed(comm, np.where(found >= 0, distances.clip(0), np.inf))
    mine = Located(numbers, found[numbers], reference[numbers])
    if comm.size > 1:
        mine = _at_their_owners(maps, mine)
    jacobians = (maps.corners[:, 1:] - maps.corners[:, :1]).swapaxes(1, 2)[mine.cells]
    if (curved := maps.is_curved[mine.cells]).any():
        jacobians[curved] = maps.jacobians(mine.cells[curved], mine.reference[curved, None])[:, 0]
    mine = mine._replace(reference=mine.reference - np.linalg.solve(jacobians, nudge))
    # Firedrake also finds points that are near a cell.
    reference = mine.reference.clip(0)
    reference /= reference.sum(axis=1, keepdims=True).clip(1)
    doubtful = np.flatnonzero(
        (reference != mine.reference).any(axis=1) | maps.is_curved[mine.cells]
    )
    places = maps.points(mine.cells[doubtful], reference[doubtful, None])[:, 0]
    gaps = np.linalg.norm(places - points[mine.numbers[doubtful]], axis=1)
    outside = doubtful[~(gaps <= ON_BOUNDARY * extent)]
    return Located(*(np.delete(a, outside, axis=0) for a in (mine.numbers, mine.cells, reference)))


def _claimed(comm: parallel.Comm, distances: np.ndarray) -> np.ndarray:
    """Return the indices of the points whose `distances` are least on this MPI rank, and finite.

    Lower ranks win ties.
    """
    least = distances.copy()
    comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    ranks = np.where((distances == least) & np.isfinite(least), comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, ranks, op=MPI.MIN)
    return np.flatnonzero(ranks == comm.rank)


def _at_their_owners(maps: CellMaps, mine: Located) -> Located:
    """Send each point that was found in a halo cell to the rank that owns the cell. Collective.

    The cell has the same reference coordinates on both ranks.
    """
    comm, space = maps.mesh.comm, fd.VectorFunctionSpace(maps.mesh, "DG", 0, dim=2)
    homes = np.column_stack([np.full_like(maps.everywhere, comm.rank), maps.everywhere])
    field = cells.set_cell_coefficients(fd.Function(space), homes[..., None])
    nodes = space.cell_node_map().values_with_halo[mine.cells, 0]
    ranks, there = field.dat.data_ro_with_halos[nodes].astype(int).T
    arrays = mine.numbers, there, mine.reference
    parts = comm.alltoall([[a[ranks == rank] for a in arrays] for rank in range(comm.size)])
    return Located(*map(np.concatenate, zip(*parts, strict=True)))

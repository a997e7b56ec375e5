"""Refine triangles with PETSc's `refine_sbr`, as Firedrake does, up to the bare DMPlex."""

import numpy as np
from firedrake.petsc import PETSc

from ..fem import internals
from ..fem.cells import Mesh, owned_cells
from ..isolation import petsc_options
from .sharing import set_vertices, vertex_positions

_MARK, _REFINE = "nsctrl_mark", 1
# PETSc gets the vertices times this matrix, so that rounding, and with it the units, never decides
# which of two equal edges is the longer.
_TIE_BREAKER = np.array([[1 + 3e-7, 0], [1.9e-7, 1]])


def refine_triangles(mesh: Mesh, marked: np.ndarray) -> tuple[PETSc.DMPlex, np.ndarray]:
    """Refine the `marked` triangles, and return the new DMPlex and each new cell's parent.

    The parent is −1 in the refined halo. `marked` can have a column for each edge of a cell, to
    split those edges and what conformity needs. Collective.
    """
    plex = internals.plex_of(mesh).clone()
    for label in internals.GENERATED_LABELS:
        plex.removeLabel(label)
    positions, closures = vertex_positions(mesh), internals.closures(mesh)
    set_vertices(plex, positions @ _TIE_BREAKER)
    owned = owned_cells(mesh)
    chosen = (owned if marked.ndim == 1 else closures[: len(marked), 3:6])[marked]
    plex.createLabel(_MARK)
    plex.getLabel(_MARK).setStratumIS(
        _REFINE, PETSc.IS().createGeneral(np.unique(chosen), PETSc.COMM_SELF)
    )
    plex.setSaveTransform()
    with petsc_options({"dm_plex_transform_type": "refine_sbr"}, prefix="", insist=True):
        fine = plex.adaptLabel(_MARK)
    fine.removeLabel(_MARK)
    sources = internals.transform_source_points(fine)
    for edge, ends in enumerate(([1, 2], [0, 2], [0, 1]), start=3):
        positions[closures[:, edge]] = positions[closures[:, ends]].mean(axis=1)
    set_vertices(fine, positions[sources])
    index = np.full(plex.getHeightStratum(0)[1], -1)
    index[owned] = np.arange(len(owned))
    # The clone has no transform, which would keep every coarser level alive.
    return fine.clone(), index[sources[: fine.getHeightStratum(0)[1]]]

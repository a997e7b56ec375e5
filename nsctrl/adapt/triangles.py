"""Refine triangles with PETSc's `refine_sbr`, as Firedrake does, up to the bare DMPlex."""

import numpy as np
from firedrake.cython.mgimpl import transform_source_points
from firedrake.petsc import PETSc

from ..fem.cells import Mesh
from ..isolation import petsc_options

_MARK, _REFINE = "nsctrl_mark", 1


def refine_triangles(mesh: Mesh, marked: np.ndarray) -> tuple[PETSc.DMPlex, np.ndarray]:
    """The refined mesh, and the parent of each of its cells. That is −1 in the refined halo."""
    plex = mesh.topology_dm.clone()
    # Firedrake makes these labels again.
    for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost", "interior_facets"):
        plex.removeLabel(label)
    _use_current_coordinates(plex, mesh)
    owned = mesh.cell_closure[: len(marked), -1]
    plex.createLabel(_MARK)
    plex.getLabel(_MARK).setStratumIS(
        _REFINE, PETSc.IS().createGeneral(np.sort(owned[marked]), PETSc.COMM_SELF)
    )
    plex.setSaveTransform()
    with petsc_options({"dm_plex_transform_type": "refine_sbr"}, prefix=""):
        fine = plex.adaptLabel(_MARK)
    fine.removeLabel(_MARK)
    index = np.full(plex.getHeightStratum(0)[1], -1)
    index[owned] = np.arange(len(owned))
    # The clone has no transform, which would keep every coarser level alive.
    return fine.clone(), index[transform_source_points(fine)[: fine.getHeightStratum(0)[1]]]


def _use_current_coordinates(plex: PETSc.DMPlex, mesh: Mesh) -> None:
    """PETSc's copy does not follow a user who scales or moves `mesh.coordinates`."""
    field, coordinates = mesh.coordinates, plex.getCoordinatesLocal().duplicate()
    vertices = mesh.cell_closure[:, :3] - plex.getDepthStratum(0)[0]
    current = field.dat.data_ro_with_halos[field.cell_node_map().values_with_halo]
    coordinates.array_w.reshape(-1, 2)[vertices] = current
    plex.setCoordinatesLocal(coordinates)

"""A Firedrake mesh from arrays of points, cells and groups."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .. import parallel
from . import internals
from .cells import Mesh
from .tags import CELLS, FACETS, Names, set_names


class Domain(NamedTuple):
    """A whole simplicial mesh as plain arrays, with its tags and their names.

    For each tag, `facets` has the vertex numbers of its facets, and `regions` the numbers of its
    cells.
    """

    points: np.ndarray
    cells: np.ndarray
    facets: dict[int, np.ndarray]
    regions: dict[int, np.ndarray]
    names: Names


def mesh_of_domain(
    domain: Domain | None, dimension: int, names: Names, comm: parallel.Comm
) -> Mesh:
    """Return the Firedrake mesh of a `Domain` that rank 0 has. The others pass None. Collective."""
    cells, points = (None, None) if domain is None else (domain.cells, domain.points)
    plex = internals.plex_from_cell_list(dimension, cells, points, comm)
    if domain is not None:
        _label(plex, domain)
    mesh = fd.Mesh(plex, comm=comm)
    set_names(mesh, names)
    return mesh


def _label(plex: PETSc.DMPlex, domain: Domain) -> None:
    """Write a domain's cell and facet tags into the labels of its DMPlex."""
    first_vertex = plex.getDepthStratum(0)[0]
    for tag, cells in domain.regions.items():
        for cell in cells:
            plex.setLabelValue(CELLS, cell, tag)
    for tag, facets in domain.facets.items():
        for vertices in (first_vertex + facets).astype(PETSc.IntType):
            plex.setLabelValue(FACETS, plex.getFullJoin(vertices)[0], tag)

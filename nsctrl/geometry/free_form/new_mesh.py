"""A mesh that Netgen has made anew, and its way into Firedrake."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...fem.cells import Mesh
from ...fem.domain import Domain, mesh_of_domain
from ...fem.tags import names_of
from ...quiet import silenced
from ..chart import Chart
from ..shape import Shape
from ..untangle import CurvedCells
from .basis import Detail
from .whole_mesh import WholeMesh


@contextmanager
def netgen_silenced() -> Iterator[None]:
    """Silence Netgen's output within the block, and turn any failure there into an InputError."""
    try:
        with silenced():
            yield
    except Exception as error:  # Netgen raises plain exceptions of several types.
        raise InputError(f"Netgen could not mesh the shape: {error}") from None


class NewMesh(NamedTuple):
    """The result of remeshing a free shape, as arrays.

    It has the straight `cells`, the vertices and the `tags` of the tagged `facets`, the `shape`
    that curves the cells, and the wall's `detail`.
    """

    cells: CurvedCells
    facets: np.ndarray
    tags: list[tuple[int, ...]]
    shape: Shape
    detail: Detail

    def built(self, old: WholeMesh, degree: int) -> Mesh:
        """Return the curved Firedrake mesh of this degree, with the `old` mesh's names and groups.

        Collective.
        """
        facets, regions = defaultdict(list), defaultdict(list)
        for vertices, tags in zip(self.facets, self.tags, strict=True):
            for tag in tags:
                facets[tag].append(vertices)
        for cell, group in enumerate(self.cells.groups):
            for tag in old.group_tags[group]:
                regions[tag].append(cell)
        by_tag = ({tag: np.array(rows) for tag, rows in part.items()} for part in (facets, regions))
        names, comm = names_of(old.mesh), old.mesh.comm
        domain = Domain(self.cells.points, self.cells.cells, next(by_tag), next(by_tag), names)
        flat = mesh_of_domain(domain if comm.rank == 0 else None, old.dimension, names, comm)
        return Chart(self.shape, flat).mesh(degree)

"""A mesh of the inside of an STL surface."""

from pathlib import Path

import numpy as np

from .. import parallel
from ..errors import InputError
from ..fem.cells import Mesh
from ..fem.domain import Domain, mesh_of_domain
from ..fem.tags import Names
from ..geometry.chart import Chart
from ..geometry.shape import Shape
from ..geometry.surfaces.closing import Closed, closed
from ..geometry.surfaces.solid import solid_within
from ..geometry.surfaces.surface import area_vectors
from .limits import check_cell_count, check_connected
from .stl import read_stl


def closed_surface(path: Path, scale: float) -> tuple[Closed, list[str]]:
    """Return an STL file's surface with its openings capped, and a name for each solid and cap."""
    corners, solids, labels = read_stl(path)
    try:
        given = closed(scale * corners, solids)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    labels = (labels or ["wall"] * bool(given.openings)) + [""] * len(solids)
    labels = labels[: given.parts.max() + 1 - given.openings]
    return given, labels + [f"opening{i + 1}" for i in range(given.openings)]


def volume_and_area(given: Closed) -> tuple[float, float]:
    """Return the volume that a closed surface encloses, and the surface's area."""
    corners = given.points[given.triangles]
    vectors = area_vectors(corners)
    volume = np.vdot(vectors, corners[:, 0] - given.points[0]) / 3
    return float(volume), float(np.linalg.norm(vectors, axis=1).sum())


def meshed_surface(path: Path, scale: float, size: float) -> tuple[Domain, Shape | None]:
    """Mesh the inside of an STL file's surface, and return the tetrahedra and their curved shape.

    The coordinates are multiplied by `scale`, and `size` is the cells' width after that.
    """
    return cells_within(path, *closed_surface(path, scale), size)


def cells_within(
    path: Path, given: Closed, labels: list[str], size: float
) -> tuple[Domain, Shape | None]:
    """Mesh the inside of a closed surface, and return the tetrahedra and their curved geometry.

    Each smooth face gets a tag, and the name in `labels` of the STL solid or the cap, such as
    `opening1`, that it lies in. `size` is the cells' width, and `path` names the file in messages.
    """
    volume, area = volume_and_area(given)
    check_cell_count((8.5 * volume / size + 2.3 * area) / size / size, "Raise mesh.size")
    try:
        solid = solid_within(given, size)
    except InputError as error:
        reason = str(error)
        raise InputError(f"{path}{':' * reason[0].isupper()} {reason}") from None
    check_connected(solid.cells.cells, str(path))
    names = Names()
    for patch, part in enumerate(solid.parts.tolist()):
        if labels[part]:
            names.facets.setdefault(labels[part], []).append(patch + 1)
    facets = {patch + 1: solid.facets[solid.patches == patch] for patch in range(len(solid.parts))}
    return Domain(solid.cells.points, solid.cells.cells, facets, {}, names), solid.shape


def mesh_of_surface(path: Path, scale: float, size: float, comm: parallel.Comm) -> Mesh:
    """Return a Firedrake mesh of the inside of an STL file's surface. Collective.

    Its cells are straight. It keeps the surface's curved shape as a `Chart`, for curving them
    later.
    """
    found: list[Domain] = []

    def read() -> tuple[Names, Shape | None]:
        domain, shape = meshed_surface(path, scale, size)
        found.append(domain)
        return domain.names, shape

    names, shape = parallel.on_root(comm, read)
    mesh = mesh_of_domain(found[0] if found else None, 3, names, comm)
    return mesh if shape is None else Chart(shape, mesh).mesh(1)

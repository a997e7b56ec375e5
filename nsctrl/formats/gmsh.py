"""Gmsh files. PETSc reads the mesh; the checks and the group names are ours."""

import re
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.spatial import KDTree

from .. import parallel
from ..errors import InputError, flag
from ..fem import bernstein, internals
from ..fem.cells import Mesh, physical_points, reference_corners
from ..fem.tags import CELLS, FACETS, Names, set_names
from ..geometry.chart import Chart
from ..geometry.shape import Shape
from ..geometry.untangle import CurvedCells, repaired_shape
from ..isolation import petsc_options, untaped
from .limits import check_cell_count, check_connected
from .text import read_bytes

_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+(\d)")


@untaped
def read_mesh(path: str | PathLike, *, curved: bool = True, comm: Any = fd.COMM_WORLD) -> Mesh:
    """A mesh from a Gmsh 2.2 or 4.1 file, whose group names then work as boundaries and regions.

    Elements of second or higher order give curved cells, unless `curved` is false.
    """
    found: list[_Content] = []

    def read() -> tuple[int, Names, Shape | None]:
        raw = read_bytes(Path(path))
        found.append(content := _read(Path(path), raw))
        shape = _shape(Path(path), raw, content) if flag("curved", curved) else None
        return content.dimension, _names(raw, content.dimension), shape

    # On one rank, so that a bad file cannot leave the others waiting.
    dimension, names, shape = parallel.on_root(comm, read)
    cells, points = (found[0].cells, found[0].points) if found else (None, None)
    plex = internals.plex_from_cell_list(dimension, cells, points, comm)
    first_vertex = plex.getDepthStratum(0)[0]
    for label, tag, vertices in found[0].tagged if found else []:
        plex.setLabelValue(label, plex.getFullJoin(first_vertex + vertices)[0], tag)
    mesh = fd.Mesh(plex, comm=comm)
    set_names(mesh, names)
    return mesh if shape is None else Chart(shape, mesh).mesh(shape.degree)


class _Content(NamedTuple):
    dimension: int
    points: np.ndarray
    cells: np.ndarray
    tagged: list[tuple[str, int, np.ndarray]]  # A label, a tag and an entity's vertices.


def _load(path: Path, raw: bytes, high_order: bool = False) -> PETSc.DMPlex:
    version, is_binary = _check_sections(path, raw)
    options = {
        "dm_plex_gmsh_spacedim": 3,
        "dm_plex_gmsh_highorder": high_order,
        # In format 2.2 an element's second tag is no physical group.
        "dm_plex_gmsh_multiple_tags": version == b"4.1",
    }
    viewer = PETSc.Viewer().create(fd.COMM_SELF)
    viewer.setType("binary" if is_binary else "ascii")
    viewer.setFileMode("r")
    viewer.setFileName(str(path))
    try:
        with petsc_options(options, prefix=""):
            return PETSc.DMPlex().createGmsh(viewer, comm=fd.COMM_SELF)
    except PETSc.Error:
        raise InputError(
            f"{path} is truncated or damaged: its nodes and elements cannot be read"
        ) from None
    finally:
        viewer.destroy()


def _read(path: Path, raw: bytes) -> _Content:
    plex = _load(path, raw)
    dimension, cells = plex.getDimension(), range(*plex.getHeightStratum(0))
    if dimension < 2 or not cells:
        raise InputError(
            f"{path} has no triangles or tetrahedra. In Gmsh, put the domain in a physical group."
        )
    check_cell_count(len(cells), "Make it coarser")
    if any(plex.getConeSize(cell) != dimension + 1 for cell in cells):
        kinds = "quadrilateral cells" if dimension == 2 else "hexahedra, prisms or pyramids"
        raise InputError(f"{path} has {kinds}, and nsctrl needs triangles or tetrahedra")
    points = plex.getCoordinatesLocal().array_r.reshape(-1, 3)
    if not np.isfinite(points).all():
        raise InputError(f"{path} has coordinates that are not finite")
    spans = np.ptp(points, axis=0)
    if dimension == 2 and spans[2] > 1e-10 * spans.max():
        raise InputError(
            f"{path} is a surface mesh in 3D. nsctrl needs triangles in the x-y plane, or "
            "tetrahedra: in Gmsh, mesh the volume and put it in a physical group."
        )
    first_vertex = plex.getDepthStratum(0)[0]

    def vertices(entity: int, count: int) -> np.ndarray:
        return plex.getTransitiveClosure(entity)[0][-count:] - first_vertex

    # Format 2.2 repeats a cell for each group that it is in.
    corners = np.array([vertices(cell, dimension + 1) for cell in cells])
    corners = corners[np.sort(np.unique(np.sort(corners), axis=0, return_index=True)[1])]
    check_connected(corners, str(path))
    tagged = [
        (label, tag, vertices(entity, count))
        for label, count in ((CELLS, dimension + 1), (FACETS, dimension))
        if plex.hasLabel(label)
        for tag in plex.getLabelIdIS(label).indices
        for entity in plex.getStratumIS(label, tag).indices
    ]
    return _Content(dimension, points[:, :dimension].copy(), corners, tagged)


def _shape(path: Path, raw: bytes, content: _Content) -> Shape | None:
    """The curved cells of a file that has nodes besides its cells' vertices."""
    if _node_count(raw) == len(content.points):
        return None
    plex, dimension = _load(path, raw, high_order=True), content.dimension
    dual = plex.getCoordinateDM().getField(0)[0].getDualSpace()
    # PETSc's reference simplex is (−1, 1) wide, and it has a functional for each component.
    places = [dual.getFunctional(i).getData()[0] for i in range(0, dual.getDimension(), 3)]
    nodes = (np.array(places) + 1) / 2
    degree = len(np.unique(nodes[:, 0].round(6))) - 1
    if degree == 1:
        return None
    owner, vector = plex.getCoordinateDM(), plex.getCoordinatesLocal()
    cells, section = range(*plex.getHeightStratum(0)), plex.getCoordinateSection()
    values = np.array([owner.vecGetClosure(section, vector, cell) for cell in cells])
    values = values.reshape(-1, len(nodes), 3)[..., :dimension]
    if not np.isfinite(values).all():
        raise InputError(f"{path} has coordinates that are not finite")
    corners = values[:, KDTree(nodes).query(reference_corners(dimension))[1]]
    tags = {tuple(sorted(cell)): tag for label, tag, cell in content.tagged if label == CELLS}
    vertices = np.sort(KDTree(content.points).query(corners)[1])
    groups = np.array([tags.get(tuple(cell), 0) for cell in vertices])
    moves = (values - physical_points(corners, nodes)).swapaxes(1, 2)
    moves = moves @ np.linalg.inv(bernstein.basis(degree, nodes))
    is_curved = np.ones(len(corners), dtype=bool)
    return repaired_shape(CurvedCells.between(corners, groups, degree, is_curved, moves))


def _node_count(raw: bytes) -> int | None:
    """None where it is stored in binary."""
    header = re.search(rb"\$Nodes\s+(?:(\d+)|\d+ (\d+) \d+ \d+) *\r?\n", raw)
    return int(header[1] or header[2]) if header else None


def _check_sections(path: Path, raw: bytes) -> tuple[bytes, bool]:
    """Returns the version, and whether the file is binary."""
    header = _FORMAT.match(raw.lstrip())
    if not header:
        raise InputError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat")
    if header[1] not in (b"2.2", b"4.1"):
        version = header[1][:8].decode(errors="replace")
        raise InputError(f"{path} has Gmsh format {version}. Save it as 2.2 or 4.1.")
    if re.search(rb"\n\$Periodic\s(?!\s*0\s+\$End)", raw):
        raise InputError(
            f"{path} is a periodic mesh (it has a $Periodic section), which nsctrl does not support"
        )
    for section in ("$EndNodes", "$EndElements"):
        if section.encode() not in raw:
            raise InputError(f"{path} is truncated: it has no {section}")
    return header[1], header[2] == b"1"


def _names(raw: bytes, dimension: int) -> Names:
    """Gmsh numbers groups for each dimension separately."""
    names = Names()
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", raw, re.DOTALL)
    groups = {dimension: names.cells, dimension - 1: names.facets}
    for group_dimension, tag, name in re.findall(
        rb'(\d+)\s+(\d+)\s+"(.*)"', section[1] if section else b""
    ):
        if int(group_dimension) in groups:
            groups[int(group_dimension)].setdefault(name.decode(errors="replace"), []).append(
                int(tag)
            )
    return names

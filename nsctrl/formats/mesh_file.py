"""A Firedrake mesh from a file of any format that nsctrl reads."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from .. import parallel
from ..errors import InputError, flag
from ..fem.cells import Mesh
from ..fem.domain import Domain, mesh_of_domain
from ..fem.tags import Names
from ..geometry.chart import Chart
from ..geometry.shape import Shape
from ..isolation import isolated
from .apart import read_apart
from .blocks import RawMesh, check_nodes, with_facets
from .gmsh import read_gmsh
from .high_order import curved_shape
from .raw_mesh import as_domain, cell_dimension, with_named_facets
from .text import read_bytes

_READERS = {
    (".xdmf", ".xmf"): "xdmf.read_xdmf",
    (".vtu", ".vtk", ".pvtu", ".vtm", ".vtp", ".vts", ".vtr", ".vti"): "vtk_files.read_vtk",
    (".med",): "med.read_med",
    (".vol", ".vol.gz"): "netgen_vol.read_vol",
    (".e", ".exo", ".ex2", ".exii", ".g", ".gen"): "exodus.read_exodus",
}
# From the vertices: whether each name's condition holds at each.
Namer = Callable[[np.ndarray], Mapping[str, np.ndarray]]


@isolated
def read_mesh(
    path: str | PathLike,
    *,
    curved: bool = True,
    walls: Collection[str | int] = (),
    facets: str | PathLike | None = None,
    comm: Any = fd.COMM_WORLD,
) -> Mesh:
    """Return the mesh in a Gmsh, XDMF, VTK, Exodus, MED or Netgen file, in triangles or tetrahedra.

    The file's groups then work as boundaries and regions.

    Args:
        path: The file.
        curved: Whether elements of second or higher order give curved cells.
        walls: The groups of facets inside the domain that are boundaries, on both their sides.
        facets: A second file, whose tagged facets replace the first one's.
        comm: The ranks that share the mesh.
    """
    walls = [walls] if isinstance(walls, str | int) else walls
    other = None if facets is None else Path(facets)
    return mesh_of_file(Path(path), flag("curved", curved), walls, other, None, comm)


def mesh_of_file(
    path: Path,
    curved: bool,
    walls: Collection[str | int],
    facets: Path | None,
    namer: Namer | None,
    comm: parallel.Comm,
) -> Mesh:
    """Return what `read_mesh` does, with the further boundaries that a `namer` gives."""
    found: list[Domain] = []

    def read() -> tuple[int, Names, Shape | None]:
        raw, dimension = raw_with_facets(path, facets)
        domain = as_domain(raw, str(path), walls)
        if namer is not None:
            domain = with_named_facets(domain, namer(domain.points))
        elif raw.lost_groups:
            complaint = f"{path} names groups, and no element is in one. {raw.lost_groups}"
            if walls:
                raise InputError(complaint)
            logging.getLogger("nsctrl").warning("%s", complaint)
        found.append(domain)
        return dimension, domain.names, curved_shape(raw, dimension, str(path)) if curved else None

    # On one rank, so that a bad file cannot leave the others waiting.
    dimension, names, shape = parallel.on_root(comm, read)
    mesh = mesh_of_domain(found[0] if found else None, dimension, names, comm)
    return mesh if shape is None else Chart(shape, mesh).mesh(shape.degree)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path} {error}") from None


def raw_with_facets(path: Path, facets: Path | None) -> tuple[RawMesh, int]:
    """Return a file's mesh with the tagged facets of another if there is one, and its dimension."""
    raw = raw_mesh(path)
    dimension = cell_dimension(raw, str(path))
    if facets is None:
        return raw, dimension
    tagged = raw_mesh(facets)
    with _naming(facets):
        return with_facets(raw, tagged, dimension), dimension


def is_mesh(path: Path) -> bool:
    """Return whether a file has the name or the start of a mesh file."""
    if path.name.lower().endswith(sum(_READERS, (".msh",))):
        return True
    return path.is_file() and b"$MeshFormat" in read_bytes(path, 200)


def raw_mesh(path: Path) -> RawMesh:
    """Return the mesh in a file of any format, as the file has it."""
    if b"$MeshFormat" in read_bytes(path, 200):
        return read_gmsh(path)
    reader = next((r for ends, r in _READERS.items() if path.name.lower().endswith(ends)), None)
    if reader is None:
        if path.suffix.lower() in (".step", ".stp", ".brep", ".stl"):
            raise InputError(f"{path} is a geometry. Give it as mesh.geometry, with a mesh.size.")
        raise InputError(
            f"{path} is not a Gmsh mesh, nor an XDMF, VTK, Exodus, MED or Netgen one. Convert it "
            f"with `meshio convert {path.name} mesh.vtu`, or open it in Gmsh and save it as .msh."
        )
    raw = read_apart(reader, path)
    assert isinstance(raw, RawMesh)
    with _naming(path):
        check_nodes(raw)
    for warning in raw.warnings:
        logging.getLogger("nsctrl").warning("%s %s", path, warning)
    return raw

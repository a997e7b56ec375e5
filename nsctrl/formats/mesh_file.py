"""A Firedrake mesh from a file of any format that nsctrl reads."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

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

# By suffix, the readers that run in a subprocess, as `module.function`.
_READERS = {
    (".xdmf", ".xmf"): "xdmf.read_xdmf",
    (".vtu", ".vtk", ".pvtu", ".vtm", ".vtp", ".vts", ".vtr", ".vti"): "vtk_files.read_vtk",
    (".med",): "med.read_med",
    (".vol", ".vol.gz"): "netgen_vol.read_vol",
    (".e", ".exo", ".ex2", ".exii", ".g", ".gen"): "exodus.read_exodus",
}
# A function of the vertices. For each boundary's name, it gives a mask of those on that boundary.
Namer = Callable[[np.ndarray], Mapping[str, np.ndarray]]


@isolated
def read_mesh(
    path: str | PathLike,
    *,
    curved: bool = True,
    walls: Collection[str | int] = (),
    facets: str | PathLike | None = None,
    comm: parallel.Comm = fd.COMM_WORLD,
) -> Mesh:
    r"""Read a Gmsh, XDMF, VTK, Exodus, MED or Netgen file as a Firedrake mesh of simplices.

    The file's groups then work as boundaries and regions, by name or by tag. Quadrilaterals,
    hexahedra, prisms and pyramids are split into triangles or tetrahedra that meet face to face.
    Nodes and curves that belong to no cell are dropped. Under MPI, call it on every rank.

    Args:
        path: The file: Gmsh 2.2 or 4.1 (`.msh`), XDMF (`.xdmf`, `.xmf`), VTK (`.vtu`, `.vtk` and
            the like), Exodus (`.e`, `.exo` and the like), MED (`.med`) or Netgen (`.vol`).
        curved: Whether elements of second or higher order give curved cells, as they do by
            default. Netgen's cells are always read as straight.
        walls: The names or tags of groups of facets inside the domain. The mesh is slit along
            them, so that both their sides are boundaries. A group that also has facets on the
            boundary is slit in any case.
        facets: A second file, whose tagged facets replace the first one's.
        comm: The MPI communicator whose ranks share the mesh. The default is `COMM_WORLD`.

    Returns:
        A Firedrake mesh for :class:`ControlProblem`, which knows the names of its groups.

    Raises:
        InputError: If a file is missing, damaged or of another format. Also if the mesh is
            periodic, disconnected or a surface in 3D, has polygons or polyhedra, or has over two
            million cells.

    Example:
        A square of one quadrilateral, with a named side, in Gmsh's format:

        >>> from pathlib import Path
        >>> import nsctrl
        >>> lines = [
        ...     "$MeshFormat", "2.2 0 8", "$EndMeshFormat",
        ...     "$PhysicalNames", "1", '1 1 "lid"', "$EndPhysicalNames",
        ...     "$Nodes", "4", "1 0 0 0", "2 1 0 0", "3 1 1 0", "4 0 1 0", "$EndNodes",
        ...     "$Elements", "2", "1 1 2 1 1 3 4", "2 3 2 2 1 1 2 3 4", "$EndElements",
        ... ]
        >>> _ = Path("square.msh").write_text("\n".join(lines))
        >>> mesh = nsctrl.read_mesh("square.msh")
        >>> mesh.num_cells()
        2
        >>> lid = nsctrl.Velocity((1, 0))
        >>> problem = nsctrl.ControlProblem(mesh, viscosity=1, boundaries={"lid": lid})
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
    """Read a mesh file on rank 0, and return it as a distributed Firedrake mesh. Collective.

    `namer` names further boundaries by conditions on the vertices. The other arguments are those of
    `read_mesh`.
    """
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
    """Put the file's name in front of the message of any InputError raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path} {error}") from None


def raw_with_facets(path: Path, facets: Path | None) -> tuple[RawMesh, int]:
    """Read a mesh file, and return its `RawMesh` and the dimension of its cells.

    The tagged facets of the file `facets`, if given, replace the mesh's own.
    """
    raw = raw_mesh(path)
    dimension = cell_dimension(raw, str(path))
    if facets is None:
        return raw, dimension
    tagged = raw_mesh(facets)
    with _naming(facets):
        return with_facets(raw, tagged, dimension), dimension


def is_mesh(path: Path) -> bool:
    """Return whether a file has a mesh format's suffix, or starts as a Gmsh file does."""
    if path.name.lower().endswith(sum(_READERS, (".msh",))):
        return True
    return path.is_file() and b"$MeshFormat" in read_bytes(path, 200)


def raw_mesh(path: Path) -> RawMesh:
    """Read a mesh file of any known format as a `RawMesh`, and log the reader's warnings."""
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

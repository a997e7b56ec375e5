"""A Firedrake mesh from a file of any format that nsctrl reads."""

import logging
from collections.abc import Callable, Collection
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd

from .. import parallel
from ..errors import InputError, flag
from ..fem.cells import Mesh
from ..fem.domain import Domain, mesh_of_domain
from ..fem.tags import Names
from ..geometry.chart import Chart
from ..geometry.shape import Shape
from ..isolation import isolated
from . import other_meshes
from .gmsh import read_gmsh
from .high_order import curved_shape
from .raw_mesh import RawMesh, as_domain
from .text import read_bytes

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".xdmf": other_meshes.read_xdmf,
    ".xmf": other_meshes.read_xdmf,
    ".vtu": other_meshes.read_vtu,
    ".med": other_meshes.read_med,
    ".vol": other_meshes.read_vol,
    ".vol.gz": other_meshes.read_vol,
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), other_meshes.read_exodus),
}


@isolated
def read_mesh(
    path: str | PathLike,
    *,
    curved: bool = True,
    walls: Collection[str | int] = (),
    comm: Any = fd.COMM_WORLD,
) -> Mesh:
    """A mesh from a Gmsh, XDMF, VTU, Exodus, MED or Netgen file, whose groups then work as
    boundaries and regions.

    Elements of second or higher order give curved cells, unless `curved` is false. `walls` names
    groups of facets inside the domain that are boundaries, on both their sides.
    """
    found: list[Domain] = []

    def read() -> tuple[int, Names, Shape | None]:
        raw = _raw_mesh(Path(path))
        found.append(
            domain := as_domain(raw, str(path), [walls] if isinstance(walls, str | int) else walls)
        )
        if raw.lost_groups:
            complaint = f"{path} names groups, and no element is in one. {raw.lost_groups}"
            if walls:
                raise InputError(complaint)
            logging.getLogger("nsctrl").warning("%s", complaint)
        dimension = domain.points.shape[1]
        shape = curved_shape(raw, dimension, str(path)) if flag("curved", curved) else None
        return dimension, domain.names, shape

    # On one rank, so that a bad file cannot leave the others waiting.
    dimension, names, shape = parallel.on_root(comm, read)
    mesh = mesh_of_domain(found[0] if found else None, dimension, names, comm)
    return mesh if shape is None else Chart(shape, mesh).mesh(shape.degree)


def _raw_mesh(path: Path) -> RawMesh:
    start = read_bytes(path, 200)
    reader = next(
        (read for suffix, read in _READERS.items() if path.name.lower().endswith(suffix)), None
    )
    if b"$MeshFormat" in start:
        return read_gmsh(path)
    if reader is None:
        if path.suffix.lower() in (".step", ".stp", ".brep", ".stl"):
            raise InputError(f"{path} is a geometry. Give it as mesh.geometry, with a mesh.size.")
        raise InputError(
            f"{path} is not a Gmsh mesh, nor an XDMF, VTU, Exodus, MED or Netgen one. Convert it "
            f"with `meshio convert {path.name} mesh.vtu`, or open it in Gmsh and save it as .msh."
        )
    try:
        return reader(path)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except ImportError as error:
        raise InputError(
            f"reading {path} needs the package {error.name}. Install it with pip."
        ) from None
    except Exception as error:  # Each library has exceptions of its own.
        raise InputError(f"{path} is damaged, or is not what its name says: {error}") from None

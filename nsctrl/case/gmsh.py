"""Gmsh files. PETSc reads the mesh; the checks and the group names are ours."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .. import parallel
from ..errors import InputError
from ..fem.cells import Mesh
from ..fem.tags import Names, set_names
from ..isolation import petsc_options, untaped
from .limits import check_cell_count
from .text import read_bytes

# Corner vertices only, also from a file of second-order elements.
_OPTIONS = {"dm_plex_gmsh_highorder": False}


@untaped
def read_mesh(path: str | PathLike, *, comm: Any = fd.COMM_WORLD) -> Mesh:
    """A mesh from a Gmsh 2.2 or 4.1 file, whose group names then work as boundaries and regions."""
    path = Path(path)
    names = parallel.on_root(comm, lambda: _inspect(path))
    mesh = fd.Mesh(_load(path, comm), comm=comm)
    set_names(mesh, names)
    return mesh


def _load(path: Path, comm: Any, **options: Any) -> PETSc.DMPlex:
    viewer = PETSc.Viewer().create(comm)
    with path.open("rb") as file:
        is_binary = _FORMAT.search(file.read(4096))[2] == b"1"  # type: ignore[index]
    viewer.setType("binary" if is_binary else "ascii")
    viewer.setFileMode("r")
    viewer.setFileName(str(path))
    try:
        with petsc_options(_OPTIONS | options, prefix=""):
            return PETSc.DMPlex().createGmsh(viewer, comm=comm)
    finally:
        viewer.destroy()


_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+(\d)")


def _inspect(path: Path) -> Names:
    """On one rank, so that a bad file cannot leave the others waiting."""
    raw = read_bytes(path)
    _check_sections(path, raw)
    try:
        plex = _load(path, fd.COMM_SELF, dm_plex_gmsh_spacedim=3)
    except PETSc.Error:
        raise InputError(
            f"{path} is truncated or damaged: its nodes and elements cannot be read"
        ) from None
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
    return _names(raw, dimension)


def _check_sections(path: Path, raw: bytes) -> None:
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

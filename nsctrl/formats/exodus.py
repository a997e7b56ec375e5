"""Exodus files. Element blocks are the cell groups, and side sets the boundaries.

VTK's reader gets the side sets of several kinds of cell wrong, so the NetCDF arrays are read here.
"""

from pathlib import Path

import numpy as np

from ..errors import InputError
from . import cell_kinds
from .blocks import RawMesh, text_of
from .netcdf import Variables, variables_of

# By the first three letters of a type's name.
_KINDS = {
    **dict.fromkeys(("SPH", "CIR"), cell_kinds.VERTEX),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), cell_kinds.LINE),
    **dict.fromkeys(("QUA", "SHE"), cell_kinds.QUADRILATERAL),
    "TRI": cell_kinds.TRIANGLE,
    "TET": cell_kinds.TETRAHEDRON,
    "PYR": cell_kinds.PYRAMID,
    "WED": cell_kinds.PRISM,
    "HEX": cell_kinds.HEXAHEDRON,
}


def _sets(file: Variables, prefix: str) -> list[tuple[int, int, str]]:
    """Return the index from 1, tag and name of each element block or side set of an Exodus file.

    `prefix` is "eb" for the blocks, and "ss" for the side sets.
    """
    tags = file[f"{prefix}_prop1"].values.tolist() if f"{prefix}_prop1" in file else []
    names = file[f"{prefix}_names"].values if f"{prefix}_names" in file else np.zeros(0)
    texts = [text_of(row.tobytes()) for row in names] + [""] * len(tags)
    return [(i + 1, tag, texts[i]) for i, tag in enumerate(tags)]


def read_exodus(path: Path) -> RawMesh:
    """Read an Exodus file's mesh, with its element blocks and side sets as groups."""
    with variables_of(path) as file:
        columns = [file[f"coord{axis}"].values for axis in "xyz" if f"coord{axis}" in file]
        mesh = RawMesh(np.array(columns or file["coord"].values, float).T, [])
        # Each block's kind, nodes and first facet's side number. A shell's first two are its faces.
        blocks: list[tuple[cell_kinds.Kind, np.ndarray, int]] = []
        for i, tag, name in _sets(file, "eb"):
            if (cells := file.get(f"connect{i}")) is None:
                continue
            label = cells.text("elem_type").upper()
            if (kind := _KINDS.get(label[:3])) is None:
                raise InputError(f"has cells of the kind {label}, which nsctrl cannot split")
            nodes = cells.values.astype(np.int64) - 1
            kind = cell_kinds.LINE if label.startswith("SHELL") and nodes.shape[1] < 4 else kind
            is_shell = "SHELL" in label or (
                kind == cell_kinds.TRIANGLE and mesh.points.shape[1] == 3
            )
            blocks.append((kind, nodes, 2 * is_shell))
            mesh.add(kind, nodes, np.full(len(nodes), tag), lambda tag: [tag])
            if name:
                mesh.name(kind.dimension, name, tag)
        for i, tag, name in _sets(file, "ss"):
            if f"elem_ss{i}" in file:
                numbers = (
                    file[f"{key}_ss{i}"].values.astype(np.int64) - 1 for key in ("elem", "side")
                )
                _add_sides(mesh, blocks, *numbers, tag=tag, name=name)
    return mesh


def _add_sides(
    mesh: RawMesh,
    blocks: list[tuple[cell_kinds.Kind, np.ndarray, int]],
    cells: np.ndarray,
    sides: np.ndarray,
    *,
    tag: int,
    name: str,
) -> None:
    """Add the facets of one side set to a mesh. Each is given by a cell and its side, from 0."""
    start = 0
    for kind, nodes, skipped in blocks:
        is_own = (start <= cells) & (cells < start + len(nodes))
        for side, facet in enumerate(kind.facets, skipped):
            if len(chosen := cells[is_own & (sides == side)] - start):
                own = cell_kinds.kind_with(kind.dimension - 1, len(facet))
                mesh.add(own, nodes[chosen][:, facet], np.full(len(chosen), tag), lambda t: [t])
                if name:
                    mesh.name(own.dimension, name, tag)
        start += len(nodes)

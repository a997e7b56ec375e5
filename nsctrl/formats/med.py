"""MED files, as Gmsh and Salome write them, through h5py.

meshio refuses a family without a group, and a name that is not ASCII.
"""

from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from . import cell_kinds
from .blocks import RawMesh, text_of

# By the first letters of a type's name, such as "H20".
_KINDS = {
    ("PO1",): cell_kinds.VERTEX,
    ("SE",): cell_kinds.LINE,
    ("TR",): cell_kinds.TRIANGLE,
    ("QU",): cell_kinds.QUADRILATERAL,
    ("TE", "T10"): cell_kinds.TETRAHEDRON,
    ("PY", "P13"): cell_kinds.PYRAMID,
    ("PE", "P15", "P18"): cell_kinds.PRISM,
    ("HE", "H2"): cell_kinds.HEXAHEDRON,
}


def _rows(dataset: h5py.Dataset) -> np.ndarray:
    """Read a MED dataset, which is stored column by column, with a row for each node or cell."""
    return np.asarray(dataset[()].reshape(-1, int(dataset.attrs["NBR"])).T)


def _groups(families: h5py.Group | dict[str, h5py.Group]) -> dict[int, list[str]]:
    """Return the names of the groups that each MED family of cells is in, by its number."""
    return {
        int(family.attrs["NUM"]): [text_of(name.tobytes()) for name in family["GRO/NOM"][()]]
        for family in families.get("ELEME", {}).values()
        if "GRO/NOM" in family
    }


def read_med(path: Path) -> RawMesh:
    """Read a MED file's mesh, with a new tag for each named group.

    Each cell is in one family, and a family in any number of groups.
    """
    with h5py.File(path, "r") as file:
        if len(names := list(file["ENS_MAA"])) != 1:
            raise InputError(f"has {len(names)} meshes ({', '.join(names)}). Export only one.")
        source = file["ENS_MAA"][names[0]]
        groups = _groups(source.get("FAS") or file.get(f"FAS/{names[0]}") or {})
        # Since version 3, a mesh has a step for each time.
        step = source if "NOE" in source else source[min(source)]
        mesh = RawMesh(_rows(step["NOE/COO"]), [])
        for label, cells in step["MAI"].items():
            if (kind := next((k for s, k in _KINDS.items() if label.startswith(s)), None)) is None:
                raise InputError(f"has cells of the kind {label}, which nsctrl cannot split")
            tags = mesh.names.setdefault(kind.dimension, {})

            def tags_of(family: int, tags: dict[str, list[int]] = tags) -> list[int]:
                return [tags.setdefault(n, [len(tags) + 1])[0] for n in groups.get(family, [])]

            families = cells["FAM"][()] if "FAM" in cells else None
            mesh.add(kind, _rows(cells["NOD"]) - 1, families, tags_of)
    return mesh

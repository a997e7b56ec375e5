"""STL files with a named solid for each boundary."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .text import decoded, read_bytes

# The bytes of a binary file's header, and of each triangle.
HEADER, RECORD = 80, 50
_FACET = "facet normal %.6g %.6g %.6g\nouter loop\n" + "vertex %.10g %.10g %.10g\n" * 3


def as_stl(triangles: np.ndarray, names: Sequence[str]) -> str:
    """Return the text of an ASCII STL file, with a solid for each distinct name.

    Args:
        triangles: The triangles' corners, in groups: shape (groups, triangles, 3, 3).
        names: The name of each group.
    """
    parts = []
    for name in dict.fromkeys(names):
        corners = triangles[np.array(names) == name].reshape(-1, 3, 3)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
        # VTK refuses a number that is too small for single precision.
        corners, normals = (v * (np.abs(v) > 1e-14 * np.abs(v).max()) for v in (corners, normals))
        rows, label = np.hstack([normals, corners.reshape(-1, 9)]), " ".join(name.split())
        facets = (_FACET % tuple(row) + "endloop\nendfacet\n" for row in rows.tolist())
        parts += [f"solid {label}\n", *facets, f"endsolid {label}\n"]
    return "".join(parts)


def read_stl(path: Path) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return an STL file's triangles, the number of each one's solid, and the solids' names.

    The triangles have shape (triangles, 3, 3). A file with one solid gives no names, since that one
    is seldom a boundary's.
    """
    start = read_bytes(path, HEADER + 4)
    count = int.from_bytes(start[HEADER:], "little")
    is_binary = (
        len(start) == HEADER + 4 and 0 <= path.stat().st_size - len(start) - RECORD * count < 1000
    )
    solids = [("", _binary(path))] if is_binary else _solids(path)
    corners = np.concatenate([own for _, own in solids] or [np.zeros((0, 3, 3))])
    if not len(corners):
        raise InputError(f"{path} has no triangles. It may be truncated, or no STL file.")
    if not np.isfinite(corners).all():
        raise InputError(f"{path} has coordinates that are not finite")
    numbers = np.repeat(np.arange(len(solids)), [len(own) for _, own in solids])
    return corners, numbers, [name for name, _ in solids] * (len(solids) > 1)


def _binary(path: Path) -> np.ndarray:
    """Read the corners of a binary STL file's triangles, with shape (triangles, 3, 3)."""
    record = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
    data = read_bytes(path)
    count = int.from_bytes(data[HEADER : HEADER + 4], "little")
    values, places = np.unique(
        np.frombuffer(data, record, count, HEADER + 4)["corners"], return_inverse=True
    )
    # A wall that was drawn at 0.41 is there again with the shortest digits.
    return np.asarray(values.astype(str).astype(float)[places])


def _solids(path: Path) -> list[tuple[str, np.ndarray]]:
    """Read the name and the triangles' corners of each solid in an ASCII STL file.

    It is parsed here because VTK refuses numbers that single precision cannot hold, and meshio
    drops the names.
    """
    if b"\0\0" in read_bytes(path, 4000):
        raise InputError(f"{path} is truncated, or is no STL file")
    text, found = "\n".join(decoded(path)[0].splitlines()), []
    parts = re.split(r"(?im)^\s*solid\b(.*)", text)
    for name, body in zip(parts[1::2], parts[2::2], strict=True):
        rows = re.findall(r"(?im)^\s*vertex\s+(.*)", body)
        if len(rows) % 3 or not re.search(r"(?im)^\s*end\s*solid", body):
            raise InputError(f"{path} is truncated or damaged, in the solid {name.strip()!r}")
        try:
            if rows:
                corners = np.loadtxt([row.replace(",", ".") for row in rows])
                found.append((name.strip(), corners.reshape(len(rows) // 3, 3, 3)))
        except ValueError:
            raise InputError(
                f"{path} has a vertex that is not three numbers, in the solid {name.strip()!r}"
            ) from None
    return found

"""Gmsh files of format 2.2 and 4.1, ASCII or binary.

They are parsed here because PETSc and meshio both fail on partitioned and parametric files, and on
a curve that bounds no cell.
"""

import re
import struct
from collections.abc import Callable
from math import comb
from pathlib import Path

import numpy as np

from ..errors import InputError
from . import cell_kinds
from .blocks import Block, RawMesh
from .text import read_bytes

_FORMAT = re.compile(rb"(?:\xef\xbb\xbf)?\s*\$MeshFormat\s+(\S+)\s+(\d)\s+(\d)")
# Gmsh's type of each complete simplex, by dimension and from order 1.
_SIMPLEX_TYPES = {
    0: (15,),
    1: (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    2: (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    3: (4, 11, 29, 30, 31, 71, 72, 73, 74, 75),
}
# The number of nodes of each other type.
_OTHER_TYPES = {
    cell_kinds.TRIANGLE: {20: 9, 22: 12},
    cell_kinds.QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 41: 20},
    cell_kinds.TETRAHEDRON: {32: 22, 33: 28, 137: 16},
    cell_kinds.PYRAMID: {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 125: 21},
    cell_kinds.PRISM: {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 111: 24},
    cell_kinds.HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 99: 32},
}
_TYPES = {
    number: (cell_kinds.SIMPLICES[dimension], comb(dimension + order, order))
    for dimension, numbers in _SIMPLEX_TYPES.items()
    for order, number in enumerate(numbers, start=1)
} | {number: (kind, n) for kind, counts in _OTHER_TYPES.items() for number, n in counts.items()}
# The edges and the faces of a simplex, in Gmsh's order.
_EDGES = ((0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1))
_FACES = ((0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2))


class _Section:
    """A cursor over the numbers in one section of a Gmsh file, ASCII or binary.

    A number's `kind` is "i" for an int, "d" for a double and "Q" for a size_t of `size` bytes.
    """

    def __init__(self, raw: bytes, name: str, is_binary: bool, size: int = 8) -> None:
        start = re.search(rb"(?m)^\$%b[ \t]*\r?\n" % name.encode(), raw)
        end = raw.find(b"$End" + name.encode(), start.end()) if start else -1
        if start and end < 0:
            raise EOFError
        self.content, self.at = raw[start.end() : end] if start else b"", 0
        self._types = {"i": "<i4", "d": "<f8", "Q": f"<u{size}"}
        self._numbers = None if is_binary else np.array(self.content.split(), dtype=float)

    def take(self, kind: str, count: int) -> np.ndarray:
        """Read the next `count` numbers of a Gmsh file's section, or raise EOFError if too few."""
        if self._numbers is None:
            values = np.frombuffer(self.content, self._types[kind], count, self.at)
            self.at += values.nbytes
        else:
            values, self.at = self._numbers[self.at : self.at + count], self.at + count
        if len(values) != count:
            raise EOFError
        return values.astype(float if kind == "d" else np.int64)

    def one(self, kind: str) -> int:
        """Read the next number of a Gmsh file's section, as an integer."""
        return int(self.take(kind, 1)[0])

    def counted(self) -> np.ndarray:
        """Read a count from a Gmsh file's section, and return that many following integers."""
        return self.take("i", self.one("Q"))


Sections = Callable[[str], _Section]


def read_gmsh(path: Path) -> RawMesh:
    """Read a Gmsh file's mesh, with its physical groups and their names."""
    raw = read_bytes(path)
    version, is_binary, size = _check_header(path, raw)
    mesh = RawMesh(np.zeros((0, 3)), [], _names(raw))
    try:
        read = _read_2 if version == b"2.2" else _read_4
        numbers = read(lambda name: _Section(raw, name, is_binary, size), is_binary, mesh)
        order = np.argsort(numbers)
        for i, block in enumerate(mesh.blocks):
            nodes = order[np.searchsorted(numbers, block.nodes, sorter=order)]
            if (numbers[nodes] != block.nodes).any():
                raise EOFError
            mesh.blocks[i] = block._replace(nodes=nodes)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except (EOFError, ValueError, IndexError, OverflowError, struct.error):
        raise InputError(
            f"{path} is truncated or damaged: its nodes and elements cannot be read"
        ) from None
    return mesh


def _check_header(path: Path, raw: bytes) -> tuple[bytes, bool, int]:
    """Return a Gmsh file's version, whether it is binary, and the bytes of its size_t.

    Raise InputError if it has another format, or is periodic or truncated.
    """
    header = _FORMAT.match(raw)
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
    return header[1], header[2] == b"1", int(header[3])


def _names(raw: bytes) -> dict[int, dict[str, list[int]]]:
    """Return the tags of each named physical group, by dimension and then by name.

    Gmsh numbers groups for each dimension separately.
    """
    names: dict[int, dict[str, list[int]]] = {}
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", raw, re.DOTALL)
    for dimension, tag, name in re.findall(
        rb'(\d+)\s+-?(\d+)\s+"(.*)"', section[1] if section else b""
    ):
        names.setdefault(int(dimension), {}).setdefault(name.decode(errors="replace"), []).append(
            int(tag)
        )
    return names


def _kind_and_nodes(number: int) -> tuple[cell_kinds.Kind, int]:
    """Return the kind and the number of nodes of a Gmsh element type, or raise InputError."""
    if number not in _TYPES:
        raise InputError(
            f"has elements of Gmsh's type {number}. Save it with Mesh.SecondOrderIncomplete = 0, "
            "and at order 4 or less."
        )
    return _TYPES[number]


def _add(mesh: RawMesh, number: int, nodes: np.ndarray, tags: np.ndarray) -> None:
    """Add a block of elements of Gmsh's type `number` to a mesh, in the groups with these tags.

    A negative tag only says that the group has the entity in reverse.
    """
    kind, reference = _TYPES[number][0], None
    if kind.dimension > 1 and number in (numbers := _SIMPLEX_TYPES[kind.dimension])[2:]:
        reference = _gmsh_nodes(kind.dimension, 1 + numbers.index(number))
    mesh.blocks.append(Block(kind, nodes, sorted(set(np.abs(tags)) - {0}), reference))


def _gmsh_nodes(dimension: int, degree: int) -> np.ndarray:
    """Return the reference coordinates of a Lagrange simplex's nodes, in Gmsh's order."""
    return _nested_nodes(np.eye(dimension + 1), degree)[:, 1:]


def _nested_nodes(vertices: np.ndarray, degree: int) -> np.ndarray:
    """Return the equispaced nodes of the simplex with these vertices, in Gmsh's recursive order.

    The vertices come first, then each edge's nodes, then those inside each face, then the rest.
    """
    if degree == 0:
        return vertices[:1]
    steps = np.arange(1, degree)[:, None] / degree
    edges = _EDGES[: comb(len(vertices), 2)]
    parts = [vertices, *((1 - steps) * vertices[a] + steps * vertices[b] for a, b in edges)]
    for part in [*(_FACES if len(vertices) == 4 else []), range(len(vertices))]:
        outer = vertices[list(part)]
        if degree >= len(outer):
            inner = (outer.sum(axis=0) + (degree - len(outer)) * outer) / degree
            parts.append(_nested_nodes(inner, degree - len(outer)))
    return np.concatenate(parts)


def _read_4(section: Sections, is_binary: bool, mesh: RawMesh) -> np.ndarray:
    """Read a Gmsh 4.1 file's nodes and elements into `mesh`, and return its node numbers."""
    groups = _entities(section("Entities"), False) | _entities(section("PartitionedEntities"), True)
    nodes, elements, numbers, points = section("Nodes"), section("Elements"), [], []
    for _ in range(nodes.take("Q", 4)[0]):
        (dimension, _, is_parametric), count = nodes.take("i", 3), nodes.one("Q")
        numbers.append(nodes.take("Q", count))
        width = 3 + dimension * is_parametric
        points.append(nodes.take("d", count * width).reshape(count, width)[:, :3])
    for _ in range(elements.take("Q", 4)[0]):
        (dimension, entity, kind), count = elements.take("i", 3), elements.one("Q")
        width = 1 + _kind_and_nodes(kind)[1]
        rows = elements.take("Q", count * width).reshape(count, width)
        _add(mesh, kind, rows[:, 1:], groups.get((dimension, entity), np.zeros(0)))
    mesh.points = np.concatenate(points)
    return np.concatenate(numbers)


def _entities(section: _Section, is_partitioned: bool) -> dict[tuple[int, int], np.ndarray]:
    """Read the physical tags of each geometric entity in a Gmsh file, by its dimension and tag."""
    groups: dict[tuple[int, int], np.ndarray] = {}
    if not section.content.strip():
        return groups
    if is_partitioned:
        section.take("i", 2 * section.take("Q", 2)[1])  # The ghost entities.
    for dimension, count in enumerate(section.take("Q", 4)):
        for _ in range(count):
            tag, parent_dimension = section.one("i"), dimension
            if is_partitioned:
                parent_dimension = section.take("i", 2)[0]
                section.counted()
            section.take("d", 6 if dimension else 3)
            # A border between partitions can carry the groups of the entity that it cuts.
            groups[dimension, tag] = section.counted() * (parent_dimension == dimension)
            if dimension:
                section.counted()
    return groups


def _read_2(section: Sections, is_binary: bool, mesh: RawMesh) -> np.ndarray:
    """Read a Gmsh 2.2 file's nodes and elements into `mesh`, and return its node numbers."""
    nodes, elements = section("Nodes"), section("Elements")
    if not nodes.content:
        raise InputError(
            "has parametric nodes in format 2.2. Save it as 4.1, or without Mesh.SaveParametric."
        )
    if is_binary:
        (count, table), (total, content) = (s.content.split(b"\n", 1) for s in (nodes, elements))
        records = np.frombuffer(table, [("number", "<i4"), ("place", "<f8", 3)], int(count))
        numbers, mesh.points = records["number"], records["place"]
        values, left = np.frombuffer(content, "<i4", len(content) // 4).tolist(), int(total)
    else:
        rows = nodes.take("d", 4 * nodes.one("i")).reshape(-1, 4)
        numbers, mesh.points, left = rows[:, 0].astype(np.int64), rows[:, 1:], elements.one("i")
        values = elements.take("i", len(elements.content.split()) - 1).tolist()
    found: dict[tuple[int, int], list[list[int]]] = {}
    at, widths = 0, {}
    while left > 0:
        first, second, tags = values[at : at + 3]
        kind, run = (first, second) if is_binary else (second, 1)
        if kind not in widths:
            widths[kind] = _kind_and_nodes(kind)[1]
        at, left = at + 3, left - max(run, 1)
        for _ in range(run):
            start = at + is_binary + tags
            at = start + widths[kind]
            found.setdefault((kind, values[start - tags] if tags else 0), []).append(
                values[start:at]
            )
    for (kind, tag), rows_of_nodes in found.items():
        _add(mesh, kind, np.array(rows_of_nodes).reshape(-1, widths[kind]), np.array([tag]))
    if mesh.names and not any(block.tags for block in mesh.blocks):
        mesh.lost_groups = (
            "Gmsh's format 2.2 loses them with Mesh.SaveAll. Unset that, or save as 4.1."
        )
    return numbers

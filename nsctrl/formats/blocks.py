"""A mesh as any file gives it: blocks of cells of any kind and order."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import InputError, format_point
from ..geometry.surfaces.surface import components
from ..nearest import kd_tree
from .cell_kinds import Kind

# Nodes of two grids, or of two files, coincide within this fraction of the mesh's width.
SAME_NODE = 1e-7
# The cell arrays in which meshers and converters keep the groups, and those that are no groups.
_GROUP_ARRAYS = ("gmsh:physical", "name_to_read", "CellEntityIds", "medit:ref", "MaterialIDs")
_OTHER_ARRAYS = ("gmsh:", "vtk", "partition", "rank")


class Block(NamedTuple):
    """A mesh file's cells of one kind and order, which all have the same tags.

    `nodes` has a row of node numbers for each cell, with the corners first. `reference` has where
    each node lies in the reference cell, if the format's ordering is known.
    """

    kind: Kind
    nodes: np.ndarray
    tags: Sequence[int]
    reference: np.ndarray | None = None

    @property
    def dimension(self) -> int:
        """The dimension of the block's cells."""
        return self.kind.dimension


@dataclass
class RawMesh:
    """A mesh as a file gives it: points, and blocks of cells and facets of any kind and order.

    The points have three coordinates, or two. A group is a set of cells or facets with one tag.
    """

    points: np.ndarray
    blocks: list[Block]
    # Name → tags, by the dimension of the group.
    names: dict[int, dict[str, list[int]]] = field(default_factory=dict)
    # Why the file has names and no groups, if that is so.
    lost_groups: str = ""
    # Each is the rest of a sentence that starts with the file's name.
    warnings: list[str] = field(default_factory=list)

    def add(
        self,
        kind: Kind,
        nodes: np.ndarray,
        values: np.ndarray | None,
        tags_of: Callable[[int], list[int]] = lambda value: [value] * (0 < value < 2**31),
    ) -> None:
        """Add cells of one kind, as a block for each distinct entry of `values`.

        `values` has a number for each cell, and `tags_of` gives the tags for such a number. By
        default a positive number is itself the tag, and any other means no group.
        """
        nodes, values = (
            np.asarray(nodes, np.int64),
            np.zeros(len(nodes)) if values is None else values,
        )
        self.blocks += [Block(kind, nodes[values == v], tags_of(int(v))) for v in np.unique(values)]

    def name(self, dimension: int, name: str, tag: int) -> None:
        """Give a name to the mesh's cells or facets of this dimension and tag."""
        if tag not in (tags := self.names.setdefault(dimension, {}).setdefault(name, [])):
            tags.append(tag)

    def group_array(self, names: Iterable[str]) -> str | None:
        """Return which of the named integer cell arrays holds the tags, or None if that is unclear.

        A name that meshers are known to use wins. Several other candidates add to `warnings`.
        """
        known = [name for name in _GROUP_ARRAYS if name in (names := list(names))][:1]
        found = known or [name for name in names if not name.lower().startswith(_OTHER_ARRAYS)]
        if len(found) > 1:
            self.warnings.append(
                f"has several arrays that could be its groups ({', '.join(found)}), so none is "
                "used. Keep only one."
            )
        return found[0] if len(found) == 1 else None


def is_whole(values: np.ndarray) -> bool:
    """Return whether an array has one whole number in each row."""
    return values.size == len(values) and values.dtype.kind in "iuf" and not (values % 1).any()


def text_of(name: bytes) -> str:
    """Decode a padded name from a binary file, as UTF-8 or else as Windows-1252."""
    name = name.partition(b"\0")[0].strip()
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", "replace")


def _in_space(points: np.ndarray) -> np.ndarray:
    """Return the points with three coordinates, padded with zeros."""
    return np.pad(np.asarray(points, float), [(0, 0), (0, 3 - points.shape[1])])


def joined(parts: Sequence[RawMesh]) -> RawMesh:
    """Merge several grids into one mesh. Nodes of different grids that coincide become one."""
    if not parts:
        raise InputError("has no grid of cells")
    if len(parts) == 1:
        return parts[0]
    points = np.concatenate([_in_space(part.points) for part in parts])
    if not np.isfinite(points).all():
        raise InputError("has coordinates that are not finite")
    sizes = [len(part.points) for part in parts]
    grids, starts = np.repeat(np.arange(len(parts)), sizes), np.cumsum([0, *sizes])
    pairs = kd_tree(points).query_pairs(SAME_NODE * np.ptp(points, 0).max(), output_type="ndarray")
    pairs = pairs[grids[pairs[:, 0]] != grids[pairs[:, 1]]]
    numbers = components(pairs, len(points))
    whole = RawMesh(points[np.unique(numbers, return_index=True)[1]], [])
    for part, start, size in zip(parts, starts, sizes, strict=False):
        check_nodes(part)
        whole.blocks += [
            b._replace(nodes=numbers[start : start + size][b.nodes]) for b in part.blocks
        ]
        whole.warnings += [text for text in part.warnings if text not in whole.warnings]
        for dimension, names in part.names.items():
            for name, tags in names.items():
                for tag in tags:
                    whole.name(dimension, name, tag)
    return whole


def check_nodes(mesh: RawMesh) -> None:
    """Raise InputError if a cell has too few nodes, or refers to one that the mesh lacks."""
    for kind, nodes, *_ in mesh.blocks:
        is_short = nodes.ndim != 2 or nodes.shape[1] < len(kind.corners)
        if nodes.size and (is_short or nodes.min() < 0 or nodes.max() >= len(mesh.points)):
            raise InputError("is truncated or damaged: a cell has a node that it lacks")


def with_facets(mesh: RawMesh, facets: RawMesh, dimension: int) -> RawMesh:
    """Return a mesh's cells of this dimension, with the tagged facets of a second mesh, `facets`.

    The first mesh's own facets are dropped. Nodes are matched by their positions.
    """
    blocks = [b for b in facets.blocks if b.dimension == dimension - 1 and b.tags]
    if not blocks:
        raise InputError("has no tagged facets of the mesh")
    points, theirs = _in_space(mesh.points), _in_space(facets.points)
    # Where the two list the same points, the two sides of a slit stay apart.
    if points.shape != theirs.shape or not np.array_equal(points, theirs):
        distances, nearest = kd_tree(points).query(theirs)
        used = np.concatenate([b.nodes[:, : len(b.kind.corners)].ravel() for b in blocks])
        if distances[used].max() > 10 * SAME_NODE * np.ptp(points, axis=0).max():
            place = format_point(theirs[used[np.argmax(distances[used])], :dimension])
            raise InputError(f"has a facet at {place}, where the mesh has no node")
        blocks = [block._replace(nodes=nearest[block.nodes]) for block in blocks]
    names = mesh.names | {dimension - 1: facets.names.get(dimension - 1, {})}
    cells = [block for block in mesh.blocks if block.dimension == dimension]
    return RawMesh(mesh.points, cells + blocks, names, "", mesh.warnings)

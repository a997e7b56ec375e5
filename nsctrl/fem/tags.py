"""The integer tags of a mesh's facets and cells, and the names that stand for them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from .. import parallel
from ..errors import InputError, unknown_name
from .cells import Mesh, bounding_box, owned_cells
from .internals import boundary_facets, facet_points, plex_of

FACETS, CELLS = "Face Sets", "Cell Sets"
SIDES = {
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}


@dataclass(frozen=True)
class Names:
    """Name → tags. Netgen gives each face its own tag, so one name can cover several."""

    facets: dict[str, list[int]] = field(default_factory=dict)
    cells: dict[str, list[int]] = field(default_factory=dict)
    # The tags along whose inner facets the mesh was slit.
    slit: list[int] = field(default_factory=list)


def set_names(mesh: Mesh, names: Names) -> None:
    """Meshes that differ only in their coordinates share them."""
    mesh.topology._nsctrl_names = names


def names_of(mesh: Mesh) -> Names:
    """The names that were set, or else Netgen's, or else those of a box's sides. Collective."""
    if not hasattr(mesh.topology, "_nsctrl_names"):
        if hasattr(mesh, "netgen_mesh"):
            set_names(mesh, mesh.comm.bcast(_netgen_names(mesh.netgen_mesh)))
        else:
            set_names(mesh, Names(facets=_box_sides(mesh)))
    return mesh.topology._nsctrl_names


def _netgen_names(netgen_mesh: Any) -> Names:
    names = Names()
    for codimension, groups in enumerate((names.cells, names.facets)):
        for tag, name in enumerate(netgen_mesh.GetRegionNames(codim=codimension), start=1):
            if name and name != "default":
                groups.setdefault(name, []).append(tag)
    return names


def _box_sides(mesh: Mesh) -> dict[str, list[int]]:
    """Names for the tags of Firedrake's rectangles and boxes, if the mesh is tagged like one."""
    box = bounding_box(mesh)
    sides = SIDES[mesh.geometric_dimension]
    if facet_tags(mesh)[0] != list(range(1, len(sides) + 1)):
        return {}
    points = mesh.coordinates.dat.data_ro_with_halos
    for i in range(len(sides)):
        axis, end = divmod(i, 2)
        nodes = facet_nodes(mesh.coordinates.function_space(), tagged_facets(mesh, [i + 1]))
        distance = parallel.largest(mesh.comm, np.abs(points[nodes, axis] - box[end][axis]))
        if distance > 1e-10 * (box[1][axis] - box[0][axis]):
            return {}
    return {side: [i + 1] for i, side in enumerate(sides)}


def _carrying(mesh: Mesh, label: str, tags: Sequence[int], points: np.ndarray) -> np.ndarray:
    plex = plex_of(mesh)
    found = np.zeros(len(points), dtype=bool)
    for tag in tags:
        if plex.hasLabel(label) and plex.getStratumSize(label, tag):
            found |= np.isin(points, plex.getStratumIS(label, tag).indices)
    return found


def tags_in_use(mesh: Mesh, label: str, points: np.ndarray) -> list[int]:
    plex = plex_of(mesh)
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    used = [tag for tag in local if _carrying(mesh, label, [tag], points).any()]
    return sorted(set().union(*mesh.comm.allgather(used)))


def tagged_facets(mesh: Mesh, tags: Sequence[int]) -> np.ndarray:
    """Which of this rank's boundary facets, its halo's included, carry one of `tags`."""
    return _carrying(mesh, FACETS, tags, facet_points(mesh))


def tagged_cells(mesh: Mesh, tags: Sequence[int]) -> np.ndarray:
    return _carrying(mesh, CELLS, tags, owned_cells(mesh))


def facet_nodes(space: Any, chosen: np.ndarray) -> np.ndarray:
    """The local nodes on the chosen boundary facets, in no order and with repeats."""
    mesh = space.mesh()
    element = space.finat_element
    on_facet = np.array(
        list(element.entity_closure_dofs()[mesh.topological_dimension - 1].values())
    )
    cells, sides = boundary_facets(mesh)
    nodes = space.cell_node_map().values_with_halo[cells[chosen]]
    return np.take_along_axis(nodes, on_facet[sides[chosen]], axis=1).ravel()


def facet_tags(mesh: Mesh) -> tuple[list[int], list[int]]:
    """Those on the boundary, and those inside the domain. Collective."""
    if not hasattr(mesh.topology, "_nsctrl_facet_tags"):
        mesh.topology._nsctrl_facet_tags = tuple(
            tags_in_use(mesh, FACETS, facet_points(mesh, interior)) for interior in (False, True)
        )
    return mesh.topology._nsctrl_facet_tags


def _resolve(kind: str, key: Any, names: dict[str, list[int]], used: list[int]) -> list[int]:
    if isinstance(key, str) and key in names:
        return names[key]
    is_tag = isinstance(key, Integral) or (isinstance(key, str) and key.isdecimal())
    if is_tag and int(key) in used:
        return [int(key)]
    known = [name for name, tags in names.items() if set(tags) & set(used)]
    raise unknown_name(kind, key, known + [str(tag) for tag in used])


def boundary_tags(mesh: Mesh, key: Any) -> list[int]:
    """The tags of the boundary that has this name or tag. Collective."""
    names = names_of(mesh).facets
    outside, inside = facet_tags(mesh)
    if set(names.get(key, [])) & set(inside) or str(key) in map(str, inside):
        raise InputError(
            f"boundary {key!r} lies inside the domain. In a mesh file it can be a wall: give it a "
            f"[boundary] table, or in Python call read_mesh(path, walls=[{key!r}])."
        )
    tags = [tag for tag in _resolve("boundary", key, names, outside) if tag in outside]
    if not tags:
        raise InputError(f"boundary {key!r} has no facets in this mesh")
    return tags


def tags_of_boundaries(mesh: Mesh, keys: Any) -> tuple[int, ...]:
    """Of a name or a tag, or of a list of them. Collective."""
    keys = keys if isinstance(keys, list | tuple) else [keys]
    if not keys or not all(isinstance(k, str | Integral) and not isinstance(k, bool) for k in keys):
        raise InputError(f"boundary must be a name or a tag, or a list of them, not {keys!r}")
    tags = tuple(sorted({tag for key in keys for tag in boundary_tags(mesh, key)}))
    if overlap(mesh, tags):
        raise InputError(f"the groups in {keys!r} share facets, which would count twice")
    return tags


def overlap(mesh: Mesh, tags: Sequence[int]) -> bool:
    """Whether a boundary facet has more than one of these tags. Collective."""
    if len(tags) < 2:
        return False
    counts = np.sum([tagged_facets(mesh, [tag]) for tag in tags], axis=0)
    return bool(parallel.total(mesh.comm, counts > 1))


def cell_tags(mesh: Mesh, key: Any) -> list[int]:
    """The tags of the cell group that has this name or tag. Collective."""
    used = tags_in_use(mesh, CELLS, owned_cells(mesh))
    return _resolve("cell group", key, names_of(mesh).cells, used)

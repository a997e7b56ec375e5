"""The integer tags of a mesh's facets and cells, and the names that stand for them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import parallel
from ..errors import InputError, unknown_name
from .cells import Mesh, Space, bounding_box, extent, owned_cells
from .internals import boundary_facets, facet_points, plex_of, register_facet_group

if TYPE_CHECKING:
    import netgen.meshing

# The DMPlex labels that hold the tags.
FACETS, CELLS = "Face Sets", "Cell Sets"
# The numbers of `facet_group` start here, above every tag that PETSc can hold.
_FIRST_GROUP = 2**63
# The tag of the facets on y = 0, whatever others they carry. PETSc's own tags are not negative.
AXIS = -2
# A point lies on the axis if it is nearer than this share of the domain's size.
ON_AXIS = 1e-9
SIDES = {
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}


@dataclass(frozen=True)
class Names:
    """The names of a mesh's groups of facets and of cells, each with its list of tags.

    Netgen gives each face its own tag, so one name can cover several.
    """

    facets: dict[str, list[int]] = field(default_factory=dict)
    cells: dict[str, list[int]] = field(default_factory=dict)
    # The tags along whose inner facets the mesh was slit.
    slit: list[int] = field(default_factory=list)

    def of_facet(self, tags: Sequence[int]) -> str:
        """Return the first name of a facet with these tags, or else its first tag as text."""
        named = [name for name, own in self.facets.items() if not set(own).isdisjoint(tags)]
        return next(iter([*named, *map(str, tags)]), "")


def set_names(mesh: Mesh, names: Names) -> None:
    """Attach group names to a mesh, and to every mesh that differs from it only in coordinates."""
    mesh.topology._nsctrl_names = names


def names_of(mesh: Mesh) -> Names:
    """Return the names of a mesh's groups of facets and cells. Collective.

    They are those that were set, or else Netgen's, or else those of a box's sides.
    """
    if not hasattr(mesh.topology, "_nsctrl_names"):
        if hasattr(mesh, "netgen_mesh"):
            set_names(mesh, mesh.comm.bcast(_netgen_names(mesh.netgen_mesh)))
        else:
            set_names(mesh, Names(facets=_box_sides(mesh)))
    return mesh.topology._nsctrl_names


def _netgen_names(netgen_mesh: "netgen.meshing.Mesh") -> Names:
    """Return the names of a Netgen mesh's regions and boundaries, without "default"."""
    names = Names()
    for codimension, groups in enumerate((names.cells, names.facets)):
        for tag, name in enumerate(netgen_mesh.GetRegionNames(codim=codimension), start=1):
            if name and name != "default":
                groups.setdefault(name, []).append(tag)
    return names


def _box_sides(mesh: Mesh) -> dict[str, list[int]]:
    """Return names such as "left" for a mesh that is tagged like Firedrake's rectangles and boxes.

    Other meshes get none. Collective.
    """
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


class _TagTable(NamedTuple):
    """The tags of `size` facets or cells, with a row for each tag that each of them carries.

    A row has the tag, and the entity's place among all of them.
    """

    tags: np.ndarray
    places: np.ndarray
    size: int

    def counts(self, tags: Sequence[int]) -> np.ndarray:
        """Return how many of these tags each facet or cell carries."""
        return np.bincount(self.places[np.isin(self.tags, tags)], minlength=self.size)


def points_by_tag(mesh: Mesh, label: str) -> dict[int, np.ndarray]:
    """Return this rank's points in the DMPlex for each tag of a label that has any."""
    plex = plex_of(mesh)
    tags = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return {t: plex.getStratumIS(label, t).indices for t in tags if plex.getStratumSize(label, t)}


def _tag_table(mesh: Mesh, label: str, points: np.ndarray) -> _TagTable:
    """Read the tags that these DMPlex points carry in a label."""
    strata = points_by_tag(mesh, label)
    place_of = np.full(plex_of(mesh).getChart()[1], -1)
    place_of[points] = np.arange(len(points))
    places = place_of[np.concatenate([np.zeros(0, dtype=int), *strata.values()])]
    tags = np.repeat(np.array(list(strata), dtype=int), [len(part) for part in strata.values()])
    return _TagTable(tags[places >= 0], places[places >= 0], len(points))


def _boundary_table(mesh: Mesh) -> _TagTable:
    """Return the tags of this rank's boundary facets, the halo's included.

    They are read once, since an outline or a CAD part can have thousands of tags.
    """
    if not hasattr(mesh.topology, "_nsctrl_boundary_table"):
        mesh.topology._nsctrl_boundary_table = _tag_table(mesh, FACETS, facet_points(mesh))
    return mesh.topology._nsctrl_boundary_table


def _on_any_rank(mesh: Mesh, table: _TagTable) -> list[int]:
    """Return the tags that occur in any rank's table, in ascending order. Collective."""
    return np.unique(parallel.gather_all(mesh.comm, np.unique(table.tags))).tolist()


def tags_in_use(mesh: Mesh, label: str, points: np.ndarray) -> list[int]:
    """Return the tags that these DMPlex points carry in a label, over all ranks. Collective."""
    return _on_any_rank(mesh, _tag_table(mesh, label, points))


def tagged_facets(mesh: Mesh, tags: Sequence[int]) -> np.ndarray:
    """Return a mask of the local boundary facets, the halo's too, that carry one of `tags`."""
    is_tagged = _boundary_table(mesh).counts(tags) > 0
    return is_tagged | _on_axis(mesh) if AXIS in tags else is_tagged


def _on_axis(mesh: Mesh) -> np.ndarray:
    """Return a mask of the boundary facets that lie on y = 0. Collective on a mesh's first call."""
    if not hasattr(mesh.topology, "_nsctrl_axis"):
        space, everywhere = mesh.coordinates.function_space(), ~tagged_facets(mesh, [])
        is_on_it = np.abs(mesh.coordinates.dat.data_ro_with_halos[:, 1]) <= ON_AXIS * extent(mesh)
        per_facet = space.ufl_element().degree() + 1
        nodes = facet_nodes(space, everywhere).reshape(-1, per_facet)
        mesh.topology._nsctrl_axis = is_on_it[nodes].all(axis=1)
    return mesh.topology._nsctrl_axis


def tags_and_facets(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return two arrays that pair each tag on this rank's boundary with its facet's number."""
    return _boundary_table(mesh)[:2]


def tagged_cells(mesh: Mesh, tags: Sequence[int]) -> np.ndarray:
    """Return a mask of this rank's own cells that carry one of the `tags`."""
    return _tag_table(mesh, CELLS, owned_cells(mesh)).counts(tags) > 0


def tags_on(mesh: Mesh, chosen: np.ndarray) -> list[int]:
    """Return the tags that any boundary facet in the mask `chosen` carries. Collective."""
    table = _boundary_table(mesh)
    return _on_any_rank(mesh, table._replace(tags=table.tags[chosen[table.places]]))


def facet_group(mesh: Mesh, tags: Sequence[int] | None = None, but: Sequence[int] = ()) -> int:
    """Return one subdomain number for `ds` that covers these tags, or else the whole boundary.

    The facets with a tag in `but` are left out. With a list of tags, UFL would write an integral
    for each, and add to each those over the whole boundary.
    """
    if tags is not None and len(tags) == 1 and tags[0] != AXIS and not but:
        return tags[0]
    # It must be the same on every mesh, so that the levels share their kernels.
    text = b"all" if tags is None else np.sort(tags).tobytes()
    digest = hashlib.sha256(text + b" but " * bool(but) + np.sort(but).tobytes()).digest()
    number = _FIRST_GROUP + int.from_bytes(digest[:6])
    register_facet_group(
        mesh,
        number,
        lambda: (tags is None or tagged_facets(mesh, tags)) & ~tagged_facets(mesh, but),
    )
    return number


def facet_nodes(space: Space, chosen: np.ndarray) -> np.ndarray:
    """Return the local nodes on the boundary facets in the mask `chosen`, facet by facet.

    A node that several facets share is repeated.
    """
    mesh = space.mesh()
    element = space.finat_element
    on_facet = np.array(
        list(element.entity_closure_dofs()[mesh.topological_dimension - 1].values())
    )
    cells, sides = boundary_facets(mesh)
    nodes = space.cell_node_map().values_with_halo[cells[chosen]]
    return np.take_along_axis(nodes, on_facet[sides[chosen]], axis=1).ravel()


def facet_tags(mesh: Mesh) -> tuple[list[int], list[int]]:
    """Return the tags of the boundary facets, and those of the interior facets. Collective."""
    if not hasattr(mesh.topology, "_nsctrl_facet_tags"):
        mesh.topology._nsctrl_facet_tags = (
            _on_any_rank(mesh, _boundary_table(mesh)),
            tags_in_use(mesh, FACETS, facet_points(mesh, interior=True)),
        )
    return mesh.topology._nsctrl_facet_tags


def _resolve(kind: str, key: object, names: dict[str, list[int]], used: list[int]) -> list[int]:
    """Return the mesh tags that a boundary's or region's name or tag stands for.

    Raise InputError if it is unknown.
    """
    if isinstance(key, str) and key in names:
        return names[key]
    if (isinstance(key, Integral) or (isinstance(key, str) and key.isdecimal())) and int(
        key
    ) in used:
        return [int(key)]
    known = [name for name, tags in names.items() if set(tags) & set(used)]
    raise unknown_name(kind, key, known + [str(tag) for tag in used])


def boundary_tags(mesh: Mesh, key: object) -> list[int]:
    """Return the tags of the boundary whose name or tag is `key`. Collective.

    Raise InputError if it is unknown, has no facets or lies inside the domain.
    """
    names = names_of(mesh).facets
    outside, inside = facet_tags(mesh)
    named = names.get(key, []) if isinstance(key, str) else []
    if set(named) & set(inside) or str(key) in map(str, inside):
        raise InputError(
            f"boundary {key!r} lies inside the domain. In a mesh file it can be a wall: give it a "
            f"[boundary] table, or in Python call read_mesh(path, walls=[{key!r}])."
        )
    try:
        tags = sorted(set(_resolve("boundary", key, names, outside)) & set(outside))
    except InputError as error:
        if not mesh.comm.allreduce(not tagged_facets(mesh, outside).all()):
            raise
        hint = "Some facets have no tag, or the tag 0. In a case, mesh.names can name them."
        raise InputError(f"{str(error).rstrip('.')}. {hint}") from None
    if not tags:
        raise InputError(f"boundary {key!r} has no facets in this mesh")
    return tags


def tags_of_boundaries(mesh: Mesh, keys: object) -> tuple[int, ...]:
    """Return the tags of a boundary's name or tag, or of a list of them. Collective.

    Raise InputError if one is unknown, or if they share facets.
    """
    keys = keys if isinstance(keys, list | tuple) else [keys]
    if not keys or not all(isinstance(k, str | Integral) and not isinstance(k, bool) for k in keys):
        raise InputError(f"boundary must be a name or a tag, or a list of them, not {keys!r}")
    tags = tuple(sorted({tag for key in keys for tag in boundary_tags(mesh, key)}))
    if overlap(mesh, tags):
        raise InputError(f"the groups in {keys!r} share facets, which would count twice")
    return tags


def overlap(mesh: Mesh, tags: Sequence[int]) -> bool:
    """Return whether any boundary facet carries more than one of these tags. Collective."""
    if len(tags) < 2:
        return False
    return bool(parallel.total(mesh.comm, _boundary_table(mesh).counts(tags) > 1))


def cell_tags(mesh: Mesh, key: object) -> list[int]:
    """Return the tags of the cell group whose name or tag is `key`. Collective.

    Raise InputError if it is unknown.
    """
    used = tags_in_use(mesh, CELLS, owned_cells(mesh))
    return _resolve("cell group", key, names_of(mesh).cells, used)

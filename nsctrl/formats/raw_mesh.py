"""The checks and the cuts that make a file's mesh a domain of simplices."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from ..fem.domain import Domain
from ..fem.tags import Names
from .blocks import Block, RawMesh
from .cell_kinds import SIMPLICES, split
from .limits import check_cell_count, check_connected


def cell_dimension(raw: RawMesh, source: str) -> int:
    """Return the dimension of a mesh's cells, or raise InputError if it has none in 2D or 3D."""
    if (dimension := max((b.dimension for b in raw.blocks if len(b.nodes)), default=0)) < 2:
        raise InputError(
            f"{source} has no triangles or tetrahedra. In Gmsh, put the domain in a physical "
            "group. A file of tagged facets alone goes with its mesh, as mesh.facets."
        )
    return dimension


def _simplices(raw: RawMesh, dimension: int, is_facet: bool) -> list[Block]:
    """Return a mesh file's blocks of cells or facets of this dimension, split into simplices."""
    found = []
    for block in (b for b in raw.blocks if b.dimension == dimension and len(b.nodes)):
        parents, local = split(block.kind, block.nodes, raw.points, is_facet)
        found.append(Block(SIMPLICES[dimension], block.nodes[parents[:, None], local], block.tags))
    return found


def numbered(rows: np.ndarray) -> np.ndarray:
    """Return a number for each row, which rows with the same entries in any order share.

    The numbers count from 0, in the order of first appearance.
    """
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    is_new = np.concatenate([[True], (np.diff(rows[order], axis=0) != 0).any(axis=1)])
    numbers = np.empty(len(rows), dtype=int)
    numbers[order] = np.argsort(np.argsort(order[is_new]))[is_new.cumsum() - 1]
    return numbers


def _by_tag(blocks: list[Block], numbers: np.ndarray) -> dict[int, np.ndarray]:
    """Return, by tag, the distinct `numbers` of the cells or facets that have that tag.

    `numbers` has one for each row of the `blocks`, in order.
    """
    groups: dict[int, list[np.ndarray]] = {}
    parts = np.split(numbers, np.cumsum([len(block.nodes) for block in blocks]))
    for block, part in zip(blocks, parts, strict=False):
        for tag in block.tags:
            groups.setdefault(int(tag), []).append(part)
    return {tag: np.unique(np.concatenate(parts)) for tag, parts in groups.items()}


def sides_of_cell(dimension: int) -> np.ndarray:
    """Return the local vertices of each facet of a simplex. Facet i lies opposite vertex i."""
    return np.array([np.delete(np.arange(dimension + 1), i) for i in range(dimension + 1)])


def as_domain(raw: RawMesh, source: str, walls: Collection[str | int]) -> Domain:
    """Split a file's mesh into simplices, check it, slit it along inner walls, and return it.

    The mesh is slit along the inner facets of the groups in `walls`, and of every group that is
    also on the boundary. The pressure can then jump across them. Nodes in no cell and facets of no
    cell are dropped. `source` names the file in messages.
    """
    dimension = cell_dimension(raw, source)
    cell_blocks, facet_blocks = (
        _simplices(raw, d, d < dimension) for d in (dimension, dimension - 1)
    )
    # Some formats repeat a cell for each group that it is in.
    repeated = np.concatenate([block.nodes[:, : dimension + 1] for block in cell_blocks])
    numbers = numbered(repeated)
    cells, regions = (
        repeated[np.unique(numbers, return_index=True)[1]],
        _by_tag(cell_blocks, numbers),
    )
    check_cell_count(len(cells), "Make it coarser")
    points = _checked_points(raw.points, cells, source)
    names = Names(raw.names.get(dimension - 1, {}), raw.names.get(dimension, {}))
    wanted: set[int] = set()
    for key in walls:
        if isinstance(key, str) and key in names.facets:
            wanted.update(names.facets[key])
        elif str(key).isdecimal():
            wanted.add(int(key))

    # A second pass follows if some facets need a new vertex before they can be slit.
    for _ in range(2):
        sides = cells[:, sides_of_cell(dimension)].reshape(-1, dimension)
        numbers = numbered(np.concatenate([sides, *(b.nodes[:, :dimension] for b in facet_blocks)]))
        of_sides, groups = numbers[: len(sides)], _by_tag(facet_blocks, numbers[len(sides) :])
        count = np.bincount(of_sides, minlength=numbers.max() + 1)
        on_boundary = {tag for tag, facets in groups.items() if (count[facets] == 1).any()}
        on_boundary |= {
            t for tags in names.facets.values() if on_boundary & set(tags) for t in tags
        }
        slit = [t for t, f in groups.items() if t in on_boundary | wanted and (count[f] == 2).any()]
        is_cut = np.isin(of_sides, [f for t in slit for f in groups[t]]) & (count[of_sides] == 2)
        parted = _parted(cells, of_sides, is_cut) if slit else cells
        new_sides = parted[:, sides_of_cell(dimension)].reshape(-1, dimension)
        joined = numbered(new_sides) if slit else of_sides
        still_inside = np.flatnonzero(is_cut & (np.bincount(joined)[joined] == 2))
        if not len(still_inside):
            break
        points, cells, parents, facet_blocks = _with_centres(
            points, cells, facet_blocks, still_inside
        )
        regions = {tag: np.flatnonzero(np.isin(parents, old)) for tag, old in regions.items()}

    check_connected(parted, source if not slit else f"{source}, cut along its inner walls,")
    used, first, renumbered = np.unique(parted, return_index=True, return_inverse=True)
    facets = {
        tag: np.searchsorted(used, new_sides[np.isin(of_sides, f)]) for tag, f in groups.items()
    }
    return Domain(
        points[cells.ravel()[first]],
        renumbered.reshape(cells.shape),
        facets,
        regions,
        Names(names.facets, names.cells, slit),
    )


def _checked_points(points: np.ndarray, cells: np.ndarray, source: str) -> np.ndarray:
    """Return the points with as many coordinates as the cells have dimensions.

    Raise InputError if those in use are not finite, or if triangles leave the x-y plane.
    """
    dimension = cells.shape[1] - 1
    used = points[np.unique(cells)]
    if not np.isfinite(used).all():
        raise InputError(f"{source} has coordinates that are not finite")
    spans = np.ptp(used, axis=0)
    if spans[dimension:].sum() > 1e-10 * spans.max():
        raise InputError(
            f"{source} is a surface mesh in 3D. nsctrl needs triangles in the x-y plane, or "
            "tetrahedra: in Gmsh, mesh the volume and put it in a physical group."
        )
    return np.array(points[:, :dimension], dtype=float)


def _parted(cells: np.ndarray, of_sides: np.ndarray, is_cut: np.ndarray) -> np.ndarray:
    """Return the cells with new vertex numbers, so that they come apart along the cut facets.

    Two cells share a vertex only where uncut facets around it lead from one to the other.
    `of_sides` has the facet number of each side of each cell, and `is_cut` is a mask of those
    sides.
    """
    corners = np.arange(cells.size).reshape(cells.shape)[:, sides_of_cell(cells.shape[1] - 1)]
    corners = corners.reshape(len(of_sides), -1)
    corners = np.take_along_axis(corners, np.argsort(cells.ravel()[corners], axis=1), axis=1)
    order = np.flatnonzero(~is_cut)[np.argsort(of_sides[~is_cut], kind="stable")]
    pairs = np.flatnonzero(np.diff(of_sides[order]) == 0)
    ends = corners[order[pairs]].ravel(), corners[order[pairs + 1]].ravel()
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(cells.size,) * 2)
    return connected_components(graph, directed=False)[1].reshape(cells.shape)


def _with_centres(
    points: np.ndarray, cells: np.ndarray, facet_blocks: list[Block], sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Block]]:
    """Split some facets, and the cells beside them, at a new vertex in each facet's centre.

    A facet whose vertices all lie on a wall's free rim can be slit only at a new vertex. `sides`
    indexes the list of all the cells' facets. Return the new points, the new cells, the parent of
    each, and the new blocks of facets.
    """
    dimension = cells.shape[1] - 1
    facets = np.sort(cells[:, sides_of_cell(dimension)].reshape(-1, dimension)[sides], axis=1)
    parents, tables = (
        np.arange(len(cells)),
        [cells, *(b.nodes[:, :dimension] for b in facet_blocks)],
    )
    for facet in np.unique(facets, axis=0):
        for i, table in enumerate(tables):
            has_it = np.isin(table, facet).sum(axis=1) == dimension
            children = [np.where(table[has_it] == v, len(points), table[has_it]) for v in facet]
            tables[i] = np.concatenate([table[~has_it], *children])
            if i == 0:
                parents = np.concatenate([parents[~has_it], *[parents[has_it]] * dimension])
        points = np.vstack([points, points[facet].mean(axis=0)])
    blocks = [b._replace(nodes=nodes) for b, nodes in zip(facet_blocks, tables[1:], strict=True)]
    return points, tables[0], parents, blocks


def with_named_facets(domain: Domain, conditions: Mapping[str, np.ndarray]) -> Domain:
    """Return the domain with a new named group of boundary facets for each condition.

    A condition is a mask of the vertices, and a facet is in its group if all its vertices are.
    """
    dimension, facets, names = (
        domain.points.shape[1],
        dict(domain.facets),
        dict(domain.names.facets),
    )
    sides = domain.cells[:, sides_of_cell(dimension)].reshape(-1, dimension)
    numbers = numbered(sides)
    outer = sides[np.bincount(numbers)[numbers] == 1]
    for name, holds in conditions.items():
        tag = max([0, *facets, *(tag for tags in names.values() for tag in tags)]) + 1
        facets[tag], names[name] = outer[holds[outer].all(axis=1)], [tag]
        if not len(facets[tag]):
            raise InputError(f"mesh.names.{name}: the condition holds on no whole boundary facet")
    return domain._replace(facets=facets, names=replace(domain.names, facets=names))

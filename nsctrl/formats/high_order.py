"""The shape of a mesh file's curved cells, of any kind and order.

Formats differ in the order of a cell's nodes, so each node is taken for the place in the reference
cell that it lies nearest to, over all the cells that have as many.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..errors import InputError
from ..fem import bernstein
from ..fem.maps import is_displaced
from ..geometry.free_form.blending import lattice_keys
from ..geometry.shape import Shape
from ..geometry.untangle import CurvedCells, repaired_shape
from .blocks import Block, RawMesh
from .cell_kinds import PRISM, PYRAMID, Kind, split

MAX_ORDER = 10
# A face of order k is one of degree 2k on its two triangles. That is kept up to this degree.
MAX_SPLIT_DEGREE = 6
# At most this many cells of a kind are sampled to find the ordering of its nodes.
WITNESSES = 2000
# A function from reference points to the values of a basis there: shape (points, functions).
Table = Callable[[np.ndarray], np.ndarray]


def _powers(kind: Kind, order: int) -> np.ndarray:
    """Return the exponents of the monomials of a complete Lagrange cell of this kind and order.

    Divided by the order, they are the reference coordinates of its nodes.
    """
    powers = np.array(list(product(range(order + 1), repeat=kind.dimension)))
    if kind.is_simplex:
        return powers[powers.sum(axis=1) <= order]
    if kind == PYRAMID:
        return powers[powers[:, :2].max(axis=1) + powers[:, 2] <= order]
    return powers[powers[:, :2].sum(axis=1) <= order] if kind == PRISM else powers


def _corner_weights(kind: Kind, points: np.ndarray) -> np.ndarray:
    """Return the first-order shape functions at reference points, with shape (points, corners)."""
    if kind.is_simplex:
        return bernstein.barycentric(points)
    if kind == PRISM:
        base = bernstein.barycentric(points[:, :2])
        return np.hstack([base * (1 - points[:, 2:]), base * points[:, 2:]])
    corners = np.array(kind.corners)
    if kind == PYRAMID:
        width = 1 - points[:, 2:]
        across = (points[:, :2] / width.clip(1e-12))[:, None]
        return np.hstack(
            [np.where(corners[:4, :2], across, 1 - across).prod(axis=2) * width, 1 - width]
        )
    return np.asarray(np.where(corners, points[:, None], 1 - points[:, None]).prod(axis=2))


def _edge_functions(kind: Kind, order: int, points: np.ndarray) -> np.ndarray:
    """Return the corner and edge shape functions of this order at reference points.

    The shape is (points, functions). Each vanishes on the faces that lack its corner or edge.
    """
    weights = _corner_weights(kind, points)
    functions = [weights]
    for a, b in kind.edges:
        faces = [face for face in kind.facets if len(face) == 3 and {a, b} <= set(face)]
        # An edge of a triangle fades as it does in that triangle, and any other linearly.
        among = list(faces[0] if kind == PRISM and faces else (a, b))
        total = weights[:, among].sum(axis=1).clip(1e-12)
        if kind.is_simplex or (kind == PYRAMID and b == 4):
            total = np.ones(len(points))
        elif kind == PYRAMID:
            total = (total / (1 - points[:, 2]).clip(1e-12)).clip(1e-12)
        first, second = weights[:, a] / total, weights[:, b] / total
        functions.append(
            (total * first * second * (second - first) ** np.arange(order - 1)[:, None]).T
        )
    return np.hstack(functions)


def _element(kind: Kind, count: int) -> tuple[int, np.ndarray, Table]:
    """Return the order, the reference nodes and the basis of a cell that has `count` nodes.

    Of a pyramid, or a cell that is not complete, only the nodes at corners and on edges are used.
    """
    orders, corners = range(1, MAX_ORDER + 1), np.array(kind.corners, float)
    complete = [k for k in orders if len(_powers(kind, k)) == count]
    if complete and kind != PYRAMID:
        powers = _powers(kind, complete[0])

        def monomials(points: np.ndarray) -> np.ndarray:
            values = np.polynomial.chebyshev.chebvander(2 * points - 1, complete[0])
            return np.asarray(values[:, np.arange(kind.dimension), powers].prod(axis=2))

        return complete[0], powers / complete[0], monomials
    on_edges = [k for k in orders if len(corners) + (k - 1) * len(kind.edges) == count]
    order = (complete or on_edges or [1 + (count > len(corners) + len(kind.edges))])[0]
    steps = np.arange(1, order)[:, None] / order
    nodes = [corners, *((1 - steps) * corners[a] + steps * corners[b] for a, b in kind.edges)]
    return order, np.vstack(nodes), lambda points: _edge_functions(kind, order, points)


def _columns(block: Block, places: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the position, in a mesh file's list of a cell's nodes, of each reference node.

    The positions are columns of `block.nodes`. If the format's ordering is unknown, they are
    inferred from `places`, the coordinates of each cell's nodes.
    """
    if block.reference is not None:
        distances = np.linalg.norm(nodes[:, None] - block.reference, axis=2)
    else:
        places = places[:: 1 + len(places) // WITNESSES]
        corners = places[:, : len(block.kind.corners)]
        # In the cells' own coordinates, so that a thin cell tells its nodes apart too.
        axes = np.linalg.pinv(
            np.linalg.lstsq(
                np.column_stack([block.kind.corners, np.ones(corners.shape[1])]),
                np.eye(corners.shape[1]),
            )[0][:-1]
            @ corners
        )
        wanted, given = (_corner_weights(block.kind, nodes) @ corners) @ axes, places @ axes
        distances = np.array(
            [
                np.median(np.linalg.norm(given - w[:, None], axis=2), 0)
                for w in wanted.swapaxes(0, 1)
            ]
        )
    return np.asarray(linear_sum_assignment(distances)[1])


def _on_lattices(block: Block, points: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    """Split a block's cells into simplices, and map each one's Lagrange points of this degree.

    Return each simplex's parent cell, its vertices, the coordinates of those points in the curved
    cell, and whether the parent is curved.
    """
    kind, places = block.kind, points[block.nodes]
    _, nodes, table = _element(kind, block.nodes.shape[1])
    values, to_basis = places[:, _columns(block, places, nodes)], np.linalg.inv(table(nodes))
    bulges = values - _corner_weights(kind, nodes) @ places[:, : len(kind.corners)]
    is_bent = is_displaced(places[:, : len(kind.corners)], bulges.swapaxes(1, 2))
    parents, local = split(kind, block.nodes, points, is_facet=False)
    vertices = block.nodes[parents[:, None], local]
    weights = bernstein.barycentric(bernstein.lattice(kind.dimension, degree))
    found = weights @ points[vertices]
    patterns, numbers = np.unique(local, axis=0, return_inverse=True)
    for i, pattern in enumerate(patterns):
        chosen = (numbers == i) & is_bent[parents]
        found[chosen] = (
            table(weights @ np.array(kind.corners)[pattern]) @ to_basis @ values[parents[chosen]]
        )
    return parents, vertices, found, is_bent[parents]


def curved_shape(raw: RawMesh, dimension: int, source: str) -> Shape | None:
    """Return the curved geometry of a mesh's cells, split into simplices, or None if straight.

    `dimension` is that of the cells, and `source` names the file in messages.
    """
    alike: dict[tuple[Kind, int], list[Block]] = {}
    for block in raw.blocks:
        if block.dimension == dimension and len(block.nodes):
            alike.setdefault((block.kind, block.nodes.shape[1]), []).append(block)
    orders = {key: _element(*key)[0] for key in alike}
    if max(orders.values()) == 1:
        return None
    degree = max(
        k if kind.is_simplex or dimension == 2 else max(k, min(2 * k, MAX_SPLIT_DEGREE))
        for (kind, _), k in orders.items()
    )
    points, parts = np.asarray(raw.points[:, :dimension], float), []
    for blocks in alike.values():
        block = blocks[0]._replace(nodes=np.concatenate([b.nodes for b in blocks]))
        if not np.isfinite(points[block.nodes]).all():
            raise InputError(f"{source} has coordinates that are not finite")
        groups = np.concatenate([np.full(len(b.nodes), max(b.tags, default=0)) for b in blocks])
        parents, *rest = _on_lattices(block, points, degree)
        parts.append((groups[parents], *rest))
    groups, vertices, places, is_bent = map(np.concatenate, zip(*parts, strict=True))
    # Neighbours of other kinds or orders agree on a node if both take it from the curved one.
    order, keys = np.argsort(~is_bent, kind="stable"), lattice_keys(vertices, degree)
    known, first = np.unique(keys[order], return_index=True)
    places = np.concatenate(places[order])[first][np.searchsorted(known, keys)]
    once = np.sort(np.unique(np.sort(vertices), axis=0, return_index=True)[1])
    corners = points[vertices[once]]
    moves = places[once] - bernstein.barycentric(bernstein.lattice(dimension, degree)) @ corners
    moves = moves.swapaxes(1, 2) @ bernstein.from_values(dimension, degree)
    is_curved = np.ones(len(corners), dtype=bool)
    return repaired_shape(CurvedCells.between(corners, groups[once], degree, is_curved, moves))

"""The shape of a mesh file's curved cells."""

from math import comb

import numpy as np

from ..errors import InputError
from ..fem import bernstein
from ..fem.cells import physical_points
from ..geometry.shape import Shape
from ..geometry.untangle import CurvedCells, repaired_shape
from .raw_mesh import RawMesh

# Of a simplex, in Gmsh's order.
_EDGES = ((0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1))
_FACES = ((0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2))


def curved_shape(raw: RawMesh, dimension: int, source: str) -> Shape | None:
    """None if the cells have no nodes besides their vertices."""
    blocks = [block for block in raw.blocks if block.dimension == dimension and len(block.nodes)]
    sizes = {block.nodes.shape[1] for block in blocks}
    if sizes == {dimension + 1}:
        return None
    degrees = [k for k in range(2, 11) if {comb(dimension + k, k)} == sizes]
    if not degrees:
        raise InputError(
            f"{source} has cells of mixed or incomplete orders. Set mesh.curved = false."
        )
    nodes = np.concatenate([block.nodes for block in blocks])
    groups = np.concatenate([np.full(len(b.nodes), max(b.tags, default=0)) for b in blocks])
    once = np.sort(np.unique(np.sort(nodes[:, : dimension + 1]), axis=0, return_index=True)[1])
    places, degree = raw.points[nodes[once], :dimension], degrees[0]
    if not np.isfinite(places).all():
        raise InputError(f"{source} has coordinates that are not finite")
    corners, reference = places[:, : dimension + 1], _gmsh_nodes(dimension, degree)
    if degree == 2:
        places = _by_nearest_edge(places, reference)
    moves = (places - physical_points(corners, reference)).swapaxes(1, 2)
    moves = moves @ np.linalg.inv(bernstein.basis(degree, reference))
    is_curved = np.ones(len(corners), dtype=bool)
    return repaired_shape(CurvedCells.between(corners, groups[once], degree, is_curved, moves))


def _by_nearest_edge(places: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Formats differ in the order of a cell's edges, so the order that fits best is taken."""
    vertices = reference.shape[1] + 1
    middles = physical_points(places[:, :vertices], reference[vertices:])
    distances = np.linalg.norm(middles[:, :, None] - places[:, None, vertices:], axis=3)
    order = np.argmin(distances.sum(axis=0), axis=1)
    return places[:, [*range(vertices), *(vertices + order)]]


def _gmsh_nodes(dimension: int, degree: int) -> np.ndarray:
    """Where each node of Gmsh's simplex lies in the reference one."""
    return _nested_nodes(np.eye(dimension + 1), degree)[:, 1:]


def _nested_nodes(vertices: np.ndarray, degree: int) -> np.ndarray:
    """The vertices, then each edge's nodes, then those inside each face, then the rest."""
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

"""Plaza and Carey's longest-edge refinement of tetrahedra.

Up to ties between equal edges, the mesh is the one that PETSc's `refine_sbr` gives. PETSc 3.26
searches a list of every order of bisection for each point that it creates, which takes minutes
once a mesh has many shapes.

A cell's points are numbered as in Firedrake's closures: 0–3 are its vertices, 4–9 its edges,
which stand for their midpoints, 10–13 its faces and 14 the cell.
"""

import FIAT
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..fem import cells, internals
from ..fem.cells import Mesh
from ..fem.tags import CELLS, FACETS
from .sharing import combine, from_owners

_TOPOLOGY = FIAT.ufc_simplex(3).get_topology()
_ENTITIES = [set(vertices) for dimension in range(4) for vertices in _TOPOLOGY[dimension].values()]
# Whether a vertex or midpoint lies on each of the cell's 15 entities.
_LIES_ON = np.array([[point <= entity for entity in _ENTITIES] for point in _ENTITIES[:10]])
_ENDS = np.array(list(_TOPOLOGY[1].values()))
_EDGES_OF_FACE_OR_CELL = [np.flatnonzero(_LIES_ON[4:, entity]) for entity in range(10, 15)]
# Lengths and coordinates that differ by less than this share of an edge are equal.
_TIE = 1e-9
_NO_TAG = np.iinfo(np.int64).min
# Each label, the entities that carry it, and their number of vertices.
_LABELS = (("Edge Sets", range(4, 10), 2), (FACETS, range(10, 14), 3), (CELLS, range(14, 15), 4))


def refine_tetrahedra(mesh: Mesh, marked: np.ndarray) -> tuple[PETSc.DMPlex, np.ndarray]:
    """Refine the `marked` tetrahedra, and return the new DMPlex and each new cell's parent.

    The DMPlex has no halo. If `marked` has a column for each edge of a cell, just those edges are
    split. Collective.
    """
    coarse, closures, corners = (
        internals.plex_of(mesh),
        internals.closures(mesh)[: len(marked)],
        cells.vertices(mesh),
    )
    ends, edges = corners[:, _ENDS], closures[:, 4:10]
    midpoints = 0.5 * (ends[:, :, 0] + ends[:, :, 1])
    lengths = np.sqrt(((ends[:, :, 0] - ends[:, :, 1]) ** 2).sum(axis=2))
    longest_first = _longest_first(lengths, midpoints)
    is_split = _conforming_edges(coarse, edges, np.argsort(longest_first, axis=1), marked)
    parents, children = _bisect(is_split, longest_first)

    sources, first, cones = np.unique(
        closures[parents[:, None], children], return_index=True, return_inverse=True
    )
    points = np.concatenate([corners, midpoints], axis=1)[
        parents[first // 4], children.ravel()[first]
    ]
    cones = (len(parents) + cones.reshape(-1, 4)).astype(PETSc.IntType)
    fine = _plex(coarse, cones, sources, points)
    _inherit_labels(coarse, fine, closures[parents], children, cones)
    return fine, parents


def _longest_first(lengths: np.ndarray, midpoints: np.ndarray) -> np.ndarray:
    """Return the order of each cell's edges, from the longest to the shortest.

    Ties go by position and never by rounding, so that neighbours agree, on any rank and in any
    units.
    """
    tie = _TIE * np.maximum(lengths[:, :, None], lengths[:, None])
    precedes = np.zeros(tie.shape, dtype=bool)
    for key in (*midpoints.transpose(2, 0, 1)[::-1], lengths):
        lead = key[:, :, None] - key[:, None]
        precedes = np.where(np.abs(lead) > tie, lead > 0, precedes)
    return np.argsort(-precedes.sum(axis=2), axis=1)


def _conforming_edges(
    plex: PETSc.DMPlex, edges: np.ndarray, rank: np.ndarray, marked: np.ndarray
) -> np.ndarray:
    """Return a mask (cells, edges) of the edges to split, so that the refined mesh conforms.

    They are those of the marked cells, and the longest of any face or cell that has a split edge.
    `rank` is each edge's place in its cell, from the longest.
    """
    groups = [(edges[:, own], own[rank[:, own].argmin(axis=1)]) for own in _EDGES_OF_FACE_OR_CELL]
    groups = [(own, edges[np.arange(len(edges)), longest]) for own, longest in groups]
    is_split = np.zeros(plex.getChart()[1])
    is_split[edges[marked]] = 1
    while True:
        before = is_split.sum()
        for own, longest in groups if marked.ndim == 1 else ():
            is_split[longest[is_split[own].any(axis=1)]] = 1
        is_split = combine(plex, is_split, MPI.MAX)
        if not plex.comm.tompi4py().allreduce(int(is_split.sum() - before)):
            return is_split[edges] > 0


def _bisect(is_split: np.ndarray, longest_first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bisect each cell at its split edges, the longest first.

    Return each child's parent, and its vertices as points of that parent.
    """
    parents = np.arange(len(is_split))
    children = np.tile(np.arange(4), (len(parents), 1))
    for turn in range(6):
        edge = longest_first[parents, turn]
        at_start, at_end = (children == _ENDS[edge, end, None] for end in (0, 1))
        splits = is_split[parents, edge] & at_start.any(axis=1) & at_end.any(axis=1)
        halves = [
            np.where(at & splits[:, None], 4 + edge[:, None], children) for at in (at_start, at_end)
        ]
        children = np.concatenate([halves[0], halves[1][splits]])
        parents = np.concatenate([parents, parents[splits]])
    order = np.argsort(parents, kind="stable")
    return parents[order], children[order]


def _plex(
    coarse: PETSc.DMPlex, cones: np.ndarray, sources: np.ndarray, points: np.ndarray
) -> PETSc.DMPlex:
    """Build the distributed DMPlex of the refined tetrahedra, whose vertices are `cones`.

    `sources` are the coarse vertices and edges that become the vertices, at `points`.
    """
    count, vertices = len(cones), range(len(cones), len(cones) + len(sources))
    plex = PETSc.DMPlex().create(coarse.comm)
    plex.setDimension(3)
    plex.setChart(0, vertices.stop)
    for cell in range(count):
        plex.setConeSize(cell, 4)
    plex.setUp()
    for cell, cone in enumerate(cones):
        plex.setCone(cell, cone)
    plex.symmetrize()
    plex.stratify()

    rank, numbers = coarse.comm.rank, np.zeros(coarse.getChart()[1])
    numbers[sources] = vertices
    owners = np.column_stack(
        [from_owners(coarse, v)[sources] for v in (np.full_like(numbers, rank), numbers)]
    )
    ghosts = np.flatnonzero(owners[:, 0] != rank).astype(PETSc.IntType)
    if coarse.comm.size > 1:
        plex.getPointSF().setGraph(
            vertices.stop, count + ghosts, owners[ghosts].astype(PETSc.IntType).ravel()
        )

    plex.setCoordinateDim(3)
    section = plex.getCoordinateSection()
    section.setNumFields(1)
    section.setFieldComponents(0, 3)
    section.setChart(vertices.start, vertices.stop)
    for vertex in vertices:
        section.setDof(vertex, 3)
        section.setFieldDof(vertex, 0, 3)
    section.setUp()
    coordinates = PETSc.Vec().createSeq(points.size, bsize=3, comm=PETSc.COMM_SELF)
    coordinates.array_w[:] = points.ravel()
    plex.setCoordinatesLocal(coordinates)
    plex.interpolate()
    return plex


def _inherit_labels(
    coarse: PETSc.DMPlex,
    fine: PETSc.DMPlex,
    parent_closures: np.ndarray,
    children: np.ndarray,
    cones: np.ndarray,
) -> None:
    """Give each fine edge, face and cell the tags of the coarse one that it is a part of."""
    for label, entities, size in _LABELS:
        if not coarse.hasLabel(label):
            continue
        fine.createLabel(label)
        for layer in _layers(coarse, label):
            child, which = np.nonzero(layer[parent_closures[:, entities]] != _NO_TAG)
            lies_on = _LIES_ON[children[child], entities.start + which[:, None]]
            spans = lies_on.sum(axis=1) == size
            tags = layer[parent_closures[child, entities.start + which]][spans]
            pieces = cones[child[spans]][lies_on[spans]].reshape(-1, size)
            for vertices, tag in zip(pieces, tags, strict=True):
                fine.setLabelValue(label, fine.getFullJoin(vertices)[0], tag)


def _layers(plex: PETSc.DMPlex, label: str) -> list[np.ndarray]:
    """Return a DMPlex label's tags as arrays with one tag, or `_NO_TAG`, for every point.

    More than one array is needed only if some point has several tags.
    """
    layers: list[np.ndarray] = []
    for tag in plex.getLabelIdIS(label).indices:
        if plex.getStratumSize(label, tag):
            points = plex.getStratumIS(label, tag).indices
            layer = next((free for free in layers if (free[points] == _NO_TAG).all()), None)
            if layer is None:
                layers.append(layer := np.full(plex.getChart()[1], _NO_TAG))
            layer[points] = tag
    return layers

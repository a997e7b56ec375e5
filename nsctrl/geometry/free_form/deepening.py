"""Give the tetrahedra at a curved wall the depth that its bulge needs.

Netgen fills flat facets, and leaves cells that lie flat along them. Their inner edges are split,
and the inner vertices are then moved until the curved cells are sound.
"""

from itertools import combinations

import numpy as np
from scipy.sparse import csr_array

from ...fem import bernstein
from ...fem.maps import determinants
from ..independent import independent
from ..surfaces.surface import area_vectors, keys_of, sides_of
from ..untangle import CurvedCells
from .blending import Blend

# Shares of a regular tetrahedron's volume. A curved cell is poor if it has less than the first
# somewhere, and its straight cell must keep the second.
POOR, FLATTEST = 0.08, 0.01
# A curved facet keeps this share of its area everywhere.
FACET_STRETCH = 0.4
ROUNDS, SWEEPS, TRIALS = 3, 10, 8
_EDGES = np.array(list(combinations(range(4), 2)))


class _Cells:
    """Straight tetrahedra with movable inner vertices, judged by their quality once curved.

    The Jacobians that the curved facets add are kept at a few points of each cell.
    """

    def __init__(self, straight: CurvedCells, facets: np.ndarray, places: np.ndarray) -> None:
        self.points, self.cells = straight.points.copy(), straight.cells
        blend, probes = Blend(self.cells, facets, straight.degree), bernstein.lattice(3, 3)
        self._bulges = np.zeros((len(self.cells), len(probes), 3, 3))
        self._bulges[blend.touched] = bernstein.gradient(straight.degree, blend(places), probes)
        corners = self.points[self.cells]
        self._signs = np.sign(determinants(corners[:, 1:] - corners[:, :1]))
        self.is_inner = ~np.isin(np.arange(len(self.points)), facets)

    def qualities(self, chosen: np.ndarray | slice, points: np.ndarray) -> np.ndarray:
        """Return the `chosen` cells' least Jacobian determinant, over a regular tetrahedron's.

        The vertices are at `points`. Both the straight and the curved cell count, and a straight
        cell that is nearly flat gets a negative value.
        """
        corners = points[self.cells[chosen]]
        flat = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)[:, None]
        straight, curved = (
            (self._signs[chosen, None] * determinants(jacobians)).min(axis=1)
            for jacobians in (flat, flat + self._bulges[chosen])
        )
        edges = corners[:, _EDGES[:, 0]] - corners[:, _EDGES[:, 1]]
        regular = ((edges**2).sum(axis=(1, 2)) / 6) ** 1.5 / 2**0.5
        # However a curved cell folds, its straight one must not.
        return np.asarray(np.minimum(straight, curved) / regular - (straight < FLATTEST * regular))

    def poor(self) -> np.ndarray:
        """Return the vertices of each tetrahedron whose scaled Jacobian is below `POOR`."""
        return self.cells[self.qualities(slice(None), self.points) < POOR]

    def improve(self, random: np.random.Generator) -> None:
        """Move inner vertices of badly shaped tetrahedra to the best of some nearby points."""
        count = len(self.cells)
        stars = csr_array((np.ones(4 * count), (self.cells.ravel(), np.arange(4 * count) // 4)))
        for _ in range(SWEEPS):
            vertices = np.unique(self.poor())
            vertices = vertices[self.is_inner[vertices]]
            owners, around = stars[vertices].nonzero()
            vertices = vertices[independent(owners, around, random.random(len(vertices)))]
            if not len(vertices):
                return
            owners, around = stars[vertices].nonzero()
            starts, here = np.searchsorted(owners, np.arange(len(vertices))), self.points[vertices]
            arms = self.points[self.cells[around]] - here[owners, None]
            counts = 3 * np.bincount(owners)[:, None]
            inwards = np.add.reduceat(arms.sum(axis=1), starts) / counts
            reach = np.add.reduceat(np.linalg.norm(arms, axis=2).sum(1), starts)[:, None] / counts
            best, trial = np.full(len(vertices), -np.inf), self.points.copy()
            for move in [0, inwards, inwards / 2, *[None] * TRIALS]:
                jitter = 0.12 * reach * random.standard_normal(here.shape)
                trial[vertices] = self.points[vertices] + jitter if move is None else here + move
                worst = np.minimum.reduceat(self.qualities(around, trial), starts)
                self.points[vertices[worst > best]] = trial[vertices[worst > best]]
                best = np.maximum(best, worst)


def _with_chords_split(straight: CurvedCells, facets: np.ndarray, poor: np.ndarray) -> CurvedCells:
    """Return the mesh with the chords of the `poor` cells bisected.

    A chord is an edge whose ends are both vertices of the `facets`, but which is no side of one.
    """
    edges = poor[:, _EDGES].reshape(-1, 2)
    is_chord = np.isin(edges, facets).all(axis=1) & ~np.isin(
        keys_of(edges), keys_of(sides_of(facets))
    )
    keys, first = np.unique(keys_of(edges[is_chord]), return_index=True)
    chords, (points, cells, groups) = edges[is_chord][first], straight[:3]
    while len(keys):
        around, places = np.nonzero(np.isin(own := keys_of(cells[:, _EDGES]), keys))
        owners = np.searchsorted(keys, own[around, places])
        is_chosen = independent(owners, around, np.arange(len(keys)))
        around, places, owners = (v[is_chosen[owners]] for v in (around, places, owners))
        new = len(points) + np.cumsum(is_chosen)[owners] - 1
        cells, halves = cells.copy(), cells[around]
        cells[around, _EDGES[places, 0]] = halves[np.arange(len(new)), _EDGES[places, 1]] = new
        points = np.vstack([points, points[chords[is_chosen]].mean(axis=1)])
        cells, groups = np.vstack([cells, halves]), np.append(groups, groups[around])
        keys, chords = keys[~is_chosen], chords[~is_chosen]
    return CurvedCells.straight(points, cells, groups, straight.degree)


def _deepened(
    straight: CurvedCells, facets: np.ndarray, places: np.ndarray
) -> tuple[CurvedCells, np.ndarray]:
    """Improve straight tetrahedra for curving to the fixed `facets`, by moves and bisections.

    Return the new cells, and the vertices of those that would still fold, or nearly.
    """
    random, cells = np.random.default_rng(0), _Cells(straight, facets, places)
    for _ in range(ROUNDS):
        cells.improve(random)
        straight = _with_chords_split(straight._replace(points=cells.points), facets, cells.poor())
        cells = _Cells(straight, facets, places)
        cells.improve(random)
    folded = cells.cells[cells.qualities(slice(None), cells.points) < POOR / 4]
    return straight._replace(points=cells.points), np.unique(folded)


def facet_stretches(corners: np.ndarray, places: np.ndarray, degree: int) -> np.ndarray:
    """Return each triangle's least ratio of curved to flat area, which is negative if it folds.

    The area is projected onto the plane of the flat triangle between the `corners`. `places` has
    the equispaced nodes of this degree.
    """
    coefficients = places.swapaxes(1, 2) @ bernstein.from_values(2, degree)
    tangents = bernstein.gradient(degree, coefficients, bernstein.lattice(2, 4))
    normals, flat = np.cross(tangents[..., 0], tangents[..., 1]), 2 * area_vectors(corners)
    return np.asarray(np.einsum("fpd,fd->fp", normals, flat).min(axis=1) / (flat**2).sum(axis=1))


def unfolded(
    straight: CurvedCells, facets: np.ndarray, places: np.ndarray, is_loose: np.ndarray
) -> tuple[CurvedCells, np.ndarray]:
    """Return straight cells that do not fold when curved to the facets, and the facets' nodes.

    A fold stays only if no vertex near it is loose, or flattening the wall there does not help.

    Args:
        straight: The cells, whose first vertices are those of the facets.
        facets: The vertices of the facets that must stay.
        places: Where each one's equispaced nodes lie.
        is_loose: For each of those vertices, whether the wall may bulge less around it, where
            nothing else helps.
    """
    weights = bernstein.barycentric(bernstein.lattice(2, straight.degree))
    corners = straight.points[facets]
    bulges, shares = places - weights @ corners, np.ones(len(is_loose))

    def loose(vertices: np.ndarray) -> np.ndarray:
        """Return those of the vertices around which the curved facets may still be made flatter."""
        vertices = vertices[vertices < len(shares)]
        return vertices[is_loose[vertices] & (shares[vertices] > 0)]

    while True:
        lost = 1 - np.where(weights > 0, shares[facets][:, None], 1).min(axis=2)
        flatter = places - lost[..., None] * bulges
        is_squeezed = facet_stretches(corners, flatter, straight.degree) < FACET_STRETCH
        if not len(faults := loose(facets[is_squeezed])):
            cells, folded = _deepened(straight, facets, flatter)
            if not len(faults := loose(folded)):
                return cells, flatter
        shares[faults] = shares[faults] / 2 * (shares[faults] > 0.3)

"""Bend cells so that they meet curved facets, by the blending of Szabó and Babuška."""

from functools import cache

import numpy as np

from ...fem import bernstein
from ...fem.maps import is_displaced
from ..shape import Shape
from ..untangle import CurvedCells, repaired_shape


def lattice_keys(vertices: np.ndarray, degree: int) -> np.ndarray:
    """Return a hash for each equispaced node of some simplices, which neighbours share.

    `vertices` has each simplex's vertex numbers. The hash is a sum of the vertices' random numbers,
    whose 64 bits make a clash unthinkable. The shape is (simplices, nodes).
    """
    random = np.random.default_rng(0).bit_generator.random_raw(vertices.max(initial=0) + 1)
    return random[vertices] @ bernstein.exponents(vertices.shape[1] - 1, degree).T.astype(np.uint64)


@cache
def _hierarchical_basis(dimension: int, degree: int) -> np.ndarray:
    """Tabulate a hierarchical basis at a simplex's equispaced nodes, with a row for each function.

    Each function belongs to the vertex, edge or face that its node lies in.
    """
    powers = bernstein.exponents(dimension, degree)
    weights, rows = powers / degree, []
    for own in powers:
        ours = weights[:, own > 0]
        shifted = ours + (1 - ours.sum(axis=1, keepdims=True)) / ours.shape[1]
        row = ours.prod(axis=1) * (shifted ** (own[own > 0] - 1)).prod(axis=1)
        rows.append(row / np.abs(row).max())
    return np.array(rows)


class Blend:
    """The extension of a polynomial field on some facets into the cells next to them.

    `touched` has the numbers of the cells that have two or more vertices on those facets.
    """

    def __init__(self, cells: np.ndarray, facets: np.ndarray, degree: int) -> None:
        """Find each cell node that lies on the `facets`. Both arrays hold vertex numbers."""
        self._dimension, self._degree = facets.shape[1], degree
        self.touched = np.flatnonzero(np.isin(cells, facets).sum(axis=1) > 1)
        keys, first = np.unique(lattice_keys(facets, degree), return_index=True)
        ours = lattice_keys(cells[self.touched], degree)
        found = np.searchsorted(keys, ours).clip(max=len(keys) - 1)
        self._sources, self._is_given = first[found], (keys[found] == ours)[:, None]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the Bernstein coefficients, in each touched cell, of a field less its linear part.

        Args:
            values: The field at each facet's equispaced nodes, with shape (facets, points, d).
        """
        dimension, degree = self._dimension, self._degree
        weights = bernstein.barycentric(bernstein.lattice(dimension - 1, degree))
        bulges = values - weights @ values[:, weights.argmax(axis=0)]
        given = np.concatenate(bulges)[self._sources].swapaxes(1, 2) * self._is_given
        from_given, to_bernstein = _conversions(dimension, degree)
        return (given @ from_given * self._is_given) @ to_bernstein


@cache
def _conversions(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices from nodal values to the hierarchical basis, and on to Bernstein's."""
    basis = _hierarchical_basis(dimension, degree)
    return np.linalg.inv(basis), basis @ bernstein.from_values(dimension, degree)


def blended_shape(
    straight: CurvedCells, facets: np.ndarray, places: np.ndarray, caveat: str, repairs: bool = True
) -> Shape:
    """Return the `Shape` of a straight mesh whose cells are bent to meet some curved facets.

    Args:
        straight: The mesh, in which no cell is curved yet.
        facets: The vertices of the curved facets.
        places: Where each one's equispaced nodes lie.
        caveat: How the shape may differ from the true domain.
        repairs: Whether to bend the inner edges of the cells that would fold.
    """
    blend = Blend(straight.cells, facets, straight.degree)
    bends, corners = blend(places), straight.points[straight.cells[blend.touched]]
    is_bent = is_displaced(corners, bends)
    whole = straight._replace(displaced=blend.touched[is_bent], displacements=bends[is_bent])
    if not is_bent.any():
        # A straight wall gets a shape too, so that its cells have the nodes to bend by.
        return Shape(whole.degree, corners[:1], 0 * bends[:1], caveat)
    plain = Shape(whole.degree, corners[is_bent], bends[is_bent], caveat)
    return (repaired_shape(whole, caveat) if repairs else None) or plain

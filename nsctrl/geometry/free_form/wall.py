"""The facets that may move, with the nodes of a cubic displacement on them."""

from collections.abc import Callable
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...fem import bernstein
from ...fem.quadrature import gauss_rule
from .blending import lattice_keys
from .whole_mesh import Facets, WholeMesh, area_normals, unit

CUBIC = 3
# A quadrature rule of this degree is exact for the moments of a cubic wall.
RULE_DEGREE = 13

Integrand = Callable[[np.ndarray], np.ndarray]


class Plane(NamedTuple):
    """A mirror plane or the axis, with the fluid where `normal·x ≤ offset`.

    `facets` has the vertices of the boundary facets in it.
    """

    normal: np.ndarray
    offset: float
    facets: np.ndarray


class Wall:
    """The boundary facets of a free shape that may move, with the nodes of a cubic on each.

    A move is a displacement of the wall. It has a vector for each node, and a further axis if there
    are several moves. `is_moving` and `is_mirror` are masks of the boundary's facets.

    `nodes` numbers each facet's equispaced nodes, `places` has where each lies, and `freedoms` the
    directions that it can move in. The facets that are `held` stay where they are, and the rest of
    the boundary slides within its mirror `planes`. `degree` is that of the wall's geometry.
    """

    def __init__(self, whole: WholeMesh, is_moving: np.ndarray, is_mirror: np.ndarray) -> None:
        self.whole, self.dimension, self.is_moving = whole, whole.dimension, is_moving
        self.is_mirror, self.facets = is_mirror, whole.boundary.among(is_moving)
        fixed = whole.boundary.among(~is_moving & ~is_mirror)
        self.held = Facets(*map(np.concatenate, zip(fixed, whole.interfaces, strict=True)))
        self.degree = max(CUBIC, 0 if whole.shape is None else whole.shape.degree)
        keys, self.nodes = np.unique(lattice_keys(self.facets.vertices, CUBIC), return_inverse=True)
        self.keys, self.places = keys, np.zeros((len(keys), self.dimension))
        self.places[self.nodes] = whole.lattice_on(self.facets, CUBIC)
        self.size = float(np.ptp(self.places, axis=0).max())
        powers = bernstein.exponents(self.dimension - 1, CUBIC)
        self.vertex_nodes = self.nodes[:, powers.argmax(axis=0)]
        self.planes = _planes(whole, whole.boundary.vertices[is_mirror])
        self.freedoms = self.freedoms_of(keys, CUBIC)

    def freedoms_of(self, keys: np.ndarray, degree: int) -> np.ndarray:
        """Return, for each of some nodes, a matrix whose columns are the directions it can move in.

        A blocked direction gives a column of zeros. The nodes are given by their `lattice_keys` of
        this degree.
        """
        blocked = np.zeros((len(keys), self.dimension, self.dimension))
        blocked[np.isin(keys, lattice_keys(self.held.vertices, degree))] = np.eye(self.dimension)
        for plane in self.planes:
            is_on_it = np.isin(keys, lattice_keys(plane.facets, degree))
            blocked[is_on_it] += np.outer(plane.normal, plane.normal)
        values, vectors = np.linalg.eigh(blocked)
        return vectors * (values < 1e-9)[:, None]

    @cached_property
    def directions(self) -> np.ndarray:
        """The number of independent directions that each node of the free wall can move in."""
        return np.asarray(self.freedoms.any(axis=1)).sum(axis=1)

    @cached_property
    def lattice(self) -> np.ndarray:
        """The exact coordinates of each wall facet's equispaced nodes, at the geometry's degree."""
        return self.whole.lattice_on(self.facets, self.degree)

    def tables(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a facet's cubic nodal basis at reference points, and its derivatives.

        Their shapes are (points, nodes) and (points, nodes, d − 1).
        """
        coefficients = bernstein.from_values(self.dimension - 1, CUBIC)
        slopes = bernstein.gradient(CUBIC, coefficients[None], points)[0]
        return (coefficients @ bernstein.basis(CUBIC, points)).T, slopes

    def geometry_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the exact places of reference points on each facet, and the tangents there.

        Their shapes are (facets, points, d) and (facets, points, d, d − 1).
        """
        to_bernstein = bernstein.from_values(self.dimension - 1, self.degree)
        coefficients = self.lattice.swapaxes(1, 2) @ to_bernstein
        places = (coefficients @ bernstein.basis(self.degree, points)).swapaxes(1, 2)
        return places, bernstein.gradient(self.degree, coefficients, points)

    @cached_property
    def _quadrature(self) -> tuple[np.ndarray, ...]:
        """The weights of the Gauss rule on the wall's facets, and four arrays at its points.

        They are the cubic basis, its derivatives, the points' coordinates and the tangents.
        """
        rule = gauss_rule(self.dimension - 1, RULE_DEGREE)
        weights = rule.weights / factorial(self.dimension - 1)
        return weights, *self.tables(rule.points), *self.geometry_at(rule.points)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Assemble vectors with shape (facets, nodes of a facet, d) into one sum at each node."""
        columns = np.moveaxis(values, -1, 0).reshape(values.shape[-1], -1)
        return np.column_stack([np.bincount(self.nodes.ravel(), column) for column in columns])

    @cached_property
    def normals(self) -> np.ndarray:
        """The mean unit normal at each node, which points out of the fluid."""
        tangents = self.geometry_at(bernstein.lattice(self.dimension - 1, CUBIC))[1]
        return unit(self.summed(unit(area_normals(tangents))))

    @cached_property
    def areas(self) -> np.ndarray:
        """Each facet's length or area."""
        weights, *_, tangents = self._quadrature
        return np.linalg.norm(area_normals(tangents), axis=2) @ weights

    def slope_of_integral(self, integrand: Integrand, move: np.ndarray) -> np.ndarray:
        """Return a domain integral's gradient in the wall's nodes, displaced by `move`."""
        weights, basis, slopes, places, tangents = self._quadrature
        local = move[self.nodes]
        normals = area_normals(tangents + np.tensordot(local, slopes, (1, 1)).swapaxes(1, 2))
        densities = (integrand(places + basis @ local) * weights)[..., None] * normals
        return self.summed(basis.T @ densities)

    def integral_change(self, integrand: Integrand, move: np.ndarray) -> float:
        """Return the change in a quadratic's domain integral as `move` displaces the wall."""
        rule = gauss_rule(1, 5)
        slopes = [self.slope_of_integral(integrand, share * move) for (share,) in rule.points]
        return float(np.vdot(np.tensordot(rule.weights, slopes, 1), move))

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """Return each basis function's surface gradient at reference points of each facet.

        The shape is (facets, points, nodes of a facet, d).
        """
        return self.tables(points)[1] @ np.linalg.pinv(self.geometry_at(points)[1])

    def matrices(self, facet_weights: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the wall's Laplace–Beltrami stiffness matrix and its mass matrix.

        Each facet's measure is scaled so that its area is its entry of `facet_weights`.
        """
        rule = gauss_rule(self.dimension - 1, 2 * CUBIC)
        basis, gradients = self.tables(rule.points)[0], self.gradients(rule.points)
        densities = np.linalg.norm(area_normals(self.geometry_at(rule.points)[1]), axis=2)
        weights = rule.weights * densities * (facet_weights / (densities @ rule.weights))[:, None]
        stiffness = np.einsum("fq,fqad,fqbd->fab", weights, gradients, gradients, optimize=True)
        mass = np.einsum("fq,qa,qb->fab", weights, basis, basis, optimize=True)
        return assembled(self.nodes, stiffness), assembled(self.nodes, mass)


def assembled(numbers: np.ndarray, blocks: np.ndarray) -> sparse.csr_array:
    """Assemble square element matrices, whose global indices are `numbers`, into a sparse one."""
    rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))


def _planes(whole: WholeMesh, facets: np.ndarray) -> list[Plane]:
    """Group the facets of mirror boundaries, given by their vertices, into their planes."""
    corners, planes = whole.points[facets], []
    normals = area_normals((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
    is_left = np.ones(len(facets), dtype=bool)
    while is_left.any():
        # The whole domain lies on one side of each, so no two have the same normal.
        is_in_it = unit(normals) @ unit(normals[is_left.argmax()]) > 1 - 1e-6
        normal = unit(normals[is_in_it].sum(axis=0))
        normal[np.abs(normal) < 1e-9] = 0
        planes.append(Plane(normal, float((corners[is_in_it] @ normal).mean()), facets[is_in_it]))
        is_left &= ~is_in_it
    return planes

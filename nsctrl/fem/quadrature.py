"""Quadrature rules on the reference simplex, and the UFL measures that go with them.

The data rule is the one rule of high degree at whose points a user's data are sampled.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations

import FIAT
import finat
import firedrake as fd
import numpy as np
from FIAT.macro import IsoSplit
from FIAT.quadrature_schemes import create_quadrature
from numpy.typing import ArrayLike
from ufl import Measure

from .cells import Mesh, tabulate
from .tags import facet_group
from .tetrahedron_rule import ORBITS

# The degree at which data and errors are integrated, by dimension.
DATA_DEGREE = {2: 19, 3: 14}


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule on the reference simplex, with weights that sum to one."""

    points: np.ndarray
    weights: np.ndarray


def _normalised(points: ArrayLike, weights: ArrayLike) -> Rule:
    """Return the `Rule` with these points, and these weights scaled to sum to one."""
    return Rule(np.array(points), np.array(weights) / np.sum(weights))


@cache
def gauss_rule(dimension: int, degree: int) -> Rule:
    """Return a quadrature rule on the reference simplex that is exact to this degree.

    It is FIAT's, except for the symmetric rule of degree 14 on the tetrahedron.
    """
    if (dimension, degree) == (3, 14):
        orbits = [
            (point[1:], w) for w, orbit in ORBITS for point in sorted(set(permutations(orbit)))
        ]
        return _normalised(*zip(*orbits, strict=True))
    rule = create_quadrature(FIAT.ufc_simplex(dimension), degree)
    return _normalised(rule.get_points(), rule.get_weights())


@cache
def subdivided_rule(dimension: int, degree: int, thorough: bool = False) -> Rule:
    """Return a symmetric composite rule for integrands with a kink.

    In 2D it is the data rule on four triangles, whatever the `degree`. For as many points, that is
    about six times as accurate on a control load as a low degree on many. In 3D it has 24
    tetrahedra and is exact to at least this `degree`, and to 7, the least that beats the data rule.
    A `thorough` one has 16 triangles, or at least degree 8.
    """
    if dimension == 2:
        rule = create_quadrature(
            IsoSplit(FIAT.ufc_simplex(2), degree=2 + 2 * thorough), DATA_DEGREE[2]
        )
        return _normalised(rule.get_points(), rule.get_weights())
    on_piece = gauss_rule(3, max(degree, 7 + thorough))
    # One piece of the barycentric subdivision: a vertex and the centres of an edge, face and cell.
    piece = np.tril(np.ones((4, 4))) / np.arange(1, 5)[:, None]
    barycentric = piece[0] + on_piece.points @ (piece[1:] - piece[0])
    images = [barycentric[:, order][:, 1:] for order in permutations(range(4))]
    return _normalised(np.concatenate(images), np.tile(on_piece.weights, len(images)))


def data_rule(dimension: int) -> Rule:
    """Return the quadrature rule of high degree at whose points a user's data are sampled."""
    return gauss_rule(dimension, DATA_DEGREE[dimension])


@cache
def basis_at(element: FIAT.FiniteElement, rule: Rule) -> np.ndarray:
    """Return a FIAT element's basis at a rule's points, cached. Shape (basis functions, points)."""
    return tabulate(element, rule.points)


class _NamedRule(finat.quadrature.QuadratureRule):
    """The tetrahedron's symmetric quadrature rule of degree 14, for FInAT, with a short `repr`.

    UFL keys a custom rule by its text, so the text must identify it, and should be short.
    """

    def __repr__(self) -> str:
        return f"SymmetricTetrahedronRule(degree=14, points={len(self.weights)})"


warnings.filterwarnings("ignore", f".* metadata value of type {_NamedRule.__name__}")


@cache
def data_scheme(dimension: int) -> str | finat.quadrature.QuadratureRule:
    """Return the `scheme` by which a Firedrake measure or quadrature element gets the data rule."""
    if dimension == 2:
        return "default"
    cell = FIAT.ufc_simplex(dimension)
    rule = data_rule(dimension)
    points = finat.point_set.PointSet(rule.points)
    return _NamedRule(points, rule.weights * cell.volume(), ref_el=cell)


def data_measure(mesh: Mesh) -> Measure:
    """Return the measure `dx` of a mesh with the data rule, at whose points data are sampled."""
    dimension = mesh.geometric_dimension
    return fd.dx(domain=mesh, degree=DATA_DEGREE[dimension], scheme=data_scheme(dimension))


def facet_measure(
    mesh: Mesh, tags: Sequence[int] | None = None, degree: int = 0, but: Sequence[int] = ()
) -> Measure:
    """Return the measure `ds` on these tags or the whole boundary, without the tags in `but`.

    By default it has the data rule's degree.
    """
    degree = degree or DATA_DEGREE[mesh.geometric_dimension]
    return fd.ds(facet_group(mesh, tags, but), domain=mesh, degree=degree)

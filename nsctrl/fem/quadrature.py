"""Quadrature rules on the reference simplex."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations
from typing import Any

import FIAT
import finat
import firedrake as fd
import numpy as np
from FIAT.macro import IsoSplit
from FIAT.quadrature_schemes import create_quadrature
from ufl import Measure

from .cells import Mesh, tabulate
from .tags import facet_group
from .tetrahedron_rule import ORBITS

# The degree at which data and errors are integrated, by dimension.
DATA_DEGREE = {2: 19, 3: 14}


@dataclass(frozen=True, eq=False)
class Rule:
    """Reference points, and weights that sum to one."""

    points: np.ndarray
    weights: np.ndarray


def _normalised(points: Any, weights: Any) -> Rule:
    return Rule(np.array(points), np.array(weights) / np.sum(weights))


@cache
def gauss_rule(dimension: int, degree: int) -> Rule:
    if (dimension, degree) == (3, 14):
        orbits = [
            (point[1:], w) for w, orbit in ORBITS for point in sorted(set(permutations(orbit)))
        ]
        return _normalised(*zip(*orbits, strict=True))
    rule = create_quadrature(FIAT.ufc_simplex(dimension), degree)
    return _normalised(rule.get_points(), rule.get_weights())


@cache
def subdivided_rule(dimension: int, degree: int, thorough: bool = False) -> Rule:
    """A symmetric rule for integrands with a kink, exact to at least this degree.

    In 2D it is the data rule on four triangles. For as many points, that is about six times as
    accurate on a control load as a low degree on many. In 3D it has 24 tetrahedra, on which 7
    is the least degree that beats the data rule. A `thorough` one has 16 triangles, or degree 8.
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
    return gauss_rule(dimension, DATA_DEGREE[dimension])


@cache
def basis_at(element: Any, rule: Rule) -> np.ndarray:
    return tabulate(element, rule.points)


class _NamedRule(finat.quadrature.QuadratureRule):
    """UFL keys a custom rule by its text, so the text must identify it, and should be short."""

    def __repr__(self) -> str:
        return f"SymmetricTetrahedronRule(degree=14, points={len(self.weights)})"


warnings.filterwarnings("ignore", f".* metadata value of type {_NamedRule.__name__}")


@cache
def data_scheme(dimension: int) -> Any:
    """The data rule, as Firedrake takes it."""
    if dimension == 2:
        return "default"
    cell = FIAT.ufc_simplex(dimension)
    rule = data_rule(dimension)
    points = finat.point_set.PointSet(rule.points)
    return _NamedRule(points, rule.weights * cell.volume(), ref_el=cell)


def data_measure(mesh: Mesh) -> Any:
    dimension = mesh.geometric_dimension
    return fd.dx(domain=mesh, degree=DATA_DEGREE[dimension], scheme=data_scheme(dimension))


def facet_measure(
    mesh: Mesh, tags: Sequence[int] | None = None, degree: int = 0, but: Sequence[int] = ()
) -> Measure:
    """Return the measure on these tags or the whole boundary, `but` for some tags.

    By default it has the data's degree.
    """
    degree = degree or DATA_DEGREE[mesh.geometric_dimension]
    return fd.ds(facet_group(mesh, tags, but), domain=mesh, degree=degree)

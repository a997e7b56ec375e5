"""The variational scheme: u = Π(−z/α) at quadrature points, with no control space."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from FIAT import FiniteElement
from ufl.core.expr import Expr

from ...fem import bernstein
from ...fem.cells import batches
from ...fem.cut_cells import Batch
from ...fem.maps import to_bernstein
from ...fem.quadrature import DATA_DEGREE, Rule, basis_at, data_rule, gauss_rule, subdivided_rule
from ...settings import THOROUGH
from .law import ControlLaw
from .scheme import Patch, Scheme, apply

# The degree of the rule on cells with a kink, if the quadrature is "composite".
COMPOSITE_KINK_DEGREE = 5


class PointPatch(Patch):
    """A batch of cells on which the body force is stored at the points of one quadrature rule."""

    def __init__(self, cells: np.ndarray, table: np.ndarray, weights: np.ndarray) -> None:
        self.cells, self.table, self.weights = cells, table, weights

    def weigh(self, u: np.ndarray) -> np.ndarray:
        return self.weights * u

    def project(self, law: ControlLaw, g: np.ndarray, step: float) -> np.ndarray:
        return law.project(g, step)

    def inactive_mass(self, is_free: np.ndarray) -> np.ndarray:
        size = len(self.table)
        products = (self.table[:, None] * self.table[None]).reshape(size * size, -1)
        blocks, has_free = np.zeros((*is_free.shape[:2], size * size)), is_free.any(axis=2)
        blocks[has_free] = (self.weights * is_free)[has_free] @ products.T
        return blocks.reshape(*is_free.shape[:2], size, size)


class PiecePatch(PointPatch):
    """A batch of cells that the control region's border cuts, integrated piece by piece.

    Each piece has its own row of values, and its own table of the Bernstein basis.
    """

    def __init__(self, batch: Batch, element: FiniteElement) -> None:
        table = bernstein.basis(element.degree(), batch.points)
        super().__init__(batch.cells, table, batch.weights[:, None])
        self.batch, self._to_bernstein = batch, to_bernstein(element)

    def sample(self, coefficients: np.ndarray) -> np.ndarray:
        return apply(coefficients[self.batch.pieces.cells], self._to_bernstein) @ self.table

    def by_cell(self, by_row: np.ndarray) -> np.ndarray:
        return self.batch.by_cell(by_row)

    def moments(self, u: np.ndarray) -> np.ndarray:
        return self.by_cell(self.weigh(u) @ self.table.swapaxes(1, 2)) @ self._to_bernstein.T

    def inactive_mass(self, is_free: np.ndarray) -> np.ndarray:
        blocks = np.zeros((len(self.cells), is_free.shape[1], *self._to_bernstein.shape))
        for i in range(is_free.shape[1]):
            if len(rows := np.flatnonzero(is_free[:, i].any(axis=1))):
                table, some = self.table[rows], self.batch[rows]
                weighted = (self.weights[rows] * is_free[rows, i, None]) * table
                places = np.searchsorted(self.cells, some.cells)
                blocks[places, i] = some.by_cell(weighted @ table.swapaxes(1, 2))
        return self._to_bernstein @ blocks @ self._to_bernstein.T


class VariationalScheme(Scheme):
    """The body force's variational discretisation, which has no unknowns of its own.

    The force is computed from the adjoint velocity at each quadrature point.
    """

    unknowns = 0

    def field(self, z: fd.Function) -> Expr:
        return self.law.expression(z)

    def patches(self, z: np.ndarray | None = None) -> Iterator[Patch]:
        smooth_rule, kink_rule = self._rules()
        has_kink = np.ones_like(self.is_inside) if z is None else self.may_have_kink(z)
        is_smooth, is_curved = self.is_inside & ~has_kink, self.maps.is_uneven
        yield from self._patches(is_smooth & ~is_curved, smooth_rule)
        yield from self._patches(is_smooth & is_curved, self._curved_rule(smooth_rule))
        yield from self._patches(self.is_inside & has_kink, kink_rule)
        if self.region is not None:
            # Fitted weights are exact for polynomials, but some are negative, which a kink
            # cannot bear.
            in_pieces = self.is_cut & has_kink & np.isin(self.maps.everywhere, self.region.cut)
            yield from self._patches(self.is_cut & ~in_pieces, data_rule(self.dimension), True)
            for batch in self.region.inside:
                if (chosen := in_pieces[batch.pieces.cells]).any():
                    yield PiecePatch(batch[chosen], self.element)

    def _curved_rule(self, smooth_rule: Rule) -> Rule:
        """Return the quadrature rule for cells that are not affine, where the force is smooth."""
        if self.settings.quadrature not in ("auto", THOROUGH):
            return smooth_rule
        exact_degree = 2 * self.element.degree() + self.maps.density_degree
        return gauss_rule(self.dimension, min(exact_degree, DATA_DEGREE[self.dimension]))

    def _rules(self) -> tuple[Rule, Rule]:
        """Return the quadrature rules for cells without and with a kink in the force."""
        d, choice = self.dimension, self.settings.quadrature
        exact_degree = 2 * self.element.degree()
        if choice in ("auto", THOROUGH):
            return gauss_rule(d, exact_degree), subdivided_rule(d, exact_degree, choice == THOROUGH)
        if choice == "composite":
            return data_rule(d), gauss_rule(d, COMPOSITE_KINK_DEGREE)
        return gauss_rule(d, choice), gauss_rule(d, choice)

    def _patches(self, chosen: np.ndarray, rule: Rule, are_cut: bool = False) -> Iterator[Patch]:
        """Yield the `chosen` cells in batches, with the points and weights of a quadrature rule.

        If they `are_cut` by the control region's border, the weights include its indicator.
        """
        if not chosen.any():
            return
        table = basis_at(self.element, rule)
        for cells in batches(chosen, self.components * max(table.shape[1], len(table) ** 2)):
            weights = self.maps.weights(cells, rule)
            yield PointPatch(cells, table, weights * self.shares(cells) if are_cut else weights)

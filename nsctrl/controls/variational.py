"""The variational scheme: u = Π(−z/α) at quadrature points, with no control space."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..fem.quadrature import Rule, basis_at, data_rule, gauss_rule, subdivided_rule
from .base import Patch, Scheme, batches
from .law import ControlLaw

COMPOSITE_KINK_DEGREE = 5


class PointPatch(Patch):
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


class VariationalScheme(Scheme):
    unknowns = 0

    def field(self, z: fd.Function) -> Expr:
        return self.law.expression(z)

    def patches(self, z: np.ndarray | None = None) -> Iterator[Patch]:
        smooth_rule, kink_rule = self._rules()
        has_kink = self.is_inside
        if z is not None and smooth_rule is not kink_rule:
            has_kink = self.is_inside & self._may_have_kink(z)
        yield from self._patches(self.is_inside & ~has_kink, smooth_rule)
        yield from self._patches(has_kink, kink_rule)
        yield from self._patches(self.is_cut, data_rule(self.dimension), self.region)

    def _rules(self) -> tuple[Rule, Rule]:
        """For cells without a kink, and for those with one."""
        d, choice = self.dimension, self.settings.quadrature
        exact_degree = 2 * self.element.degree()
        if choice == "auto":
            return gauss_rule(d, exact_degree), subdivided_rule(d, exact_degree)
        if choice == "composite":
            return data_rule(d), gauss_rule(d, COMPOSITE_KINK_DEGREE)
        return gauss_rule(d, choice), gauss_rule(d, choice)

    def _may_have_kink(self, z: np.ndarray) -> np.ndarray:
        """A polynomial lies between its least and its greatest Bernstein coefficient."""
        g = np.tensordot(self.to_bernstein, z / -self.law.alpha, axes=(0, 2))
        least, greatest, kinks = (
            g.min(axis=0)[..., None],
            g.max(axis=0)[..., None],
            self.law.kinks(),
        )
        return ((least < kinks) & (kinks < greatest)).any(axis=(1, 2))

    def _patches(
        self, chosen: np.ndarray, rule: Rule, region: np.ndarray | None = None
    ) -> Iterator[Patch]:
        if not chosen.any():
            return
        table = basis_at(self.element, rule)
        for cells in batches(chosen, self.dimension * max(table.shape[1], len(table) ** 2)):
            weights = self.volumes[cells, None, None] * rule.weights
            yield PointPatch(cells, table, weights if region is None else weights * region[cells])

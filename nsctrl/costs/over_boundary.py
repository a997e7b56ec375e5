"""Quantities that are integrals over a boundary."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from ufl import dot
from ufl.core.expr import Expr

from .. import equations, parallel
from ..fem import dirichlet
from ..fem.cells import Mesh
from ..fem.facets import OnFacets, Tags, common
from ..fem.tags import tags_of_boundaries
from ..optimality.discrete_flow import DiscreteFlow
from .quantity import Quantity, QuantityTerm, partial_derivatives
from .term import Sources

Integrand = Callable[[Expr, Expr], Expr]


@dataclass(frozen=True, eq=False)
class BoundaryQuantity(Quantity):
    """`boundary` is a name or a tag, or a list of them."""

    boundary: Any

    def _checked_keys(self, mesh: Mesh) -> dict[str, Any]:
        tags_of_boundaries(mesh, self.boundary)
        return {}


class BoundaryTerm(QuantityTerm):
    def __init__(
        self, name: str, quantity: Quantity, flow: DiscreteFlow, tags: Tags, integrand: Integrand
    ) -> None:
        super().__init__(name, quantity, flow)
        self.tags, self._integrand, self._ds = tags, integrand, flow.boundary.ds

    def _integrands(self, y: Expr, p: Expr) -> list[OnFacets]:
        return [OnFacets(self.tags, self._integrand(y, p))]

    def form(self, y: Expr, p: Expr) -> fd.Form:
        return sum(self.scale * value * self._ds(tags) for tags, value in self._integrands(y, p))

    def sources(self, y: fd.Function, p: fd.Function) -> Sources:
        partials = [
            OnFacets(tags, partial_derivatives(self.scale * value, y, p)[0])
            for tags, value in self._integrands(y, p)
        ]
        return Sources(tractions=[part for part in partials if part.value is not None])


class TractionTerm(BoundaryTerm):
    """∫ integrand − σn·direction, with the stress as the discrete equations hold it.

    Where the velocity is prescribed, that is their residual. It converges twice as fast as the
    integral of the discrete stress, and its adjoint is smooth. `at_nodes` has the direction at the
    velocity's nodes.
    """

    def __init__(
        self,
        name: str,
        quantity: Quantity,
        flow: DiscreteFlow,
        tags: Tags,
        integrand: Integrand,
        direction: Expr,
        at_nodes: np.ndarray,
    ) -> None:
        super().__init__(name, quantity, flow, tags, integrand)
        boundary, self._direction, self._ds = flow.boundary, direction, flow.boundary.ds_exact
        self._fixed = tuple(sorted(set(tags) - set(boundary.free)))
        self.traction_weight = OnFacets(tags, -self.scale * direction)
        self.constant = sum(
            fd.assemble(dot(traction, self.traction_weight.value) * boundary.ds(shared))
            for given, traction in boundary.tractions
            if (shared := common(given, tags))
        )
        if self._fixed:
            self.lifting = fd.Function(flow.V)
            is_lifted = boundary.nodes_on(self._fixed)[: flow.V.node_set.size, None]
            self.lifting.dat.data_wo[:] = float(self.scale) * is_lifted * at_nodes
            self._rim = boundary.rim(self._fixed)
            has_rim = parallel.total(flow.comm, self._rim)
            self._is_exact = isinstance(direction, fd.Constant) and not has_rim

    def _integrands(self, y: Expr, p: Expr) -> list[OnFacets]:
        return super()._integrands(y, p) + [
            OnFacets(shared, -dot(traction, self._direction))
            for tags, traction in self.flow.boundary.slip_traction(y, p)
            if (shared := common(tags, self.tags))
        ]

    def form(self, y: Expr, p: Expr) -> fd.Form:
        form, boundary = super().form(y, p), self.flow.boundary
        if self.lifting is None or self._is_exact:
            return form
        # The lifting spills over the rim, and only interpolates the direction.
        traction = equations.state_traction(self.flow.fluid, y, p, boundary.normal)
        form += boundary.where_fixed(dot(traction, self.lifting))
        return form - self.scale * dot(traction, self._direction) * self._ds(self._fixed)

    def adjoint_jumps(self) -> np.ndarray:
        if self.lifting is None:
            return super().adjoint_jumps()
        return dirichlet.vertices_among(self.flow.V, self._rim)

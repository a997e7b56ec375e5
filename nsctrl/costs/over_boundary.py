"""Quantities that are integrals over a boundary."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl import dot
from ufl.core.expr import Expr

from .. import parallel
from ..fem import dirichlet
from ..fem.expressions import GivenGroups
from ..fem.facets import OnFacets, Tags, common, nodal_normals
from ..fem.tags import tagged_facets
from ..flow.discrete_flow import DiscreteFlow
from ..model.flow import Setting
from ..physics.state import PRESSURE, VELOCITY, Form, State
from ..physics.weak import Balance, flux_through, summed
from .quantity import Quantity, QuantityTerm, partial_derivatives

Integrands = Callable[[State], list[OnFacets]]
# Two vectors share an axis if the product of their components along it exceeds this share of the
# product of their lengths.
ALIGNED = 0.05


@dataclass(frozen=True, eq=False)
class BoundaryQuantity(Quantity):
    """The base of quantities on a `boundary`, which is a name or a tag, or a list of them."""

    boundary: GivenGroups

    def _checked_keys(self, setting: Setting) -> dict[str, object]:
        setting.tags_of(self.boundary)
        return {}


class BoundaryTerm(QuantityTerm):
    """A quantity on one mesh that is a sum of integrals over parts of the boundary.

    `integrands` takes a state, and returns each unscaled integrand with the tags of its facets.
    """

    def __init__(
        self, name: str, quantity: Quantity, flow: DiscreteFlow, integrands: Integrands
    ) -> None:
        super().__init__(name, quantity, flow)
        self._given, self._ds = integrands, flow.boundary.ds

    def _integrands(self, state: State) -> list[OnFacets]:
        """Return a boundary quantity's unscaled integrands at a state, each with its tags."""
        return self._given(state)

    def form(self, state: State) -> Form:
        return sum(self.scale * value * self._ds(tags) for tags, value in self._integrands(state))

    def sources(self, state: State) -> list[Balance]:
        return [
            Balance(name, tractions=[OnFacets(tags, by_value)])
            for tags, value in self._integrands(state)
            for name, field in state.fields.items()
            if name != PRESSURE
            and (by_value := partial_derivatives(self.scale * value, field)[0]) is not None
        ]


class TractionTerm(BoundaryTerm):
    """A quantity that weighs the traction on a boundary: ∫ (integrands − σn·direction).

    σ is the stress as the discrete equations hold it. Where the velocity is prescribed, its
    integral is the momentum residual, tested with a lifting of the direction. That converges twice
    as fast as the integral of the discrete stress, and its adjoint is smooth. `at_nodes` has the
    direction at the velocity's nodes. The rim is the set of nodes at which the boundary meets
    another with a prescribed velocity.
    """

    def __init__(
        self,
        name: str,
        quantity: Quantity,
        flow: DiscreteFlow,
        tags: Tags,
        integrands: Integrands,
        direction: Expr,
        at_nodes: np.ndarray,
    ) -> None:
        super().__init__(name, quantity, flow, integrands)
        self.tags = tags
        boundary, self._direction, self._ds = flow.boundary, direction, flow.boundary.ds_exact
        self._fixed = tuple(sorted(set(tags) - set(boundary.free)))
        weights = [OnFacets(common(tags, boundary.free), -self.scale * direction)]
        if self._fixed:
            is_lifted = boundary.nodes_on(self._fixed)[: flow.V.node_set.size, None]
            values = (float(self.scale) * is_lifted * at_nodes).ravel()
            self.lifting = self._weight = boundary.as_function(values)
            if boundary.developed_tags:
                # On developed boundaries the residual includes the given traction. Their own
                # equations hold, so any multiple of them may be added to it.
                weights.append(OnFacets(boundary.developed_tags, -self._weight))
                self.lifting = boundary.as_function(
                    values - boundary.developed.spread(values, True)
                )
            self._rim = boundary.rim(self._fixed)
            has_rim = parallel.total(flow.comm, self._rim)
            self._is_exact = isinstance(direction, fd.Constant) and not has_rim
        self.traction_weights = [weight for weight in weights if weight.tags]
        self.constant = sum(
            fd.assemble(dot(traction, weight.value) * boundary.ds(shared))
            for given, traction in boundary.tractions
            for weight in self.traction_weights
            if (shared := common(given, weight.tags))
        )

    def _integrands(self, state: State) -> list[OnFacets]:
        return super()._integrands(state) + [
            OnFacets(shared, -dot(traction, self._direction))
            for tags, traction in self.flow.slip_tractions(state)
            if (shared := common(tags, self.tags))
        ]

    def form(self, state: State) -> Form:
        flow, form, boundary = self.flow, super().form(state), self.flow.boundary
        if self.lifting is None or self._is_exact:
            return form
        # The lifting reaches onto the neighbouring Dirichlet facets, and only interpolates the
        # direction. Surface integrals of the discrete traction correct for both.
        traction = flux_through(summed(VELOCITY, flow.physics.strong(state)), flow.coordinates)
        form += boundary.where_fixed(dot(traction, self._weight))
        return form - self.scale * dot(traction, self._direction) * self._ds(self._fixed)

    def diverges_at(self, jumps: np.ndarray) -> np.ndarray:
        """Return the vertices where a jump in the boundary velocity makes ∫σn·direction infinite.

        At a distance r from a jump J the stress σ is about GJ/r, with G diagonal in the frame of
        the corner. So the integral diverges where the term's own weight jumps along an axis that J
        has too.
        """
        if self.lifting is None:
            return super().diverges_at(jumps)
        flow, weight = self.flow, self._weight.dat.data_ro * self._rim[:, None]
        others = ~tagged_facets(flow.mesh, [*self._fixed, *flow.boundary.free])
        own, other = (nodal_normals(flow.V, f).dat.data_ro for f in (self._fixed, others))
        products = []
        for axis in (own + other, own - other):
            squares = (axis**2).sum(axis=1)
            along = (axis * jumps).sum(axis=1) * (axis * weight).sum(axis=1)
            products.append(along / np.where(squares > 1e-12, squares, np.inf))
        products.append((jumps * weight).sum(axis=1) - sum(products))
        sizes = np.linalg.norm(jumps, axis=1) * np.linalg.norm(weight, axis=1)
        return dirichlet.vertices_among(flow.V, np.abs(products).max(axis=0) > ALIGNED * sizes)

    def adjoint_jumps(self) -> np.ndarray:
        if self.lifting is None:
            return super().adjoint_jumps()
        return dirichlet.vertices_among(self.flow.V, self._rim)

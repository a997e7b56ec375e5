"""Quantities that are integrals over a region."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .. import parallel
from ..fem import cells, expressions, sampling
from ..fem.dirichlet import vertices_among
from ..fem.formula import Formula
from ..fem.sampling import restricted
from ..flow.discrete_flow import DiscreteFlow
from ..model.flow import Setting
from ..physics.state import PRESSURE, State
from ..physics.weak import Balance
from .quantity import Quantity, QuantityTerm, partial_derivatives


@dataclass(frozen=True, eq=False)
class RegionQuantity(Quantity):
    """The integrand is at most quadratic in the flow. The default region is everywhere."""

    region: Any = None

    @abstractmethod
    def _integrand(self, flow: DiscreteFlow, state: State) -> Expr: ...

    def _checked_keys(self, setting: Setting) -> dict[str, Any]:
        return {"region": expressions.region("region", self.region, setting.mesh)}

    def _term(self, name: str, flow: DiscreteFlow) -> "RegionTerm":
        return RegionTerm(name, self, flow, self.region, partial(self._integrand, flow))


class GradientQuantity(RegionQuantity):
    """The integrand is a square of ∇y, so a jump in the boundary velocity makes it infinite."""

    def _term(self, name: str, flow: DiscreteFlow) -> "RegionTerm":
        return GradientTerm(name, self, flow, self.region, partial(self._integrand, flow))


class RegionTerm(QuantityTerm):
    def __init__(
        self,
        name: str,
        quantity: Quantity,
        flow: DiscreteFlow,
        region: Any,
        integrand: Callable[[State], Expr],
        is_quadratic: bool = True,
    ) -> None:
        super().__init__(name, quantity, flow)
        self._integrand, self._region = integrand, region
        self._sampled = self._fitted = self._shares = sampling.sample_region(region, flow.mesh)
        if region is not None:
            self._fitted = flow.fitter.region(region, self._sampled, definite=False).weights
            flow.check_region(f"the region of quantity {name!r}", self._fitted)
            self._shares = sampling.share_of_cells(self._fitted, flow.mesh)
        self._dx = flow.dx_on(self._fitted) if is_quadratic else flow.dx_data

    def form(self, state: State) -> fd.Form:
        return restricted(self._fitted, self.scale * self._integrand(state)) * self._dx

    def density(self, state: State) -> Expr:
        return restricted(self._shares, self.scale * self._integrand(state))

    def sources(self, state: State) -> list[Balance]:
        integrand, balances = self.scale * self._integrand(state), []
        for name, field in state.fields.items():
            by_value, by_gradient = partial_derivatives(integrand, field)
            if by_value is not None:
                balances.append(Balance(name, restricted(self._sampled, by_value)))
            if by_gradient is not None and name != PRESSURE:
                flux, divergence = (
                    -restricted(self._shares, part)
                    for part in (by_gradient, self.flow.coordinates.div(by_gradient))
                )
                # What jumps inside the cells has no divergence.
                rough = (
                    None if self._shares is None else (self._sampled - self._shares) * by_gradient
                )
                balances.append(Balance(name, divergence, flux, rough_flux=rough))
        return balances


class GradientTerm(RegionTerm):
    def diverges_at(self, jumps: np.ndarray) -> np.ndarray:
        flow, corners = self.flow, self.flow.maps.corners
        places = vertices_among(flow.V, np.asarray(jumps.any(axis=1)))
        if self._region is None:
            return places
        chosen, corner = np.nonzero(cells.at_points(corners, places))
        # The region's border may pass through the vertex, so it is asked just inside each cell.
        inside = cells.reference_corners(flow.dimension)[corner, None]
        inside += 1e-6 * (1 / (flow.dimension + 1) - inside)
        region = Formula(sampling.indicator(self._region, flow.mesh), flow.maps)
        values = np.zeros(0)
        if len(chosen):
            values = region.values(chosen, inside, np.zeros((len(chosen), len(region.switches))))
        found = corners[chosen, corner][values.ravel() > 0]
        return np.unique(parallel.gather_all(flow.comm, found), axis=0)

"""Quantities that are integrals over a region."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .. import parallel
from ..fem import cells, expressions, sampling
from ..fem.dirichlet import vertices_among
from ..fem.expressions import GivenRegion
from ..fem.formula import Formula
from ..fem.sampling import restricted
from ..flow.discrete_flow import DiscreteFlow
from ..model.flow import Setting
from ..physics.state import PRESSURE, State
from ..physics.weak import Balance
from .quantity import Quantity, QuantityTerm, partial_derivatives


@dataclass(frozen=True, eq=False)
class RegionQuantity(Quantity):
    """The base of quantities that integrate over a `region`, which by default is everywhere.

    A subclass gives the integrand, which must be at most quadratic in the flow.
    """

    region: GivenRegion = None

    @abstractmethod
    def _integrand(self, flow: DiscreteFlow, state: State) -> Expr:
        """Return what the quantity integrates over its region, at a state and without `scale`."""

    def _checked_keys(self, setting: Setting) -> dict[str, object]:
        return {"region": expressions.region("region", self.region, setting.mesh)}

    def _term(self, name: str, flow: DiscreteFlow) -> "RegionTerm":
        return RegionTerm(name, self, flow, self.region, partial(self._integrand, flow))


class GradientQuantity(RegionQuantity):
    """The base of quantities whose integrand is quadratic in ∇y.

    A jump in the boundary velocity makes such a quantity infinite.
    """

    def _term(self, name: str, flow: DiscreteFlow) -> "RegionTerm":
        return GradientTerm(name, self, flow, self.region, partial(self._integrand, flow))


class RegionTerm(QuantityTerm):
    """A quantity on one mesh that is the integral of a function of the state over a region.

    The region's indicator is kept in three forms: sampled at quadrature points for the residuals,
    fitted in the cells that its border cuts for integrals, and as each cell's share. Each is None
    for the whole domain. An integrand that is not `is_quadratic` takes the data's quadrature rule.
    """

    def __init__(
        self,
        name: str,
        quantity: Quantity,
        flow: DiscreteFlow,
        region: GivenRegion,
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
                # The part that jumps inside a cell has no divergence, so it stays in weak form.
                rough = (
                    None if self._shares is None else (self._sampled - self._shares) * by_gradient
                )
                balances.append(Balance(name, divergence, flux, rough_flux=rough))
        return balances


class GradientTerm(RegionTerm):
    """A `RegionTerm` that is quadratic in ∇y, and so diverges at velocity jumps in its region."""

    def diverges_at(self, jumps: np.ndarray) -> np.ndarray:
        flow, corners = self.flow, self.flow.maps.corners
        places = vertices_among(flow.V, np.asarray(jumps.any(axis=1)))
        if self._region is None:
            return places
        chosen, corner = np.nonzero(cells.at_points(corners, places))
        # The region's border may pass through the vertex, so test just inside each cell.
        inside = cells.reference_corners(flow.dimension)[corner, None]
        inside += 1e-6 * (1 / (flow.dimension + 1) - inside)
        region = Formula(sampling.indicator(self._region, flow.mesh), flow.maps)
        values = np.zeros(0)
        if len(chosen):
            values = region.values(chosen, inside, np.zeros((len(chosen), len(region.switches))))
        found = corners[chosen, corner][values.ravel() > 0]
        return np.unique(parallel.gather_all(flow.comm, found), axis=0)

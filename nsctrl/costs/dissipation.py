"""ν∫|∇y|²"""

from ufl import inner
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import State
from .over_region import GradientQuantity


class Dissipation(GradientQuantity):
    """ν∫|∇y|² over a region, times the density. `PowerLoss` is the heat that viscosity makes."""

    def _integrand(self, flow: DiscreteFlow, state: State) -> Expr:
        return flow.viscous(state) * inner(state.grad(), state.grad())

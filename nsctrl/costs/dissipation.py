"""ν∫|∇y|²"""

from ufl import grad, inner
from ufl.core.expr import Expr

from ..optimality.discrete_flow import DiscreteFlow
from .over_region import RegionQuantity


class Dissipation(RegionQuantity):
    """ν∫|∇y|² over a region: the power that viscosity takes from the flow."""

    def _integrand(self, flow: DiscreteFlow, y: Expr, p: Expr) -> Expr:
        return flow.fluid.viscosity * inner(grad(y), grad(y))

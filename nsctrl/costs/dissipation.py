"""ν∫|∇y|²"""

from ufl import grad, inner
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from .over_region import GradientQuantity


class Dissipation(GradientQuantity):
    """ν∫|∇y|² over a region, times the density. `PowerLoss` is the heat that viscosity makes."""

    def _integrand(self, flow: DiscreteFlow, y: Expr, p: Expr) -> Expr:
        return flow.fluid.dynamic_viscosity * inner(grad(y), grad(y))

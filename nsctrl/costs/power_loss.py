"""2μ∫|sym ∇y|²"""

from ufl import grad, inner, sym
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from .over_region import GradientQuantity


class PowerLoss(GradientQuantity):
    """2μ∫|sym ∇y|² over a region: the heat that viscosity makes in unit time.

    Args:
        region: Where it is integrated. The default is everywhere.
    """

    def _integrand(self, flow: DiscreteFlow, y: Expr, p: Expr) -> Expr:
        return 2 * flow.fluid.dynamic_viscosity * inner(sym(grad(y)), sym(grad(y)))

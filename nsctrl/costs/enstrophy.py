"""½∫|curl y|²"""

from ufl import curl, inner
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from .over_region import GradientQuantity


class Enstrophy(GradientQuantity):
    """½∫|curl y|² over a region."""

    def _integrand(self, flow: DiscreteFlow, y: Expr, p: Expr) -> Expr:
        return 0.5 * inner(curl(y), curl(y))

"""2μ∫|sym ∇y|²"""

from ufl import inner, sym
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import State
from .over_region import GradientQuantity


class PowerLoss(GradientQuantity):
    """2μ∫|sym ∇y|² over a region: the heat that viscosity makes in unit time.

    Args:
        region: Where it is integrated. The default is everywhere.
    """

    def _integrand(self, flow: DiscreteFlow, state: State) -> Expr:
        return 2 * flow.viscous(state) * inner(sym(state.grad()), sym(state.grad()))

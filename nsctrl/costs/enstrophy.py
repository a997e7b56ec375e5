"""½∫|curl y|²"""

from ufl import inner, skew
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import State
from .over_region import GradientQuantity


class Enstrophy(GradientQuantity):
    """½∫|curl y|² over a region."""

    def _integrand(self, flow: DiscreteFlow, state: State) -> Expr:
        return inner(skew(state.grad()), skew(state.grad()))

"""The enstrophy, ½∫|curl y|²."""

from ufl import inner, skew
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import State
from .over_region import GradientQuantity


class Enstrophy(GradientQuantity):
    """Half the integral of the squared vorticity over a region, `½∫|curl y|²`.

    A jump in the boundary velocity makes it infinite.

    Args:
        region: Where it is integrated: a UFL condition, a scalar that is positive inside, or cell
            groups by name or tag. The default is the whole domain.
        scale: A factor that multiplies the value q. It must not be zero. The default is 1.
        weight: The cost gains `weight·q`. With the default of 0, q is only reported.
        target: If given, the cost gains `(weight/2)(q − target)²` instead.
        lower: If given, a constraint: the optimum keeps q at or above this.
        upper: If given, a constraint: the optimum keeps q at or below this.
        fixed: If true, a constraint in place of those bounds: q keeps the value that it has with
            the first shape and no control. The default is false.

    Raises:
        InputError: From :class:`ControlProblem`, if the region is invalid, the scale is zero, a
            target has a negative weight, the bounds conflict, or nothing can change a constrained
            value.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"enstrophy": nsctrl.Enstrophy()},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["enstrophy"], 6)
        12.0
    """

    def _integrand(self, flow: DiscreteFlow, state: State) -> Expr:
        return inner(skew(state.grad()), skew(state.grad()))

"""The dissipation in terms of the full velocity gradient, μ∫|∇y|²."""

from ufl import inner
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import State
from .over_region import GradientQuantity


class Dissipation(GradientQuantity):
    """The viscous dissipation in terms of the full velocity gradient, `μ∫|∇y|²` over a region.

    Here μ is the dynamic viscosity. It equals :class:`PowerLoss` over a domain whose walls are at
    rest and whose ends are developed. It differs in a part of one, and where a wall turns or slips:
    a rigid rotation has some. Use it to compare with the papers that minimise it, and
    :class:`PowerLoss` for the heat that viscosity makes. A jump in the boundary velocity makes it
    infinite.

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
        ...     quantities={"dissipation": nsctrl.Dissipation()},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["dissipation"], 6)
        2.4
    """

    def _integrand(self, flow: DiscreteFlow, state: State) -> Expr:
        return flow.viscous(state) * inner(state.grad(), state.grad())

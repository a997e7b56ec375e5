"""The power that viscosity turns into heat, 2μ∫|sym ∇y|²."""

from ufl import inner, sym
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import State
from .over_region import GradientQuantity


class PowerLoss(GradientQuantity):
    """The power that viscosity turns into heat in a region, `2μ∫|sym ∇y|²`.

    Here μ is the dynamic viscosity. This is the power that a device loses, apart from what a
    :class:`Resistance` or a term of your own takes. It is divided by the density, unless the
    problem has a `density`. A jump in the boundary velocity makes it infinite.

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
        ...     quantities={"loss": nsctrl.PowerLoss()},  # The flow rate times the pressure drop.
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["loss"], 6)
        2.4
    """

    def _integrand(self, flow: DiscreteFlow, state: State) -> Expr:
        return 2 * flow.viscous(state) * inner(sym(state.grad()), sym(state.grad()))

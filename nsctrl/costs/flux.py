"""The volume flux out through a boundary, ∫y·n."""

from ufl import dot

from ..fem.facets import OnFacets
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import VELOCITY
from .over_boundary import BoundaryQuantity, BoundaryTerm


class Flux(BoundaryQuantity):
    """The volume that leaves through a boundary in unit time, `∫y·n`.

    It is negative at an inlet. In 2D it is an area, unless the problem is axisymmetric.

    Args:
        boundary: A boundary's name or tag, or a list of them.
        scale: A factor that multiplies the value q. It must not be zero. The default is 1.
        weight: The cost gains `weight·q`. With the default of 0, q is only reported.
        target: If given, the cost gains `(weight/2)(q − target)²` instead.
        lower: If given, a constraint: the optimum keeps q at or above this.
        upper: If given, a constraint: the optimum keeps q at or below this.
        fixed: If true, a constraint in place of those bounds: q keeps the value that it has with
            the first shape and no control. The default is false.

    Raises:
        InputError: From :class:`ControlProblem`, if the boundary is unknown, the scale is zero, a
            target has a negative weight, the bounds conflict, or nothing can change a constrained
            value.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right")},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["outflow"], 6)
        1.0
    """

    def _term(self, name: str, flow: DiscreteFlow) -> BoundaryTerm:
        tags, n = tags_of_boundaries(flow.mesh, self.boundary), flow.boundary.normal
        return BoundaryTerm(
            name, self, flow, lambda s: [OnFacets(tags, dot(s.fields[VELOCITY], n))]
        )

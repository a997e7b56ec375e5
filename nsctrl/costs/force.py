"""The force of the fluid on a boundary along a unit vector e, −∫(μ(∇y + ∇yᵀ) − pI)n·e."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl import dot

from ..fem.facets import OnFacets
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..model.flow import Setting
from ..physics.state import State
from .over_boundary import BoundaryQuantity, TractionTerm
from .quantity import checked_direction


@dataclass(frozen=True, eq=False)
class Force(BoundaryQuantity):
    """The force of the fluid on a boundary along a direction, such as a drag or a lift.

    It is `−∫(μ(∇y + ∇yᵀ) − pI)n·e`, with the dynamic viscosity μ, the normal n out of the fluid and
    the unit direction e. That leaves out the momentum that crosses the boundary. It comes from the
    residual of the momentum equation, so it converges at twice the rate of an integral of the
    computed stress. It is divided by the density, unless the problem has a `density`.

    Args:
        boundary: A boundary's name or tag, or a list of them.
        direction: A constant vector, whose length does not matter. In an axisymmetric problem it
            must lie along the axis.
        scale: A factor that multiplies the value q. It must not be zero. The default is 1.
        weight: The cost gains `weight·q`. With the default of 0, q is only reported.
        target: If given, the cost gains `(weight/2)(q − target)²` instead.
        lower: If given, a constraint: the optimum keeps q at or above this.
        upper: If given, a constraint: the optimum keeps q at or below this.
        fixed: If true, a constraint in place of those bounds: q keeps the value that it has with
            the first shape and no control. The default is false.

    Raises:
        InputError: From :class:`ControlProblem`, if the boundary is unknown, the direction is zero
            or does not suit the mesh, the scale is zero, a target has a negative weight, the bounds
            conflict, or nothing can change a constrained value.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"drag": nsctrl.Force(["bottom", "top"], (1, 0))},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["drag"], 6)
        2.4
    """

    direction: Sequence[float]

    def _checked_keys(self, setting: Setting) -> dict[str, object]:
        components = checked_direction(self.direction, setting.coordinates, "force on")
        return super()._checked_keys(setting) | {"direction": components}

    def _term(self, name: str, flow: DiscreteFlow) -> TractionTerm:
        unit = np.array(self.direction) / np.linalg.norm(self.direction)
        tags, direction = tags_of_boundaries(flow.mesh, self.boundary), fd.Constant(unit)

        def transposed_part(state: State) -> list[OnFacets]:
            """Return −μ(∇y)ᵀn·e, the force along e that the weak form's traction leaves out."""
            return [
                OnFacets(on, -dot(t, direction)) for on, t in flow.hidden_tractions(state, tags)
            ]

        return TractionTerm(name, self, flow, tags, transposed_part, direction, unit)

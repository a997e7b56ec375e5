"""−∫(ν(∇y + ∇yᵀ) − pI)n·e"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from ufl import dot

from ..errors import InputError, number
from ..fem.facets import OnFacets
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..model.flow import Setting
from ..physics.state import State
from .over_boundary import BoundaryQuantity, TractionTerm


@dataclass(frozen=True, eq=False)
class Force(BoundaryQuantity):
    """The component along `direction` of the force of the fluid on a boundary."""

    direction: Any

    def _checked_keys(self, setting: Setting) -> dict[str, Any]:
        direction, dimension = self.direction, setting.coordinates.components
        if isinstance(direction, fd.Constant):
            direction = direction.values()
        if not hasattr(direction, "__len__") or len(direction) != dimension:
            raise InputError(f"direction must have {dimension} components on this mesh")
        components = tuple(number("a component of direction", part) for part in direction)
        if not any(components):
            raise InputError("direction must not be zero")
        if setting.coordinates.is_axisymmetric and any(components[1:]):
            raise InputError(
                "direction must lie along the axis, as the force on a body of revolution does"
            )
        return super()._checked_keys(setting) | {"direction": components}

    def _term(self, name: str, flow: DiscreteFlow) -> TractionTerm:
        unit = np.array(self.direction) / np.linalg.norm(self.direction)
        tags, direction = tags_of_boundaries(flow.mesh, self.boundary), fd.Constant(unit)

        def transposed_part(state: State) -> list[OnFacets]:
            return [
                OnFacets(on, -dot(t, direction)) for on, t in flow.hidden_tractions(state, tags)
            ]

        return TractionTerm(name, self, flow, tags, transposed_part, direction, unit)

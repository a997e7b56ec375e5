"""−∫(ν(∇y + ∇yᵀ) − pI)n·e"""

from dataclasses import dataclass
from typing import Any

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
    """The component along `direction` of the force of the fluid on a boundary."""

    direction: Any

    def _checked_keys(self, setting: Setting) -> dict[str, Any]:
        components = checked_direction(self.direction, setting.coordinates, "force on")
        return super()._checked_keys(setting) | {"direction": components}

    def _term(self, name: str, flow: DiscreteFlow) -> TractionTerm:
        unit = np.array(self.direction) / np.linalg.norm(self.direction)
        tags, direction = tags_of_boundaries(flow.mesh, self.boundary), fd.Constant(unit)

        def transposed_part(state: State) -> list[OnFacets]:
            return [
                OnFacets(on, -dot(t, direction)) for on, t in flow.hidden_tractions(state, tags)
            ]

        return TractionTerm(name, self, flow, tags, transposed_part, direction, unit)

"""−∫(ν(∇y + ∇yᵀ) − pI)n·e"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from ufl import dot
from ufl.core.expr import Expr

from ..errors import InputError, number
from ..fem.cells import Mesh
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..physics import equations
from .over_boundary import BoundaryQuantity, TractionTerm


@dataclass(frozen=True, eq=False)
class Force(BoundaryQuantity):
    """The component along `direction` of the force of the fluid on a boundary."""

    direction: Any

    def _checked_keys(self, mesh: Mesh) -> dict[str, Any]:
        direction, dimension = self.direction, mesh.geometric_dimension
        if isinstance(direction, fd.Constant):
            direction = direction.values()
        if not hasattr(direction, "__len__") or len(direction) != dimension:
            raise InputError(f"direction must have {dimension} components on this mesh")
        components = tuple(number("a component of direction", part) for part in direction)
        if not any(components):
            raise InputError("direction must not be zero")
        return super()._checked_keys(mesh) | {"direction": components}

    def _term(self, name: str, flow: DiscreteFlow) -> TractionTerm:
        unit = np.array(self.direction) / np.linalg.norm(self.direction)
        tags, direction = tags_of_boundaries(flow.mesh, self.boundary), fd.Constant(unit)

        def transposed_part(y: Expr, p: Expr) -> Expr:
            traction = equations.transposed_traction(flow.fluid, y, flow.boundary.normal)
            return -dot(traction, direction)

        return TractionTerm(name, self, flow, tags, transposed_part, direction, unit)

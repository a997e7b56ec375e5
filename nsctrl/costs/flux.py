"""∫y·n"""

from ufl import dot

from ..fem.facets import OnFacets
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import VELOCITY
from .over_boundary import BoundaryQuantity, BoundaryTerm


class Flux(BoundaryQuantity):
    """∫y·n: the volume that flows out through a boundary in a unit of time."""

    def _term(self, name: str, flow: DiscreteFlow) -> BoundaryTerm:
        tags, n = tags_of_boundaries(flow.mesh, self.boundary), flow.boundary.normal
        return BoundaryTerm(
            name, self, flow, lambda s: [OnFacets(tags, dot(s.fields[VELOCITY], n))]
        )

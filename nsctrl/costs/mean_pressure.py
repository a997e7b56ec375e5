"""∫p over the boundary's area."""

import firedrake as fd
from ufl import dot

from ..fem.facets import OnFacets, nodal_normals
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import State
from ..physics.surfaces import surface_divergence
from .over_boundary import BoundaryQuantity, TractionTerm


class MeanPressure(BoundaryQuantity):
    """The mean of the pressure on a boundary."""

    def _term(self, name: str, flow: DiscreteFlow) -> TractionTerm:
        tags, n = tags_of_boundaries(flow.mesh, self.boundary), flow.boundary.normal
        area = fd.assemble(fd.Constant(1.0) * flow.boundary.ds_exact(tags))
        share = fd.Constant(1 / area)

        def viscous_part(state: State) -> list[OnFacets]:
            """With the true stress p = −n·σn − 2μ div_Γ y, since div y = 0."""
            normal = flow.coordinates.normal
            stretching = flow.viscous(state) * surface_divergence(state, normal)
            own = sum(dot(normal, stress * normal) for stress in flow.users_stresses(state))
            if not flow.viscous.is_variable:
                # The traction that the equations hide has half of that.
                return [OnFacets(tags, share * (own - stretching))]
            parts = [
                OnFacets(on, -share * dot(t, n)) for on, t in flow.hidden_tractions(state, tags)
            ]
            return [*parts, OnFacets(tags, share * (own - 2 * stretching))]

        at_nodes = nodal_normals(flow.V, tags).dat.data_ro / area
        return TractionTerm(name, self, flow, tags, viscous_part, share * n, at_nodes)

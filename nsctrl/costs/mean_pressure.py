"""∫p over the boundary's area."""

import firedrake as fd
from ufl.core.expr import Expr

from ..fem.facets import nodal_normals
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..physics import equations
from .over_boundary import BoundaryQuantity, TractionTerm


class MeanPressure(BoundaryQuantity):
    """The mean of the pressure on a boundary."""

    def _term(self, name: str, flow: DiscreteFlow) -> TractionTerm:
        tags, n = tags_of_boundaries(flow.mesh, self.boundary), flow.boundary.normal
        area = fd.assemble(fd.Constant(1.0) * flow.boundary.ds_exact(tags))
        share = fd.Constant(1 / area)

        def viscous_part(y: Expr, p: Expr) -> Expr:
            """p = −n·σn − ν div_Γ y, since div y = 0."""
            return -share * flow.fluid.dynamic_viscosity * equations.surface_divergence(y, n)

        at_nodes = nodal_normals(flow.V, tags).dat.data_ro / area
        return TractionTerm(name, self, flow, tags, viscous_part, share * n, at_nodes)

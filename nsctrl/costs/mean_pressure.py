"""The mean pressure on a boundary: ∫p divided by the boundary's area."""

import firedrake as fd
from ufl import dot

from ..fem.facets import OnFacets, nodal_normals
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import State
from ..physics.surfaces import surface_divergence
from .over_boundary import BoundaryQuantity, TractionTerm


class MeanPressure(BoundaryQuantity):
    """The mean of the pressure on a boundary, `∫p` divided by the boundary's area.

    It comes from the residual of the momentum equation, so it converges at twice the rate of an
    :class:`Integral` of p. In a closed domain the pressure has zero mean over the fluid. It is
    divided by the density, unless the problem has a `density`.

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
        InputError: From :class:`ControlProblem`, if the boundary is unknown or is a
            :class:`FreeShape`, the scale is zero, a target has a negative weight, the bounds
            conflict, or nothing can change a constrained value.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"inlet": nsctrl.MeanPressure("left")},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["inlet"], 6)
        2.4
    """

    def _term(self, name: str, flow: DiscreteFlow) -> TractionTerm:
        tags, n = tags_of_boundaries(flow.mesh, self.boundary), flow.boundary.normal
        area = fd.assemble(fd.Constant(1.0) * flow.boundary.ds_exact(tags))
        share = fd.Constant(1 / area)

        def viscous_part(state: State) -> list[OnFacets]:
            """Return the viscous integrands that turn the boundary mean of −n·σn into that of p.

            With the true stress σ, the pressure is p = −n·σn − 2μ div_Γ y, since div y = 0.
            """
            normal = flow.coordinates.normal
            stretching = flow.viscous(state) * surface_divergence(state, normal)
            own = sum(dot(normal, stress * normal) for stress in flow.users_stresses(state))
            if not flow.viscous.is_variable:
                # The equations' traction lacks μ(∇y)ᵀn, whose normal part takes away half of that.
                return [OnFacets(tags, share * (own - stretching))]
            parts = [
                OnFacets(on, -share * dot(t, n)) for on, t in flow.hidden_tractions(state, tags)
            ]
            return [*parts, OnFacets(tags, share * (own - 2 * stretching))]

        at_nodes = nodal_normals(flow.V, tags).dat.data_ro / area
        term = TractionTerm(name, self, flow, tags, viscous_part, share * n, at_nodes)
        # On an outflow the mean is zero by its condition, and has no parts that could give a scale.
        term.pressure_factor = abs(self.scale) * (set(tags) <= set(flow.boundary.open))
        return term

"""The diffusive flux of a scalar T into the fluid through a boundary, ∫κ∂ₙT."""

from dataclasses import dataclass

import firedrake as fd
from ufl import dot

from ..fem.facets import OnFacets, Tags, common
from ..fem.tags import tagged_facets, tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..model.flow import Setting
from ..physics.state import Form, State
from .over_boundary import BoundaryQuantity, BoundaryTerm


@dataclass(frozen=True, eq=False)
class ScalarFlux(BoundaryQuantity):
    """The amount of a scalar T that diffuses in through a boundary in unit time, `∫κ∂ₙT`.

    Here κ is the diffusivity and n the normal out of the fluid. Where T is prescribed, the flux
    comes from the residual of its equation, so it is more accurate than an integral of the computed
    gradient. It leaves out what the flow carries, which is an :class:`Integral` of T times the
    normal velocity.

    Args:
        boundary: A boundary's name or tag, or a list of them.
        scalar: The name of one of the problem's scalars.
        scale: A factor that multiplies the value q. It must not be zero. The default is 1.
        weight: The cost gains `weight·q`. With the default of 0, q is only reported.
        target: If given, the cost gains `(weight/2)(q − target)²` instead.
        lower: If given, a constraint: the optimum keeps q at or above this.
        upper: If given, a constraint: the optimum keeps q at or below this.
        fixed: If true, a constraint in place of those bounds: q keeps the value that it has with
            the first shape and no control. The default is false.

    Raises:
        InputError: From :class:`ControlProblem`, if the boundary or the scalar is unknown, the
            scale is zero, a target has a negative weight, the bounds conflict, or nothing can
            change a constrained value.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> walls = {
        ...     "bottom": nsctrl.ScalarBoundary(value=0),
        ...     "top": nsctrl.ScalarBoundary(value=3),
        ... }
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     scalars={"T": nsctrl.Scalar(0.5, boundaries=walls)},
        ...     quantities={"heat": nsctrl.ScalarFlux("top", "T")},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["heat"], 6)
        3.0
    """

    scalar: str

    def _checked_keys(self, setting: Setting) -> dict[str, object]:
        setting.check_scalar(self.scalar)
        return super()._checked_keys(setting)

    def _term(self, name: str, flow: DiscreteFlow) -> "ScalarFluxTerm":
        return ScalarFluxTerm(name, self, flow, tags_of_boundaries(flow.mesh, self.boundary))


class ScalarFluxTerm(BoundaryTerm):
    """A scalar's diffusive flux ∫κ∂ₙT through some facets, on one mesh.

    Where the scalar is prescribed, the flux is its equation's residual, tested with a lifting, as a
    force is. Elsewhere it follows from the boundary condition.
    """

    def __init__(self, name: str, quantity: ScalarFlux, flow: DiscreteFlow, tags: Tags) -> None:
        self.field, self._scalar = quantity.scalar, flow.scalars[quantity.scalar]
        super().__init__(name, quantity, flow, self._transfers)
        self._tags, scalar = tags, self._scalar
        self._fixed = tags if scalar.fixed is None else common(tags, scalar.fixed)
        if free := tuple(sorted(set(tags) - set(self._fixed))):
            self.traction_weights = [OnFacets(free, self.scale)]
        self.given = sum(
            self.scale * flux * self._ds(shared)
            for given, flux in scalar.fluxes
            if (shared := common(given, free))
        )
        self.constant = fd.assemble(self.given) if self.given else 0.0
        if self._fixed:
            self.lifting = fd.Function(flow.S)
            nodes = scalar.nodes_on(tagged_facets(flow.mesh, self._fixed) & scalar.is_fixed)
            self.lifting.dat.data_wo[:] = -quantity.scale * nodes
            self._has_rim = flow.comm.allreduce(bool(scalar.rim(self._fixed).any()))

    def _transfers(self, state: State) -> list[OnFacets]:
        """Return −coefficient·T, the part of a Robin flux that depends on the scalar T.

        There is one integrand for each Robin condition on the quantity's facets.
        """
        return [
            OnFacets(shared, -coefficient * state[self.field])
            for tags, coefficient in self._scalar.transfers
            if (shared := common(tags, self._tags))
        ]

    def form(self, state: State) -> Form:
        form, scalar, coordinates = super().form(state), self._scalar, self.flow.coordinates
        if self.lifting is None or not self._has_rim:
            return form
        # The lifting reaches onto the neighbouring Dirichlet facets, so take their flux off.
        others = None if scalar.fixed is None else tuple(set(scalar.fixed) - set(self._fixed))
        flux = scalar.diffusivity * dot(state.grad(self.field), coordinates.normal)
        ds = coordinates.ds(others, 3 * self.flow.settings.degree, but=self._fixed)
        return form + flux * self.lifting * ds

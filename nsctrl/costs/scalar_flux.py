"""∫κ∂ₙT"""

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
    """What diffusion carries of a scalar into the fluid, through a boundary and in unit time.

    Args:
        boundary: A name or a tag, or a list of them.
        scalar: The scalar's name.
    """

    scalar: str

    def _checked_keys(self, setting: Setting) -> dict[str, object]:
        setting.check_scalar(self.scalar)
        return super()._checked_keys(setting)

    def _term(self, name: str, flow: DiscreteFlow) -> "ScalarFluxTerm":
        return ScalarFluxTerm(name, self, flow, tags_of_boundaries(flow.mesh, self.boundary))


class ScalarFluxTerm(BoundaryTerm):
    """Where the scalar is prescribed, the flux is its equation's residual, as a force is."""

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
        return [
            OnFacets(shared, -coefficient * state[self.field])
            for tags, coefficient in self._scalar.transfers
            if (shared := common(tags, self._tags))
        ]

    def form(self, state: State) -> Form:
        form, scalar, coordinates = super().form(state), self._scalar, self.flow.coordinates
        if self.lifting is None or not self._has_rim:
            return form
        # The lifting spills over the rim.
        others = None if scalar.fixed is None else tuple(set(scalar.fixed) - set(self._fixed))
        flux = scalar.diffusivity * dot(state.grad(self.field), coordinates.normal)
        ds = coordinates.ds(others, 3 * self.flow.settings.degree, but=self._fixed)
        return form + flux * self.lifting * ds

"""The data under which a manufactured state and adjoint solve the equations."""

from ufl.core.expr import Expr

from ..fem.facets import OnFacets
from ..model.flow import ExactSolution, exact_states
from ..physics.state import VELOCITY, State
from ..physics.surfaces import shear
from ..physics.viscosity import Viscosity
from ..physics.weak import Balance, Physics, flux_through, summed
from .discrete_boundary import DiscreteBoundary


class Manufactured:
    """`tractions` and `adjoint_tractions` are what the free boundaries must be given."""

    def __init__(
        self,
        exact: ExactSolution,
        physics: Physics,
        viscosity: Viscosity,
        boundary: DiscreteBoundary,
    ) -> None:
        self._boundary, self._viscosity = boundary, viscosity
        self.state, self.adjoint = exact_states(exact, boundary.coordinates)
        self._of_state = physics.strong(self.state)
        self._of_adjoint = physics.strong_adjoint(self.state, self.adjoint)
        self.tractions = self._tractions(self.state, self._of_state)
        self.adjoint_tractions = self._tractions(self.adjoint, self._of_adjoint)

    def _tractions(self, state: State, balances: list[Balance]) -> list[OnFacets]:
        boundary, coordinates, found = self._boundary, self._boundary.coordinates, []
        if boundary.open:
            found.append(
                OnFacets(boundary.open, flux_through(summed(VELOCITY, balances), coordinates))
            )
        if boundary.slip:
            stress = self._viscosity(state) * shear(state, coordinates.normal)
            found.append(OnFacets(boundary.slip, coordinates.lowered(stress)))
        return found

    def source(self, name: str, given: Expr) -> Expr:
        """Return the source that a field's equation needs, plus a given one."""
        return given - summed(name, self._of_state).cell

    def adjoint_source(self, name: str) -> Expr:
        """Return the derivative that the cost must have in a field."""
        return -summed(name, self._of_adjoint).cell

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
    """The sources and tractions under which an exact state and adjoint solve the equations.

    `tractions` and `adjoint_tractions` are what the open boundaries and slip walls must be given.
    """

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
        """Return the exact state's or adjoint's tractions on the open boundaries and slip walls."""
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
        """Return `given` plus the source that makes the exact state solve `name`'s equation."""
        return given - summed(name, self._of_state).cell

    def adjoint_source(self, name: str) -> Expr:
        """Return the source for which the exact adjoint solves field `name`'s adjoint equation.

        It is the derivative that the cost must have in that field.
        """
        residual = summed(name, self._of_adjoint).cell
        assert residual is not None
        return -residual

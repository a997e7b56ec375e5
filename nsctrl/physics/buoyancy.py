"""The force with which a scalar drives the flow."""

from dataclasses import dataclass

from ufl.core.expr import Expr

from .state import State
from .term import Term


@dataclass(frozen=True, eq=False)
class Buoyancy(Term):
    """The buoyancy force T·b on the fluid, for the scalar T called `scalar` and the `vector` b."""

    scalar: str
    vector: Expr

    def source(self, state: State) -> Expr:
        return state[self.scalar] * state.coordinates.lifted(self.vector)

"""The drag of a filter or a porous insert."""

from collections.abc import Callable
from dataclasses import dataclass

from ufl import as_ufl
from ufl.core.expr import Expr

from .state import State
from .term import Term


@dataclass(frozen=True, eq=False)
class Resistance(Term):
    """The momentum equation gains coefficient·y.

    Args:
        coefficient: A number, UFL of the position, or a function of the `State`. It
            is μ over the permeability.
    """

    coefficient: Expr | float | Callable[[State], Expr]

    def source(self, state: State) -> Expr:
        given = self.coefficient
        if callable(given) and not isinstance(given, Expr):
            given = given(state)
        return -as_ufl(given) * state.velocity

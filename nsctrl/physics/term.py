"""A physical term as a flux and a source, from which all its roles follow."""

from ufl import inner
from ufl.core.expr import Expr

from ..fem.coordinates import Measure
from .state import VELOCITY, Form, State, integral, partials
from .weak import Balance, WeakTerm, balance_of


class Term:
    """A term of the equations. Those of each field add up to −div flux = source.

    A subclass gives a `source`, a `flux` or both. nsctrl derives the weak form, the adjoint, the
    Hessian and the residuals from them.

    Attributes:
        field: The equation that it enters: "velocity" for the momentum, or a scalar's name.
    """

    field: str = VELOCITY

    def flux(self, state: State) -> Expr | None:
        """Return a stress, or a vector for a scalar's equation, as UFL of the `state`."""
        return None

    def source(self, state: State) -> Expr | None:
        """Return a force on a unit of volume, or a scalar's gain there, as UFL of the `state`."""
        return None


class DerivedTerm(WeakTerm):
    """A term on one mesh, which depends on the fields that it `reads`.

    `integrated` takes its place in the weak form, if it has data that are fitted to the cells.
    """

    def __init__(
        self, term: Term, reads: set[str], dx: Measure, integrated: Term | None = None
    ) -> None:
        self.term, self._integrated, self._dx = term, integrated or term, dx
        self.tests, self.reads = frozenset([term.field]), frozenset(reads)

    def form(self, state: State, test: State) -> Form:
        return integral(_work(self._integrated, state, test), self._dx)

    def strong(self, state: State) -> list[Balance]:
        term = self.term
        return [balance_of(state.coordinates, term.field, term.flux(state), term.source(state))]

    def strong_adjoint(self, state: State, dual: State) -> list[Balance]:
        balances = []
        for name in sorted(self.reads):
            by_value, flux = partials(lambda s: _work(self.term, s, dual), state, name)
            source = None if by_value is None else -by_value
            balances.append(balance_of(state.coordinates, name, flux, source))
        return balances


def _work(term: Term, state: State, test: State) -> Expr | int:
    """(flux, ∇v) − (source, v)"""
    flux, source = term.flux(state), term.source(state)
    work = 0 if flux is None else inner(flux, test.grad(term.field))
    return work if source is None else work - inner(source, test[term.field])

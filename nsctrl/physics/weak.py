"""A physical term on one mesh, in each of its roles. UFL derives all of them from its weak form."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ufl import FacetNormal, dot, zero
from ufl.core.expr import Expr

from ..fem.coordinates import Coordinates
from ..fem.facets import OnFacets
from .state import Form, State, derivative


class Balance(NamedTuple):
    """A part in the strong residual of one field's equation, in the components that are stored.

    Against a test function w it is (cell, w) + (rough_flux, ∇w) + Σ (traction, w), less the jumps
    of `flux` between cells, and less both `flux` and `smooth_flux` through the boundary.
    """

    field: str
    cell: Expr = None
    flux: Expr | None = None
    smooth_flux: Expr | None = None
    rough_flux: Expr | None = None
    tractions: Sequence[OnFacets] = ()

    def times(self, factor: Expr | int) -> "Balance":
        """Return this part times a factor."""
        cell, flux, smooth, rough = (None if part is None else factor * part for part in self[1:5])
        tractions = [OnFacets(tags, factor * value) for tags, value in self.tractions]
        return Balance(self.field, cell, flux, smooth, rough, tractions)


def balance_of(
    coordinates: Coordinates, field: str, flux: Expr | None, source: Expr | None
) -> Balance:
    """Return the part of −div flux = source, from a flux and a source in space."""
    if flux is None:
        return Balance(field, None if source is None else coordinates.lowered(source))
    cell = coordinates.div(flux) + (zero(flux.ufl_shape[:-1]) if source is None else source)
    return Balance(field, coordinates.lowered(cell), coordinates.in_plane(flux))


def _sum(parts: Iterable[Expr | None]) -> Expr:
    given = [part for part in parts if part is not None]
    return sum(given[1:], given[0]) if given else None


def summed(field: str, balances: Iterable[Balance]) -> Balance:
    """Return the sum of those parts that belong to a field's equation."""
    own = [balance for balance in balances if balance.field == field]
    cell, flux = _sum(b.cell for b in own), _sum(b.flux for b in own)
    smooth, rough = _sum(b.smooth_flux for b in own), _sum(b.rough_flux for b in own)
    return Balance(field, cell, flux, smooth, rough, [part for b in own for part in b.tractions])


def flux_through(balance: Balance, coordinates: Coordinates) -> Expr:
    """Return the outward normal part of both fluxes of a balance that has one."""
    return dot(_sum([balance.flux, balance.smooth_flux]), FacetNormal(coordinates.mesh))


class WeakTerm(ABC):
    """A term in the equations of the fields that it `tests`, which depends on those it `reads`."""

    tests: frozenset[str]
    reads: frozenset[str]

    @abstractmethod
    def form(self, state: State, test: State) -> Form:
        """Return its part in the weak form."""

    def linearised(self, state: State, change: State, test: State) -> Form:
        """Return the derivative of its form along a change of the state."""
        return derivative(lambda moved: self.form(moved, test), state, change)

    def adjoint(self, state: State, dual: State, test: State) -> Form:
        """Return its part in the weak form of the adjoint equation, whose unknown is `dual`."""
        return self.linearised(state, test, dual)

    def curvature(self, state: State, dual: State, change: State, test: State) -> Form:
        """Return the derivative of its adjoint form along a change of the state."""
        return derivative(lambda moved: self.adjoint(moved, dual, test), state, change)

    def strong(self, state: State) -> list[Balance]:
        """Return its parts in the state's strong residuals."""
        return []

    def strong_adjoint(self, state: State, dual: State) -> list[Balance]:
        """Return its parts in the adjoint's strong residuals."""
        return []


class SymmetricTerm(WeakTerm):
    """A term that is linear and its own adjoint."""

    def linearised(self, state: State, change: State, test: State) -> Form:
        return self.form(change, test)

    def adjoint(self, state: State, dual: State, test: State) -> Form:
        return self.form(dual, test)

    def curvature(self, state: State, dual: State, change: State, test: State) -> Form:
        return 0


class Physics:
    """The sum of a flow's terms. Each role is asked of those terms that it concerns."""

    def __init__(self, terms: Sequence[WeakTerm]) -> None:
        self.terms = terms

    def _among(self, tested: State, *read: State) -> list[WeakTerm]:
        return [
            term
            for term in self.terms
            if term.tests & set(tested.values) and all(term.reads & set(s.values) for s in read)
        ]

    def form(self, state: State, test: State) -> Form:
        """Return the state equation's weak form, without its load."""
        return sum(term.form(state, test) for term in self._among(test))

    def linearised(self, state: State, change: State, test: State) -> Form:
        """Return the derivative of the weak form along a change of the state."""
        return sum(term.linearised(state, change, test) for term in self._among(test, change))

    def adjoint(self, state: State, dual: State, test: State) -> Form:
        """Return the adjoint equation's weak form, without the cost."""
        return sum(term.adjoint(state, dual, test) for term in self._among(dual, test))

    def curvature(self, state: State, dual: State, change: State, test: State) -> Form:
        """Return the derivative of the adjoint form along a change of the state."""
        terms = self._among(dual, change, test)
        return sum(term.curvature(state, dual, change, test) for term in terms)

    def strong(self, state: State) -> list[Balance]:
        """Return the parts of the state's strong residuals, without the data."""
        return [part for term in self.terms for part in term.strong(state)]

    def strong_adjoint(self, state: State, dual: State) -> list[Balance]:
        """Return the parts of the adjoint's strong residuals, without the cost."""
        return [part for term in self.terms for part in term.strong_adjoint(state, dual)]

    def sources_of(self, name: str) -> set[str]:
        """Return the fields that this one depends on, however indirectly, itself among them."""
        found = {name}
        while more := {n for term in self.terms if term.tests & found for n in term.reads} - found:
            found |= more
        return found

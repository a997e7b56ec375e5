"""Physical terms as weak forms on one mesh, their derivatives, and their strong residuals."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ufl import FacetNormal, dot, zero
from ufl.core.expr import Expr

from ..fem.coordinates import Coordinates
from ..fem.facets import OnFacets
from .state import Form, State, derivative


class Balance(NamedTuple):
    """One term's contribution to the strong residual of one field's equation.

    Against a test function w it is (cell, w) + (rough_flux, ∇w) + Σ (traction, w), less the jumps
    of `flux` between cells, and less both `flux` and `smooth_flux` through the boundary. Vectors
    have the components that are stored, and None is zero.

    Attributes:
        field: The name of the field whose equation it belongs to.
        cell: The residual inside the cells, source + div flux.
        flux: A flux whose normal component can jump between cells.
        smooth_flux: A flux that is continuous between cells.
        rough_flux: A flux that jumps inside cells, and so is not integrated by parts.
        tractions: Loads on parts of the boundary.
    """

    field: str
    cell: Expr = None
    flux: Expr | None = None
    smooth_flux: Expr | None = None
    rough_flux: Expr | None = None
    tractions: Sequence[OnFacets] = ()

    def times(self, factor: Expr | int) -> "Balance":
        """Return this share of a strong residual with its source, fluxes and tractions scaled."""
        cell, flux, smooth, rough = (None if part is None else factor * part for part in self[1:5])
        tractions = [OnFacets(tags, factor * value) for tags, value in self.tractions]
        return Balance(self.field, cell, flux, smooth, rough, tractions)


def balance_of(
    coordinates: Coordinates, field: str, flux: Expr | None, source: Expr | None
) -> Balance:
    """Return the strong residual of −div flux = source in a field's equation, as a `Balance`.

    The flux and the source have every component in space, and None is zero.
    """
    if flux is None:
        return Balance(field, None if source is None else coordinates.lowered(source))
    cell = coordinates.div(flux) + (zero(flux.ufl_shape[:-1]) if source is None else source)
    return Balance(field, coordinates.lowered(cell), coordinates.in_plane(flux))


def _sum(parts: Iterable[Expr | None]) -> Expr:
    """Return the sum of the expressions that are not None, or None if there are none."""
    given = [part for part in parts if part is not None]
    return sum(given[1:], given[0]) if given else None


def summed(field: str, balances: Iterable[Balance]) -> Balance:
    """Return the sum of those `Balance`s that belong to the equation of the named field."""
    own = [balance for balance in balances if balance.field == field]
    cell, flux = _sum(b.cell for b in own), _sum(b.flux for b in own)
    smooth, rough = _sum(b.smooth_flux for b in own), _sum(b.rough_flux for b in own)
    return Balance(field, cell, flux, smooth, rough, [part for b in own for part in b.tractions])


def flux_through(balance: Balance, coordinates: Coordinates) -> Expr:
    """Return a `Balance`'s outward normal flux on the boundary, (flux + smooth_flux)·n.

    It must have at least one of the two.
    """
    return dot(_sum([balance.flux, balance.smooth_flux]), FacetNormal(coordinates.mesh))


class WeakTerm(ABC):
    """A term of the equations on one mesh, given by its weak form, which UFL differentiates.

    `tests` names the fields whose equations it enters, and `reads` those that it depends on. A
    subclass gives `form`, and for the estimators its strong residuals.
    """

    tests: frozenset[str]
    reads: frozenset[str]

    @abstractmethod
    def form(self, state: State, test: State) -> Form:
        """Return the term's weak form at a state, for the test functions in `test`."""

    def linearised(self, state: State, change: State, test: State) -> Form:
        """Return the term's Jacobian form: the derivative of `form` along a change of the state."""
        return derivative(lambda moved: self.form(moved, test), state, change)

    def adjoint(self, state: State, dual: State, test: State) -> Form:
        """Return the term's weak form in the adjoint equation, whose unknown is `dual`."""
        return self.linearised(state, test, dual)

    def curvature(self, state: State, dual: State, change: State, test: State) -> Form:
        """Return the term's Hessian form: its adjoint form's derivative along a state's change."""
        return derivative(lambda moved: self.adjoint(moved, dual, test), state, change)

    def strong(self, state: State) -> list[Balance]:
        """Return the term's contributions to the strong residuals of the state equations."""
        return []

    def strong_adjoint(self, state: State, dual: State) -> list[Balance]:
        """Return the term's contributions to the strong residuals of the adjoint `dual`."""
        return []


class SymmetricTerm(WeakTerm):
    """A `WeakTerm` whose form is bilinear and symmetric, so it is its own Jacobian and adjoint."""

    def linearised(self, state: State, change: State, test: State) -> Form:
        return self.form(change, test)

    def adjoint(self, state: State, dual: State, test: State) -> Form:
        return self.form(dual, test)

    def curvature(self, state: State, dual: State, change: State, test: State) -> Form:
        return 0


class Physics:
    """The sum of a flow's `WeakTerm`s: the whole weak form, its derivatives and its residuals.

    Each form leaves out the terms that do not involve the fields that it is given.
    """

    def __init__(self, terms: Sequence[WeakTerm]) -> None:
        self.terms = terms

    def _among(self, tested: State, *read: State) -> list[WeakTerm]:
        """Return the weak form's terms that can contribute for these test and trial fields.

        Each enters the equation of a field of `tested`, and depends on a field of each of `read`.
        """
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
        """Return all terms' contributions to the state's strong residuals, without given loads."""
        return [part for term in self.terms for part in term.strong(state)]

    def strong_adjoint(self, state: State, dual: State) -> list[Balance]:
        """Return all terms' contributions to the adjoint's strong residuals, without the cost's."""
        return [part for term in self.terms for part in term.strong_adjoint(state, dual)]

    def sources_of(self, name: str) -> set[str]:
        """Return the named field and all the fields that it depends on, even indirectly."""
        found = {name}
        while more := {n for term in self.terms if term.tests & found for n in term.reads} - found:
            found |= more
        return found

"""A physical term as a flux and a source, from which its weak form and residuals follow."""

from ufl import inner
from ufl.core.expr import Expr

from ..fem.coordinates import Measure
from .state import VELOCITY, Form, State, integral, partials
from .weak import Balance, WeakTerm, balance_of


class Term:
    """The base class for a term of your own in the momentum equation or in a scalar's equation.

    The terms of each equation add up to `−div flux = source`. A subclass overrides `source`, `flux`
    or both, and an instance goes in the `terms` of a :class:`ControlProblem`. nsctrl derives the
    weak form, the adjoint, the Hessian, the residuals and the term's part in stability.

    Each method is called once. It can use the :class:`State`, the mesh's coordinates and your
    Functions, but not the pressure or a second derivative. A flux counts in the traction of an open
    boundary, and in a :class:`Force`.

    A source of momentum is a force on a unit of volume, so if the problem has a `density`, multiply
    an acceleration by it. A :class:`Scenario` with another density then needs `terms` of its own.
    Newton's method starts from rest, so a term's derivatives must be finite there: write a speed as
    `sqrt(dot(y, y) + 1e-60)`. About an axis without `swirl`, the azimuthal component has no
    equation, and is ignored.

    Attributes:
        field: The equation that the term enters. It is `"velocity"` for the momentum, which is the
            default, or a scalar's name.

    Raises:
        InputError: From :class:`ControlProblem`, if `field` is unknown, the term gives neither a
            flux nor a source, or one of them has the wrong shape or uses the pressure or a second
            derivative.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> class Friction(nsctrl.Term):
        ...     def source(self, state):
        ...         return -5.0 * state.velocity
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={
        ...         "left": nsctrl.Velocity((1, 0)),
        ...         "right": nsctrl.Outflow(),
        ...         "bottom": nsctrl.Slip(),
        ...         "top": nsctrl.Slip(),
        ...     },
        ...     terms=[Friction()],
        ...     quantities={"drop": nsctrl.MeanPressure("left")},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["drop"], 6)
        10.0
    """

    field: str = VELOCITY

    def flux(self, state: State) -> Expr | None:
        """Return the term's flux, which enters its equation as `−div flux` on the left.

        Args:
            state: The flow, as a :class:`State`.

        Returns:
            In UFL, a stress tensor for the momentum, or a vector such as `κ∇T` for a scalar. None,
            the default, is no flux.
        """
        return None

    def source(self, state: State) -> Expr | None:
        """Return the term's source, which enters its equation on the right.

        Args:
            state: The flow, as a :class:`State`.

        Returns:
            In UFL, the force on a unit of volume, or what a scalar gains in a unit of volume and
            time. None, the default, is no source.
        """
        return None


class DerivedTerm(WeakTerm):
    """The weak form (flux, ∇v) − (source, v) of a `Term` on one mesh, with its strong residuals.

    `reads` names the fields that the term depends on. If given, `integrated` takes the term's place
    in the weak form: it is the same term with data that are fitted to the cells that their jumps
    cut.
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
    """Return the integrand of a term's weak form, (flux, ∇v) − (source, v), or 0 if it is empty."""
    flux, source = term.flux(state), term.source(state)
    work = 0 if flux is None else inner(flux, test.grad(term.field))
    return work if source is None else work - inner(source, test[term.field])

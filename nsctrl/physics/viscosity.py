"""The viscous stress, with a viscosity that is constant or that follows a law."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ufl import dot, sym
from ufl.core.expr import Expr

from ..fem.coordinates import Measure
from ..fem.facets import OnFacets, Tags
from .equations import Fluid
from .state import VELOCITY, Form, State, integral
from .surfaces import developed_along, transposed_gradient
from .term import Term
from .weak import Balance, WeakTerm


@dataclass(frozen=True, eq=False)
class Viscosity(Term):
    """The viscous stress, and the dynamic viscosity μ that it has at a state.

    μ is the fluid's constant, times the factor `shape` if the viscosity varies. That factor is a
    function of the state, and depends on the fields in `reads`. Without it the stress is the
    paper's μ∇y, and with it 2μ sym ∇y.
    """

    fluid: Fluid
    shape: Callable[[State], Expr] | None = None
    reads: frozenset[str] = frozenset()

    @property
    def is_variable(self) -> bool:
        """Whether the viscosity varies with the position or the state."""
        return self.shape is not None

    def __call__(self, state: State) -> Expr:
        """Return the dynamic viscosity μ at a state."""
        viscosity = self.fluid.dynamic_viscosity
        return viscosity if self.shape is None else viscosity * self.shape(state)

    def frozen(self, state: State) -> "Viscosity":
        """Return a viscosity that has, at every state, the value that this one has at `state`."""
        shape = self.shape
        return self if shape is None else replace(self, shape=lambda _: shape(state))

    def stress(self, state: State, y: State) -> Expr:
        """Return the viscous stress of the velocity y, with the viscosity at `state`."""
        return self(state) * (2 * sym(y.grad()) if self.is_variable else y.grad())

    def flux(self, state: State) -> Expr:
        return self.stress(state, state)

    def transposed_traction(self, state: State, y: State) -> Expr:
        """Return μ(∇y)ᵀn on the boundary, by which the true traction exceeds μ∂ₙy − pn.

        A variable μ is taken as an open boundary has it, where ∂ₙy has no tangential part. With
        derivatives along the boundary alone, the discrete adjoint is consistent.
        """
        n = state.coordinates.normal
        return self(developed_along(state, n)) * transposed_gradient(y, n)


class UndisturbedOutflow(WeakTerm):
    """The term −∫μ(∇y)ᵀn·v on open boundaries, for a viscosity that varies.

    Under the symmetric stress it keeps the condition μ∂ₙy = pn, which a developed flow meets.
    """

    tests = frozenset([VELOCITY])

    def __init__(self, viscosity: Viscosity, tags: Tags, ds: Measure) -> None:
        self._viscosity, self._tags, self._ds = viscosity, tags, ds
        self.reads = self.tests | viscosity.reads

    def form(self, state: State, test: State) -> Form:
        traction = self._viscosity.transposed_traction(state, state)
        return integral(-dot(traction, test.velocity), self._ds)

    def strong(self, state: State) -> list[Balance]:
        return self.strong_adjoint(state, state)

    def strong_adjoint(self, state: State, dual: State) -> list[Balance]:
        """Return the traction μ(∇z)ᵀn on open boundaries, for the adjoint z's strong residual.

        The viscosity is frozen at `state`, which is near enough to say where errors lie.
        """
        traction = state.coordinates.lowered(self._viscosity.transposed_traction(state, dual))
        return [Balance(VELOCITY, tractions=[OnFacets(self._tags, traction)])]

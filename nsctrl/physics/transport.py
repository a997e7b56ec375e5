"""A scalar T that the flow carries: y·∇T − div(κ∇T), and what crosses its boundary."""

from dataclasses import dataclass

import ufl
from ufl import dot
from ufl.core.expr import Expr

from ..fem.coordinates import Measure
from ..fem.facets import OnFacets, Tags
from .state import VELOCITY, Form, State, integral
from .term import Term
from .weak import Balance, SymmetricTerm, WeakTerm

# The interior penalty has the weight γ = JUMP_PENALTY / k^3.5 at the degree k.
JUMP_PENALTY = 0.1


@dataclass(frozen=True, eq=False)
class Transport(Term):
    """The convection and diffusion y·∇T − div(κ∇T) of the scalar T called `field`."""

    diffusivity: Expr
    field: str

    def flux(self, state: State) -> Expr:
        return self.diffusivity * state.grad(self.field)

    def source(self, state: State) -> Expr:
        return -dot(state.velocity, state.grad(self.field))


class GradientJumps(WeakTerm):
    """The continuous interior penalty γh²|y| [∂ₙT][∂ₙs], which damps a scalar's oscillations.

    s is the test function, and [·] the jump across an interior facet. A smooth T has no jumps, and
    the term is symmetric. So it is consistent, and its adjoint too.
    """

    def __init__(self, transport: Transport, diameters: Expr, degree: int, dS: Measure) -> None:
        self._transport, self._h, self._degree, self._dS = transport, diameters, degree, dS
        self.tests = frozenset([transport.field])
        self.reads = self.tests | {VELOCITY}

    def form(self, state: State, test: State) -> Form:
        h, y, k = ufl.avg(self._h), state.velocity("+"), self._degree
        # This stands for |y|. It fades where diffusion dominates the cell, and is smooth at y = 0.
        speed = dot(y, y) / ufl.sqrt(dot(y, y) + (k**2 * self._transport.diffusivity / h) ** 2)
        n, name = state.coordinates.normal("+"), self._transport.field
        jumps = [dot(s.grad(name)("+") - s.grad(name)("-"), n) for s in (state, test)]
        return integral(JUMP_PENALTY / k**3.5 * h**2 * speed * jumps[0] * jumps[1], self._dS)


class Transfer(SymmetricTerm):
    """The term ∫ coefficient·T s of a scalar's Robin condition, with the test function s.

    It is the part −coefficient·T of the flux into the fluid. The ambient value's part is a load.
    """

    def __init__(self, field: str, coefficient: Expr, tags: Tags, ds: Measure) -> None:
        self._field, self._coefficient, self._tags, self._ds = field, coefficient, tags, ds
        self.tests = self.reads = frozenset([field])

    def form(self, state: State, test: State) -> Form:
        return integral(self._coefficient * state[self._field] * test[self._field], self._ds)

    def strong(self, state: State) -> list[Balance]:
        flux = OnFacets(self._tags, -self._coefficient * state[self._field])
        return [Balance(self._field, tractions=[flux])]

    def strong_adjoint(self, state: State, dual: State) -> list[Balance]:
        return self.strong(dual)

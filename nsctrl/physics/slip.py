"""Nitsche's terms: for a slip wall, and for a mirror plane that a mode crosses."""

from typing import NamedTuple

from ufl import dot
from ufl.core.expr import Expr

from ..fem.coordinates import Measure
from ..fem.facets import OnFacets, Tags
from .equations import div
from .state import PRESSURE, VELOCITY, Form, State, integral
from .surfaces import tangential_projector
from .term import Term
from .viscosity import Viscosity
from .weak import Balance, SymmetricTerm, WeakTerm


class Wall(NamedTuple):
    """The geometry of a slip wall on one mesh, as Nitsche's terms need it.

    `n` is the facets' own normal, and `normal` the wall's. They differ where the facets stand for a
    curve. `curvature` is ∇_Γ n, or None if that is zero. `penalty` has the unit 1/length.
    """

    tags: Tags
    ds: Measure
    n: Expr
    normal: Expr
    curvature: Expr | None
    penalty: Expr


class SlipWall(WeakTerm):
    """Nitsche's symmetric terms for a slip wall, on which y·n = 0 and there is no shear stress.

    They are ∫ q y·n − t·v − (n·τ(v)n) y·n, with the test functions (v, q), the viscous stress τ,
    and the `traction` t, which includes the penalty.
    """

    tests = frozenset([VELOCITY, PRESSURE])

    def __init__(self, viscosity: Viscosity, wall: Wall) -> None:
        self._viscosity, self._wall, self.reads = viscosity, wall, self.tests | viscosity.reads

    def _normal_stress(self, state: State, y: State) -> Expr:
        """Return the viscous and grad-div normal stress of y, with the viscosity at `state`."""
        wall, fluid = self._wall, self._viscosity.fluid
        stress = dot(wall.normal, dot(self._viscosity.stress(state, y), wall.n))
        if fluid.grad_div is None:
            return stress
        return stress + fluid.times_density(fluid.grad_div) * div(y) * dot(wall.normal, wall.n)

    def traction(self, y: State) -> Expr:
        """Return the traction σn that Nitsche's method sets on the wall, with its penalty on y·n.

        With y·n = 0, no shear stress means (∂ₙy)ₜ = (∇_Γ n)y. So at a constant viscosity the wall's
        curvature enters.
        """
        wall, fluid, stiffness = self._wall, self._viscosity.fluid, self._viscosity(y)
        stiffness = (1 + self._viscosity.is_variable) * stiffness
        if fluid.grad_div is not None:
            stiffness = stiffness + fluid.times_density(fluid.grad_div)
        through = dot(y.velocity, wall.normal)
        normal_stress = self._normal_stress(y, y) - stiffness * wall.penalty * through
        traction = normal_stress * wall.normal - y.pressure * wall.n
        if wall.curvature is None or self._viscosity.is_variable:
            return traction
        return traction + fluid.dynamic_viscosity * dot(wall.curvature, y.velocity)

    def form(self, state: State, test: State) -> Form:
        wall, y = self._wall, state.velocity
        symmetry = self._normal_stress(state, test) * dot(y, wall.normal)
        continuity = test.pressure * dot(y, wall.n)
        return integral(continuity - dot(self.traction(state), test.velocity) - symmetry, wall.ds)

    def strong(self, state: State) -> list[Balance]:
        return _on_wall(self._wall, self.traction(state), state)

    def strong_adjoint(self, state: State, dual: State) -> list[Balance]:
        frozen = SlipWall(self._viscosity.frozen(state), self._wall)
        return _on_wall(self._wall, frozen.traction(dual), state)


class NewtonianSlipWall(SymmetricTerm, SlipWall):
    """Nitsche's terms for a slip wall at a constant viscosity, where they are linear."""


class ThroughWall(WeakTerm):
    """Nitsche's term on a slip wall for a stress F that a user adds: the traction (n·Fn)n."""

    tests = frozenset([VELOCITY])

    def __init__(self, term: Term, reads: set[str], wall: Wall) -> None:
        self._term, self._wall, self.reads = term, wall, frozenset(reads)

    def traction(self, state: State) -> Expr:
        """Return (n·Fn)n, which a user's added stress F adds to the traction on a slip wall."""
        return dot(self._wall.normal, dot(self._term.flux(state), self._wall.n)) * self._wall.normal

    def form(self, state: State, test: State) -> Form:
        return integral(-dot(self.traction(state), test.velocity), self._wall.ds)

    def strong(self, state: State) -> list[Balance]:
        return _on_wall(self._wall, self.traction(state), state)


def _on_wall(wall: Wall, traction: Expr, state: State) -> list[Balance]:
    """Return a traction on a wall as a part of the momentum equation's strong residual."""
    return [Balance(VELOCITY, tractions=[OnFacets(wall.tags, state.coordinates.lowered(traction))])]


class OddMirror(SymmetricTerm):
    """Nitsche's terms for yₜ = 0 on a mirror plane, which an odd perturbation y crosses freely.

    They are ∫ μ(penalty yₜ·vₜ − ∂ₙy·vₜ − ∂ₙv·yₜ), where ₜ marks the tangential part.
    """

    tests = reads = frozenset([VELOCITY])

    def __init__(self, viscosity: Viscosity, wall: Wall) -> None:
        self._viscosity, self._wall = viscosity, wall

    def form(self, state: State, test: State) -> Form:
        return self.linearised(state, state, test)

    def linearised(self, state: State, change: State, test: State) -> Form:
        n = self._wall.n
        y_t, v_t = (tangential_projector(n) * s.velocity for s in (change, test))
        terms = self._wall.penalty * dot(y_t, v_t)
        terms -= dot(change.grad() * n, v_t) + dot(test.grad() * n, y_t)
        return integral(self._viscosity(state) * terms, self._wall.ds)

"""The paper's Navier–Stokes terms, with their derivatives and residuals written by hand."""

from ufl import outer
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..fem.coordinates import Measure
from . import equations
from .equations import Fluid
from .state import PRESSURE, VELOCITY, Form, State, integral
from .weak import Balance, WeakTerm


class NavierStokes(WeakTerm):
    """The Navier–Stokes terms: −νΔy + (y·∇)y + ∇p for the momentum, and div y for continuity.

    If the viscosity varies, ν is 0 in this term, and `Viscosity` gives the stress.
    """

    tests = reads = frozenset([VELOCITY, PRESSURE])

    def __init__(self, fluid: Fluid, dx: Measure) -> None:
        self._fluid, self._dx = fluid, dx

    def form(self, state: State, test: State) -> Form:
        return integral(equations.state(self._fluid, state, test), self._dx)

    def linearised(self, state: State, change: State, test: State) -> Form:
        return integral(equations.linearised(self._fluid, state, change, test), self._dx)

    def adjoint(self, state: State, dual: State, test: State) -> Form:
        return integral(equations.adjoint(self._fluid, state, dual, test), self._dx)

    def curvature(self, state: State, dual: State, change: State, test: State) -> Form:
        return integral(equations.adjoint_convection(self._fluid, change, dual, test), self._dx)

    def strong(self, state: State) -> list[Balance]:
        operator = equations.state_operator(self._fluid, state)
        return self._balances(state, operator, equations.pressure_stress(state))

    def strong_adjoint(self, state: State, dual: State) -> list[Balance]:
        operator = equations.adjoint_operator(self._fluid, state, dual)
        carried = self._fluid.times_density(outer(dual.velocity, state.velocity))
        return self._balances(dual, operator, equations.pressure_stress(dual) + carried)

    def _balances(self, y: State, operator: Expr, smooth: Expr) -> list[Balance]:
        """Return the strong residuals of momentum and continuity, for a state or an adjoint y.

        `operator` is the momentum's strong operator. `smooth` is the flux that is continuous
        between cells, as the pressure and the velocities are. Only the viscous stress jumps.
        """
        coordinates, stress = y.coordinates, equations.viscous_stress(self._fluid, y)
        flux = None if isinstance(stress, Zero) else coordinates.in_plane(stress)
        momentum = Balance(
            VELOCITY, -coordinates.lowered(operator), flux, coordinates.in_plane(smooth)
        )
        return [momentum, Balance(PRESSURE, equations.div(y))]

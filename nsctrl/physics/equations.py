"""The paper's state and adjoint equations, as weak-form integrands and as strong residuals.

y stands for the state (y, p), z for the adjoint (z, r), and v and w for test functions.
(∇y)ᵢⱼ = ∂ⱼyᵢ. The formulae are for a unit density. Any other density ρ multiplies the viscous and
the convective terms, and pressures and forces are then physical ones.
"""

from typing import NamedTuple

from ufl import Identity, dot, inner, tr
from ufl.classes import Zero
from ufl.core.expr import Expr

from .state import PRESSURE, State


class Fluid(NamedTuple):
    """A fluid's constants in UFL: its kinematic viscosity ν, grad-div weight γ and density ρ.

    None stands for γ = 0, and for ρ = 1.
    """

    viscosity: Expr
    grad_div: Expr | None = None
    density: Expr | None = None

    def times_density(self, value: Expr) -> Expr:
        """Return a value times the density ρ."""
        return value if self.density is None else self.density * value

    @property
    def dynamic_viscosity(self) -> Expr:
        """The dynamic viscosity, μ = ρν."""
        return self.times_density(self.viscosity)


def div(y: State) -> Expr:
    """Return the divergence of a state's velocity, div y."""
    return tr(y.grad())


def viscous_stress(fluid: Fluid, y: State) -> Expr:
    """Return the viscous stress with the grad-div term, ρ(ν∇y + γ (div y) I)."""
    stress = fluid.viscosity * y.grad()
    if fluid.grad_div is not None:
        stress += fluid.grad_div * div(y) * Identity(len(y.velocity))
    return fluid.times_density(stress)


def pressure_stress(y: State) -> Expr:
    """Return the pressure's part of the stress, −pI."""
    return -y.pressure * Identity(len(y.velocity))


def convection(a: State, y: State) -> Expr:
    """Return the convective derivative (a·∇)y of one state's velocity y along another's, a."""
    return dot(y.grad(), a.velocity)


def b(fluid: Fluid, a: State, y: State, v: State) -> Expr:
    """Return the integrand of the trilinear convection form, b(a; y, v) = ρ((a·∇)y, v)."""
    return fluid.times_density(inner(convection(a, y), v.velocity))


def stokes(fluid: Fluid, y: State, v: State) -> Expr:
    """Return the integrand of the Stokes form, for a state (y, p) and test functions (v, q).

    The form is ν(∇y, ∇v) + γ(div y, div v) − (p, div v) − (q, div y).
    """
    return inner(viscous_stress(fluid, y), v.grad()) - y.pressure * div(v) - v.pressure * div(y)


def state(fluid: Fluid, y: State, v: State) -> Expr:
    """Return the integrand of the weak Navier–Stokes equations: the Stokes form + b(y; y, v).

    At a solution the form equals (f + u, v), for the given force f and the control u.
    """
    return stokes(fluid, y, v) + b(fluid, y, y, v)


def linearised(fluid: Fluid, y: State, dy: State, v: State) -> Expr:
    """Return the integrand of the Navier–Stokes form, linearised at y in the direction δy.

    It is the Stokes form of δy + b(y; δy, v) + b(δy; y, v).
    """
    return stokes(fluid, dy, v) + b(fluid, y, dy, v) + b(fluid, dy, y, v)


def adjoint_convection(fluid: Fluid, y: State, z: State, w: State) -> Expr:
    """Return the integrand of the adjoint's convection terms, b(y; w, z) + b(w; y, z).

    They are not integrated by parts, so the discrete transpose is exact.
    """
    return b(fluid, y, w, z) + b(fluid, w, y, z)


def adjoint(fluid: Fluid, y: State, z: State, w: State) -> Expr:
    """Return the integrand of the weak adjoint equations for z, at the flow y.

    It is the Stokes form of z + b(y; w, z) + b(w; y, z), which at a solution equals (y − y_Ω, w).
    """
    return stokes(fluid, z, w) + adjoint_convection(fluid, y, z, w)


def tracking(y: Expr, target: Expr) -> Expr:
    """Return the integrand of the tracking cost, ½|y − y_Ω|², for the target y_Ω."""
    return 0.5 * inner(y - target, y - target)


def _stokes_operator(fluid: Fluid, y: State) -> Expr:
    """Return the Stokes operator in strong form, −νΔy − γ∇div y + ∇p."""
    stress = viscous_stress(fluid, y)
    return y.grad(PRESSURE) - (
        0 * y.velocity if isinstance(stress, Zero) else y.coordinates.div(stress)
    )


def state_operator(fluid: Fluid, y: State) -> Expr:
    """Return the momentum equation's strong operator, −νΔy − γ∇div y + (y·∇)y + ∇p.

    At a solution it equals f + u, the given force plus the control.
    """
    return _stokes_operator(fluid, y) + fluid.times_density(convection(y, y))


def adjoint_operator(fluid: Fluid, y: State, z: State) -> Expr:
    """Return the adjoint's strong operator, −νΔz − γ∇div z − (y·∇)z + (∇y)ᵀz + ∇r.

    At a solution it equals y − y_Ω, the velocity less the target.
    """
    transport = dot(y.grad().T, z.velocity) - convection(y, z)
    return _stokes_operator(fluid, z) + fluid.times_density(transport)

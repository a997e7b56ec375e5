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
    """The kinematic viscosity ν, the grad-div weight γ or None, and the density ρ or None for 1."""

    viscosity: Expr
    grad_div: Expr | None = None
    density: Expr | None = None

    def times_density(self, value: Expr) -> Expr:
        """ρ times the value."""
        return value if self.density is None else self.density * value

    @property
    def dynamic_viscosity(self) -> Expr:
        """μ = ρν"""
        return self.times_density(self.viscosity)


def div(y: State) -> Expr:
    """div y"""
    return tr(y.grad())


def viscous_stress(fluid: Fluid, y: State) -> Expr:
    """ν∇y + γ (div y) I"""
    stress = fluid.viscosity * y.grad()
    if fluid.grad_div is not None:
        stress += fluid.grad_div * div(y) * Identity(len(y.velocity))
    return fluid.times_density(stress)


def pressure_stress(y: State) -> Expr:
    """−pI"""
    return -y.pressure * Identity(len(y.velocity))


def convection(a: State, y: State) -> Expr:
    """(a·∇)y"""
    return dot(y.grad(), a.velocity)


def b(fluid: Fluid, a: State, y: State, v: State) -> Expr:
    """b(a; y, v) = ((a·∇)y, v)"""
    return fluid.times_density(inner(convection(a, y), v.velocity))


def stokes(fluid: Fluid, y: State, v: State) -> Expr:
    """ν(∇y, ∇v) + γ(div y, div v) − (p, div v) − (q, div y)"""
    return inner(viscous_stress(fluid, y), v.grad()) - y.pressure * div(v) - v.pressure * div(y)


def state(fluid: Fluid, y: State, v: State) -> Expr:
    """The Stokes terms + b(y; y, v), which equals (f + u, v)."""
    return stokes(fluid, y, v) + b(fluid, y, y, v)


def linearised(fluid: Fluid, y: State, dy: State, v: State) -> Expr:
    """The Stokes terms of δy + b(y; δy, v) + b(δy; y, v)"""
    return stokes(fluid, dy, v) + b(fluid, y, dy, v) + b(fluid, dy, y, v)


def adjoint_convection(fluid: Fluid, y: State, z: State, w: State) -> Expr:
    """b(y; w, z) + b(w; y, z). Not integrated by parts, so the discrete transpose is exact."""
    return b(fluid, y, w, z) + b(fluid, w, y, z)


def adjoint(fluid: Fluid, y: State, z: State, w: State) -> Expr:
    """The Stokes terms of z + b(y; w, z) + b(w; y, z), which equals (y − y_Ω, w)."""
    return stokes(fluid, z, w) + adjoint_convection(fluid, y, z, w)


def tracking(y: Expr, target: Expr) -> Expr:
    """½|y − y_Ω|²"""
    return 0.5 * inner(y - target, y - target)


def _stokes_operator(fluid: Fluid, y: State) -> Expr:
    """−νΔy − γ∇div y + ∇p"""
    stress = viscous_stress(fluid, y)
    return y.grad(PRESSURE) - (
        0 * y.velocity if isinstance(stress, Zero) else y.coordinates.div(stress)
    )


def state_operator(fluid: Fluid, y: State) -> Expr:
    """−νΔy − γ∇div y + (y·∇)y + ∇p, which equals f + u."""
    return _stokes_operator(fluid, y) + fluid.times_density(convection(y, y))


def adjoint_operator(fluid: Fluid, y: State, z: State) -> Expr:
    """−νΔz − γ∇div z − (y·∇)z + (∇y)ᵀz + ∇r, which equals y − y_Ω."""
    transport = dot(y.grad().T, z.velocity) - convection(y, z)
    return _stokes_operator(fluid, z) + fluid.times_density(transport)

"""The state and adjoint equations, as weak-form integrands and as strong residuals.

y, p are the velocity and pressure; z, r their adjoints; v, w, q test functions.
(∇y)ᵢⱼ = ∂ⱼyᵢ.
"""

from typing import Any, NamedTuple

from ufl import Identity, div, dot, grad, inner
from ufl.core.expr import Expr


class Fluid(NamedTuple):
    """ν, and the grad-div weight γ or None."""

    viscosity: Any
    grad_div: Any = None


def viscous_stress(fluid: Fluid, y: Expr) -> Expr:
    """ν∇y + γ (div y) I"""
    stress = fluid.viscosity * grad(y)
    if fluid.grad_div is None:
        return stress
    return stress + fluid.grad_div * div(y) * Identity(len(y))


def stress(fluid: Fluid, y: Expr, p: Expr) -> Expr:
    """σ(y, p) = ν∇y + γ (div y) I − pI"""
    return viscous_stress(fluid, y) - p * Identity(len(y))


def convection(a: Expr, y: Expr) -> Expr:
    """(a·∇)y"""
    return dot(grad(y), a)


def b(a: Expr, y: Expr, v: Expr) -> Expr:
    """b(a; y, v) = ((a·∇)y, v)"""
    return inner(convection(a, y), v)


def continuity(y: Expr, q: Expr) -> Expr:
    """−(q, div y)"""
    return -q * div(y)


def state_momentum(fluid: Fluid, y: Expr, p: Expr, v: Expr) -> Expr:
    """(σ(y, p), ∇v) + b(y; y, v), which equals (f + u, v)."""
    return inner(stress(fluid, y, p), grad(v)) + b(y, y, v)


def linearised_momentum(fluid: Fluid, y: Expr, dy: Expr, v: Expr) -> Expr:
    """ν(∇δy, ∇v) + γ(div δy, div v) + b(y; δy, v) + b(δy; y, v)"""
    return inner(viscous_stress(fluid, dy), grad(v)) + b(y, dy, v) + b(dy, y, v)


def adjoint_convection(y: Expr, z: Expr, w: Expr) -> Expr:
    """b(y; w, z) + b(w; y, z). Not integrated by parts, so the discrete transpose is exact."""
    return b(y, w, z) + b(w, y, z)


def adjoint_momentum(fluid: Fluid, y: Expr, z: Expr, r: Expr, w: Expr) -> Expr:
    """(σ(z, r), ∇w) + b(y; w, z) + b(w; y, z), which equals (y − y_Ω, w)."""
    return inner(stress(fluid, z, r), grad(w)) + adjoint_convection(y, z, w)


def tracking(y: Expr, target: Expr) -> Expr:
    """½|y − y_Ω|²"""
    return 0.5 * inner(y - target, y - target)


def state_operator(fluid: Fluid, y: Expr, p: Expr) -> Expr:
    """−νΔy − γ∇div y + (y·∇)y + ∇p, which equals f + u."""
    return -div(viscous_stress(fluid, y)) + convection(y, y) + grad(p)


def adjoint_operator(fluid: Fluid, y: Expr, z: Expr, r: Expr) -> Expr:
    """−νΔz − γ∇div z − (y·∇)z + (∇y)ᵀz + ∇r, which equals y − y_Ω."""
    return -div(viscous_stress(fluid, z)) - convection(y, z) + dot(grad(y).T, z) + grad(r)


def state_traction(fluid: Fluid, y: Expr, p: Expr, n: Expr) -> Expr:
    """σ(y, p)n, which is zero on a do-nothing outflow."""
    return dot(stress(fluid, y, p), n)


def adjoint_traction(fluid: Fluid, y: Expr, z: Expr, r: Expr, n: Expr) -> Expr:
    """σ(z, r)n + (y·n)z, which is zero on a do-nothing outflow."""
    return dot(stress(fluid, z, r), n) + dot(y, n) * z

"""The state and adjoint equations, as weak-form integrands and as strong residuals.

y, p are the velocity and pressure; z, r their adjoints; v, w, q test functions.
(∇y)ᵢⱼ = ∂ⱼyᵢ. The formulae are the paper's, for a unit density. Any other density ρ multiplies
the viscous and the convective terms, and pressures and forces are then physical ones.
"""

from typing import NamedTuple

from ufl import Identity, div, dot, grad, inner, outer
from ufl.core.expr import Expr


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


def viscous_stress(fluid: Fluid, y: Expr) -> Expr:
    """ν∇y + γ (div y) I"""
    stress = fluid.viscosity * grad(y)
    if fluid.grad_div is not None:
        stress += fluid.grad_div * div(y) * Identity(len(y))
    return fluid.times_density(stress)


def stress(fluid: Fluid, y: Expr, p: Expr) -> Expr:
    """σ(y, p) = ν∇y + γ (div y) I − pI"""
    return viscous_stress(fluid, y) - p * Identity(len(y))


def convection(a: Expr, y: Expr) -> Expr:
    """(a·∇)y"""
    return dot(grad(y), a)


def b(fluid: Fluid, a: Expr, y: Expr, v: Expr) -> Expr:
    """b(a; y, v) = ((a·∇)y, v)"""
    return fluid.times_density(inner(convection(a, y), v))


def continuity(y: Expr, q: Expr) -> Expr:
    """−(q, div y)"""
    return -q * div(y)


def state_momentum(fluid: Fluid, y: Expr, p: Expr, v: Expr) -> Expr:
    """(σ(y, p), ∇v) + b(y; y, v), which equals (f + u, v)."""
    return inner(stress(fluid, y, p), grad(v)) + b(fluid, y, y, v)


def linearised_momentum(fluid: Fluid, y: Expr, dy: Expr, v: Expr) -> Expr:
    """ν(∇δy, ∇v) + γ(div δy, div v) + b(y; δy, v) + b(δy; y, v)"""
    return inner(viscous_stress(fluid, dy), grad(v)) + b(fluid, y, dy, v) + b(fluid, dy, y, v)


def adjoint_convection(fluid: Fluid, y: Expr, z: Expr, w: Expr) -> Expr:
    """b(y; w, z) + b(w; y, z). Not integrated by parts, so the discrete transpose is exact."""
    return b(fluid, y, w, z) + b(fluid, w, y, z)


def adjoint_momentum(fluid: Fluid, y: Expr, z: Expr, r: Expr, w: Expr) -> Expr:
    """(σ(z, r), ∇w) + b(y; w, z) + b(w; y, z), which equals (y − y_Ω, w)."""
    return inner(stress(fluid, z, r), grad(w)) + adjoint_convection(fluid, y, z, w)


def tracking(y: Expr, target: Expr) -> Expr:
    """½|y − y_Ω|²"""
    return 0.5 * inner(y - target, y - target)


def state_operator(fluid: Fluid, y: Expr, p: Expr) -> Expr:
    """−νΔy − γ∇div y + (y·∇)y + ∇p, which equals f + u."""
    return -div(viscous_stress(fluid, y)) + fluid.times_density(convection(y, y)) + grad(p)


def adjoint_operator(fluid: Fluid, y: Expr, z: Expr, r: Expr) -> Expr:
    """−νΔz − γ∇div z − (y·∇)z + (∇y)ᵀz + ∇r, which equals y − y_Ω."""
    transport = fluid.times_density(dot(grad(y).T, z) - convection(y, z))
    return -div(viscous_stress(fluid, z)) + transport + grad(r)


def state_traction(fluid: Fluid, y: Expr, p: Expr, n: Expr) -> Expr:
    """σ(y, p)n, which is zero on a do-nothing outflow."""
    return dot(stress(fluid, y, p), n)


def adjoint_traction(fluid: Fluid, y: Expr, z: Expr, r: Expr, n: Expr) -> Expr:
    """σ(z, r)n + (y·n)z, which is zero on a do-nothing outflow."""
    return dot(stress(fluid, z, r), n) + fluid.times_density(dot(y, n) * z)


class Wall(NamedTuple):
    """A slip wall. `normal` differs from the facets' own `n` where they stand for a curve.

    `curvature` is ∇_Γ n, or None if that is zero. `penalty` has the unit 1/length.
    """

    n: Expr
    normal: Expr
    curvature: Expr | None
    penalty: Expr


def tangential_projector(n: Expr) -> Expr:
    return Identity(len(n)) - outer(n, n)


def surface_divergence(y: Expr, n: Expr) -> Expr:
    """div_Γ y"""
    return inner(grad(y), tangential_projector(n))


def transposed_traction(fluid: Fluid, y: Expr, n: Expr) -> Expr:
    """ν(∇y)ᵀn, which the true stress adds to σn. With div y = 0 it needs y on the boundary only."""
    along = dot(dot(n, grad(y)), tangential_projector(n))
    return fluid.dynamic_viscosity * (along - surface_divergence(y, n) * n)


def shear_stress(fluid: Fluid, y: Expr, n: Expr) -> Expr:
    """The tangential part of ν(∇y + ∇yᵀ)n."""
    return fluid.dynamic_viscosity * dot(tangential_projector(n), dot(grad(y) + grad(y).T, n))


def _normal_stress(fluid: Fluid, wall: Wall, y: Expr) -> Expr:
    return dot(wall.normal, dot(viscous_stress(fluid, y), wall.n))


def slip_traction(fluid: Fluid, wall: Wall, y: Expr, p: Expr) -> Expr:
    """σ(y, p)n as Nitsche's method sets it. With y·n = 0, no shear stress means (∂ₙy)ₜ = ∇_Γn y."""
    stiffness = fluid.times_density(
        fluid.viscosity + (0 if fluid.grad_div is None else fluid.grad_div)
    )
    normal_stress = _normal_stress(fluid, wall, y) - stiffness * wall.penalty * dot(y, wall.normal)
    traction = normal_stress * wall.normal - p * wall.n
    if wall.curvature is None:
        return traction
    return traction + fluid.dynamic_viscosity * dot(wall.curvature, y)


def slip_momentum(fluid: Fluid, wall: Wall, y: Expr, p: Expr, v: Expr) -> Expr:
    """The wall's part of the momentum equation. The continuity equation gains q y·n."""
    symmetry = _normal_stress(fluid, wall, v) * dot(y, wall.normal)
    return -dot(slip_traction(fluid, wall, y, p), v) - symmetry


def odd_momentum(fluid: Fluid, wall: Wall, y: Expr, v: Expr) -> Expr:
    """Nitsche's terms for yₜ = 0 on a mirror plane, which an odd perturbation y crosses freely."""
    along = tangential_projector(wall.n)
    y_t, v_t, dy_dn, dv_dn = along * y, along * v, grad(y) * wall.n, grad(v) * wall.n
    terms = wall.penalty * dot(y_t, v_t) - dot(dy_dn, v_t) - dot(dv_dn, y_t)
    return fluid.dynamic_viscosity * terms

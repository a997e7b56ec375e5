"""The calculus of a velocity along a surface with the normal n."""

from ufl import Identity, dot, inner, outer
from ufl.core.expr import Expr

from .state import State


def tangential_projector(n: Expr) -> Expr:
    """Return the projector I − n⊗n onto the plane with the unit normal n."""
    return Identity(len(n)) - outer(n, n)


def surface_divergence(y: State, n: Expr) -> Expr:
    """Return the velocity's divergence along a surface with the normal n, div_Γ y."""
    return inner(y.grad(), tangential_projector(n))


def transposed_gradient(y: State, n: Expr) -> Expr:
    """Return (∇y)ᵀn on a surface with the normal n, from derivatives along the surface alone.

    It uses div y = 0 to replace the normal derivative.
    """
    return dot(dot(n, y.grad()), tangential_projector(n)) - surface_divergence(y, n) * n


def developed_along(y: State, n: Expr) -> State:
    """Return the state with ∇y rebuilt from derivatives along a surface with the normal n.

    It assumes that div y = 0 and that ∂ₙy has no tangential part, as on an open boundary.
    """
    gradient = y.grad() * tangential_projector(n) - surface_divergence(y, n) * outer(n, n)
    return State(y.coordinates, y.values, {**y.gradients, "velocity": gradient})


def shear(y: State, n: Expr) -> Expr:
    """Return the wall shear stress over the viscosity: the tangential part of (∇y + ∇yᵀ)n."""
    return dot(tangential_projector(n), dot(y.grad() + y.grad().T, n))

"""The calculus of a velocity along a surface with the normal n."""

from ufl import Identity, dot, inner, outer
from ufl.core.expr import Expr

from .state import State


def tangential_projector(n: Expr) -> Expr:
    """I − n⊗n"""
    return Identity(len(n)) - outer(n, n)


def surface_divergence(y: State, n: Expr) -> Expr:
    """div_Γ y"""
    return inner(y.grad(), tangential_projector(n))


def transposed_gradient(y: State, n: Expr) -> Expr:
    """(∇y)ᵀn. With div y = 0 it needs y on the surface only."""
    return dot(dot(n, y.grad()), tangential_projector(n)) - surface_divergence(y, n) * n


def developed_along(y: State, n: Expr) -> State:
    """Return the state whose ∇y follows from y on the surface, if ∂ₙy has no part along it."""
    gradient = y.grad() * tangential_projector(n) - surface_divergence(y, n) * outer(n, n)
    return State(y.coordinates, y.values, {**y.gradients, "velocity": gradient})


def shear(y: State, n: Expr) -> Expr:
    """The tangential part of (∇y + ∇yᵀ)n."""
    return dot(tangential_projector(n), dot(y.grad() + y.grad().T, n))

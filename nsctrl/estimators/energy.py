"""The paper's residual indicators E_st,T, E_ad,T and E_ct,T."""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl import Form, grad, inner
from ufl.core.expr import Expr

from ..controls.control import Adjoint, Gap
from ..fem import cells
from ..fem.facets import summed_on
from ..flow.discrete_flow import DiscreteFlow
from ..results.solution import Solution, controls_of, discrete_of, dual_of
from .residuals import Residual, adjoint_residual, state_residual


class FlowSquares(NamedTuple):
    """For each cell: an indicator's two parts, which differ in units, and ‖∇velocity‖²."""

    momentum: np.ndarray
    divergence: np.ndarray
    gradient: np.ndarray


def _squared(value: Expr) -> Expr:
    return inner(value, value)


def _flow_forms(
    flow: DiscreteFlow, residual: Residual, velocity: Expr
) -> list[Callable[[Expr], Form]]:
    """E_T² = h²‖momentum‖²_T + h‖[σn]‖²_∂T∖∂Ω + h‖traction‖²_∂T∩free + ‖div‖²_T"""
    exact = {"domain": flow.mesh, "degree": 2 * flow.settings.degree - 2}
    h, dx = flow.diameters, fd.dx(**exact) if flow.maps.degree == 1 else flow.dx_data

    def momentum(chi: Expr) -> Form:
        form = chi * h**2 * _squared(residual.momentum) * flow.dx_data
        form += ((chi * h)("+") + (chi * h)("-")) * _squared(residual.jump) * fd.dS(**exact)
        for tags, miss in summed_on(flow.boundary.free, residual.given, -residual.traction):
            form += chi * h * _squared(miss) * flow.boundary.ds(tags)
        if residual.rough_stress is not None:
            form += chi * _squared(residual.rough_stress) * flow.dx_data
        return form

    return [
        momentum,
        lambda chi: chi * _squared(residual.divergence) * dx,
        lambda chi: chi * _squared(grad(velocity)) * dx,
    ]


def flow_squares(solution: Solution) -> tuple[FlowSquares, FlowSquares]:
    """Of the state and of the adjoint."""
    discrete = discrete_of(solution)
    forms = _flow_forms(discrete.flow, state_residual(solution), solution.velocity)
    if discrete.terms:
        forms += _flow_forms(discrete.flow, adjoint_residual(solution), solution.adjoint_velocity)
    squares = cells.integrate_by_cell(solution.mesh, forms)
    return FlowSquares(*squares[:3]), FlowSquares(*(squares[3:] if discrete.terms else 0 * squares))


def in_the_adjoints_norm(solution: Solution, squares: FlowSquares) -> FlowSquares:
    """Point sources leave z outside H¹, so its indicators there would never fall. It reaches the
    flow as a force, in H⁻¹, and in that norm each indicator gains the factor (h/size)².
    """
    discrete = discrete_of(solution)
    if not any(term.has_point_sources for term in discrete.terms):
        return squares
    flow = discrete.flow
    factors = (flow.diameters.dat.data_ro / flow.volume ** (1 / flow.dimension)).clip(0, 1) ** 4
    return FlowSquares(factors * squares.momentum, factors * squares.divergence, squares.gradient)


def control_gaps(solution: Solution, negligible_force: float) -> Gap:
    """E_ct,T², summed over the controls."""
    z, gradients = solution.adjoint_velocity, dual_of(solution).gradients
    gaps = [
        control.gap(value, Adjoint(z, negligible_force, gradients.get(control)))
        for control, value in controls_of(solution)
    ]
    nothing = np.zeros((2, solution.mesh.cell_set.size))
    return Gap(*sum((np.array(gap) for gap in gaps if gap is not None), nothing))

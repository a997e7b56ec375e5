"""The paper's residual indicators E_st,T, E_ad,T and E_ct,T."""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl import Form, grad, inner
from ufl.core.expr import Expr

from ..discretization import Discretization
from ..fem import cells
from ..fem.sampling import restricted
from ..solution import Solution
from .residuals import Residual, residuals


class FlowSquares(NamedTuple):
    """For each cell: an indicator's two parts, which differ in units, and ‖∇velocity‖²."""

    momentum: np.ndarray
    divergence: np.ndarray
    gradient: np.ndarray


class Squares(NamedTuple):
    state: FlowSquares
    adjoint: FlowSquares
    control: np.ndarray

    def as_in_the_paper(self) -> list[np.ndarray]:
        """E_st,T², E_ad,T² and E_ct,T²."""
        return [
            *(flow.momentum + flow.divergence for flow in (self.state, self.adjoint)),
            self.control,
        ]


def _squared(value: Expr) -> Expr:
    return inner(value, value)


def _flow_forms(
    d: Discretization, residual: Residual, velocity: Expr
) -> list[Callable[[Expr], Form]]:
    """E_T² = h²‖momentum‖²_T + h‖[σn]‖²_∂T∖∂Ω + h‖traction‖²_∂T∩outflow + ‖div‖²_T"""
    exact = {"domain": d.mesh, "degree": 2 * d.settings.degree - 2}
    h, dx = d.diameters, fd.dx(**exact) if d.maps.degree == 1 else d.dx_data

    def momentum(chi: Expr) -> Form:
        form = chi * h**2 * _squared(residual.momentum) * d.dx_data
        form += ((chi * h)("+") + (chi * h)("-")) * _squared(residual.jump) * fd.dS(**exact)
        if d.outflow:
            form += chi * h * _squared(residual.traction) * d.ds_outflow
        return form

    return [
        momentum,
        lambda chi: chi * _squared(residual.divergence) * dx,
        lambda chi: chi * _squared(grad(velocity)) * dx,
    ]


def _control_gap(solution: Solution) -> Expr | None:
    """Π(−z/α) − u, or None for a scheme without a control space, where it is zero."""
    scheme = solution._discretization.scheme
    if not scheme.unknowns:
        return None
    return scheme.law.expression(solution.adjoint_velocity) - solution._uncut_control


def squared_indicators(solution: Solution) -> Squares:
    d = solution._discretization
    state, adjoint = residuals(solution)
    flow = cells.integrate_by_cell(
        d.mesh,
        _flow_forms(d, state, solution.velocity)
        + _flow_forms(d, adjoint, solution.adjoint_velocity),
    )
    gap, control = _control_gap(solution), np.zeros_like(flow[0])
    if gap is not None:
        density = restricted(d.sampled.actuated, _squared(gap))
        (control,) = cells.integrate_by_cell(d.mesh, [lambda chi: chi * density * d.dx_data])
    return Squares(FlowSquares(*flow[:3]), FlowSquares(*flow[3:]), control)

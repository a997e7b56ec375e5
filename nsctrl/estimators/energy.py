"""The paper's residual indicators E_st,T, E_ad,T and E_ct,T."""

from functools import partial

import firedrake as fd
import numpy as np
from ufl import Form, inner
from ufl.core.expr import Expr

from ..discretization import Discretization
from ..fem import cells
from ..fem.sampling import restricted
from ..solution import Solution
from .residuals import Residual, residuals


def _squared(value: Expr) -> Expr:
    return inner(value, value)


def _flow_indicator(d: Discretization, h: Expr, residual: Residual, chi: Expr) -> Form:
    """h²‖momentum‖²_T + ‖div‖²_T + h‖[σn]‖²_∂T∖∂Ω + h‖traction‖²_∂T∩outflow"""
    exact = {"domain": d.mesh, "degree": 2 * d.settings.degree - 2}
    form = (
        chi * h**2 * _squared(residual.momentum) * d.dx_data
        + chi * _squared(residual.divergence) * fd.dx(**exact)
        + ((chi * h)("+") + (chi * h)("-")) * _squared(residual.jump) * fd.dS(**exact)
    )
    if d.outflow:
        form += chi * h * _squared(residual.traction) * d.ds_outflow
    return form


def control_gap(solution: Solution) -> Expr | None:
    """Π(−z/α) − u, or None for a scheme without a control space, where it is zero."""
    scheme = solution._discretization.scheme
    if not scheme.unknowns:
        return None
    return scheme.law.expression(solution.adjoint_velocity) - solution._uncut_control


def squared_indicators(solution: Solution) -> np.ndarray:
    """Rows for the state, the adjoint and the control, with a column for each cell."""
    d = solution._discretization
    h = cells.cellwise(d.mesh, cells.diameters(cells.vertices(d.mesh)))
    forms = [partial(_flow_indicator, d, h, residual) for residual in residuals(solution)]
    flow = cells.integrate_by_cell(d.mesh, forms)
    gap, control = control_gap(solution), np.zeros_like(flow[:1])
    if gap is not None:
        control = cells.integrate_by_cell(
            d.mesh, [lambda chi: chi * restricted(d.actuated, _squared(gap)) * d.dx_data]
        )
    return np.vstack([flow, control])

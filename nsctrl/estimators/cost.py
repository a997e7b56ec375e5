"""A dual-weighted residual estimate of J − J_h.

With L the Lagrangian and x = (y, p, z, r), J − J_h = ½L′(x_h)(x − x_h) up to third order. The
weight x − x_h comes from one rough Newton step with Taylor–Hood elements of the next degree.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
from ufl import Form, avg, inner
from ufl.core.expr import Expr

from .. import parallel
from ..discretization import Discretization
from ..errors import ConvergenceError, InputError
from ..fem import cells
from ..fem.quadrature import facet_measure
from ..fem.sampling import restricted
from ..solution import Solution, fields_of
from ..solvers.driver import solving, start_from
from ..solvers.systems import OptimalitySystem
from .energy import control_gap
from .residuals import Residual, residuals

# The estimate's own error is quadratic in that of this linear solve.
CORRECTION_RTOL = 1e-3


def check_cost_goal(d: Discretization) -> None:
    """A manufactured adjoint with boundary data is the adjoint of some other cost."""
    exact = d.problem.exact
    if exact is None:
        return
    z = exact.adjoint_velocity
    size = fd.assemble(inner(z, z) * d.dx_data) / d.volume
    mismatch = parallel.largest(d.comm, d.boundary_adjoint**2)
    if d.outflow and d.data.adjoint_traction is not None:
        traction = d.data.adjoint_traction * d.extent / d.fluid.viscosity
        mismatch += fd.assemble(inner(traction, traction) * d.ds_outflow) * d.extent / d.volume
    if mismatch > 1e-16 * size:
        raise InputError(
            "goal = 'cost' cannot be combined with this exact solution: its adjoint_velocity "
            "must be zero on the walls, and meet the do-nothing condition on an outflow"
        )


def cost_error(solution: Solution) -> tuple[float, np.ndarray]:
    """The estimate with its sign, and the size of each cell's part in it."""
    d = solution._discretization
    settings = replace(
        d.settings, degree=d.settings.degree + 1, scheme="variational", quadrature="auto"
    )
    system = OptimalitySystem(Discretization(d.problem, settings, same_data=d))
    start_from(system, fields_of(solution))

    # Setting the start has moved it to the richer boundary values, and L includes that change.
    residual = system.residual()
    control_and_boundary_part = system.lagrangian(system.control()) - solution.cost
    with solving(system.state):
        step = system.step(residual, CORRECTION_RTOL)
    if step is None:
        raise ConvergenceError("the correction for the cost estimate could not be computed")
    start = system.values
    system.values = start - step
    # L′ is minus the residuals, the state's paired with the adjoint's weight and the reverse.
    weights = np.concatenate(np.split(step, 2)[::-1])
    weighted_residual = parallel.total(d.comm, (residual + system.residual()) @ weights) / 2
    return control_and_boundary_part + weighted_residual, np.abs(_local_parts(solution, system))


def _local_parts(solution: Solution, enriched: OptimalitySystem) -> np.ndarray:
    d = solution._discretization
    richer = [
        f for pair in (enriched.state, enriched.adjoint) for f in (pair.velocity, pair.pressure)
    ]
    # The residuals vanish on the solution's own space, so only what lies beyond it has weight.
    w_y, w_p, w_z, w_r = (
        field - fd.Function(coarse.function_space()).interpolate(field)
        for field, coarse in zip(richer, fields_of(solution), strict=True)
    )
    state, adjoint = residuals(solution)
    dS = fd.dS(domain=d.mesh, degree=2 * d.settings.degree)

    def weighted(residual: Residual, w: Expr, q: Expr, chi: Expr) -> Form:
        return (
            chi * (inner(residual.momentum, w) + residual.divergence * q) * d.dx_data
            - avg(chi) * inner(residual.jump, avg(w)) * dS
            - chi * inner(residual.traction, w) * facet_measure(d.mesh)
        )

    def parts(chi: Expr) -> Form:
        form = 0.5 * (weighted(state, w_z, w_r, chi) + weighted(adjoint, w_y, w_p, chi))
        if (gap := control_gap(solution)) is not None:
            alpha, u = fd.Constant(d.problem.alpha), solution._uncut_control
            slope = solution.adjoint_velocity + alpha * (u + gap / 2)
            form += chi * restricted(d.actuated, inner(slope, gap)) * d.dx_data
        return form

    return cells.integrate_by_cell(d.mesh, [parts])[0]

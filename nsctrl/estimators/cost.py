"""A dual-weighted residual estimate of J − J_h, and a bar around J_h.

With L the Lagrangian and x = (y, p, z, r), J − J_h = ½L′(x_h)(x − x_h) up to third order. The
weight x − x_h comes from one rough Newton step on a richer problem: elements and cells of the
next degree, and data that are integrated more finely.
"""

from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl import Form, avg, inner
from ufl.core.expr import Expr

from .. import parallel
from ..adapt.curving import curved_to
from ..adapt.transfer import problem_on
from ..errors import ConvergenceError, InputError
from ..fem import cells
from ..fem.expressions import with_same_values
from ..fem.quadrature import facet_measure
from ..optimality.discrete_flow import DiscreteFlow
from ..optimality.discrete_problem import DiscreteProblem
from ..optimality.solution import Solution, discrete_of, fields_of
from ..optimality.system import OptimalitySystem
from ..problem.settings import THOROUGH
from ..solvers.solve import solving, start_from
from .approximation import boundary_data_parts, control_parts, data_parts, wall_parts
from .bar import cost_bar, decay
from .residuals import Residual, residuals

# The estimate's own error is quadratic in that of this linear solve.
CORRECTION_RTOL = 1e-3


class CostError(NamedTuple):
    """`parts` has the size of each cell's part in the error."""

    estimate: float
    bar: float
    parts: np.ndarray


def check_cost_goal(flow: DiscreteFlow) -> None:
    """A manufactured adjoint with boundary data is the adjoint of some other cost."""
    exact = flow.exact
    if exact is None:
        return
    z = exact.adjoint_velocity
    size = fd.assemble(inner(z, z) * flow.dx_data) / flow.volume
    mismatch = parallel.largest(flow.comm, flow.boundary.adjoint_velocity**2)
    for tags, traction in flow.boundary.adjoint_tractions:
        speed = traction * flow.extent / flow.fluid.viscosity
        mismatch += (
            fd.assemble(inner(speed, speed) * flow.boundary.ds(tags)) * flow.extent / flow.volume
        )
    # On a coarse mesh, the nodes of a curved wall can be 1e-6 of a cell away from it.
    if mismatch > (1e-16 if flow.maps.degree == 1 else 1e-9) * size:
        raise InputError(
            "goal = 'cost' cannot be combined with this exact solution: its adjoint_velocity "
            "must be zero on the walls, and meet the do-nothing condition on an outflow"
        )


def cost_error(solution: Solution) -> CostError:
    flow, system = discrete_of(solution).flow, _richer_system(solution)

    # Setting the start has moved it to the richer boundary values, and L includes that change.
    residual = system.residual()
    change_of_problem = system.lagrangian(system.control()) - solution.cost
    approximation_parts = np.abs(control_parts(solution, system))
    with solving(system.state):
        step = system.step(residual, CORRECTION_RTOL)
    if step is None:
        raise ConvergenceError("the correction for the cost estimate could not be computed")
    system.values = system.values - step
    # L′ is minus the residuals, the state's paired with the adjoint's weight and the reverse.
    weights = np.concatenate(np.split(step, 2)[::-1])
    before, after = (
        parallel.total(flow.comm, r @ weights) / 2 for r in (residual, system.residual())
    )
    estimate = change_of_problem + before + after

    y, p, z, r = (
        with_same_values(field, flow.mesh)
        for pair in (system.state, system.adjoint)
        for field in (pair.velocity, pair.pressure)
    )
    residual_parts = np.abs(_residual_parts(solution, [y, p, z, r]))
    approximation_parts += np.abs(wall_parts(solution, system.flow))
    approximation_parts += np.abs(data_parts(solution, system.discrete))
    unresolved = boundary_data_parts(system)
    # What the one Newton step has left undone is as uncertain as it is large.
    unsigned = abs(after) + parallel.total(flow.comm, unresolved)
    decays = np.sqrt(decay(y) * decay(z))
    bar = cost_bar(solution, estimate, residual_parts, decays, approximation_parts, unsigned)
    return CostError(estimate, bar, residual_parts + approximation_parts + unresolved)


def _richer_system(solution: Solution) -> OptimalitySystem:
    """It starts at the solution."""
    problem, degree = solution.problem, discrete_of(solution).settings.degree + 1
    mesh = curved_to(problem.mesh, degree)
    if mesh is not problem.mesh:
        problem = problem_on(problem, mesh, lambda function: with_same_values(function, mesh))
    settings = replace(
        discrete_of(solution).settings, degree=degree, scheme="variational", quadrature=THOROUGH
    )
    system = OptimalitySystem(DiscreteProblem(problem, settings))
    start_from(system, fields_of(solution))
    return system


def _residual_parts(solution: Solution, richer: list[fd.Function]) -> np.ndarray:
    flow = discrete_of(solution).flow
    # The residuals vanish on the solution's own space, so only what lies beyond it has weight.
    w_y, w_p, w_z, w_r = (
        field - fd.Function(coarse.function_space()).interpolate(field)
        for field, coarse in zip(richer, fields_of(solution), strict=True)
    )
    state, adjoint = residuals(solution)
    dS = fd.dS(domain=flow.mesh, degree=2 * flow.settings.degree)

    def weighted(residual: Residual, w: Expr, q: Expr, chi: Expr) -> Form:
        return (
            chi * (inner(residual.momentum, w) + residual.divergence * q) * flow.dx_data
            - avg(chi) * inner(residual.jump, avg(w)) * dS
            - chi * inner(residual.traction, w) * facet_measure(flow.mesh)
        )

    def parts(chi: Expr) -> Form:
        return 0.5 * (weighted(state, w_z, w_r, chi) + weighted(adjoint, w_y, w_p, chi))

    return cells.integrate_by_cell(flow.mesh, [parts])[0]

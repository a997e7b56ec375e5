"""Evidence that a solution is a local minimum, and where it stands against the paper's proofs."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl import inner

from .. import parallel
from ..isolation import isolated
from ..optimality.reduced_hessian import least_curvature
from ..optimality.scenarios.system import ScenarioSystem, system_of
from ..optimality.system import OptimalitySystem
from ..results.solution import (
    Solution,
    check_is_solution,
    discrete_of,
    guess_of,
    members_of,
    misfit_scale,
    states_of,
)
from ..solvers.continuation import solve_state
from ..solvers.descent import solve_adjoint_of_flow
from ..solvers.projected_gradient import ReducedProblem
from ..solvers.scope import solving

# Of ‖u − Π(−z/α)‖ over ‖u‖. Both methods stop well below it.
STATIONARY = 1e-5


@dataclass(frozen=True)
class Diagnostics:
    """`first_order_residual` is ‖u − Π(−z/α)‖/‖u‖, with the state and adjoint solved again for u.

    `hessian_eigenvalue` is the reduced Hessian's smallest on the inactive set.
    `control_smallness` is C_b C₂ sup‖u‖/ν², and `flow_smallness` is 2C_b‖∇y‖/ν.
    """

    first_order_residual: float
    hessian_eigenvalue: float
    control_smallness: float
    flow_smallness: float

    @property
    def passed(self) -> bool:
        return self.first_order_residual <= STATIONARY and self.hessian_eigenvalue >= 0

    def sentences(self) -> list[str]:
        is_stationary = self.first_order_residual <= STATIONARY
        if math.isinf(self.hessian_eigenvalue):
            curvature = "No control is free to move, so the bounds alone hold it in place."
        else:
            verdict = {
                1: "a local minimum",
                0: "a minimum that is not unique",
                -1: "a saddle, not a minimum",
            }[int(np.sign(self.hessian_eigenvalue))]
            curvature = (
                "The smallest eigenvalue of the reduced Hessian on the inactive set is "
                f"{self.hessian_eigenvalue:.4g}, which is evidence of {verdict}."
            )
        if max(self.control_smallness, self.flow_smallness) < 1:
            meaning = "Both are below 1, as the paper's proofs assume."
        else:
            meaning = (
                "The paper's proofs assume both below 1, so they do not cover this case. "
                "Most real cases are outside them, and the method usually works all the same."
            )
        return [
            f"The first-order residual is {self.first_order_residual:.1e}, so the control is "
            f"{'' if is_stationary else 'not '}stationary.",
            curvature,
            f"The smallness numbers are {self.control_smallness:.3g} for the bounds and "
            f"{self.flow_smallness:.3g} for the flow. {meaning}",
        ]

    def __str__(self) -> str:
        return "\n".join(self.sentences())


def _smallness(solution: Solution) -> tuple[float, float]:
    flow, problem, y = discrete_of(solution).flow, solution.problem, states_of(solution)[0]
    n, volume = flow.coordinates.space_dimension, flow.volume
    c_b = volume**0.5 / 2 if n == 2 else 2 * math.sqrt(2) / 3 * volume ** (1 / 6)
    c_2 = (n - 1) / math.sqrt(n) * volume ** (1 / n)
    force = discrete_of(solution).body_force
    reach = volume * (force is not None)
    if force is not None and force.region is not None:
        reach = fd.assemble(force.region * flow.dx_data)
    extremes = [max(abs(a), abs(b)) for a, b in zip(problem.lower, problem.upper, strict=True)]
    largest_control = math.hypot(*extremes) * math.sqrt(reach) if reach else 0.0
    gradient = math.sqrt(fd.assemble(inner(y.grad(), y.grad()) * flow.dx))
    return (
        c_b * c_2 * largest_control / (flow.density * flow.viscosity**2),
        2 * c_b * gradient / flow.viscosity,
    )


@isolated
def diagnose(solution: Solution) -> Diagnostics:
    """It takes up to 200 linear flow solves, with one factorisation."""
    check_is_solution(solution)
    system = system_of(discrete_of(solution))
    system.start_from(guess_of(solution))
    if isinstance(system, ScenarioSystem):
        return _of_scenarios(solution, system)
    reduced = None if system.scheme is None else ReducedProblem(system, solution.adjoint_velocity)
    with solving(system.state):
        eigenvalue = least_curvature(system, system.border.parameters.norm).eigenvalue
        if reduced is not None:
            reduced.load(u := reduced.following_adjoint())
        solve_state(system.state, tolerance=1e-14)
        solve_adjoint_of_flow(system, tolerance=1e-14)
    residuals = [_parameters_residual(system)]
    residuals += (
        []
        if reduced is None
        else [reduced.first_order_residual(u, _negligible_force(solution, reduced.law.alpha))]
    )
    return Diagnostics(max(residuals), eigenvalue, *_smallness(solution))


def _of_scenarios(solution: Solution, system: ScenarioSystem) -> Diagnostics:
    """The residual is that of the whole system, and the smallness that of the worst flow."""
    for _, member in system.members:
        member.match_multipliers()
    with solving(*system.states):
        eigenvalue = least_curvature(system, system.border.parameters.norm).eigenvalue
    residual = parallel.norm(system.comm, system.violation(system.weights() * system.residual()))
    smallness = np.max([_smallness(member) for _, member in members_of(solution)], axis=0).tolist()
    return Diagnostics(residual / (system.size() or 1.0), eigenvalue, *smallness)


def _negligible_force(solution: Solution, alpha: float) -> float:
    """A control that is zero comes out as the adjoint's rounding error over α."""
    flow = discrete_of(solution).flow
    density = discrete_of(solution).weight_density
    of_data = misfit_scale(solution) / (density * flow.volume)
    speed = math.sqrt(max(flow.mean_square(solution.velocity), of_data))
    mobility = flow.mobility(speed)
    return math.sqrt(flow.volume) * speed * min(1e-4 * mobility * density / alpha, 0.1 / mobility)


def _parameters_residual(system: OptimalitySystem) -> float:
    """Their projected gradient, in Newton's norm, over the solution's size."""
    border, state = system.border, system.state
    if not border.parameters.size:
        return 0.0
    gradient = border.residual(state.reaction(), system.adjoint.reaction())
    if (fluxes := border.parameters.fluxes) is not None:
        s, scaled = state.parameters, fluxes / border.reach
        is_free = ~border.parameters.is_held(s)
        if (scaled * is_free).any():
            slopes = gradient[border.s] / border.reach
            gradient[border.s] -= (
                fluxes * ((scaled * is_free) @ slopes) / ((scaled * is_free) @ scaled)
            )
    weights = border.shared(system.split(system.weights())[2])
    violation = border.violation(weights * gradient, border.values)
    return float(np.linalg.norm(violation)) / (system.size() or 1.0)

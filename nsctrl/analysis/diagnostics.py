"""Evidence that a solution is a local minimum, and where it stands against the paper's proofs."""

import math
from dataclasses import dataclass

import firedrake as fd
from ufl import grad, inner

from ..isolation import untaped
from ..optimality.solution import Solution, check_is_solution, discrete_of, fields_of
from ..optimality.system import OptimalitySystem
from ..solvers.continuation import solve_adjoint, solve_state
from ..solvers.projected_gradient import ReducedProblem
from ..solvers.solve import solving, start_from
from .hessian import smallest_eigenvalue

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
        return self.first_order_residual <= STATIONARY and self.hessian_eigenvalue > 0

    def sentences(self) -> list[str]:
        is_stationary = self.first_order_residual <= STATIONARY
        if math.isinf(self.hessian_eigenvalue):
            curvature = "No control is free to move, so the bounds alone hold it in place."
        else:
            verdict = (
                "a local minimum" if self.hessian_eigenvalue > 0 else "a saddle, not a minimum"
            )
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
    flow, problem, y = discrete_of(solution).flow, solution.problem, solution.velocity
    n, volume = len(y), flow.volume
    c_b = volume**0.5 / 2 if n == 2 else 2 * math.sqrt(2) / 3 * volume ** (1 / 6)
    c_2 = (n - 1) / math.sqrt(n) * volume ** (1 / n)
    region = discrete_of(solution).body_force.region
    reach = volume if region is None else fd.assemble(region * flow.dx_data)
    extremes = [max(abs(a), abs(b)) for a, b in zip(problem.lower, problem.upper, strict=True)]
    largest_control = math.hypot(*extremes) * math.sqrt(reach)
    gradient = math.sqrt(fd.assemble(inner(grad(y), grad(y)) * flow.dx))
    return (
        c_b * c_2 * largest_control / problem.viscosity**2,
        2 * c_b * gradient / problem.viscosity,
    )


@untaped
def diagnose(solution: Solution) -> Diagnostics:
    """It takes up to 200 linear flow solves, with one factorisation."""
    check_is_solution(solution)
    system = OptimalitySystem(discrete_of(solution))
    start_from(system, fields_of(solution))
    reduced = ReducedProblem(system, solution.adjoint_velocity)
    with solving(system.state):
        eigenvalue = smallest_eigenvalue(system)
        u = reduced.following_adjoint()
        reduced.load(u)
        solve_state(system.state, tolerance=1e-14)
        solve_adjoint(system.adjoint, tolerance=1e-14)
    return Diagnostics(reduced.first_order_residual(u), eigenvalue, *_smallness(solution))

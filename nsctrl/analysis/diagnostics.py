"""`diagnose`: the optimality conditions at a solution, and the paper's smallness assumptions."""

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

# The largest first-order residual of a stationary point. Newton's method and the projected
# gradient method both stop well below it.
STATIONARY = 1e-5


@dataclass(frozen=True)
class Diagnostics:
    """The evidence that a solution is a local minimum, as :func:`diagnose` returns it.

    Printing it gives the figures in words. The paper's proofs assume that both smallness numbers
    are below 1. Most real cases are far above that, and still converge.

    Attributes:
        first_order_residual: The relative distance from stationarity. For the body force u it is
            `‖u − Π(−z/α)‖/‖u‖`, where Π projects onto the bounds, and the state and the adjoint z
            are solved again for u. For the other controls it is their projected gradient, over
            the solution's size. The larger counts. With scenarios it is the relative residual of
            the whole optimality system.
        hessian_eigenvalue: The smallest eigenvalue of the reduced Hessian on the inactive set,
            approached from above. A positive one is evidence of a local minimum, and a negative
            one of a saddle. It is infinite if no control is free to move.
        control_smallness: `C_b C₂ sup‖u‖/ν²` over the admissible body forces, where `C_b` bounds
            the convection term and `C₂` is Poincaré's constant. It is infinite if the body force
            is unbounded, and 0 if there is none.
        flow_smallness: `2 C_b ‖∇y‖/ν` for the velocity y, which is a kind of Reynolds number.
    """

    first_order_residual: float
    hessian_eigenvalue: float
    control_smallness: float
    flow_smallness: float

    @property
    def passed(self) -> bool:
        """Whether the first-order residual is ≤ 1e-5, and the least Hessian eigenvalue ≥ 0."""
        return self.first_order_residual <= STATIONARY and self.hessian_eigenvalue >= 0

    def sentences(self) -> list[str]:
        """Return sentences on stationarity, the Hessian's sign and the small-data bounds."""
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
    """Return one flow's small-data numbers, which the paper's proofs assume to be below 1.

    They are the `control_smallness` and the `flow_smallness` of `Diagnostics`.
    """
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
    """Check whether a solution is a stationary point and a local minimum of its cost.

    The flow and its adjoint are solved again for the solution's controls, and at most 100 Lanczos
    steps find the smallest eigenvalue of the reduced Hessian. That takes up to 200 linear flow
    solves, with one factorisation. The shape is held fixed.

    Args:
        solution: The result of :func:`solve`, or the `solution` of :func:`solve_adaptive`.

    Returns:
        The :class:`Diagnostics`. Print them, or test their `passed`.

    Raises:
        InputError: If `solution` is not a :class:`Solution`.
        ConvergenceError: If one of the solves fails.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> mesh = fd.UnitSquareMesh(4, 4)
        >>> x, y = fd.SpatialCoordinate(mesh)
        >>> target = fd.as_vector([y - 0.5, 0.5 - x])
        >>> problem = nsctrl.ControlProblem(
        ...     mesh, viscosity=1, alpha=1e-3, target=target, lower=-2, upper=2
        ... )
        >>> diagnostics = nsctrl.diagnose(nsctrl.solve(problem))
        >>> diagnostics.passed, round(diagnostics.hessian_eigenvalue, 3)
        (True, 0.001)
    """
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
    """Return the diagnostics of a solution with scenarios.

    The residual is that of the whole system, and each smallness is the largest over the flows.
    """
    for _, member in system.members:
        member.match_multipliers()
    with solving(*system.states):
        eigenvalue = least_curvature(system, system.border.parameters.norm).eigenvalue
    residual = parallel.norm(system.comm, system.violation(system.weights() * system.residual()))
    smallness = np.max([_smallness(member) for _, member in members_of(solution)], axis=0).tolist()
    return Diagnostics(residual / (system.size() or 1.0), eigenvalue, *smallness)


def _negligible_force(solution: Solution, alpha: float) -> float:
    """Return the L² norm below which a body force is too small to matter to a solution.

    A force that should be zero comes out as the adjoint's rounding error over α, so its residual is
    measured against this.
    """
    flow = discrete_of(solution).flow
    density = discrete_of(solution).weight_density
    of_data = misfit_scale(solution) / (density * flow.volume)
    speed = math.sqrt(max(flow.mean_square(solution.velocity), of_data))
    mobility = flow.mobility(speed)
    return math.sqrt(flow.volume) * speed * min(1e-4 * mobility * density / alpha, 0.1 / mobility)


def _parameters_residual(system: OptimalitySystem) -> float:
    """Return the relative first-order residual of the actuators and the boundary controls.

    It is their projected gradient in the norm of Newton's method, over the solution's size.
    """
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

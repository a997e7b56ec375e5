"""Estimate a solution's error."""

from dataclasses import KW_ONLY, dataclass, field, replace

import firedrake as fd
import numpy as np

from .. import parallel
from ..controls.control import Adjoint
from ..fem.cells import cellwise
from ..isolation import untaped
from ..optimality.solution import Solution, check_is_solution, discrete_of
from ..problem.settings import Settings
from .caveats import unestimated_sources
from .cost import check_cost_goal, cost_error
from .energy import control_gaps, flow_squares
from .relative import relative_squares, sizes_of


@dataclass(frozen=True, eq=False)
class Estimate:
    """`total` is the root of the sum of the squares of `state`, `adjoint` and `control`, and of
    the `indicators`. `relative` is the same, made free of units and relative to the solution.

    With the cost as the goal, `cost_error` estimates J − J_h, and J lies within `cost_bar` of J_h,
    but for the sources of error that `not_estimated` names.
    """

    total: float
    state: float
    adjoint: float
    control: float
    indicators: fd.Function = field(repr=False)
    cost_error: float | None = None
    cost_indicators: fd.Function | None = field(default=None, repr=False)
    _: KW_ONLY
    relative: float
    scaled_indicators: fd.Function = field(repr=False)
    cost_bar: float | None = None
    not_estimated: tuple[str, ...] = ()


@untaped
def estimate(solution: Solution, *, goal: str = "energy") -> Estimate:
    """The residual estimator, and with `goal="cost"` the error in the cost as well."""
    check_is_solution(solution)
    if Settings.from_keywords({"goal": goal}).goal == "cost":
        check_cost_goal(discrete_of(solution).flow)
    return estimate_checked(solution, goal, unestimated_sources(solution.mesh))


def estimate_checked(solution: Solution, goal: str, not_estimated: tuple[str, ...]) -> Estimate:
    mesh, flows, viscosity = solution.mesh, flow_squares(solution), solution.problem.viscosity
    sizes = sizes_of(solution, *flows)
    gaps = control_gaps(solution, Adjoint(solution.adjoint_velocity, sizes.negligible_force))
    paper = [*(squares.momentum + squares.divergence for squares in flows), gaps.absolute]
    scaled = gaps.relative + (
        relative_squares(flows[0], viscosity, sizes.state)
        + relative_squares(flows[1], viscosity, sizes.adjoint)
    )
    state, adjoint, control = (parallel.total(mesh.comm, row) for row in paper)
    result = Estimate(
        total=(state + adjoint + control) ** 0.5,
        state=state**0.5,
        adjoint=adjoint**0.5,
        control=control**0.5,
        indicators=cellwise(mesh, np.sqrt(np.sum(paper, axis=0)), "indicators"),
        relative=parallel.total(mesh.comm, scaled) ** 0.5,
        scaled_indicators=cellwise(mesh, np.sqrt(scaled), "scaled_indicators"),
        not_estimated=not_estimated,
    )
    if goal != "cost":
        return result
    error = cost_error(solution)
    return replace(
        result,
        cost_error=error.estimate,
        cost_bar=error.bar,
        cost_indicators=cellwise(mesh, error.parts, "cost_indicators"),
    )

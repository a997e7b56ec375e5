"""Estimate a solution's error."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem.cells import cellwise
from ..isolation import untaped
from ..settings import Settings
from ..solution import Solution, check_is_solution
from .cost import check_cost_goal, cost_error
from .energy import squared_indicators


@dataclass(frozen=True, eq=False)
class Estimate:
    """`total` is the root of the sum of the squares of `state`, `adjoint` and `control`, and of
    the `indicators`. With the cost as the goal, `cost_error` estimates J − J_h.
    """

    total: float
    state: float
    adjoint: float
    control: float
    indicators: fd.Function = field(repr=False)
    cost_error: float | None = None
    cost_indicators: fd.Function | None = field(default=None, repr=False)


@untaped
def estimate(solution: Solution, *, goal: str = "energy") -> Estimate:
    """The residual estimator, and with `goal="cost"` the error in the cost as well."""
    check_is_solution(solution)
    mesh, error, cost_indicators = solution.mesh, None, None
    if Settings.from_keywords({"goal": goal}).goal == "cost":
        check_cost_goal(solution._discretization)
        error, parts = cost_error(solution)
        cost_indicators = cellwise(mesh, parts, "cost_indicators")
    squares = squared_indicators(solution)
    state, adjoint, control = (parallel.total(mesh.comm, row) for row in squares)
    return Estimate(
        total=(state + adjoint + control) ** 0.5,
        state=state**0.5,
        adjoint=adjoint**0.5,
        control=control**0.5,
        indicators=cellwise(mesh, np.sqrt(squares.sum(axis=0)), "indicators"),
        cost_error=error,
        cost_indicators=cost_indicators,
    )

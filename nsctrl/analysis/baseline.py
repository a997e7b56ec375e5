"""The flow without control, which a result is compared with."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import parallel
from ..estimators.cost import goal_errors
from ..flow.choices import Choices
from ..flow.guess import Guess
from ..flow.loads import flatten
from ..optimality.controlled_flow import ControlledFlow
from ..problem.discrete_problem import DiscreteProblem
from ..problem.first_design import first_design
from ..problem.net_flux import is_balanced_without_control
from ..results.solution import Solution, discrete_of, states_of
from ..solvers.branch import settle_on_branch
from ..solvers.continuation import solve_state
from ..solvers.scope import solving
from ..solvers.solve import solve_discrete, solved_state

# A control that changes the velocity by less than this share leaves it on the same branch.
SMALL_CHANGE = 0.25


def has_baseline(solution: Solution) -> bool:
    """A measured flow was never without what the controls stand for."""
    discrete = discrete_of(solution)
    is_controlled = bool(discrete.controls or solution.problem.geometry) and solution.fit is None
    return is_controlled and is_balanced_without_control(discrete.parameters)


def without_control(solution: Solution, is_near: bool = False) -> ControlledFlow:
    """On the solution's mesh. It starts from rest, as `solve_flow` does, unless it `is_near`."""
    discrete = discrete_of(solution)
    if discrete.flow.boundary.rates is not None:
        # Its developed boundaries need profiles of their own.
        return solved_state(DiscreteProblem(discrete.problem, discrete.settings))
    state = ControlledFlow(discrete)
    if is_near:
        state.values = flatten(*states_of(solution)[0].fields.values())
    with solving(state):
        solve_state(state)
        settle_on_branch(state)
    return state


def is_near(solution: Solution, baseline: ControlledFlow) -> bool:
    ours, theirs = solution.velocity.dat.data_ro, baseline.velocity.dat.data_ro
    change, size = (parallel.norm(baseline.comm, values) for values in (ours - theirs, theirs))
    return change < SMALL_CHANGE * size


def comparison(solution: Solution, baseline: ControlledFlow) -> dict[str, Any]:
    return {
        "cost": baseline.cost(),
        "cost_with_control": solution.cost,
        "quantities": baseline.quantities(),
        "quantities_with_control": solution.quantities,
    }


def weighted_sum(weights: Sequence[float], records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the comparison, or its bars, of which each operating point has its own."""
    return {
        key: {name: value for record in records for name, value in record[key].items()}
        if isinstance(first, dict)
        else float(np.dot(weights, [record[key] for record in records]))
        for key, first in records[0].items()
    }


def error_bars(solution: Solution, baseline: ControlledFlow) -> dict[str, Any]:
    """The baseline's own, since the mesh was refined for another flow."""
    problem = first_design(solution.problem, solution.viscosity)
    discrete = DiscreteProblem(problem, discrete_of(solution).settings)
    guess = replace(Guess.of_flow(baseline.fields, Choices({})), quantities=baseline.quantities())
    errors = goal_errors(solve_discrete(discrete, guess))
    return {
        "cost_bar": errors["cost"].bar,
        "quantity_bars": {name: errors[f"quantity_{name}"].bar for name in solution.quantities},
    }

"""The baseline: the flow without control, which a solution is compared with."""

from collections.abc import Sequence
from dataclasses import replace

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
from ..results.history import Record
from ..results.solution import Solution, discrete_of, states_of
from ..solvers.branch import settle_on_branch
from ..solvers.continuation import solve_state
from ..solvers.scope import solving
from ..solvers.solve import solve_discrete, solved_state

# A control that changes the velocity by less than this share leaves it on the same branch.
SMALL_CHANGE = 0.25


def has_baseline(solution: Solution) -> bool:
    """Return whether a solution has a flow without control to be compared with.

    It has none if nothing is controlled, or if only the controls balance the net flux. Nor has a
    fit to noisy vectors, since the measured flow was never without what the controls stand for.
    """
    discrete = discrete_of(solution)
    is_controlled = bool(discrete.controls or solution.problem.geometry) and solution.fit is None
    return is_controlled and is_balanced_without_control(discrete.parameters)


def without_control(solution: Solution, is_near: bool = False) -> ControlledFlow:
    """Solve for the flow with zero controls on a solution's mesh, and return it.

    The solve starts from rest, as `solve_flow` does, or with `is_near` from the solution.
    """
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
    """Return whether the controls change the velocity by less than the share `SMALL_CHANGE`.

    The flows with and without control are then taken to lie on one branch of steady flows.
    """
    ours, theirs = solution.velocity.dat.data_ro, baseline.velocity.dat.data_ro
    change, size = (parallel.norm(baseline.comm, values) for values in (ours - theirs, theirs))
    return change < SMALL_CHANGE * size


def comparison(solution: Solution, baseline: ControlledFlow) -> Record:
    """Return the summary's record of the cost and the quantities, without and with control."""
    return {
        "cost": baseline.cost(),
        "cost_with_control": solution.cost,
        "quantities": baseline.quantities(),
        "quantities_with_control": solution.quantities,
    }


def weighted_sum(weights: Sequence[float], records: Sequence[Record]) -> Record:
    """Combine the scenarios' records, from `comparison` or `error_bars`, into one.

    Numbers are summed with the scenarios' `weights`, and values by name are merged.
    """
    return {
        key: {name: value for record in records for name, value in record[key].items()}
        if isinstance(first, dict)
        else float(np.dot(weights, [record[key] for record in records]))
        for key, first in records[0].items()
    }


def error_bars(solution: Solution, baseline: ControlledFlow) -> Record:
    """Return the error bars of the cost and the quantities of the flow without control.

    It needs bars of its own, since the mesh was refined for the flow with control.
    """
    problem = first_design(solution.problem, solution.viscosity)
    discrete = DiscreteProblem(problem, discrete_of(solution).settings)
    guess = replace(Guess.of_flow(baseline.fields, Choices({})), quantities=baseline.quantities())
    errors = goal_errors(solve_discrete(discrete, guess))
    return {
        "cost_bar": errors["cost"].bar,
        "quantity_bars": {name: errors[f"quantity_{name}"].bar for name in solution.quantities},
    }

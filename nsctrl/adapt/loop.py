"""Solve, estimate, mark, refine."""

import gc
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from firedrake.petsc import PETSc

from .. import parallel
from ..errors import ConvergenceError, InputError
from ..estimators.caveats import unestimated_sources
from ..estimators.cost import check_cost_goal
from ..estimators.estimate import (
    Estimate,
    estimate,
    estimate_checked,
    goal_scales,
    marking_field,
    marking_shares,
    next_detail,
)
from ..estimators.exact import true_errors
from ..fem.cells import cell_count
from ..flow.guess import Guess
from ..isolation import isolated
from ..problem.control_problem import ControlProblem, check_is_problem
from ..problem.discrete_problem import DiscreteProblem
from ..problem.discrete_scenarios import discretised
from ..problem.first_design import first_flow, has_fixed, held_at
from ..refinement.marking import mark
from ..refinement.refinement import imbalance
from ..results.history import HistoryRow, as_columns
from ..results.route import Attempt, Route
from ..results.solution import (
    Solution,
    discrete_of,
    guess_of,
    is_on_mesh_of,
    named_values,
    route_of,
    unmet_of,
)
from ..settings import DEFAULT_TOLERANCE, Settings
from ..solvers.branch import has_switched
from ..solvers.constraints import infeasible
from ..solvers.design import flow_solves
from ..solvers.solve import check_method, checked_discrete_problem, compile_ahead, initial_guess
from ..transfer.curving import following_geometry, refined
from ..transfer.free_reshaping import basis_of, free_form_of
from .approach import Keeper, solve_level
from .remarks import remarks
from .stopping import status, stays_infeasible

# Smaller levels are not worth the time of a garbage collection.
COLLECT_FROM_DOFS = 100_000
# The first value of a fixed quantity is found to this share of the run's accuracy.
FIRST_VALUE_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class AdaptiveResult:
    """The last finished level. Until a stopping rule is met, `status` is "interrupted".

    `route` has, for each level, the strategies that were tried and how each ended.
    """

    solution: Solution
    estimate: Estimate
    history: list[HistoryRow]
    status: str
    route: Sequence[Sequence[Attempt]] = ()


Callback = Callable[[AdaptiveResult], Any]


@isolated
def solve_adaptive(
    problem: ControlProblem,
    *,
    callback: Callback | None = None,
    initial: Solution | None = None,
    **options: Any,
) -> AdaptiveResult:
    """Solve and refine until a stopping rule is met.

    The options are those of `solve` and the keys of a case file's [adapt] table. `callback` gets
    the result so far after each level, and stops the loop by returning True on any rank.
    """
    started = time.perf_counter()
    settings = Settings.from_keywords(options)
    check_is_problem(problem)
    return adapt(
        *first_level(problem, settings, initial_guess(problem, initial)), callback, started
    )


def first_level(
    problem: ControlProblem, settings: Settings, guess: Guess | None = None
) -> tuple[DiscreteProblem, Guess | None]:
    """Every check on the input has passed when this returns."""
    problem, fields = following_geometry(problem, settings.degree, guess.functions if guess else ())
    discrete = checked_discrete_problem(problem, settings)
    if settings.goal == "cost":
        check_cost_goal(discrete.flow)
        if not (discrete.terms or discrete.quantities):
            raise InputError(
                "an accuracy, or goal = 'cost', needs a target or a quantity to be accurate about"
            )
    check_method(discrete)
    if has_fixed(problem):
        discrete = discretised(with_first_values(problem, settings), settings)
    compile_ahead(discrete)
    return discrete, guess and guess.with_functions(fields)


def with_first_values(problem: ControlProblem, settings: Settings) -> ControlProblem:
    """Return a problem whose fixed quantities have bounds, from a run of its first design."""
    if not has_fixed(problem):
        return problem
    if (first := first_flow(problem)) is None:
        return held_at(problem, {}, {})
    parallel.log(problem.mesh.comm, logging.DEBUG, "finding the values of the fixed quantities")
    accuracy = FIRST_VALUE_SHARE * (settings.accuracy or DEFAULT_TOLERANCE)
    found = aside(first, replace(settings, accuracy=accuracy, tolerance=DEFAULT_TOLERANCE))
    return held_at(problem, found.solution.quantities, found.estimate.quantity_bars)


def aside(problem: ControlProblem, settings: Settings) -> AdaptiveResult:
    """Return the result of a run that serves another, whose input has been checked."""
    problem = following_geometry(problem, settings.degree)[0]
    return adapt(discretised(problem, settings), None, None, time.perf_counter())


def adapt(
    discrete: DiscreteProblem,
    guess: Guess | None,
    callback: Callback | None,
    started: float,
    finished: Sequence[HistoryRow] = (),
    route: list[Route] | None = None,
    keep: Keeper | None = None,
) -> AdaptiveResult:
    """Run the loop from this level on.

    To resume, `finished` is the history up to and including the level of `discrete`, or up to the
    level before it if the guess is a waypoint. `route` gains each attempt under its level, also if
    that fails. `keep` gets the solutions on the way to a level.
    """
    is_on_the_way = guess is not None and guess.waypoint is not None
    history, result = list(finished if is_on_the_way else finished[:-1]), None
    route, not_estimated = [] if route is None else route, unestimated_sources(discrete.problem)
    while True:
        route += [[] for _ in range(len(history) + 1 - len(route))]
        is_again = len(history) < len(finished)
        try:
            solution = solve_level(
                discrete, guess, [] if is_again else route[len(history)], keep, not is_again
            )
            discrete = discrete_of(solution)
            parallel.log(discrete.comm, logging.DEBUG, "estimating the error")
            errors = estimate_checked(solution, discrete.settings.goal, not_estimated)
        except ConvergenceError as error:
            error.result = result and replace(result, status="diverged", route=route)
            raise
        if is_again and has_switched(route_of(solution)):
            # The stored row is of another flow, so this one is a level of its own.
            history, is_again = list(finished), False
            route[len(history) :] = [list(route_of(solution))]
        row = _history_row(len(history), solution, errors, started)
        history = [*history, _resumed_row(finished[-1], row) if is_again else row]
        ending = status(history, discrete.settings, goal_scales(errors), bool(discrete.controls))
        if unmet_of(solution) and (ending != "interrupted" or stays_infeasible(history, solution)):
            ending = "infeasible"
        result = AdaptiveResult(solution, errors, history, ending, route[: len(history)])
        parallel.log(
            discrete.comm,
            logging.INFO,
            "level %d: %d unknowns, cost %.9g, estimator %.3e",
            row.level,
            row.ndof,
            row.cost,
            row.estimator,
        )
        stop = callback is not None and discrete.comm.allreduce(bool(callback(result)))
        if stop or result.status != "interrupted":
            for remark in remarks(solution):
                parallel.log(discrete.comm, logging.WARNING, "%s", remark)
            if result.status == "infeasible":
                refusal = infeasible(solution)
                refusal.result = result
                raise refusal
            return result
        started = time.perf_counter()
        discrete, guess = _next_level(solution, errors)


def as_only_level(solution: Solution) -> AdaptiveResult:
    """The result of an adaptive run that was allowed no refinement."""
    started, errors = time.perf_counter(), estimate(solution)
    row = _history_row(0, solution, errors, started)
    return AdaptiveResult(solution, errors, [row], "max_levels", [route_of(solution)])


def free_earlier_levels(discrete: DiscreteProblem) -> None:
    """Collect the garbage after a large level, since Firedrake's objects refer to one another."""
    if discrete.ndof >= COLLECT_FROM_DOFS:
        gc.collect()
        PETSc.garbage_cleanup(discrete.comm)


def _next_level(solution: Solution, errors: Estimate) -> tuple[DiscreteProblem, Guess | None]:
    discrete, settings = discrete_of(solution), discrete_of(solution).settings
    parallel.log(discrete.comm, logging.DEBUG, "refining")
    free_earlier_levels(discrete)
    # Those of the cost goal fall at a jump in the boundary data too, so they need no floor there.
    shares, jumps = marking_shares(errors), discrete.flow.boundary.jumps[:0]
    if shares is None:
        indicators = getattr(errors, marking_field(settings))
        shares, jumps = indicators.dat.data_ro**2, discrete.jumps()
    marked, guess = (
        mark(solution.mesh, shares, settings.marking, settings.fraction, jumps),
        guess_of(solution),
    )
    problem = discrete.problem if discrete.problem.shape is None else _next_wall(solution, errors)
    problem, fields = refined(problem, settings.degree, guess.functions, marked)
    return discretised(problem, settings), guess.with_functions(fields)


def _next_wall(solution: Solution, errors: Estimate) -> ControlProblem:
    """With the detail that its free wall needs next."""
    problem, geometry = solution.problem, free_form_of(solution.problem)
    detail = basis_of(problem).enriched(None) if errors.cost_bar is None else next_detail(errors)
    geometry = replace(geometry, detail=detail or geometry.detail, cost_bar=errors.cost_bar)
    return problem.replace(geometry=geometry)


def _resumed_row(stored: HistoryRow, again: HistoryRow) -> HistoryRow:
    """The stored row stays. Its cost can be of straight cells, which are now curved, so what it
    gains about the cost's error counts that change.
    """
    columns = again.as_dict()
    if again.cost_error is not None and again.cost_bar is not None:
        change = again.cost - stored.cost
        columns |= {
            "cost_error": again.cost_error + change,
            "cost_bar": again.cost_bar + abs(change),
        }
    return HistoryRow.from_dict(columns | stored.as_dict())


def _history_row(level: int, solution: Solution, errors: Estimate, started: float) -> HistoryRow:
    mesh = solution.mesh
    on_the_way = [attempt for attempt in route_of(solution) if not is_on_mesh_of(solution, attempt)]
    exact: dict[str, Any] = {}
    if solution.problem.exact is not None:
        exact = {f"error_{name}": value for name, value in true_errors(solution).items()}
        exact["error"] = error = sum(value**2 for value in exact.values()) ** 0.5
        exact["effectivity"] = errors.total / error if error else 1.0
    multipliers = as_columns({}, {}, {}, solution.multipliers)
    of_flow, of_design = (errors.quantity_bars, errors.amplitude_bars), errors.parameter_bars
    bars = as_columns(*of_flow, of_design, errors.multiplier_bars, suffix="_bar")
    if unmet_of(solution):
        # They would only show how hard the constraints were pressed.
        multipliers, bars = {}, as_columns(*of_flow, of_design, suffix="_bar")
    return HistoryRow(
        level=level,
        cells=cell_count(mesh),
        ndof=solution.ndof,
        cost=solution.cost,
        estimator=errors.total,
        estimator_state=errors.state,
        estimator_adjoint=errors.adjoint,
        estimator_control=errors.control,
        newton_iterations=sum(attempt.newton_iterations for attempt in on_the_way)
        + solution.newton_iterations,
        krylov_iterations=sum(attempt.krylov_iterations for attempt in on_the_way)
        + solution.krylov_iterations,
        active_fraction=solution.active_fraction,
        imbalance=imbalance(mesh.comm, mesh.cell_set.size),
        seconds=parallel.largest(mesh.comm, time.perf_counter() - started),
        cost_error=errors.cost_error,
        cost_bar=errors.cost_bar,
        relative_estimator=errors.relative,
        alpha=solution.chosen.get("alpha"),
        viscosity=solution.chosen.get("viscosity"),
        flow_solves=flow_solves(route_of(solution)) if solution.problem.geometry else None,
        _named=named_values(solution) | multipliers | bars,
        **exact,
    )

"""Solve, estimate, mark, refine."""

import gc
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from .. import parallel
from ..discretization import Discretization
from ..errors import ConvergenceError
from ..estimators.cost import check_cost_goal
from ..estimators.driver import Estimate, estimate
from ..estimators.exact import true_errors
from ..fem.cells import cell_count
from ..history import HistoryRow
from ..isolation import untaped
from ..problem import ControlProblem
from ..settings import Settings
from ..solution import Solution, fields_of
from ..solvers.driver import (
    checked_discretization,
    compile_ahead,
    initial_fields,
    solve_discretized,
)
from .marking import mark
from .refinement import Refinement, imbalance
from .transfer import Prolongation, problem_on

# Smaller levels are not worth the time of a garbage collection.
COLLECT_FROM_DOFS = 100_000


@dataclass(frozen=True, eq=False)
class AdaptiveResult:
    """The last finished level. Until a stopping rule is met, `status` is "interrupted"."""

    solution: Solution
    estimate: Estimate
    history: list[HistoryRow]
    status: str


Callback = Callable[[AdaptiveResult], Any]


@untaped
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
    d = first_level(problem, Settings.from_keywords(options))
    return adapt(d, initial_fields(problem, initial), callback, started)


def first_level(problem: ControlProblem, settings: Settings) -> Discretization:
    """Every check on the input has passed when this returns."""
    d = checked_discretization(problem, settings)
    if settings.goal == "cost":
        check_cost_goal(d)
    compile_ahead(d)
    return d


def adapt(
    d: Discretization,
    guess: Sequence[fd.Function] | None,
    callback: Callback | None,
    started: float,
    finished: Sequence[HistoryRow] = (),
) -> AdaptiveResult:
    """To resume, `finished` is the history up to and including the level of `d`."""
    history, result = list(finished[:-1]), None
    while True:
        try:
            solution = solve_discretized(d, guess)
            parallel.log(d.comm, logging.DEBUG, "estimating the error")
            errors = estimate(solution, goal=d.settings.goal)
        except ConvergenceError as error:
            error.result = result and AdaptiveResult(
                result.solution, result.estimate, history, "diverged"
            )
            raise
        row = _history_row(len(history), solution, errors, started)
        if len(history) < len(finished):
            row = HistoryRow(**(row.as_dict() | finished[-1].as_dict()))
        history = [*history, row]
        result = AdaptiveResult(solution, errors, history, _status(row, d.settings))
        parallel.log(
            d.comm,
            logging.INFO,
            "level %d: %d unknowns, cost %.9g, estimator %.3e",
            row.level,
            row.ndof,
            row.cost,
            row.estimator,
        )
        stop = callback is not None and d.comm.allreduce(bool(callback(result)))
        if stop or result.status != "interrupted":
            return result
        started = time.perf_counter()
        d, guess = _next_level(solution, errors)


def _next_level(solution: Solution, errors: Estimate) -> tuple[Discretization, list[fd.Function]]:
    d, settings = solution._discretization, solution._discretization.settings
    parallel.log(d.comm, logging.DEBUG, "refining")
    if d.ndof >= COLLECT_FROM_DOFS:
        # Firedrake's objects refer to one another, so only a collection frees earlier levels.
        gc.collect()
        PETSc.garbage_cleanup(d.comm)
    if errors.cost_indicators is None:
        shares = errors.indicators.dat.data_ro**2
    else:
        shares = errors.cost_indicators.dat.data_ro
    refinement = Refinement(
        d.mesh, mark(d.mesh, shares, settings.marking, settings.fraction, d.jumps)
    )
    prolong = Prolongation(d.mesh, refinement)
    problem = problem_on(d.problem, refinement.mesh, prolong)
    return Discretization(problem, settings), [prolong(field) for field in fields_of(solution)]


def _status(row: HistoryRow, settings: Settings) -> str:
    error = row.cost_error if settings.goal == "cost" else row.estimator
    if error is not None and abs(error) < settings.tolerance:
        return "tolerance"
    if row.ndof >= settings.max_dofs:
        return "max_dofs"
    return "max_levels" if row.level + 1 >= settings.max_levels else "interrupted"


def _history_row(level: int, solution: Solution, errors: Estimate, started: float) -> HistoryRow:
    mesh, exact = solution.mesh, {}
    if solution.problem.exact is not None:
        exact = {f"error_{name}": value for name, value in true_errors(solution).items()}
        exact["error"] = error = sum(value**2 for value in exact.values()) ** 0.5
        exact["effectivity"] = errors.total / error if error else 1.0
    return HistoryRow(
        level=level,
        cells=cell_count(mesh),
        ndof=solution.ndof,
        cost=solution.cost,
        estimator=errors.total,
        estimator_state=errors.state,
        estimator_adjoint=errors.adjoint,
        estimator_control=errors.control,
        newton_iterations=solution.newton_iterations,
        krylov_iterations=solution.krylov_iterations,
        active_fraction=solution.active_fraction,
        imbalance=imbalance(mesh.comm, mesh.cell_set.size),
        seconds=parallel.largest(mesh.comm, time.perf_counter() - started),
        cost_error=errors.cost_error,
        **exact,
    )

"""The adaptive loop of solving, estimating, marking and refining, and `solve_adaptive`."""

import gc
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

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
    """The last finished level of :func:`solve_adaptive`, and the record of all its levels.

    :func:`save`, :func:`plot` and :func:`stability` take it.

    Attributes:
        solution: The last level's :class:`Solution`, whose `mesh` is the refined one.
        estimate: The :class:`Estimate` of that solution's error.
        history: A :class:`HistoryRow` for each level.
        status: Why the run ended. `"tolerance"`: it is as accurate as was asked. `"max_dofs"` or
            `"max_levels"`: it reached that limit. `"no_finite_value"`: it has no control, and
            nothing that it reports is finite. `"interrupted"`: no stopping rule is met, so the
            run is still going or the callback stopped it. The result that a
            :class:`ConvergenceError` holds has `"diverged"`, or `"infeasible"` if the constraints
            could not be met.
        route: For each level, a list with an :class:`Attempt` for each strategy that was tried.
    """

    solution: Solution
    estimate: Estimate
    history: list[HistoryRow]
    status: str
    route: Sequence[Sequence[Attempt]] = ()


Callback = Callable[[AdaptiveResult], object]


@isolated
def solve_adaptive(
    problem: ControlProblem,
    *,
    callback: Callback | None = None,
    initial: Solution | None = None,
    **options: object,
) -> AdaptiveResult:
    """Solve a problem, and refine its mesh where the error is, until a stopping rule is met.

    Each level is solved, its error is estimated, and the marked cells are refined. No starting
    guess or fine first mesh is needed: continuation in the viscosity refines the mesh on its way.
    The cells of a Netgen mesh are curved to follow its geometry, unless the problem has
    `curved=False`. Warnings about the last level go to the logger `"nsctrl"`.

    By default the run stops when the relative estimator is below 1e-3, or at 100,000 unknowns. The
    options that matter most are `accuracy` and `max_dofs`. These options steer the loop:

    - `accuracy`: Stop when the cost's error bar is at most this share of the cost, such as 1e-3. If
      there is no cost, or it may be zero, each quantity, amplitude and parameter must meet it too.
      It implies `goal="cost"`.
    - `tolerance`: Stop when the estimator, or with `goal="cost"` the cost's estimated error, is
      below this, in the problem's units. With an `accuracy`, both must hold. 0 alone never stops.
    - `max_dofs`: Stop after the first level with at least so many unknowns. The default is 100,000.
    - `max_levels`: Stop after so many levels, 100 by default. 1 means no refinement.
    - `goal`: `"energy"`, the default, refines for the error in the fields. `"cost"` gives the cost,
      the quantities and the amplitudes error bars, and refines for them.
    - `marking`: `"dorfler"`, the default, or `"maximum"` or `"uniform"`.
    - `fraction`: The marking's fraction, above 0 and at most 1. The default is 0.5.
    - `indicators`: What the energy goal marks by: `"scaled"`, the default, for indicators that are
      free of units, or `"paper"` for the plain residual ones.

    Args:
        problem: The :class:`ControlProblem`, on the first mesh.
        callback: A function that gets the :class:`AdaptiveResult` so far after each level. If it
            returns True on any rank, the loop stops.
        initial: A :class:`Solution` of a nearby problem on the first mesh. It saves Newton steps,
            and is never needed.
        **options: Those above, and those of :func:`solve`: `scheme`, `quadrature`, `degree`,
            `grad_div`, `method`, `linear`, `petsc_options` and `branch`.

    Returns:
        An :class:`AdaptiveResult`. Its `status` says whether the accuracy was reached.

    Raises:
        InputError: If an option is unknown or invalid, or the problem is ill posed on its mesh.
        ConvergenceError: If a level cannot be solved, the cost has no lower bound, or the
            constraints cannot be met. Its `result` holds the finished levels, or None.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> mesh = fd.UnitSquareMesh(4, 4)
        >>> x, y = fd.SpatialCoordinate(mesh)
        >>> target = fd.as_vector([y - 0.5, 0.5 - x])
        >>> problem = nsctrl.ControlProblem(
        ...     mesh, viscosity=1, alpha=1e-3, target=target, lower=-2, upper=2
        ... )
        >>> result = nsctrl.solve_adaptive(problem, max_levels=3)
        >>> result.status, len(result.history)
        ('max_levels', 3)
        >>> result.history[-1].estimator < result.history[0].estimator
        True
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
    """Check the input, and return the first level's discrete problem and the guess on its mesh.

    The cells are curved to follow the geometry, and fixed quantities get their values. Every check
    on the input has passed when this returns.
    """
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
    """Return the problem with each fixed quantity constrained to its value without control.

    An adaptive run of its own finds the values that depend on the flow.
    """
    if not has_fixed(problem):
        return problem
    if (first := first_flow(problem)) is None:
        return held_at(problem, {}, {})
    parallel.log(problem.mesh.comm, logging.DEBUG, "finding the values of the fixed quantities")
    accuracy = FIRST_VALUE_SHARE * (settings.accuracy or DEFAULT_TOLERANCE)
    found = auxiliary_run(first, replace(settings, accuracy=accuracy, tolerance=DEFAULT_TOLERANCE))
    return held_at(problem, found.solution.quantities, found.estimate.quantity_bars)


def auxiliary_run(problem: ControlProblem, settings: Settings) -> AdaptiveResult:
    """Return the result of an auxiliary adaptive run, such as that of the flow without control.

    The problem derives from one that has been checked, and is not checked again.
    """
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
    """Run the adaptive loop from the level of `discrete` on, and return its last result.

    `started` is the `time.perf_counter()` from which that level's seconds count. To resume,
    `finished` is the history up to and including the level of `discrete`, or up to the level before
    it if the guess is at a larger viscosity. `route` gains each attempt under its level, also if
    that fails. `keep` is called with the solutions at larger viscosities on the way to a level.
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
    """Return a solution as the result of an adaptive run of one level, with its error estimated."""
    started, errors = time.perf_counter(), estimate(solution)
    row = _history_row(0, solution, errors, started)
    return AdaptiveResult(solution, errors, [row], "max_levels", [route_of(solution)])


def free_earlier_levels(discrete: DiscreteProblem) -> None:
    """Collect the garbage after a large level, since Firedrake's objects refer to one another."""
    if discrete.ndof >= COLLECT_FROM_DOFS:
        gc.collect()
        PETSc.garbage_cleanup(discrete.comm)


def _next_level(solution: Solution, errors: Estimate) -> tuple[DiscreteProblem, Guess | None]:
    """Refine the mesh, and return the new discrete problem and the solution as a guess on it."""
    discrete, settings = discrete_of(solution), discrete_of(solution).settings
    parallel.log(discrete.comm, logging.DEBUG, "refining")
    free_earlier_levels(discrete)
    # The cost goal's indicators fall even at a jump in the boundary data, so their marking needs
    # no least cell size there.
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
    """Return a solution's problem, with the free shape's basis enriched for the next level."""
    problem, geometry = solution.problem, free_form_of(solution.problem)
    detail = basis_of(problem).enriched(None) if errors.cost_bar is None else next_detail(errors)
    geometry = replace(geometry, detail=detail or geometry.detail, cost_bar=errors.cost_bar)
    return problem.replace(geometry=geometry)


def _resumed_row(stored: HistoryRow, again: HistoryRow) -> HistoryRow:
    """Return the `stored` history row, with missing columns filled from its level solved `again`.

    The stored cost can be that of straight cells, and the new one that of curved cells. So the
    cost's error and bar, if the row gains them, count the difference.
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
    """Return the history's row for a solved level, whose time counts from `started`."""
    mesh = solution.mesh
    on_the_way = [attempt for attempt in route_of(solution) if not is_on_mesh_of(solution, attempt)]
    exact: dict[str, float] = {}
    if solution.problem.exact is not None:
        exact = {f"error_{name}": value for name, value in true_errors(solution).items()}
        exact["error"] = error = sum(value**2 for value in exact.values()) ** 0.5
        exact["effectivity"] = errors.total / error if error else 1.0
    multipliers = as_columns({}, {}, {}, solution.multipliers)
    of_flow, of_design = (errors.quantity_bars, errors.amplitude_bars), errors.parameter_bars
    bars = as_columns(*of_flow, of_design, errors.multiplier_bars, suffix="_bar")
    if unmet_of(solution):
        # The multipliers would only show how hard the constraints were pressed.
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

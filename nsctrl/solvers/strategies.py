"""The strategies that solve a problem on one mesh, in the order in which they are tried.

Each applies to some problems at some point of the search. One that fails leaves the values as they
were. Where none succeeds, the adaptive loop refines the mesh at the last solution on the way.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from ..flow.guess import Waypoint
from ..flow.resolution import Resolution
from ..optimality.system import OptimalitySystem
from ..results.route import Outcome
from . import continuation, descent
from .continuation import ROUGH_TOLERANCE, THINNING, Reached, easier_values, follow
from .gauss_newton import by_gauss_newton
from .newton import TOLERANCE, newton
from .projected_gradient import projected_gradient
from .proximal import by_newton, by_proximal_steps
from .search import Progress, Search, attempt_on

# The ratios of two values of α, in the search for an easy one and in the first step back.
ALPHA_EASING, ALPHA_THINNING = 100.0, 10.0
# A cost that seems unbounded is tried in so many thicker fluids, by a descent each.
UNBOUNDED_EASINGS = 3


class Unfinished(ConvergenceError):
    """The error for a continuation that stopped short of the viscosity that was asked.

    `system` holds its last solution, which is at the `waypoint`. `outcome` says whether it failed
    there, or the mesh ceased to resolve the flow. Its cause is the `Unbounded` error of a descent
    that stalled before, if there is one.
    """

    def __init__(
        self, message: str, system: OptimalitySystem, waypoint: Waypoint, outcome: Outcome
    ) -> None:
        super().__init__(message)
        self.system, self.waypoint, self.outcome = system, waypoint, outcome


def _outcome(has_converged: bool) -> Outcome:
    return Outcome.SOLVED if has_converged else Outcome.FAILED


def _newton(search: Search) -> Outcome:
    """Run semismooth Newton on the state, the adjoint and all the controls at once."""
    return _outcome((by_newton if search.has_force_alone else newton)(search.system))


def _gauss_newton(search: Search) -> Outcome:
    """Fit the measured vectors by Gauss–Newton steps, and then by Newton's method."""
    return _outcome(by_gauss_newton(search.system, search.is_warm))


def _hold_controls(search: Search) -> float:
    """Apply admissible controls to the state equation, and return the tolerance for solving it."""
    if search.has_parameters:
        descent.make_feasible(search.system)
    search.system.apply_control()
    if search.needed is Progress.FLOW:
        return TOLERANCE
    return ROUGH_TOLERANCE if search.has_force else ROUGH_TOLERANCE**1.5


def _flow_newton(search: Search) -> Outcome:
    """Solve each scenario's state equation by Newton's method, with the controls fixed."""
    solve = continuation.in_turn if search.is_warm else continuation.by_flow_newton
    tolerance = _hold_controls(search)
    return _outcome(all(solve(state, tolerance) for state in search.system.states))


def _flow_continuation(search: Search) -> Outcome:
    """Solve the state equation by continuation from a larger viscosity, with the controls fixed."""
    system, tolerance, search.is_flow_hard = search.system, _hold_controls(search), True
    family = continuation.flow_family(system, system.states, search.judge)
    reached = follow(family, search.easier_viscosities(False), THINNING, tolerance)
    return _continuation_outcome(search, reached, False)


def _continuation_outcome(search: Search, reached: Reached | None, is_optimum: bool) -> Outcome:
    """Return how a continuation ended. If it fell short, keep its last point in `search.stop`."""
    if reached is None:
        return Outcome.FAILED
    if reached.outcome is not Outcome.SOLVED:
        search.stop = reached, is_optimum
    return reached.outcome


def _force_newton(search: Search) -> Outcome:
    """Run Newton's method for the body force, with the other controls held."""
    with descent.pinned(search.system):
        return _outcome(by_newton(search.system))


def _proximal(search: Search) -> Outcome:
    """Run the proximal point method for the body force, with the other controls held."""
    with descent.pinned(search.system):
        return _outcome(by_proximal_steps(search.system))


def _descent(search: Search) -> Outcome:
    """Optimise the amplitudes and boundary controls by Newton steps that must lower the cost."""
    if not search.has_force:
        descent.solve_adjoint_of_flow(search.system, ROUGH_TOLERANCE**1.5)
    try:
        return _outcome(descent.descend(search.system))
    except descent.Unbounded as error:
        # The constraints' own loop answers a cost that falls.
        if not error.has_stalled or search.system.discrete.constraints:
            raise
        search.unbounded = error
    return Outcome.FAILED


def _optimum_continuation(search: Search) -> Outcome:
    """Solve the optimality system, with its controls, by continuation from a larger viscosity.

    A flow without control is a poor start where it is nearly unstable. The control tames it.
    """
    system = search.system

    def begin(_: float) -> bool:
        """Optimise at continuation's starting viscosity, and return whether that succeeded.

        Only the strategies that need no continuation in the viscosity are tried.
        """
        try:
            return _try_in_order(Search(system, search.is_warm), _AT_ONE_VISCOSITY)
        except descent.Unbounded:
            return False

    def advance(tolerance: float) -> bool:
        """Optimise at continuation's next viscosity, and return whether that converged.

        Newton's method is tried, and then the proximal point method if the body force is the only
        control.
        """
        guess = system.values
        if continuation.by_newton_stage(system, tolerance):
            return True
        system.values = guess
        return search.has_force_alone and by_proximal_steps(system, tolerance, may_fail=False)

    system.values = search.start
    for state in system.states:
        state.linear.forget_stalls()
    family = continuation.in_viscosity(system, system.states, begin, advance, search.judge)
    easier = search.easier_viscosities(True)[: UNBOUNDED_EASINGS if search.unbounded else None]
    return _continuation_outcome(search, follow(family, easier, THINNING**0.5), True)


def _alpha_continuation(search: Search) -> Outcome:
    """Optimise the body force by continuation from a larger α, and then any other controls."""
    system = search.system
    assert system.scheme is not None
    alpha = system.scheme.law.alpha

    def solve(tolerance: float) -> bool:
        return newton(system, min(tolerance, ROUGH_TOLERANCE))

    family = continuation.Family(
        system, alpha, system.set_alpha, solve, solve, "continuation reached alpha = {:.3g}".format
    )
    with descent.pinned(system):
        reached = follow(family, easier_values(alpha * ALPHA_EASING, ALPHA_EASING), ALPHA_THINNING)
    has_force = reached is not None and reached.outcome is Outcome.SOLVED
    return _outcome(has_force and (not search.has_parameters or descent.descend(system)))


def _restart(search: Search) -> Outcome:
    """Discard the initial guess, and try all the strategies again from rest.

    A start that was meant to help must not hide a solution that is found from rest.
    """
    system = search.system
    rest = np.concatenate([state.at_rest() for state in system.states])
    system.values = np.pad(rest, (0, len(search.start) - len(rest)))
    anew = Search(system, may_refine=search.may_refine)
    is_solved = _try_in_order(anew, STRATEGIES)
    search.unbounded = search.unbounded or anew.unbounded
    return _outcome(is_solved)


def _projected_gradient(search: Search) -> Outcome:
    """Optimise the body force by projected gradient, or use that to leave a saddle of the cost."""
    if search.is_saddle:
        descent.descend_in_the_force(search.system, search.start)
    else:
        projected_gradient(search.system)
    return Outcome.SOLVED


class Strategy(NamedTuple):
    """One method in the list that solves a problem on one mesh.

    `run` is called if it `applies` to the search. Its success `gives` that much progress. `name` is
    what the route calls it.
    """

    name: str
    gives: Progress
    applies: Callable[[Search], bool]
    run: Callable[[Search], Outcome]


def _lacks_force(search: Search) -> bool:
    """Return whether the state equation is solved, and the body force is to be optimised next."""
    return search.may_optimise_here and search.has_force and search.progress is Progress.FLOW


def _lacks_parameters(search: Search) -> bool:
    """Return whether only the amplitudes and boundary controls remain to be optimised."""
    ready = Progress.FORCE if search.has_force else Progress.FLOW
    return search.may_optimise_here and search.has_parameters and search.progress is ready


STRATEGIES = (
    Strategy("newton", Progress.ALL, lambda s: s.may_optimise_here and s.is_warm, _newton),
    Strategy("gauss-newton", Progress.ALL, lambda s: s.by_newton and s.is_fit, _gauss_newton),
    Strategy("flow newton", Progress.FLOW, lambda s: s.needs_flow and not s.waypoint, _flow_newton),
    Strategy("flow continuation", Progress.FLOW, lambda s: s.needs_flow, _flow_continuation),
    Strategy("force newton", Progress.FORCE, _lacks_force, _force_newton),
    Strategy(
        "proximal",
        Progress.FORCE,
        lambda s: (
            (s.keeps_force and s.may_optimise_here) or (_lacks_force(s) and not s.is_flow_hard)
        ),
        _proximal,
    ),
    Strategy("descent", Progress.ALL, _lacks_parameters, _descent),
    Strategy(
        "optimum continuation",
        Progress.ALL,
        lambda s: s.by_newton and not s.is_saddle,
        _optimum_continuation,
    ),
    Strategy(
        "alpha continuation",
        Progress.ALL,
        lambda s: _lacks_force(s) or (s.keeps_force and s.may_optimise_here),
        _alpha_continuation,
    ),
    Strategy(
        "restart",
        Progress.ALL,
        lambda s: s.by_newton and s.is_warm and not (s.stop and s.may_refine),
        _restart,
    ),
    Strategy(
        "projected gradient",
        Progress.ALL,
        lambda s: (
            (s.is_saddle or (not s.by_newton and s.progress is Progress.FLOW))
            and not s.system.discrete.problem.scenarios
        ),
        _projected_gradient,
    ),
)
# The strategies that solve the first, easy problem of a continuation.
_AT_ONE_VISCOSITY = [
    s for s in STRATEGIES if "continuation" not in s.name and s.run is not _restart
]


def _run_and_check(search: Search, strategy: Strategy) -> Outcome:
    """Run a strategy, test its solution for a mesh artefact or a saddle, and return the outcome.

    A solution that the mesh plainly does not resolve is UNRESOLVED. A new body force from which the
    cost curves down is a SADDLE.
    """
    outcome, judge = strategy.run(search), search.judge
    is_final = strategy.gives >= search.needed
    if outcome is not Outcome.SOLVED or strategy.run is _projected_gradient:
        return outcome
    if judge and (is_final or strategy.gives is Progress.FLOW) and judge() is Resolution.FALSE:
        search.is_optimum_false = strategy.gives is not Progress.FLOW
        return Outcome.UNRESOLVED
    is_new_force = search.needed is Progress.FORCE and search.progress is Progress.FLOW
    if is_new_force and descent.saddle_direction(search.system) is not None:
        search.is_saddle = True
        return Outcome.SADDLE
    return outcome


def _try_in_order(search: Search, strategies: Sequence[Strategy]) -> bool:
    """Try each strategy that applies, and return whether the problem was solved.

    It stops early if the mesh must be refined. Each attempt is added to the route.
    """
    system = search.system
    for strategy in strategies:
        if not strategy.applies(search):
            continue
        before, stop, steps = system.values, search.stop, system.step_counts()
        outcome = Outcome.FAILED
        try:
            outcome = _run_and_check(search, strategy)
        finally:
            attempt = attempt_on(system, strategy.name, outcome, steps)
            if search.stop is not None and search.stop is not stop:
                attempt = attempt._replace(viscosity=search.stop[0].parameter)
            search.route.append(attempt)
        if outcome is Outcome.SOLVED:
            search.progress = strategy.gives
            if search.progress >= search.needed:
                return True
        elif outcome is not Outcome.SADDLE:
            system.values = before
        if search.stop is not None and search.stop[0].outcome is Outcome.UNRESOLVED:
            break
    return False


def solve_by_strategies(search: Search) -> None:
    """Solve the search's system in place, by trying the strategies in their order.

    Raise `Unfinished` if continuation came some of the way, and else ConvergenceError on failure.
    """
    system = search.system
    if _try_in_order(search, STRATEGIES):
        if search.needed is Progress.FLOW:
            descent.solve_adjoint_of_flow(system)
        return
    if search.unbounded is not None and not (search.stop and search.may_refine):
        raise search.unbounded
    law = None if system.scheme is None else system.scheme.law
    is_loose = (
        law is not None and system.discrete.may_be_unbounded and not np.isfinite(law.box).all()
    )
    is_unresolved = search.stop is not None and search.stop[0].outcome is Outcome.UNRESOLVED
    if is_loose and search.progress is Progress.FLOW and not is_unresolved:
        raise ConvergenceError(
            "Newton's method found no minimum, even by continuation. The cost may have no lower "
            "bound: raise alpha, or bound the force."
        )
    if search.stop is None:
        raise ConvergenceError(_nothing_found(search))
    reached, is_optimum = search.stop
    system.values = reached.values
    message = continuation.no_flow_found(system.state, reached, "optimum" * is_optimum)
    waypoint = Waypoint(reached.parameter, is_optimum)
    raise Unfinished(message, system, waypoint, reached.outcome) from search.unbounded


def _nothing_found(search: Search) -> str:
    """Return the error message for when no strategy has found a solution at any viscosity."""
    if search.progress is Progress.NOTHING and not search.keeps_force:
        return continuation.no_flow_found(search.system.state, None)
    return (
        "Newton's method found no minimum, even in short stages and at larger viscosities. "
        "Tighter bounds or a larger alpha may help."
    )

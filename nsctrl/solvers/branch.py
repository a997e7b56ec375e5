"""Follow a real growing mode to a stable steady flow, as the fluid itself would.

Long implicit Euler steps double the mode each time, until the flow nears another steady one.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .. import parallel
from ..errors import ConvergenceError
from ..modes.pencil import pencil_of
from ..modes.perturbations import SEARCH_UP_TO
from ..modes.rightmost import Eigenpair, rightmost
from ..optimality.state import StateEquation
from ..results.route import Attempt, Outcome
from .continuation import by_newton_stage
from .newton import TOLERANCE
from .search import Search
from .strategies import solve_by_strategies

STABLE_BRANCH = "stable branch"
MAX_SWITCHES, MAX_TIME_STEPS = 3, 60
# As shares of the top speed: the first push along the mode, the most that a time step may change
# the flow, and the least difference between two steady flows that count as distinct.
PUSH, LONGEST_STEP, ANOTHER_FLOW = 0.05, 0.2, 1e-4


def solve_on_branch(search: Search) -> None:
    """Solve a problem on one mesh, and move to a stable steady flow if `branch` is "stable"."""
    solve_by_strategies(search)
    for state in search.system.states:
        _switch(search, state)


def _switch(search: Search, state: StateEquation) -> None:
    """Switch one scenario to the steady flow that a real growing eigenmode leads to, and re-solve.

    This repeats up to `MAX_SWITCHES` times. A switch that fails, or that leads back to the same
    flow, is undone. Each is added to the route.
    """
    system = search.system
    for _ in range(MAX_SWITCHES):
        if (mode := _mode_to_follow(state)) is None:
            return
        before, flow, counts = system.values, state.values, (state.steps, state.linear.iterations)
        system.apply_control()
        has_moved = _follow(state, mode)
        search.route.append(
            Attempt(
                STABLE_BRANCH,
                (Outcome.SOLVED if has_moved else Outcome.FAILED).value,
                system.discrete.ndof,
                system.flow.viscosity if has_moved else None,
                state.steps - counts[0],
                state.linear.iterations - counts[1],
            )
        )
        if has_moved:
            with suppress(ConvergenceError):
                solve_by_strategies(Search(system, route=search.route))
                if _distance(state, state.values, flow) > ANOTHER_FLOW:
                    continue
        system.values = before
        system.apply_control()
        return


def has_switched(route: Sequence[Attempt]) -> bool:
    """Return whether a route has a switch, along a growing eigenmode, to another steady flow."""
    return any(a.strategy == STABLE_BRANCH and a.outcome == Outcome.SOLVED for a in route)


def settle_on_branch(state: StateEquation) -> None:
    """Follow real growing eigenmodes to a stable steady flow, if the setting `branch` is "stable".

    The flow must be solved already, and its controls stay fixed.
    """
    for _ in range(MAX_SWITCHES):
        if (mode := _mode_to_follow(state)) is None or not _follow(state, mode):
            return


def _mode_to_follow(state: StateEquation) -> Eigenpair | None:
    """Return an eigenpair of the linearised flow with a real λ > 0, or None if none is found.

    None is sought unless the setting `branch` is "stable" and the mesh is small enough for an
    eigenvalue search.
    """
    flow = state.flow
    if flow.settings.branch != "stable" or 2 * flow.ndof > SEARCH_UP_TO[flow.dimension]:
        return None
    try:
        with pencil_of(flow, state.symbolic) as pencil:
            pairs = rightmost(pencil, rivals=[0.0]).pairs
    except ConvergenceError as error:
        message = "this level keeps its branch, since its modes were not found: %s"
        parallel.log(flow.comm, logging.WARNING, message, error)
        return None
    return next((p for p in pairs if p.value.real > 0 and not p.value.imag), None)


def _mode_rows(state: StateEquation) -> np.ndarray:
    """Return a mask of the unknowns that an eigenmode has: the flow's, and the active scalars'."""
    return state.jacobian.rows_of(state.jacobian.groups[0])


def _top_speed(state: StateEquation, values: np.ndarray) -> float:
    """Return the max norm of a state vector's velocity and active scalars, scaled as speeds."""
    speeds = state.unknowns.as_speeds(values[: state.unknowns.size])
    return parallel.largest(state.comm, np.abs(speeds[_mode_rows(state)]))


def _distance(state: StateEquation, values: np.ndarray, other: np.ndarray) -> float:
    """Return the largest difference between two flows, relative to the top speed of `other`."""
    return _top_speed(state, values - other) / _top_speed(state, other)


def _follow(state: StateEquation, mode: Eigenpair) -> bool:
    """Push the flow along a growing eigenmode, and return whether it reaches another steady flow.

    It is advanced by time steps, and both signs of the mode are tried. On failure the state is left
    as it was.
    """
    start, rate, push = state.values, mode.value.real, np.zeros(state.unknowns.size)
    push[_mode_rows(state)] = mode.vector.real
    message = "following a mode that grows at the rate %.3g to a stable steady flow"
    parallel.log(state.comm, parallel.NEWS, message, rate)
    # The side is that of the mode's largest component, so it does not depend on the ranks.
    top, bottom = (
        parallel.largest(state.comm, sign * state.unknowns.as_speeds(push)) for sign in (1, -1)
    )
    push = push * PUSH * _top_speed(state, start) / (top if top > bottom else -bottom)
    for side in (1, -1):
        state.values = start + side * push
        with suppress(ConvergenceError):
            if _march(state, start, 2 * rate):
                return True
    state.values = start
    return False


def _march(state: StateEquation, start: np.ndarray, least_shift: float) -> bool:
    """Take implicit Euler steps, and return whether they lead to a steady flow other than `start`.

    A step has the length 1/shift, with a shift of at least `least_shift`. Newton's method is tried
    whenever the flow's change has slowed down.
    """
    shift, fastest = least_shift, 0.0
    for _ in range(MAX_TIME_STEPS):
        values, state.steps = state.values, state.steps + 1
        with pencil_of(state.flow, state.symbolic) as pencil:
            pencil.shift_to(shift)
            ahead, rows = values.copy(), _mode_rows(state)
            ahead[rows] -= pencil.solve(state.residual()[rows])
        if not (change := _distance(state, ahead, values)) < LONGEST_STEP:
            shift *= 2
            continue
        state.values, pace = ahead, change * shift
        if pace < fastest / 2:
            is_steady = by_newton_stage(state, TOLERANCE)
            if is_steady and _distance(state, state.values, start) > ANOTHER_FLOW:
                return True
            state.values, fastest = ahead, 0.0
        fastest = max(fastest, pace)
        if change < LONGEST_STEP / 3:
            shift = max(shift / 2, least_shift)
    return False

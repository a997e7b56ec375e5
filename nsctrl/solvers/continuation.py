"""Continuation: solve an easier problem, and follow its solution to the one that was asked.

A stage is the solve at one value of the parameter. The solves of the flow alone and of the adjoint
alone are here too.
"""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import parallel
from ..errors import ConvergenceError
from ..flow.open_inflow import blame
from ..flow.resolution import Resolution, reynolds_number
from ..optimality.adjoint import AdjointEquation
from ..optimality.state import StateEquation
from ..results.route import Outcome
from .newton import TOLERANCE, Equations, newton

# Problems on the way are only starting points.
ROUGH_TOLERANCE, STAGE_TOLERANCE = 1e-6, 1e-4
MAX_EASINGS, MAX_STAGES = 8, 60
# A stage is too long if it needs more Newton steps than STAGE_STEPS, or if more than STAGE_SETBACKS
# of them fail to halve the residual.
STAGE_STEPS, STAGE_SETBACKS = 12, 3
# From rest, Newton's method may take this many steps that fail to halve the residual.
COLD_SETBACKS = 4
# The shares of the typical shear rate below which it is rounded off on the way, and the share of
# the residual that each of these stages leaves.
SHEAR_ROUNDINGS, START_REDUCTION = (1.0, 0.2, 0.04, 8e-3, 1.6e-3), 0.03
# Ratios of two viscosities: in the search for an easy one, and in the first step back from it.
EASING, THINNING = 4.0, 1.6
# The least ratio of a step that is tried, on a given mesh and on one that can be refined.
SMALLEST_RATIO, SMALLEST_RATIO_BEFORE_REFINING = 1.02, 1.04


class Reached(NamedTuple):
    """The end of a continuation: its outcome, the last parameter solved for, and that solution."""

    outcome: Outcome
    parameter: float
    values: np.ndarray


@dataclass(frozen=True)
class Family:
    """Equations with a positive continuation parameter, which are easier the larger it is.

    Attributes:
        equations: What holds the values.
        goal: The parameter's value that was asked.
        set_parameter: Changes the parameter in the equations.
        begin: Solves them from a poor start to a given tolerance, and returns whether it did.
        advance: Does so from a near start.
        describe: Gives the log's line for a stage that was solved at a parameter.
        judge: Says whether the mesh resolves the present solution. It is None if the mesh must
            stay as it is.
    """

    equations: Equations
    goal: float
    set_parameter: Callable[[float], object]
    begin: Callable[[float], bool]
    advance: Callable[[float], bool]
    describe: Callable[[float], str]
    judge: Callable[[], Resolution] | None = None


def by_newton_stage(equations: Equations, tolerance: float) -> bool:
    """Run Newton's method from a good guess, and return whether it converged in a few steps."""
    return in_turn(equations, tolerance, STAGE_STEPS, STAGE_SETBACKS)


def in_turn(
    equations: Equations, tolerance: float, steps: int | None = None, setbacks: int | None = None
) -> bool:
    """Run Newton's method on each block of the equations in turn, and return whether all converged.

    Only a state equation has several: scalars that do not act on the flow are solved after it.
    `steps` and `setbacks` are the limits `max_steps` and `max_setbacks` of `newton`.
    """
    parts = equations.parts() if isinstance(equations, StateEquation) else [equations]
    return all(newton(part, tolerance, steps, max_setbacks=setbacks) for part in parts)


def easier_values(first: float, ratio: float) -> list[float]:
    """Return the parameters at which continuation may start: `first` times powers of `ratio`."""
    return [first * ratio**i for i in range(MAX_EASINGS)]


def follow(
    family: Family, easier: Iterable[float], ratio: float, tolerance: float = TOLERANCE
) -> Reached | None:
    """Run a continuation from an easier problem to the family's goal, and return where it ends.

    It starts at the first of the `easier` parameters that can be solved, and the result is None if
    none can. The first step divides the parameter by `ratio`. Later ones adapt, and start from a
    secant prediction. It stops early where the steps grow too short, or the mesh ceases to resolve
    the solution. The parameter is always left at the goal.
    """
    equations, goal, start = family.equations, family.goal, family.equations.values

    def stage(solve: Callable[[float], bool], value: float, guess: np.ndarray) -> Resolution | None:
        """Solve from `guess` at one value of the continuation parameter.

        Return how well the mesh resolves the solution, or None on failure.
        """
        family.set_parameter(value)
        equations.values = guess
        if not solve(tolerance if value == goal else STAGE_TOLERANCE):
            return None
        resolution = Resolution.GOOD if family.judge is None else family.judge()
        if resolution is not Resolution.FALSE:
            parallel.log(equations.comm, logging.DEBUG, "%s", family.describe(value))
        return resolution

    try:
        for reached in easier:
            resolution = stage(family.begin, reached, start)
            if resolution not in (None, Resolution.FALSE):
                break
        else:
            equations.values = start
            return None
        values, trend = equations.values, np.zeros_like(start)
        smallest = SMALLEST_RATIO if family.judge is None else SMALLEST_RATIO_BEFORE_REFINING
        for _ in range(MAX_STAGES):
            if reached == goal or resolution is Resolution.ROUGH or ratio < smallest:
                break
            value = goal if reached / ratio < goal * ratio**0.25 else reached / ratio
            length = math.log(reached / value)
            resolution = stage(family.advance, value, values + length * trend)
            if resolution in (None, Resolution.FALSE):
                ratio = math.exp(length / 2)
            else:
                trend, values = (equations.values - values) / length, equations.values
                reached, ratio = value, ratio**1.25
        equations.values = values
        if reached == goal:
            return Reached(Outcome.SOLVED, goal, values)
        is_unresolved = resolution in (Resolution.ROUGH, Resolution.FALSE)
        return Reached(Outcome.UNRESOLVED if is_unresolved else Outcome.FAILED, reached, values)
    finally:
        family.set_parameter(goal)


def in_viscosity(
    equations: Equations,
    states: Sequence[StateEquation],
    begin: Callable[[float], bool],
    advance: Callable[[float], bool],
    judge: Callable[[], Resolution] | None = None,
) -> Family:
    """Return the `Family` for continuation of these equations in the viscosity.

    The parameter is a floor on the viscosity of all the `states`, so a thicker fluid keeps its own.
    """
    goals = [state.flow.viscosity for state in states]
    goal, thinnest = min(goals), states[int(np.argmin(goals))]

    def set_least(viscosity: float) -> None:
        for state, own in zip(states, goals, strict=True):
            state.flow.set_viscosity(max(own, viscosity))

    def describe(viscosity: float) -> str:
        ndof = 2 * sum(state.flow.ndof for state in states)
        return f"continuation {progress(thinnest, viscosity, goal)}, with {ndof:,} unknowns"

    return Family(equations, goal, set_least, begin, advance, describe, judge)


def progress(state: StateEquation, viscosity: float, goal: float) -> str:
    """Return text that compares the Reynolds number reached at `viscosity` with that at `goal`."""
    reynolds = reynolds_number(state.flow, state.velocity, viscosity)
    reached, asked = (float(f"{value:.2g}") for value in (reynolds, reynolds * viscosity / goal))
    return f"reached Reynolds number {reached:,.7g} of about {asked:,.7g}"


def by_flow_newton(state: StateEquation, tolerance: float) -> bool:
    """Run Newton's method on the flow alone from a poor start, and return whether it converged.

    Where the shear is low, a fluid that thins with it is so stiff that Newton's steps overshoot. So
    the shear rate is first rounded off widely, and then less and less. A scalar's first step would
    take it as if the fluid rested, so one that acts on the flow waits for a first flow too.
    """

    def roughly(part: Equations) -> bool:
        """Run Newton's method until the residual has fallen a little. Return True on success."""
        return newton(part, STAGE_TOLERANCE, reduction=START_REDUCTION, max_setbacks=COLD_SETBACKS)

    first, *scalars = state.halves() or state.parts()[:1]
    for share in SHEAR_ROUNDINGS if state.flow.uses_shear else ():
        with state.flow.rounding_shear(share):
            if not roughly(first):
                return False
    if scalars and not (roughly(first) and roughly(*scalars)):
        return False
    return in_turn(state, tolerance, setbacks=COLD_SETBACKS)


def flow_family(
    equations: Equations,
    states: Sequence[StateEquation],
    judge: Callable[[], Resolution] | None = None,
) -> Family:
    """Return the callbacks for continuation of the flows in the viscosity, with the controls fixed.

    `equations` holds the values of all the `states`.
    """
    return in_viscosity(
        equations,
        states,
        lambda tolerance: all(by_flow_newton(state, tolerance) for state in states),
        lambda tolerance: all(by_newton_stage(state, tolerance) for state in states),
        judge,
    )


def solve_state(state: StateEquation, tolerance: float = TOLERANCE) -> None:
    """Solve the state equation on its own mesh, by continuation in the viscosity if need be.

    Raise ConvergenceError if no steady flow is found.
    """
    goal = state.flow.viscosity
    reached = follow(flow_family(state, [state]), easier_values(goal, EASING), THINNING, tolerance)
    if reached is None or reached.outcome is not Outcome.SOLVED:
        raise ConvergenceError(no_flow_found(state, reached))


def no_flow_found(state: StateEquation, reached: Reached | None, sought: str = "") -> str:
    """Return the error message for a continuation that stopped short on a mesh that stays as it is.

    `sought` names what was not found, which by default is a steady flow.
    """
    failure = (
        f"no {sought or 'steady flow'} was found at viscosity {state.flow.viscosity:g} on this mesh"
    )
    if reached is None:
        return f"{failure}, nor at larger ones."
    return (
        f"{failure}: continuation {progress(state, reached.parameter, state.flow.viscosity)}. "
        f"An adaptive run refines the mesh on the way.{blame(state.flow, state.velocity)}"
    )


def solve_adjoint(adjoint: AdjointEquation, tolerance: float = TOLERANCE) -> None:
    """Solve the linear adjoint equation at the present state, or raise ConvergenceError."""
    if not newton(adjoint, tolerance):
        raise ConvergenceError("the adjoint equation could not be solved")

"""Globalisation: when Newton fails, ease the problem, then tighten it step by step."""

import logging
from collections.abc import Callable

import numpy as np

from .. import parallel
from ..errors import ConvergenceError
from ..optimality.adjoint import AdjointEquation
from ..optimality.state import StateEquation
from ..optimality.system import OptimalitySystem
from .newton import TOLERANCE, Equations, newton
from .proximal import by_newton, by_proximal_steps

# Problems on the way are only starting points.
ROUGH_TOLERANCE = 1e-6
SMALLEST_RATIO = 1.02
MAX_EASINGS, MAX_STAGES = 8, 60
# The largest ratio of two viscosities on the way, and the tolerance at each.
THINNING, THINNING_TOLERANCE = 2 ** (1 / 3), 1e-4


def _continue(
    equations: Equations,
    name: str,
    set_parameter: Callable[[float], None],
    goal: float,
    ratio: float,
    tolerance: float = TOLERANCE,
) -> float | None:
    """Solve at `goal`, by way of larger values if need be. They start `ratio` apart.

    Returns the first value that could be solved, or None if `goal` was not reached.
    """

    def attempt(value: float) -> bool:
        start = equations.values
        set_parameter(value)
        if value != goal:
            parallel.log(equations.comm, logging.DEBUG, "continuation at %s = %.3g", name, value)
        if newton(equations, tolerance if value == goal else ROUGH_TOLERANCE):
            return True
        equations.values = start
        return False

    try:
        first = next((v for i in range(MAX_EASINGS) if attempt(v := goal * ratio**i)), None)
        if first is None:
            return None
        reached, ratio = first, ratio**0.5
        for _ in range(MAX_STAGES):
            if reached == goal or ratio < SMALLEST_RATIO:
                break
            value = goal if reached / ratio < goal * 1.01 else reached / ratio
            if attempt(value):
                reached, ratio = value, ratio**1.25
            else:
                ratio = (reached / value) ** 0.5
        return first if reached == goal else None
    finally:
        set_parameter(goal)


def solve_state(state: StateEquation, tolerance: float = TOLERANCE) -> float:
    """Returns the viscosity from which it had to start."""
    viscosity, set_viscosity = state.flow.viscosity, state.flow.fluid.viscosity.assign
    if (first := _continue(state, "viscosity", set_viscosity, viscosity, 4.0, tolerance)) is None:
        raise ConvergenceError(
            f"no steady flow was found at viscosity {viscosity:g}, even by continuation from "
            "larger ones. The mesh may be too coarse for this Reynolds number."
            + " It must be finest where fluid enters through an open boundary."
            * (len(state.flow.boundary.open) > 1)
        )
    return first


def solve_adjoint(adjoint: AdjointEquation, tolerance: float = TOLERANCE) -> None:
    if not newton(adjoint, tolerance):
        raise ConvergenceError("the adjoint equation could not be solved")


def _from_a_thicker_fluid(system: OptimalitySystem, thicker: float) -> bool:
    """Follow the optimum down the viscosities. The flow without control is a poor start where it
    is nearly unstable, and the control tames it on the way.
    """
    flow, goal = system.flow, system.flow.viscosity
    system.state.linear.forget_stalls()
    try:
        flow.fluid.viscosity.assign(thicker)
        if not (
            newton(system.state, ROUGH_TOLERANCE) and by_proximal_steps(system, THINNING_TOLERANCE)
        ):
            return False
        reached, values, trend, ratio = thicker, system.values, 0 * system.values, THINNING
        while reached > goal and ratio > SMALLEST_RATIO:
            viscosity = goal if reached / ratio < goal * 1.01 else reached / ratio
            parallel.log(system.comm, logging.DEBUG, "continuation at viscosity = %.3g", viscosity)
            flow.fluid.viscosity.assign(viscosity)
            system.values = values + trend * (length := np.log(reached / viscosity))
            tolerance = TOLERANCE if viscosity == goal else THINNING_TOLERANCE
            if by_proximal_steps(system, tolerance, stiffness=1):
                reached, values, trend = viscosity, system.values, (system.values - values) / length
            else:
                ratio = (reached / viscosity) ** 0.5
        return reached == goal
    finally:
        flow.fluid.viscosity.assign(goal)


def solve_with_body_force(system: OptimalitySystem) -> None:
    """From no guess."""
    force = system.discrete.body_force
    assert force is not None
    alpha = force.law.alpha
    system.apply_control()
    at_rest = system.values
    thicker = solve_state(system.state, ROUGH_TOLERANCE)
    if thicker > system.flow.viscosity:
        uncontrolled = system.values
        if by_newton(system):
            return
        system.values = at_rest
        system.apply_control()
        if _from_a_thicker_fluid(system, thicker):
            return
        system.values = uncontrolled
    elif by_proximal_steps(system):
        return
    if _continue(system, "alpha", system.set_alpha, alpha, 100.0) is None:
        advice = "A finer first mesh or method = 'projected-gradient' may help."
        if system.discrete.may_be_unbounded and not np.isfinite(force.law.box).all():
            advice = "The cost may have no lower bound: raise alpha, or bound the force."
        raise ConvergenceError(
            f"Newton's method did not converge at alpha = {alpha:g}, even by continuation from "
            f"larger values. {advice}"
        )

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
from .proximal import by_proximal_steps

# Problems on the way are only starting points.
ROUGH_TOLERANCE = 1e-6
SMALLEST_RATIO = 1.02
MAX_EASINGS, MAX_STAGES = 8, 60


def _continue(
    equations: Equations,
    name: str,
    set_parameter: Callable[[float], None],
    goal: float,
    ratio: float,
    tolerance: float = TOLERANCE,
) -> bool:
    """Solve at `goal`, by way of larger values if need be. They start `ratio` apart."""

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
        reached = next((v for i in range(MAX_EASINGS) if attempt(v := goal * ratio**i)), None)
        if reached is None:
            return False
        ratio **= 0.5
        for _ in range(MAX_STAGES):
            if reached == goal or ratio < SMALLEST_RATIO:
                break
            value = goal if reached / ratio < goal * 1.01 else reached / ratio
            if attempt(value):
                reached, ratio = value, ratio**1.25
            else:
                ratio = (reached / value) ** 0.5
        return reached == goal
    finally:
        set_parameter(goal)


def solve_state(state: StateEquation, tolerance: float = TOLERANCE) -> None:
    viscosity = state.flow.viscosity
    if not _continue(
        state, "viscosity", state.flow.fluid.viscosity.assign, viscosity, 4.0, tolerance
    ):
        raise ConvergenceError(
            f"no steady flow was found at viscosity {viscosity:g}, even by continuation from "
            "larger ones. The mesh may be too coarse for this Reynolds number."
            + " It must be finest where fluid enters through an open boundary."
            * (len(state.flow.boundary.open) > 1)
        )


def solve_adjoint(adjoint: AdjointEquation, tolerance: float = TOLERANCE) -> None:
    if not newton(adjoint, tolerance):
        raise ConvergenceError("the adjoint equation could not be solved")


def solve_with_body_force(system: OptimalitySystem) -> None:
    """From no guess."""
    force = system.discrete.body_force
    assert force is not None
    alpha = force.law.alpha
    system.apply_control()
    solve_state(system.state, ROUGH_TOLERANCE)
    if not (
        by_proximal_steps(system) or _continue(system, "alpha", system.set_alpha, alpha, 100.0)
    ):
        advice = "A finer first mesh or method = 'projected-gradient' may help."
        if system.discrete.may_be_unbounded and not np.isfinite(force.law.box).all():
            advice = "The cost may have no lower bound: raise alpha, or bound the force."
        raise ConvergenceError(
            f"Newton's method did not converge at alpha = {alpha:g}, even by continuation from "
            f"larger values. {advice}"
        )

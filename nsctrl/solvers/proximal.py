"""Globalisation for the body force where the cost is not convex: the proximal point method.

Each stage adds a spring (sα/2)‖u − w‖² to the cost, where w is the last stage's force before its
projection. A stiff spring makes the stage convex. It weakens as stages succeed, until Newton's
method needs none.
"""

import logging
from dataclasses import replace

import numpy as np

from .. import parallel
from ..fem.cells import cell_coefficients
from ..optimality.system import OptimalitySystem
from .newton import TOLERANCE, newton

MAX_STAGES, MAX_FAILURES_IN_A_ROW = 100, 8
# A stage ends when its residual has fallen to this share. With more steps it has failed.
STAGE_REDUCTION, STAGE_STEPS, QUICK_STEPS = 0.1, 5, 2
# The cycle needs far fewer steps with a spring, so with it Newton's method is given up early.
ITERATIVE_SETBACKS = 2
STIFFENING, WEAKENING, WEAKEST = 6.0, 3.0, 0.1


def by_proximal_steps(
    system: OptimalitySystem,
    tolerance: float = TOLERANCE,
    stiffness: float = 1.0,
    may_fail: bool = True,
) -> bool:
    """Find the force from a state that is about solved. On failure the values are as they were.

    `stiffness` is the first stage's. Unless that stage `may_fail`, no stiffer one is tried.
    """
    first, anchor, failures = system.values, cell_coefficients(system.driver), 0
    for _ in range(MAX_STAGES):
        start, steps = system.values, system.state.steps
        if not (_stage(system, anchor, stiffness) if stiffness else by_newton(system, tolerance)):
            system.values, failures = start, failures + 1
            stiffness = STIFFENING * stiffness or 1.0
            if failures >= MAX_FAILURES_IN_A_ROW or not may_fail:
                break
        elif stiffness == 0:
            return True
        else:
            z, failures, may_fail = cell_coefficients(system.driver), 0, True
            anchor = (z + stiffness * anchor) / (1 + stiffness)
            stiffness /= WEAKENING if system.state.steps - steps <= QUICK_STEPS else 1.2
            stiffness *= stiffness >= WEAKEST
    system.values = first
    return False


def by_newton(system: OptimalitySystem, tolerance: float = TOLERANCE) -> bool:
    setbacks = ITERATIVE_SETBACKS if system.state.linear.is_iterative else None
    return newton(system, tolerance, max_setbacks=setbacks)


def _stage(system: OptimalitySystem, anchor: np.ndarray, stiffness: float) -> bool:
    """The force follows (z + s anchor)/(1 + s) in place of z."""
    parallel.log(system.comm, logging.DEBUG, "proximal stage at stiffness %.2g", stiffness)
    scheme, factor = system.scheme, 1 + stiffness
    assert scheme is not None
    law = scheme.law
    scheme.law = replace(law, alpha=factor * law.alpha, sparsity=factor * law.sparsity)
    scheme.shift = stiffness * anchor
    try:
        return newton(system, max_steps=STAGE_STEPS + 1, reduction=STAGE_REDUCTION)
    finally:
        scheme.law, scheme.shift = law, None

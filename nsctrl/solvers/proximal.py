"""Globalisation for the body force where the cost is not convex: the proximal point method.

Each stage adds the proximal term (sα/2)‖u − w‖² to the cost, where w is the last stage's force
before its projection. A large stiffness s makes the stage convex. It falls as stages succeed, until
Newton's method needs none.
"""

import logging
from dataclasses import replace

import numpy as np

from .. import parallel
from ..fem.cells import cell_coefficients
from ..optimality.system import OptimalitySystem
from .newton import TOLERANCE, newton

MAX_STAGES, MAX_FAILURES_IN_A_ROW = 100, 8
# A stage ends when its residual has fallen to STAGE_REDUCTION, and fails after STAGE_STEPS steps.
# If it took at most QUICK_STEPS, the stiffness falls by the whole factor WEAKENING.
STAGE_REDUCTION, STAGE_STEPS, QUICK_STEPS = 0.1, 5, 2
# Multigrid needs far fewer steps with a proximal term, so plain Newton is then given up early.
ITERATIVE_SETBACKS = 2
# A failure multiplies the stiffness by STIFFENING. Below WEAKEST it is set to zero.
STIFFENING, WEAKENING, WEAKEST = 6.0, 3.0, 0.1


def by_proximal_steps(
    system: OptimalitySystem,
    tolerance: float = TOLERANCE,
    stiffness: float = 1.0,
    may_fail: bool = True,
) -> bool:
    """Optimise the body force by the proximal point method, and return whether that converged.

    The state must be about solved. `stiffness` is the first subproblem's proximal weight, relative
    to α. If that subproblem fails, a larger weight is tried only with `may_fail`. On failure the
    system's values are as they were.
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
    """Run Newton's method on the optimality system, and return whether it converged.

    With the iterative linear solver it gives up early, since proximal stages are then cheaper.
    """
    setbacks = ITERATIVE_SETBACKS if system.state.linear.is_iterative else None
    return newton(system, tolerance, max_setbacks=setbacks)


def _stage(system: OptimalitySystem, anchor: np.ndarray, stiffness: float) -> bool:
    """Solve one proximal point subproblem roughly, and return whether Newton's method converged.

    The body force follows (z + s·`anchor`)/(1 + s) in place of the adjoint velocity z. Here s is
    the `stiffness`, the proximal weight relative to α.
    """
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

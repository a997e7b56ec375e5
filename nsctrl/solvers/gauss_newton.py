"""A start for fits to measured vectors, which needs no steady flow without control.

A Newton step from a zero adjoint is the Gauss–Newton step: it fits the linearised flow to the data.
The data hold the iterates in place, also at Reynolds numbers at which the flow alone is lost.
"""

import logging

import numpy as np

from .. import parallel
from ..measurements.measured import typical_speed
from ..optimality.system import OptimalitySystem
from .newton import newton

RTOL = 1e-3
# From rest, the viscosity starts at this Reynolds number, and each stage divides it by the ratio.
FIRST_REYNOLDS, VISCOSITY_RATIO = 100, 3.0
# The most steps, and the relative change in the velocity at which they stop: first for each larger
# viscosity, and then for the one that was asked, before Newton's method takes over.
STAGE_STEPS, STAGE_CHANGE = 4, 0.1
MAX_STEPS, NEAR = 15, 0.01


def by_gauss_newton(system: OptimalitySystem, is_warm: bool) -> bool:
    """Fit the measured vectors by Gauss–Newton and then Newton steps. Return True on success.

    Unless the start `is_warm`, the first steps are at larger viscosities. On failure the values are
    as they were.
    """
    start, flow, data = system.values, system.flow, system.discrete.measurements
    assert data is not None
    # From rest, the first steps are taken in a thicker fluid.
    scale = typical_speed(data.data) * flow.length
    viscosity, goal = 0.0 if is_warm else scale / FIRST_REYNOLDS, flow.viscosity
    try:
        while viscosity > 1.5 * goal:
            flow.set_viscosity(viscosity)
            _iterate(system, STAGE_STEPS, STAGE_CHANGE)
            viscosity /= VISCOSITY_RATIO
    finally:
        flow.set_viscosity(goal)
    _iterate(system, MAX_STEPS, NEAR)
    if newton(system):
        return True
    system.values = start
    return False


def _iterate(system: OptimalitySystem, steps: int, tolerance: float) -> None:
    """Take at most `steps` damped Gauss–Newton steps.

    They stop once one changes the velocity by less than the share `tolerance`, or fails.
    """
    split, last_change, length = system.state.split, np.inf, 1.0
    for iteration in range(steps):
        parallel.log(system.comm, logging.DEBUG, "Gauss–Newton step %d", iteration + 1)
        before = system.values
        system.adjoint.values = 0 * system.adjoint.values
        step = system.step(system.residual(), RTOL)
        if step is None or not np.isfinite(change := parallel.norm(system.comm, step[:split])):
            system.values = before
            return
        after = system.values - step
        change /= parallel.norm(system.comm, after[:split]) or 1.0
        # Steps that do not shrink are overshooting.
        length = min(1.5 * length, 1.0) if change < last_change else max(length / 2, 0.25)
        system.values, last_change = before + length * (after - before), change
        if change < tolerance:
            return

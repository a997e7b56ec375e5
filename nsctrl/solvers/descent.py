"""Globalisation of Newton's method for the controls' parameters, and the escape from saddles.

The parameters are the amplitudes and the boundary controls' coefficients. When Newton's method
overshoots, they are anchored: each stage minimises the cost plus a quadratic penalty on their
change, and must lower the cost. The penalty weakens as stages succeed, until none is needed.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from .. import parallel
from ..errors import ConvergenceError
from ..optimality.border.active_set import minimum_on_plane
from ..optimality.reduced_hessian import least_curvature
from ..optimality.system import OptimalitySystem
from .continuation import ROUGH_TOLERANCE, solve_adjoint
from .newton import TOLERANCE, newton
from .projected_gradient import projected_gradient

MAX_STAGES, MAX_FAILURES, STAGE_STEPS = 40, 8, 12
# The first stage may change the state by about FIRST_RADIUS of its size. That radius is multiplied
# by GROWTH after a success, and divided by SHRINKAGE after a failure.
FIRST_RADIUS, GROWTH, SHRINKAGE = 0.5, 3.0, 4.0
# A flow that the controls have made this many times as strong has run away.
RUNAWAY = 1e4
ROUGH_GRADIENT, ROUGH_GRADIENT_STEPS = 1e-3, 200
CURVATURE_STEPS, CURVATURE_RTOL = 20, 1e-7


class Unbounded(ConvergenceError):
    """The error for a cost that kept falling as a control without a bound grew.

    If the problem has constraints, `quantities` has the values that the quantities had by then.
    `has_stalled` says that Newton's steps failed on the way, so that a minimum may lie further on.
    """

    def __init__(self, message: str, system: OptimalitySystem, has_stalled: bool = False) -> None:
        super().__init__(message)
        self.has_stalled = has_stalled
        self.quantities = system.quantities() if system.discrete.constraints else {}


def descend_in_the_force(system: OptimalitySystem, start: np.ndarray) -> None:
    """Seek a body force with a lower cost than the present saddle, by projected gradient.

    That method is slow, but it descends. It runs from `start`, and Newton's method finishes. If
    that fails, raise `Unbounded` where the cost may have no lower bound, and else keep the saddle
    and warn.
    """
    saddle, cost = system.values, system.cost()
    system.values = start
    try:
        projected_gradient(system, ROUGH_GRADIENT, ROUGH_GRADIENT_STEPS)
        if newton(system) and system.cost() < cost:
            return
    except ConvergenceError:
        pass
    assert system.scheme is not None
    if system.discrete.may_be_unbounded and not np.isfinite(system.scheme.law.box).all():
        raise Unbounded(
            "the cost seems to have no lower bound: Newton's method found a saddle, and no "
            "minimum below it. Raise alpha, or bound the force.",
            system,
        )
    system.values = saddle
    _warn_of_saddle(system)


def _warn_of_saddle(system: OptimalitySystem) -> None:
    parallel.log(
        system.comm, logging.WARNING, "the solution is a saddle of the cost, not a minimum"
    )


def solve_adjoint_of_flow(system: OptimalitySystem, tolerance: float = TOLERANCE) -> None:
    """Solve the adjoint for the system's present flow, if there is a cost to drive it."""
    for _, own in system.members:
        if own.discrete.terms:
            own.state.quantities()  # Raises if a quantity is not finite.
            own.match_multipliers()
            solve_adjoint(own.adjoint, tolerance)
    system.follow_adjoints()


def make_feasible(system: OptimalitySystem) -> None:
    """Project amplitudes and boundary controls onto their bounds and any zero-net-flux plane."""
    border, parameters = system.border, system.border.parameters
    s = system.state.parameters.clip(parameters.lower, parameters.upper)
    if (fluxes := parameters.fluxes) is not None:
        metric = sparse.csr_array(sparse.diags_array(border.reach**2))
        box = parameters.lower - s, parameters.upper - s, np.zeros(len(s), dtype=int)
        s += minimum_on_plane(
            metric, 0 * s, *box, fluxes, fluxes @ s + parameters.given_flux
        ).change
    border.values = np.concatenate([s, border.values[len(s) :]])


@contextmanager
def pinned(system: OptimalitySystem) -> Iterator[None]:
    """Fix the amplitudes and the boundary controls at their present values inside this context."""
    border = system.border
    bounds, s = (border.lower, border.upper), system.state.parameters
    border.lower, border.upper = border.padded(s, -np.inf), border.padded(s, np.inf)
    try:
        yield
    finally:
        border.lower, border.upper = bounds


def descend(system: OptimalitySystem) -> bool:
    """Minimise the cost in the controls' parameters by damped Newton steps. Return True on success.

    Everything else in the system must be solved already. A saddle that cannot be left counts as a
    success, with a warning. Raise `Unbounded` if the search fails while the cost is falling along a
    parameter with no bound.
    """
    border, first_cost = system.border, system.cost()
    first_size = max(system.state.size(), system.state.norm.viscous_size())
    cost, radius = first_cost, FIRST_RADIUS * system.reference_size()
    first, is_anchored, failures = system.state.parameters, False, 0
    for _ in range(MAX_STAGES):
        start, s = system.values, system.state.parameters
        rounding = ROUGH_TOLERANCE * abs(cost) + 1e-9 * _cost_scale(system)
        border.anchor(_projected_gradient_norm(system) / radius if is_anchored else 0.0)
        has_converged = newton(system, ROUGH_TOLERANCE if is_anchored else TOLERANCE, STAGE_STEPS)
        border.anchor(0.0)
        if not (has_converged and (reached := system.cost()) <= cost + rounding):
            system.values = start
            failures += is_anchored
            radius, is_anchored = radius / SHRINKAGE**is_anchored, True
        elif is_anchored:
            moved = np.linalg.norm(border.reach * (system.state.parameters - s))
            cost, radius, is_anchored = reached, radius * GROWTH, bool(moved > 0.3 * radius)
            parallel.log(system.comm, logging.DEBUG, "descending, at the cost %.6g", cost)
        elif (direction := saddle_direction(system)) is None:
            return True
        elif not _leave_saddle(system, direction, radius):
            _warn_of_saddle(system)
            return True
        else:
            cost, is_anchored = system.cost(), True
        if failures >= MAX_FAILURES or system.state.size() > RUNAWAY * first_size:
            break
    _check_is_bounded(system, first, first_cost, cost, failures >= MAX_FAILURES)
    return False


def _cost_scale(system: OptimalitySystem) -> float:
    """Return the state's norm times the adjoint's, a scale for the cost's rounding error."""
    return system.state.size() * system.adjoint_size()


def _projected_gradient_norm(system: OptimalitySystem) -> float:
    """Return the scaled norm of the cost's projected gradient in all controls but a body force."""
    border, s = system.border, system.state.parameters
    gradient = system.on_parameters(system.residual())
    is_held = np.where(gradient > 0, s <= border.lower[border.s], s >= border.upper[border.s])
    return float(np.linalg.norm(gradient * ~is_held / border.reach))


def saddle_direction(system: OptimalitySystem) -> np.ndarray | None:
    """Return a direction in which the cost curves down from a stationary point, or None.

    Only its entries for the amplitudes and the boundary controls are returned. It is None if a few
    Lanczos steps on the reduced Hessian find none, or if the problem has only a body force and a
    cost that is bounded below.
    """
    if not (system.border.size or system.discrete.may_be_unbounded):
        # A body force with a tracking cost is spared the time. `diagnose` makes this check.
        return None
    parameters = system.border.parameters
    # A norm in which each control's curvature is of a size with the body force's α.
    total = sum(weight for weight, _ in system.members)
    typical = system.adjoint_size() / total / system.reference_size()
    norm = parameters.penalty + sparse.diags_array((1e-2 * typical or 1) * system.border.reach**2)
    norm /= 1.0 if system.scheme is None else system.scheme.law.alpha
    found = least_curvature(system, sparse.csr_array(norm), CURVATURE_STEPS, CURVATURE_RTOL)
    return found.direction if found.eigenvalue < 0 else None


def _leave_saddle(system: OptimalitySystem, direction: np.ndarray, radius: float) -> bool:
    """Step the controls off a saddle along ±`direction`, and return whether the cost fell.

    The step changes the state by at most about `radius`. On failure the optimality system's values
    are as they were.
    """
    border, start, b, cost = system.border, system.values, system.border.values, system.cost()
    length = np.linalg.norm(border.reach * direction) or 1.0
    for share in (1, -1, 0.2, -0.2, 0.04, -0.04):
        border.values = b + border.padded(share * radius / length * direction)
        make_feasible(system)
        with pinned(system):
            if newton(system, TOLERANCE, STAGE_STEPS) and system.cost() < cost:
                return True
        system.values = start
    return False


def _check_is_bounded(
    system: OptimalitySystem, first: np.ndarray, first_cost: float, cost: float, has_stalled: bool
) -> None:
    """Raise `Unbounded` if the cost fell while a parameter moved towards an infinite bound.

    `first` and `first_cost` are the parameters and the cost at the start of the descent.
    """
    border, s = system.border, system.state.parameters
    parameters, change = border.parameters, s - first
    is_loose = np.isinf(np.where(change > 0, parameters.upper, parameters.lower))
    growth = np.abs(border.reach * change) * is_loose
    if cost < first_cost and growth.any():
        control, part = max(parameters.split(growth), key=lambda pair: np.linalg.norm(pair[1]))
        reached = dict(parameters.split(s))[control][np.argmax(part)]
        verdict = (
            "the cost seems to have no lower bound"
            if system.discrete.may_be_unbounded
            else "no minimum was found, and the target may be out of reach"
        )
        raise Unbounded(
            f"{verdict}: it fell from {first_cost:.4g} to {cost:.4g}, and was still falling, as "
            f"{control.description} grew to {reached:.3g}. Bound that control, or raise its alpha.",
            system,
            has_stalled,
        )

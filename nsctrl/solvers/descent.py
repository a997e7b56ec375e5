"""Globalisation for the controls' parameters: when Newton's method overshoots, anchor them.

Each stage minimises the cost plus a spring that holds the parameters near their last values, and
must lower the cost. The spring weakens as stages succeed, until Newton's method needs none.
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
# A stage may change the state by about this share of its size at first, and then by more or less.
FIRST_RADIUS, GROWTH, SHRINKAGE = 0.5, 3.0, 4.0
# A flow that the controls have made this many times as strong has run away.
RUNAWAY = 1e4
ROUGH_GRADIENT, ROUGH_GRADIENT_STEPS = 1e-3, 200
CURVATURE_STEPS, CURVATURE_RTOL = 20, 1e-7


class Unbounded(ConvergenceError):
    """The cost kept falling as a control without a bound grew. It had then these `quantities`."""

    def __init__(self, message: str, system: OptimalitySystem) -> None:
        super().__init__(message)
        self.quantities = system.quantities() if system.discrete.constraints else {}


def descend_in_the_force(system: OptimalitySystem, start: np.ndarray) -> None:
    """Leave a saddle by projected gradient, which is slow but lowers the cost in every step."""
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
            own.state.quantities()  # Refuses one that is not finite.
            own.match_multipliers()
            solve_adjoint(own.adjoint, tolerance)
    system.follow_adjoints()


def make_feasible(system: OptimalitySystem) -> None:
    """Move the parameters into their bounds, and to a zero net flux if the domain is closed."""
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
    """Hold the parameters at their present values."""
    border = system.border
    bounds, s = (border.lower, border.upper), system.state.parameters
    border.lower, border.upper = border.padded(s, -np.inf), border.padded(s, np.inf)
    try:
        yield
    finally:
        border.lower, border.upper = bounds


def descend(system: OptimalitySystem) -> bool:
    """Find the best parameters, from a system in which everything else is solved."""
    border, first_cost = system.border, system.cost()
    first_size = max(system.state.size(), system.state.norm.viscous_size())
    cost, radius = first_cost, FIRST_RADIUS * system.reference_size()
    first, is_anchored, failures = system.state.parameters, False, 0
    for _ in range(MAX_STAGES):
        start, s = system.values, system.state.parameters
        rounding = ROUGH_TOLERANCE * abs(cost) + 1e-9 * _cost_scale(system)
        border.anchor(_steepness(system) / radius if is_anchored else 0.0)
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
        elif not _slide(system, direction, radius):
            _warn_of_saddle(system)
            return True
        else:
            cost, is_anchored = system.cost(), True
        if failures >= MAX_FAILURES or system.state.size() > RUNAWAY * first_size:
            break
    _check_is_bounded(system, first, first_cost, cost)
    return False


def _cost_scale(system: OptimalitySystem) -> float:
    return system.state.size() * system.adjoint_size()


def _steepness(system: OptimalitySystem) -> float:
    """The norm of the cost's gradient in the parameters that can follow it."""
    border, s = system.border, system.state.parameters
    gradient = system.on_parameters(system.residual())
    is_held = np.where(gradient > 0, s <= border.lower[border.s], s >= border.upper[border.s])
    return float(np.linalg.norm(gradient * ~is_held / border.reach))


def saddle_direction(system: OptimalitySystem) -> np.ndarray | None:
    """Return a direction of the parameters if the cost curves down from this stationary point."""
    if not (system.border.size or system.discrete.may_be_unbounded):
        # The paper's problem is spared the time. Its diagnostics make this check.
        return None
    parameters = system.border.parameters
    # A norm in which each control's curvature is of a size with the body force's α.
    total = sum(weight for weight, _ in system.members)
    typical = system.adjoint_size() / total / system.reference_size()
    norm = parameters.penalty + sparse.diags_array((1e-2 * typical or 1) * system.border.reach**2)
    norm /= 1.0 if system.scheme is None else system.scheme.law.alpha
    found = least_curvature(system, sparse.csr_array(norm), CURVATURE_STEPS, CURVATURE_RTOL)
    return found.direction if found.eigenvalue < 0 else None


def _slide(system: OptimalitySystem, direction: np.ndarray, radius: float) -> bool:
    """Off a saddle, to a lower cost."""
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
    system: OptimalitySystem, first: np.ndarray, first_cost: float, cost: float
) -> None:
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
        )

"""Constraints on quantities, by an active set and the augmented Lagrangian.

An active constraint is said to be held: its `Hold` has the bound, the multiplier and the stiffness,
which is the penalty parameter. It enters the cost as a stiff target, whose multiplier is an unknown
of Newton's method. So its stiffness costs no steps, and each round gains two digits or more. Where
no design meets the constraints, the rounds tend to the one that violates them least.
"""

import logging
import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from .. import parallel
from ..costs.geometric import GeometricQuantity, geometric_value
from ..costs.quantity import bounds_of
from ..errors import ConvergenceError, Infeasible
from ..flow.choices import Choices, Hold
from ..flow.guess import Guess
from ..optimality.scenarios.system import system_of
from ..optimality.system import OptimalitySystem, flow_cost
from ..problem.control_problem import coordinates_of
from ..problem.discrete_problem import DiscreteProblem
from ..results.fit import Statistics
from ..results.route import Outcome, Route
from ..results.solution import (
    Solution,
    discrete_of,
    guess_of,
    multipliers_of,
    solution_of,
    unmet_of,
)
from ..transfer.free_reshaping import WallMover, basis_of
from ..transfer.reshaping import PROBE, Reshaper
from .continuation import solve_state
from .descent import Unbounded
from .newton import newton
from .scope import solving
from .search import attempt_on
from .strategies import Unfinished

MAX_ROUNDS, MAX_FAILURES = 50, 4
# A constraint holds to this share of its scale.
TOLERANCE = 1e-7
# At first, a violation as large as the quantity's scale costs this many times the cost's scale.
FIRST_STIFFNESS = 30.0
# The stiffness grows by STIFFENING, until a round leaves at most GOOD_RATE of the violation.
STIFFENING, GOOD_RATE = 30.0, 1e-2
# Violations that stay although they cost this many times the cost's scale cannot be mended.
HOPELESS = 1e7
# A miss that Newton's tolerance does not see is mended by lowering the residual to this share.
FURTHER_REDUCTION, FURTHER_STEPS = 1e-3, 5

# A function that finds the optimum with the active constraints as they are held.
Solver = Callable[[DiscreteProblem, Guess | None], tuple[OptimalitySystem, Statistics]]


def _violation(bounds: tuple[float, float], value: float) -> float:
    """Return how far a value lies outside its bounds: positive above, negative below, else zero."""
    return value - min(max(value, bounds[0]), bounds[1])


def _slack(system: OptimalitySystem, name: str) -> float:
    """Return the absolute tolerance of the constraint on the quantity `name`."""
    term = system.discrete.quantities[name]
    return TOLERANCE * (1e-3 if term.is_geometric else 1) * system.scale_of(name)


def newly_violated(system: OptimalitySystem) -> list[str]:
    """Return the names of the constraints that the system violates and that are not yet active."""
    discrete = system.discrete
    names = [name for name in discrete.constraints if name not in (discrete.holds or {})]
    values = system.quantities() if names else {}
    return [
        name
        for name in names
        if abs(_violation(bounds_of(discrete.constraints[name]), values[name]))
        > _slack(system, name)
    ]


def are_met(system: OptimalitySystem, names: Collection[str], factor: float = 0.5) -> bool:
    """Return whether these active constraints are met to within `factor` times their tolerance.

    Geometric quantities among `names` are left out.
    """
    discrete, holds = system.discrete, system.discrete.holds or {}
    names = [name for name in names if not discrete.quantities[name].is_geometric]
    values = system.quantities() if names else {}
    return all(abs(values[n] - holds[n].bound) <= factor * _slack(system, n) for n in names)


def _scales(system: OptimalitySystem) -> dict[str, float]:
    """Return the scale by which each constraint's violation is measured, by its quantity's name.

    It is the quantity's size if nothing in it cancelled. For a geometric one it is how far a change
    of shape can move it.
    """
    discrete, scales = system.discrete, {}
    for name, quantity in discrete.constraints.items():
        marks = [abs(bound) for bound in bounds_of(quantity) if math.isfinite(bound)]
        scales[name] = system.scale_of(name) or max(marks) or 1.0
    geometric = {n: q for n, q in discrete.constraints.items() if isinstance(q, GeometricQuantity)}
    if geometric and discrete.problem.shape is not None:
        mover = WallMover(discrete.problem, discrete.settings.degree, basis_of(discrete.problem))
        nothing = np.zeros(len(mover.energy))
        scales |= {n: float(np.abs(mover.geometric(n, nothing)[1]).sum()) for n in geometric}
    elif geometric:
        reshaper = Reshaper(discrete.problem, discrete.settings.degree)
        changes = np.diag(reshaper.probes[0] * reshaper.units)
        moved = [reshaper.at(reshaper.geometry.values + change) for change in changes]
        for name, quantity in geometric.items():
            values = np.array([geometric_value(quantity, coordinates_of(p)) for p in moved])
            reach = np.abs(values - discrete.quantities[name].constant).sum() / PROBE
            scales[name] = max(float(reach), 1e-4 * scales[name])
    return scales


def _cost_scale(system: OptimalitySystem) -> float:
    """Return a positive scale of the cost, which sets the constraints' stiffness.

    It is the cost's size, plus about the least price of a control that changes the whole flow.
    """
    discrete, flow, size = system.discrete, system.flow, system.reference_size()
    prices = discrete.parameters.penalty.diagonal() * (size / system.border.reach) ** 2
    if system.scheme is not None:
        speed = flow.mean_square(system.state.velocity) ** 0.5 or flow.viscosity / flow.length
        force = speed / flow.mobility(speed)
        prices = np.append(prices, system.scheme.law.alpha * flow.volume * force**2)
    prices *= sum(weight for weight, _ in system.members)
    return abs(flow_cost(system)) + float(min(prices[prices > 0], default=0.0)) or 1.0


class _ActiveSet:
    """The augmented Lagrangian's outer update of the active set, multipliers and penalty weights.

    If it gives up, `unmet` has the names of the constraints that could not be met.
    """

    def __init__(self, system: OptimalitySystem) -> None:
        discrete = system.discrete
        self._bounds = {name: bounds_of(q) for name, q in discrete.constraints.items()}
        self._scales, self._cost_scale = _scales(system), _cost_scale(system)
        self._last_miss = math.inf
        self.unmet: tuple[str, ...] = ()

    def activated(self, name: str, value: float) -> Hold:
        """Return a newly active constraint's bound, a zero multiplier and a first penalty weight.

        The bound is the one nearest the quantity's `value`.
        """
        bound = min(self._bounds[name], key=lambda bound: abs(bound - value))
        # A bound that is far off is neared in stages.
        scale = max(self._scales[name], min(abs(bound - value), abs(bound)))
        return Hold(bound, 0.0, FIRST_STIFFNESS * self._cost_scale / scale**2)

    def missed(self, values: dict[str, float]) -> tuple[str, ...]:
        """Return the names of the constraints that these values of the quantities violate.

        Violations below the tolerance, or below a thousandth of the worst, are left out.
        """
        misses = {
            n: abs(_violation(b, values[n])) / self._scales[n] for n, b in self._bounds.items()
        }
        least = max(1e-3 * max(misses.values()), TOLERANCE)
        return tuple(name for name, miss in misses.items() if miss > least)

    def review(self, system: OptimalitySystem) -> dict[str, Hold] | None:
        """Return the active constraints of the next round, or None if all are met or hopeless.

        Violated constraints join first, and then those whose multiplier has the wrong sign leave.
        Otherwise the multipliers are updated, and the stiffness grows if progress is slow.
        """
        discrete, values = system.discrete, system.quantities()
        holds, multipliers = dict(discrete.holds or {}), multipliers_of(system)
        equalities = [
            n for n, (low, high) in self._bounds.items() if low == high and n not in holds
        ]
        joining = {n: self.activated(n, values[n]) for n in equalities + newly_violated(system)}
        if joining or (discrete.holds is None and discrete.problem.geometry):
            self._last_miss = math.inf
            return holds | joining
        kept = {n: hold for n, hold in holds.items() if self._stays_active(n, hold, multipliers[n])}
        if len(kept) < len(holds):
            self._last_miss = math.inf
            return kept
        misses = {name: abs(values[name] - hold.bound) for name, hold in holds.items()}
        miss = math.hypot(*(misses[name] / self._scales[name] for name in holds))
        if miss <= TOLERANCE:
            return None
        rate, self._last_miss = miss / self._last_miss, miss
        price = sum(hold.stiffness * misses[name] ** 2 for name, hold in holds.items())
        if rate > 0.99 and price > HOPELESS * self._cost_scale and self.missed(values):
            self.unmet = self.missed(values)
            return None
        # A miss near the tolerance is also what the last step in the shape has left.
        is_slow = rate > (GOOD_RATE if miss > 100 * TOLERANCE else 0.5)
        factor = STIFFENING if is_slow else 1.0
        return {n: Hold(h.bound, -multipliers[n], factor * h.stiffness) for n, h in holds.items()}

    def _stays_active(self, name: str, hold: Hold, multiplier: float) -> bool:
        """Return whether a constraint is an equality, or easing its bound would lower the cost."""
        low, high = self._bounds[name]
        return low == high or multiplier * (1 if hold.bound == low else -1) >= 0


def _first_round(
    solve: Solver, discrete: DiscreteProblem, guess: Guess | None
) -> tuple[OptimalitySystem, Statistics]:
    """Solve with the active set as it is, and add constraints for as long as the cost is unbounded.

    A cost that only its constraints bound runs away without them. Those that it then violates join.
    """
    while True:
        try:
            return solve(discrete, guess)
        except Unbounded as error:
            holds, far = dict(discrete.holds or {}), error.quantities
            pairs = discrete.constraints.items()
            names = [n for n, q in pairs if n not in holds and _violation(bounds_of(q), far[n])]
            if not names:
                raise
        system = system_of(discrete)
        with solving(*system.states):
            for state in system.states:
                solve_state(state)
        chooser = _ActiveSet(system)
        discrete.choose(Choices(holds=holds | {n: chooser.activated(n, far[n]) for n in names}))


def _mend_unseen_misses(system: OptimalitySystem, route: Route) -> None:
    """Solve more finely if a solve took no step, although it misses an active constraint.

    A quantity that is small beside the flow can miss its bound by less than Newton's tolerance. The
    miss would then stay from round to round, and the stiffness grow until the matrix is singular.
    """
    if system.state.steps or are_met(system, system.discrete.holds or {}, 1.0):
        return
    start, steps = system.values, system.step_counts()
    with solving(*system.states):
        if not (is_solved := newton(system, 0.0, FURTHER_STEPS, FURTHER_REDUCTION)):
            system.values = start
        system.apply_control()
    outcome = Outcome.SOLVED if is_solved else Outcome.FAILED
    route.append(attempt_on(system, "newton", outcome, steps))


def solve_constrained(
    solve: Solver, discrete: DiscreteProblem, guess: Guess | None, route: Route
) -> Solution:
    """Return the optimum that meets the constraints, or else the design that comes nearest.

    Args:
        solve: The inner solver, which finds the optimum for a fixed active set and multipliers.
        discrete: The problem.
        guess: The initial guess, or None to start from rest.
        route: The attempts so far, to which `solve` adds its own.
    """
    if not discrete.constraints:
        return solution_of(*solve(discrete, guess), route)
    system, statistics = _first_round(solve, discrete, guess)
    chooser, failures = _ActiveSet(system), 0
    for _ in range(MAX_ROUNDS):
        solution, discrete = solution_of(system, statistics, route), system.discrete
        if (holds := chooser.review(system)) is None:
            return replace(solution, _unmet=chooser.unmet)
        parallel.log(discrete.comm, logging.DEBUG, "holding %s", ", ".join(holds) or "nothing")
        before = Choices(holds=discrete.holds or {})
        while True:
            discrete.choose(Choices(holds=holds))
            try:
                system, statistics = solve(discrete, guess_of(solution))
                _mend_unseen_misses(system, route)
                break
            except ConvergenceError as error:
                if isinstance(error, Unfinished) and solution.ndof < discrete.settings.max_dofs:
                    raise
                discrete.choose(before)
                if (failures := failures + 1) > MAX_FAILURES:
                    if not (unmet := chooser.missed(solution.quantities)):
                        raise
                    message = "the search for a design nearer to the constraints failed: %s"
                    parallel.log(discrete.comm, logging.WARNING, message, error)
                    return replace(solution, _unmet=unmet)
                # A cost that curves down needs a stiffer hold, and a lost flow a softer one.
                factor = STIFFENING if isinstance(error, Unbounded) else 1 / 10
            holds = {n: h._replace(stiffness=factor * h.stiffness) for n, h in holds.items()}
    raise ConvergenceError(f"the constraints on {', '.join(discrete.constraints)} did not settle")


def unmet_in_words(solution: Solution) -> str:
    """Return a sentence on the constraints that a solution misses."""
    parts, constraints = [], discrete_of(solution).constraints
    for name in unmet_of(solution):
        value, (low, high) = solution.quantities[name], bounds_of(constraints[name])
        relation = "" if low == high else "at least " if value < low else "at most "
        bound = low if value < low else high
        parts.append(f"{name} is {value:.6g} and must be {relation}{bound:.6g}")
    return (
        f"no design was found that meets the constraints. In the nearest, {', and '.join(parts)}."
    )


def infeasible(solution: Solution) -> Infeasible:
    """Return the `Infeasible` error for a solution that violates constraints, with it attached."""
    error = Infeasible(unmet_in_words(solution))
    error.solution = solution
    return error

"""The outer loop that lets the data choose the outliers, the viscosity and each α that is "auto".

Each round solves the problem, looks at the fit, and chooses anew. The same loop updates the
developed profiles of a fluid whose viscosity varies.

Each α minimises an estimate of the fit's error at vectors that it has not seen. With a known noise
that is χ² + 2·freedom, where freedom is the fit's effective number of degrees of freedom. Else it
is generalised cross-validation, which holds out each vector in turn. Both are least where
misfit_slope = σ²·freedom_slope, with the slopes in log α that `Influence` has.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from .. import parallel
from ..costs.measurements import Measurements
from ..errors import ConvergenceError
from ..flow.choices import VISCOSITY, Choices
from ..flow.guess import Guess
from ..measurements.measured import knows_noise, outlier_test
from ..optimality.scenarios.system import system_of
from ..optimality.sensitivity import Influence, Sensitivity
from ..optimality.system import OptimalitySystem
from ..problem.discrete_problem import DiscreteProblem
from ..results.fit import Statistics, noise_ratio, unfitted_share
from ..results.route import Route
from .branch import solve_on_branch
from .scope import solving
from .search import Search

MAX_ROUNDS, MAX_OUTLIER_CHANGES, MAX_FAILURES = 40, 4, 3
# The largest factors by which one round may change α and the viscosity.
ALPHA_STEP, VISCOSITY_STEP = 30.0, 2.0
# An α stays if its two slopes differ by less than the share ALPHA_BALANCE, or by less than
# NO_EFFECT degrees of freedom.
ALPHA_BALANCE, NO_EFFECT = 0.2, 0.1
# The viscosity stays if its step in log ν is below VISCOSITY_TOLERANCE, or below the share
# OF_DEVIATION of its standard deviation.
VISCOSITY_TOLERANCE, OF_DEVIATION = 1e-7, 1e-2
# A step beyond these factors, in α and in the viscosity, shows a fit that is still rough.
ROUGH_STEP = 3.0, 1.2
# An outlier exceeds this many times the limit for Gaussian noise, since a flow is less smooth in
# some places than in others.
OUTLIER_MARGIN = 1.5
# How far from its first value each may go, as a factor.
ALPHA_RANGE, VISCOSITY_RANGE = 1e10, 1e3


class _RootFinder:
    """A safeguarded Newton or secant search for the root of a rising function of a logarithm.

    A step changes the number itself by at most the factor `longest`. Once the root is bracketed,
    that limit shrinks as in bisection.
    """

    def __init__(self, longest: float) -> None:
        self.longest, self._last = math.log(longest), (math.nan, math.nan)

    def step(self, at: float, value: float, slope: float | None = None) -> float:
        """Return a safeguarded Newton step towards a root, from the function's `value` at `at`.

        With no `slope`, the secant through the last point is used.
        """
        before, earlier = self._last
        self._last = at, value
        if slope is None:
            secant = (value - earlier) / (at - before) if at != before else math.nan
            slope = float(np.clip(secant, 0.3, 3)) if secant == secant else 0.7
        if value * earlier < 0:
            self.longest = min(self.longest, max(0.75 * abs(at - before), self.longest / 4))
        step = -value / slope if slope > 0 else -math.copysign(self.longest, value)
        return float(np.clip(step, -self.longest, self.longest))


class _Chooser:
    """The outer iteration's update of each automatic α, a fitted viscosity and the outliers."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete, self.data = discrete, discrete.measurements
        self.searches = {
            key: _RootFinder(VISCOSITY_STEP if key == VISCOSITY else ALPHA_STEP)
            for key in discrete.chosen
        }
        self._outlier_changes, self.statistics = 0, Statistics()

    def review(self, system: OptimalitySystem) -> tuple[Choices, np.ndarray] | None:
        """Return the next α, viscosity, outliers or inlet rates, and a start for the next solve.

        They come from the solved optimality `system`. Return None if all have settled.
        """
        data, chosen, start = self.data, self.discrete.chosen, system.values
        others = [(s.flow.boundary.other_rates(s.velocity), s.flow) for s in system.states]
        if any(rates for rates, _ in others):
            rates = [rate for new, flow in others for rate in new or flow.boundary.rates or ()]
            return Choices({}, rates=tuple(rates)), start
        steps: dict[str, float] = {}
        sensitivity = Sensitivity(system)
        if data is not None and self.discrete.auto_controls:
            influence = sensitivity.influence(data)
            self.statistics = Statistics(influence.freedom + (VISCOSITY in chosen))
            steps |= self._alpha_steps(system, influence)
        if VISCOSITY in chosen:
            step, response = self._viscosity_step(system, sensitivity)
            if step:
                steps[VISCOSITY], start = step, start + step * response
        outliers = None
        # While the model is far from its best, the residuals say little of the vectors.
        is_rough = any(
            abs(step) > math.log(ROUGH_STEP[key == VISCOSITY]) for key, step in steps.items()
        )
        if data is not None and not is_rough and self._outlier_changes < MAX_OUTLIER_CHANGES:
            outliers = self._other_outliers(data, sensitivity)
        self._outlier_changes += outliers is not None
        if outliers is None and not steps:
            return None
        return Choices(
            {key: chosen[key] * math.exp(step) for key, step in steps.items()}, outliers
        ), start

    def _other_outliers(self, data: Measurements, sensitivity: Sensitivity) -> np.ndarray | None:
        """Return a new mask of the outliers among the measured vectors, or None if it is unchanged.

        Each suspect is judged by its leave-one-out residual, over that residual's standard
        deviation. That is the same whether it is left out at present or not.
        """
        if (test := outlier_test(data.data)) is None:
            return None
        fitted = data.fitted_where_seen(sensitivity.system.state.velocity)
        unfitted = unfitted_share(data, self.statistics.freedom or 0.0)
        rows, axes, sizes = test.suspects(fitted, float(knows_noise(data.data)), unfitted)
        leverages = sensitivity.leverages(data, rows, axes)
        variances = np.where(data.outliers[rows], 1 + leverages, (1 - leverages).clip(0.02))
        outliers = np.zeros_like(data.outliers)
        outliers[rows] = sizes > OUTLIER_MARGIN * test.limit * np.sqrt(variances)
        return None if np.array_equal(outliers, data.outliers) else outliers

    def _variance(self, system: OptimalitySystem) -> float:
        """Return the noise's variance in the weighted measurements: 1 if known, else estimated."""
        assert self.data is not None
        if knows_noise(self.data.data):
            return 1.0
        return noise_ratio(self.data, system.state.velocity, self.statistics.freedom or 0.0) ** 2

    def _alpha_steps(self, system: OptimalitySystem, influence: Influence) -> dict[str, float]:
        """Return the step in log α for each automatic α that has not settled, by its key."""
        steps, variance = {}, self._variance(system)
        for key, price in influence.freedom_slopes.items():
            gain = influence.misfit_slopes[key] / variance if variance else 0.0
            if abs(gain - price) <= max(ALPHA_BALANCE * price, NO_EFFECT):
                continue
            at, first = (
                math.log(c[key]) for c in (self.discrete.chosen, self.discrete.first_choices)
            )
            step = self.searches[key].step(at, math.log(max(gain / max(price, 1e-30), 0.2)))
            step = (
                float(np.clip(at + step - first, *np.log([1 / ALPHA_RANGE, ALPHA_RANGE])))
                + first
                - at
            )
            if abs(step) > 0.05:
                steps[key] = step
        return steps

    def _viscosity_step(
        self, system: OptimalitySystem, sensitivity: Sensitivity
    ) -> tuple[float, np.ndarray]:
        """Return the Newton step in log ν, or 0 if settled, and the optimum's derivative in log ν.

        Raise ConvergenceError if the viscosity would go too far from its guess.
        """
        viscosity, guess = (
            c[VISCOSITY] for c in (self.discrete.chosen, self.discrete.first_choices)
        )
        slopes, deviation = sensitivity.to_viscosity(), 0.0
        if self.data is not None and slopes.second > 0:
            deviation = (self._variance(system) / slopes.second) ** 0.5
            self.statistics = replace(self.statistics, viscosity_deviation=deviation * viscosity)
        step = self.searches[VISCOSITY].step(math.log(viscosity), slopes.first, slopes.second)
        if not 1 / VISCOSITY_RANGE < viscosity * math.exp(step) / guess < VISCOSITY_RANGE:
            raise ConvergenceError(_undetermined(guess, viscosity))
        is_settled = abs(step) <= max(VISCOSITY_TOLERANCE, OF_DEVIATION * min(deviation, 0.1))
        return 0.0 if is_settled else step, slopes.response


def _undetermined(guess: float, viscosity: float) -> str:
    """Return the message for a fitted viscosity that has run away from its guess."""
    return (
        f"the data do not determine the viscosity: from the guess {guess:g} it went to "
        f"{viscosity:.3g}, and the fit still gained. Give its value, a better guess or a finer "
        "first mesh."
    )


def solve_choosing(
    discrete: DiscreteProblem, guess: Guess | None, route: Route, may_refine: bool
) -> tuple[OptimalitySystem, Statistics]:
    """Solve again and again, until α, the viscosity, the outliers and the profiles have settled.

    Return the solved system and the fit's statistics. The system's counts of steps are those of all
    the rounds. A problem with nothing to choose is solved once.
    """
    chooser, start, counts = _Chooser(discrete), None, np.zeros(2, dtype=int)
    last_good: tuple[Choices, np.ndarray] | None = None
    failures = 0
    for round_ in range(MAX_ROUNDS):
        system = system_of(discrete)
        if start is not None:
            system.values = start
        elif guess is not None:
            system.start_from(guess)
        system.state.steps, system.state.linear.iterations = map(int, counts)
        waypoint = None if guess is None or start is not None else guess.waypoint
        is_warm = waypoint.is_optimum if waypoint else start is not None or guess is not None
        with solving(*system.states):
            try:
                solve_on_branch(Search(system, is_warm, waypoint, may_refine, route))
            except ConvergenceError:
                if last_good is None or (failures := failures + 1) > MAX_FAILURES:
                    raise
                # Retry halfway, in the logarithm, from the last choices that could be solved.
                before, now = last_good[0].values, discrete.chosen
                discrete.choose(Choices({key: (before[key] * now[key]) ** 0.5 for key in now}))
                start = last_good[1]
                continue
            last_good = discrete.choices, system.values
            proposal = chooser.review(system)
        if proposal is None:
            return system, chooser.statistics
        if (
            round_ == MAX_ROUNDS - 1
            and VISCOSITY not in proposal[0].values
            and not proposal[0].rates
        ):
            return system, replace(chooser.statistics, unsettled=tuple(proposal[0].values))
        counts[:] = system.step_counts()
        before = discrete.chosen
        discrete.choose(proposal[0])
        start = _with_the_same_force(system, proposal[1], before)
        words = ", ".join(f"{key} = {value:.4g}" for key, value in discrete.chosen.items())
        parallel.log(
            discrete.comm,
            logging.DEBUG,
            "solving again, with %s",
            words or ("another inlet profile" if proposal[0].rates else "other outliers"),
        )
    raise ConvergenceError(
        "the viscosity, alpha or a developed flow did not settle. A finer first mesh may help."
    )


def _with_the_same_force(
    system: OptimalitySystem, values: np.ndarray, before: dict[str, float]
) -> np.ndarray:
    """Return `values` with the adjoint rescaled, so that a new α gives the same body force −z/α.

    `values` has all the optimality system's unknowns, and `before` each α that they were solved
    with.
    """
    force = system.discrete.body_force
    if force is None or force.alpha_key is None:
        return values
    state, adjoint, border = system.split(values)
    return np.concatenate([state, adjoint * force.law.alpha / before[force.alpha_key], border])

"""Newton's method for a free shape, within a trust region.

The unknowns are the coefficients of the modes by which the wall moves. Every shape on the way meets
the active constraints on volumes and centroids exactly, and lies within its limits.
"""

import logging
from dataclasses import replace

import numpy as np

from .. import parallel
from ..errors import ConvergenceError, InputError
from ..flow.guess import Guess
from ..geometry.motion import skewness
from ..optimality.feasibility import restored
from ..optimality.wall_model import NEGLIGIBLE, WallModel, geometric_bounds, negligible_gain
from ..problem.control_problem import ControlProblem
from ..problem.discrete_problem import DiscreteProblem
from ..problem.discrete_scenarios import discretised
from ..results.route import Route
from ..results.solution import guess_of, solution_of
from ..transfer.curving import Fields
from ..transfer.free_reshaping import (
    WallMover,
    basis_of,
    free_form_of,
    freshly_meshed,
    ready_to_move,
)
from .constraints import are_met, newly_violated
from .design import (
    FIRST_RADIUS,
    LAST_STEP,
    LONGEST_STEP,
    NO_STEP,
    REMESHING,
    RESPONSE_RTOL,
    DesignSolver,
    Solved,
)

MAX_STEPS = 200
# The mesh is made anew when its worst skewness exceeds both REMESH_AT times the first one and
# LEAST_SKEWNESS, or when folded cells keep the steps below the strain CRAMPED.
REMESH_AT, LEAST_SKEWNESS, CRAMPED = 2.0, 5.0, 0.05
# After a full Newton step that gains less than this many negligible gains, less than one is left.
LAST_GAIN = 10
# From then on, the least gain that is worth a step grows by this factor with each step. So the
# steps that follow only mend the constraints on the flow.
CALMING = 30.0
# A step may lose this share of a negligible gain, since its gradient has the mesh's error.
NOISE = 0.05
# A correction towards the geometric constraints is not made below this strain.
NO_CORRECTION = 1e-9
# The share of the cost that a first mesh is taken to be off by.
FIRST_BAR = 1e-2


class FreeDesignSolver(DesignSolver):
    """The solver for the best controls and the best free shape on one level.

    A step's length is the strain that it gives the mesh, and its gain is the fall in the cost.
    """

    def __init__(self, route: Route, may_refine: bool) -> None:
        super().__init__(route, may_refine)
        self._least_gain_factor, self._largest_cost, self._is_stuck = 1.0, 0.0, False
        self._held: set[str] = set()

    def _on_moving_mesh(
        self, like: DiscreteProblem, problem: ControlProblem, guess: Guess | None
    ) -> Solved:
        """Move a free shape to meet its geometric constraints, and optimise the controls there.

        A mesh that this solver has not yet seen is first prepared for moving.
        """
        fields: Fields = guess.functions if guess else ()
        try:
            if problem is not self._last:
                problem, fields = ready_to_move(problem, like.settings.degree, fields)
            problem, fields = self._feasible(like, problem, fields)
        except InputError as error:
            raise ConvergenceError(f"the mesh could not follow the shape: {error}") from None
        solved = self._solved(like, problem, guess and guess.with_functions(fields))
        # New holds restart the search for a shape, unless they only mend a small violation.
        self._least_gain_factor = (
            min(self._least_gain_factor, CALMING)
            if are_met(solved[0], like.holds or {}, 1e3)
            else 1.0
        )
        if self._held != (held := set(like.holds or {})):
            self._least_gain_factor, self._held = 1.0, held
        return solved

    def _feasible(
        self, like: DiscreteProblem, problem: ControlProblem, fields: Fields
    ) -> tuple[ControlProblem, Fields]:
        """Move a free shape to meet the geometric constraints. Return the new problem and `fields`.

        This solves no flow. If the shape cannot meet them, it comes as near as it can, and
        `_is_stuck` is set.
        """
        bounds, degree, last = geometric_bounds(like), like.settings.degree, np.inf
        self._is_stuck = False
        if not bounds and problem.shape is not None and problem.shape.region is None:
            return problem, fields
        for _ in range(MAX_STEPS):
            mover = WallMover(problem, degree, basis_of(problem))
            nothing = np.zeros(len(mover.energy))
            found = [(mover.geometric(name, nothing), bound) for name, bound in bounds.items()]
            miss = max((abs(q - b) / np.abs(slopes).sum() for (q, slopes), b in found), default=0)
            change = restored(mover, bounds, nothing, FIRST_RADIUS)
            self._is_stuck = miss > NO_CORRECTION
            if mover.length(change) < NO_CORRECTION or miss > 0.999 * last:
                break
            last, moved = miss, mover.at(change) or mover.at(change / 3)
            if moved is None or _has_degraded(moved):
                self._record(REMESHING, like)
                (moved, fields), last = freshly_meshed(moved or problem, degree, fields), 2 * miss
            problem = moved
        return problem, fields

    def _optimum(self, solved: Solved) -> Solved:
        for _ in range(MAX_STEPS):
            if self._is_stuck or newly_violated(solved[0]):
                return solved
            model = self._build_model(solved[0], lambda system: WallModel(system, RESPONSE_RTOL))
            solved, is_last = self._take_wall_step(solved, model)
            if is_last:
                return solved
            if self._radius < CRAMPED or _has_degraded(solved[0].discrete.problem):
                solved = self._remeshed(solved)
        raise ConvergenceError(
            f"the shape had not settled after {MAX_STEPS} steps. If the cost falls without end, "
            "give the shape a region, or hold its volume."
        )

    def _take_wall_step(self, solved: Solved, model: WallModel) -> tuple[Solved, bool]:
        """Take a free shape's trust-region step. Return the solution, and whether it has converged.

        If inverted cells block every step, the radius is left at zero, which asks for a new mesh.
        """
        system, mover = solved[0], model.mover
        cost, bounds = system.cost(), geometric_bounds(system.discrete)
        self._largest_cost = max(self._largest_cost, abs(cost))
        negligible = self._negligible(system.discrete, max(abs(cost), 1e-6 * self._largest_cost))
        guess, model.least_gain = (
            guess_of(solution_of(*solved, self.route)),
            self._least_gain_factor * negligible,
        )
        radius, has_folded, mover.is_lenient = self._radius, False, self._least_gain_factor > 1
        while radius > LAST_STEP:
            step, multipliers, shift, contacts = model.held_step(radius)
            change = restored(mover, bounds, step.change, radius)
            length = mover.length(step.change)
            if (problem := mover.at(change)) is None:
                radius, has_folded = length / 2, True
                continue
            problem = problem.replace(geometry=replace(free_form_of(problem), contacts=contacts))
            trial = self._trial(
                system.discrete, problem, multipliers, _predicted(guess, model, change)
            )
            gain = -np.inf if trial is None else cost + shift - trial[0].cost()
            message = "reshaping by a strain of %.2g, to gain %.3g of the %.3g foreseen"
            parallel.log(system.comm, logging.DEBUG, message, length, gain, step.gain)
            if trial is not None and gain > step.gain - 0.9 * abs(step.gain) - NOISE * negligible:
                is_whole = length < 0.9 * radius
                grows = gain > 0.7 * step.gain and not (has_folded and radius < CRAMPED)
                radius = min(max(radius, 2 * length), LONGEST_STEP) if grows else radius
                self._radius = radius if has_folded else max(radius, CRAMPED)
                is_small = abs(step.gain) < negligible * (LAST_GAIN if is_whole else 1)
                is_done = self._least_gain_factor > 1 or (is_small and not has_folded)
                self._least_gain_factor *= CALMING if is_done else 1
                # A violation that a step of no length leaves is for the multipliers' next round.
                return trial, is_done and (length < NO_STEP or are_met(trial[0], multipliers))
            if abs(step.gain) < negligible and are_met(system, multipliers):
                return solved, True
            radius = length / 3
        self._radius = 0.0 if has_folded else FIRST_RADIUS
        if not has_folded:
            news = "on this mesh, no step gains what the shape's derivative foresees"
            parallel.log(system.comm, parallel.NEWS, news)
        return solved, not has_folded

    def _negligible(self, discrete: DiscreteProblem, cost: float) -> float:
        """Return the fall in the cost below which a step of a free shape is not worth taking.

        A fall far below the discretisation error may be false, and is left to the finer meshes.
        """
        bar = free_form_of(discrete.problem).cost_bar
        if bar is None or not np.isfinite(bar):
            bar = FIRST_BAR * cost * self._may_refine
        return max(negligible_gain(discrete, cost), NEGLIGIBLE * min(bar, FIRST_BAR * cost))

    def _trial(
        self,
        like: DiscreteProblem,
        problem: ControlProblem,
        multipliers: dict[str, float],
        guess: Guess,
    ) -> Solved | None:
        """Optimise the controls at a trial shape with these constraint multipliers, or return None.

        None means that the solve failed.
        """
        discrete, choices = discretised(problem, like.settings), like.choices
        holds = choices.holds and {
            name: hold._replace(multiplier=multipliers.get(name, hold.multiplier))
            for name, hold in choices.holds.items()
        }
        discrete.choose(replace(choices, holds=holds))
        return self._solve_or_none(lambda: self._solved(discrete, problem, guess))

    def _remeshed(self, solved: Solved) -> Solved:
        discrete, guess = solved[0].discrete, guess_of(solution_of(*solved, self.route))
        parallel.log(discrete.comm, logging.DEBUG, "making a new mesh")
        try:
            problem, fields = freshly_meshed(
                discrete.problem, discrete.settings.degree, guess.functions
            )
        except InputError as error:
            raise ConvergenceError(f"the mesh could not follow the shape: {error}") from None
        self._record(REMESHING, discrete)
        self._last, self._radius = problem, FIRST_RADIUS
        return self._on_moving_mesh(discrete, problem, guess.with_functions(fields))


def _has_degraded(problem: ControlProblem) -> bool:
    """Return whether a free shape needs a new mesh, for skewed cells or distorted wall facets."""
    limit = max(REMESH_AT * free_form_of(problem).skewness, LEAST_SKEWNESS)
    return skewness(problem.mesh) > limit or basis_of(problem).is_worn()


def _predicted(guess: Guess, model: WallModel, change: np.ndarray) -> Guess:
    """Return `guess` with its state and adjoint extrapolated linearly for a shape's `change`."""
    system, fields = model.system, []
    parts = system.parts(system.values + change @ model.responses)
    for (_, own), part in zip(system.members, parts, strict=True):
        (state, adjoint, _), unknowns = own.split(part), own.flow.unknowns
        fields += unknowns.functions(state) + unknowns.functions(adjoint, True)
    return replace(guess, fields=fields)

"""Newton's method in the geometry's parameters, within a trust region.

Each shape is solved for its own best controls. The mesh moves with the boundary, and is made anew
once its cells have degraded.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from .. import parallel
from ..errors import ConvergenceError, InputError
from ..flow.guess import Guess
from ..optimality.parameter_model import ParameterModel
from ..optimality.system import OptimalitySystem
from ..problem.control_problem import ControlProblem
from ..problem.discrete_problem import DiscreteProblem
from ..problem.discrete_scenarios import discretised
from ..results.fit import Statistics
from ..results.route import Attempt, Outcome, Route
from ..results.solution import guess_of, solution_of
from ..transfer.curving import has_folds
from ..transfer.reshaping import Reshaper, geometry_of, remeshed
from .choosing import solve_choosing
from .constraints import newly_violated
from .scope import solving
from .strategies import Unfinished

MAX_STEPS, RESPONSE_RTOL = 60, 1e-7
# Steps are measured by the strain that they give the mesh. The error after one is about its square.
FIRST_RADIUS, LONGEST_STEP, LAST_STEP, NO_STEP = 0.4, 0.6, 1e-3, 1e-8
# A mesh whose cells are distorted by this factor is made anew, unless the shape is nearly there.
REMESH_AT, NEARLY_THERE = 2.5, 0.1
# A change in the cost below this share of it is rounding error.
NO_GAIN = 1e-9
# The names under which the route lists these two.
SHAPE_MODEL, REMESHING = "shape derivatives", "remeshing"

Solved = tuple[OptimalitySystem, Statistics]
M = TypeVar("M")
_parameter_model = partial(ParameterModel, rtol=RESPONSE_RTOL)


def flow_solves(route: Sequence[Attempt]) -> int:
    """Return how many nonlinear solves a route has, plus linear ones with a new matrix."""
    return sum(attempt.strategy != REMESHING for attempt in route)


class DesignSolver:
    """The solver for the best controls and geometry parameters on one level.

    The active constraints and their multipliers stay as they are. With no geometry it finds the
    controls alone. Each attempt is added to `route`. If the caller `may_refine` the mesh, a
    solution that the mesh does not resolve is refused.
    """

    def __init__(self, route: Route, may_refine: bool) -> None:
        self.route, self._may_refine, self._radius = route, may_refine, FIRST_RADIUS
        self._last: ControlProblem | None = None

    def __call__(self, discrete: DiscreteProblem, guess: Guess | None) -> Solved:
        """Optimise the controls and any shape on one level, and return the solved system.

        It stops early at a shape that violates a constraint that is not yet active.
        """
        if discrete.problem.geometry is None:
            return solve_choosing(discrete, guess, self.route, self._may_refine)
        solved = self._on_moving_mesh(discrete, discrete.problem, guess)
        if not discrete.constraints or discrete.holds is not None:
            solved = self._optimum(solved)
        self._last = solved[0].discrete.problem
        return solved

    def _on_moving_mesh(
        self, like: DiscreteProblem, problem: ControlProblem, guess: Guess | None
    ) -> Solved:
        """Optimise the controls at the starting shape, on a mesh curved like those of later ones.

        A mesh that is moved to another shape curves its boundary cells alone, so the first must
        too.
        """
        if problem is not self._last:
            problem = Reshaper(problem, like.settings.degree).at(geometry_of(problem).values)
        return self._solved(like, problem, guess)

    def _solved(
        self, like: DiscreteProblem, problem: ControlProblem, guess: Guess | None
    ) -> Solved:
        """Optimise `problem`'s controls at a fixed shape, and return the solved system.

        The settings, and the first α, viscosity, outliers and active constraints, come from `like`.
        """
        discrete = like
        if problem is not like.problem:
            discrete = discretised(problem, like.settings)
            discrete.choose(like.choices)
        return solve_choosing(discrete, guess, self.route, self._may_refine)

    def _optimum(self, solved: Solved) -> Solved:
        """Take trust-region shape steps until they converge or violate a new constraint."""
        for _ in range(MAX_STEPS):
            if newly_violated(solved[0]):
                return solved
            solved, length = self._take_step(solved, self._build_model(solved[0], _parameter_model))
            if length < LAST_STEP:
                return solved
            problem = solved[0].discrete.problem
            words = ", ".join(f"{n} = {v:.6g}" for n, v in geometry_of(problem).by_name.items())
            parallel.log(problem.mesh.comm, logging.DEBUG, "reshaping, at %s", words)
            if geometry_of(problem).distortion > REMESH_AT * (1 + (length < NEARLY_THERE)):
                solved = self._remeshed(solved)
        raise ConvergenceError(
            f"the shape had not settled after {MAX_STEPS} steps, at {words}. If the cost falls "
            "without end, bound those parameters."
        )

    def _build_model(self, system: OptimalitySystem, build: Callable[[OptimalitySystem], M]) -> M:
        """Linearise the system, and return `build`'s quadratic model of the cost in the shape."""
        before = int(system.step_counts()[1])
        with solving(*system.states):
            if not system.bordered.linearise(system.weights()):
                raise ConvergenceError("the flow could not be linearised for its shape")
            model = build(system)
        steps = int(system.step_counts()[1]) - before
        self._record(SHAPE_MODEL, system.discrete, steps)
        return model

    def _record(self, strategy: str, discrete: DiscreteProblem, krylov_steps: int = 0) -> None:
        """Record in the route a step with no Newton iterations, such as remeshing, as a success."""
        counts = discrete.ndof, discrete.flow.viscosity, 0, krylov_steps
        self.route.append(Attempt(strategy, Outcome.SOLVED.value, *counts))

    def _take_step(self, solved: Solved, model: ParameterModel) -> tuple[Solved, float]:
        """Take a trust-region step in the shape's parameters. Return the solution and step length.

        The radius shrinks until a step lowers the cost enough. If none does, a distorted mesh is
        made anew, and on any other mesh ConvergenceError is raised.
        """
        system, geometry = solved[0], model.geometry
        cost, guess = system.cost(), guess_of(solution_of(*solved, self.route))
        while self._radius > LAST_STEP:
            step = model.step(self._radius)
            length = float(np.abs(step.change).max())
            # A long step that gains nothing follows the rounding error of a flat cost.
            if length < NO_STEP or (length > LAST_STEP and step.gain < NO_GAIN * abs(cost)):
                return solved, 0.0
            values = geometry.values + model.units * step.change
            for bound in (geometry.lower, geometry.upper):
                values = np.where(np.abs(values - bound) < NO_STEP * model.units, bound, values)
            if (
                trial := self._solve_trial(system.discrete, model.reshaper, values, guess)
            ) is not None:
                gain = cost - trial[0].cost()
                if length < LAST_STEP or gain > 0.05 * step.gain - NO_GAIN * abs(cost):
                    if gain > 0.7 * step.gain:
                        self._radius = min(max(self._radius, 2 * length), LONGEST_STEP)
                    return trial, length
            self._radius = length / 3
        if geometry.distortion > 1 + NEARLY_THERE:
            self._radius = FIRST_RADIUS
            return self._remeshed(solved), LAST_STEP
        words = ", ".join(f"{name} = {value:.6g}" for name, value in geometry.by_name.items())
        raise ConvergenceError(
            f"no better shape was found near {words}, although the cost's derivative is not zero. "
            "The geometry may gain or lose an edge there, or the steady flow may end."
        )

    def _solve_trial(
        self, like: DiscreteProblem, reshaper: Reshaper, values: np.ndarray, guess: Guess
    ) -> Solved | None:
        """Optimise the controls at the shape parameters `values`. Return None on a fold or failure.

        A fold is a cell that the change of shape turns inside out.
        """

        def solved() -> Solved | None:
            problem = reshaper.at(values)
            is_folded = has_folds(problem, like.settings.degree)
            return None if is_folded else self._solved(like, problem, guess)

        return self._solve_or_none(solved)

    def _solve_or_none(self, solve: Callable[[], Solved | None]) -> Solved | None:
        """Return the result of `solve` at a trial shape, or None if meshing or solving fails.

        `Unfinished`, from a continuation that stopped short, passes through if the mesh may be
        refined, so that the shape gets a finer one.
        """
        try:
            return solve()
        except Unfinished:
            if self._may_refine:
                raise
        except (InputError, ConvergenceError):
            pass
        return None

    def _remeshed(self, solved: Solved) -> Solved:
        """Remesh the present shape, transfer the solution as a guess, and optimise the controls."""
        discrete, guess = solved[0].discrete, guess_of(solution_of(*solved, self.route))
        geometry, degree = geometry_of(discrete.problem), discrete.settings.degree
        parallel.log(discrete.comm, logging.DEBUG, "making a new mesh")
        problem, fields = remeshed(discrete.problem, degree, geometry.values, guess.functions)
        self._record(REMESHING, discrete)
        problem = Reshaper(problem, degree).at(geometry.values)
        problem = problem.replace(geometry=replace(geometry_of(problem), distortion=1.0))
        return self._solved(discrete, problem, guess.with_functions(fields))

"""Where the search for a solution on one mesh stands, which decides the strategies that apply."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from ..errors import ConvergenceError
from ..flow.guess import Waypoint
from ..flow.resolution import Resolution, resolution_of
from ..optimality.system import OptimalitySystem
from ..results.route import Attempt, Outcome, Route
from .continuation import EASING, THINNING, Reached, easier_values

# From a solution of a coarser mesh, an easy viscosity is nearer than from rest.
WARM_EASING = 2.0
# During continuation, only a failure refines the mesh past this share of max_dofs. The rest is left
# to the levels.
WAY_SHARE = 0.4


class Progress(IntEnum):
    """How much is solved: nothing, the flow for given controls, the body force too, or all."""

    NOTHING, FLOW, FORCE, ALL = range(4)


def attempt_on(
    system: OptimalitySystem, strategy: str, outcome: Outcome, first_counts: np.ndarray
) -> Attempt:
    """Return the route's record of a strategy that has just ended on an optimality system.

    `first_counts` are the system's Newton and Krylov steps from before the strategy began.
    """
    viscosity = None if outcome is Outcome.FAILED else system.flow.viscosity
    counts = (system.step_counts() - first_counts).tolist()
    return Attempt(strategy, outcome.value, system.discrete.ndof, viscosity, *counts)


@dataclass
class Search:
    """The state of the search for a solution on one mesh, which the strategies read and update.

    Attributes:
        system: The equations, with the present values.
        is_warm: Whether the system starts near a solution.
        waypoint: The larger viscosity at whose solution the system starts, if any.
        may_refine: Whether the caller can refine the mesh. If so, a solution that the mesh does
            not resolve is refused.
        route: The attempts so far.
        progress: How much is solved. The search ends when that reaches `needed`.
        stop: Where continuation stopped short, and whether that was with the optimal controls.
        is_flow_hard: Whether the flow alone needed continuation.
        is_optimum_false: Whether an optimum was refused because the mesh does not resolve it.
        is_saddle: Whether the body force that was found is a saddle of the cost.
        unbounded: The error of a descent that stalled while the cost was falling. It is raised if
            the later strategies get nowhere either.
        start: The system's first values.
        goal: The viscosity that was asked.
        by_newton: Whether there are controls, and the method is Newton's.
        keeps_force: Whether a warm body force is kept, so that the flow is not solved alone first.
    """

    system: OptimalitySystem
    is_warm: bool = False
    waypoint: Waypoint | None = None
    may_refine: bool = False
    route: Route = field(default_factory=list)
    progress: Progress = Progress.NOTHING
    stop: tuple[Reached, bool] | None = None
    is_flow_hard: bool = False
    is_optimum_false: bool = False
    is_saddle: bool = False
    unbounded: ConvergenceError | None = None

    def __post_init__(self) -> None:
        discrete, border = self.system.discrete, self.system.border
        self.start, self.goal = self.system.values, self.system.flow.viscosity
        self.has_force, self.has_parameters = self.system.scheme is not None, bool(border.s.stop)
        self.is_fit = discrete.measurements is not None and bool(discrete.controls)
        self.by_newton = bool(discrete.controls) and discrete.settings.method == "newton"
        self.has_force_alone = self.has_force and not (border.size or self.is_fit)
        # A warm force and its flow belong together. Alone, that flow may be unstable.
        self.keeps_force = self.is_warm and self.has_force_alone and self.by_newton
        self.needed = Progress.FLOW
        if discrete.controls:
            self.needed = Progress.ALL if self.has_parameters else Progress.FORCE

    @property
    def judge(self) -> Callable[[], Resolution] | None:
        """The function that rates how well the mesh resolves the flow, or None on a fixed mesh."""
        return self._resolution if self.may_refine else None

    def _resolution(self) -> Resolution:
        """Return the worst rating of how well the mesh resolves each scenario's flow.

        It is GOOD, untested, for a fit, a manufactured solution or a mesh too large to refine for
        this.
        """
        flow, discrete = self.system.flow, self.system.discrete
        # The cells that a thick fluid asks for are not those that the thin one will need.
        allowed = (
            WAY_SHARE
            * flow.settings.max_dofs
            * (self.goal / flow.viscosity) ** (flow.dimension / 4)
        )
        if discrete.ndof > allowed or not discrete.checks_resolution:
            return Resolution.GOOD
        return max(resolution_of(state.flow, state.velocity) for state in self.system.states)

    @property
    def may_optimise_here(self) -> bool:
        """Whether Newton's method may optimise the controls directly at the target viscosity."""
        is_on_the_way = self.waypoint is not None and self.progress is Progress.NOTHING
        return self.by_newton and not (self.is_optimum_false or self.is_saddle or is_on_the_way)

    @property
    def needs_flow(self) -> bool:
        """Whether the state equation is to be solved at fixed controls, before any optimisation."""
        follows_optimum = self.by_newton and self.waypoint is not None and self.waypoint.is_optimum
        return self.progress is Progress.NOTHING and not (
            self.keeps_force or follows_optimum or self.is_optimum_false
        )

    def easier_viscosities(self, is_optimum: bool) -> list[float]:
        """Return the viscosities at which continuation may begin, in the order to try them.

        `is_optimum` says whether it follows the optimal solution, or the flow at fixed controls.
        """
        goal, waypoint = self.goal, self.waypoint
        if waypoint is None or (is_optimum and not waypoint.is_optimum):
            ratio = WARM_EASING if self.is_warm else EASING
            return easier_values(goal * ratio, ratio)
        # The mesh was refined for the next step, so that is tried at once.
        ahead = [max(goal, waypoint.viscosity / THINNING**0.5)] * (waypoint.viscosity > goal)
        return ahead + easier_values(waypoint.viscosity, WARM_EASING)

"""The solve of one level, in which continuation in the viscosity and refinement take turns.

Where continuation stops short, the mesh is refined for the last flow that it found, and
continuation goes on from there. These meshes get no row in the history.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import parallel
from ..errors import ConvergenceError
from ..estimators.energy import flow_squares
from ..estimators.estimate import estimate_checked
from ..estimators.relative import relative_squares
from ..fem import cells
from ..flow.guess import Guess, Waypoint
from ..flow.open_inflow import blame
from ..flow.resolution import roughness
from ..problem.discrete_problem import DiscreteProblem
from ..problem.discrete_scenarios import discretised
from ..refinement.marking import largest_share, mark
from ..results.fit import Statistics
from ..results.route import Outcome, Route
from ..results.solution import Solution, discrete_of, guess_of, members_of, solution_of
from ..solvers.continuation import progress
from ..solvers.solve import solve_discrete
from ..solvers.strategies import Unfinished
from ..transfer.curving import refined

# The cells are marked that hold this share of the indicators, or that have this roughness.
FRACTION, NEARLY_ROUGH = 0.7, 0.5
# The least and the most cells that are marked, as shares, by dimension. Each mesh costs a
# continuation, and each cell becomes four or eight.
MARKED_SHARES = {2: (0.08, 0.2), 3: (0.04, 0.06)}
# Continuation that fails on so many meshes in a row, within this ratio of viscosities, has met
# something other than a coarse mesh.
MAX_STALLS, STALL_RATIO = 4, 1.1

Keeper = Callable[[Solution, Waypoint], None]


def solve_level(
    discrete: DiscreteProblem,
    guess: Guess | None,
    route: Route,
    keep: Keeper | None = None,
    is_new: bool = True,
) -> Solution:
    """Return a problem's solution on its mesh, or on as fine a one as continuation needs.

    Every attempt is added to `route`. `keep` is called with each solution at a larger viscosity for
    which the mesh is refined, and with the last one before giving up. `is_new` is false for a
    stored level that is solved again, which keeps its mesh. Raise ConvergenceError if the limits
    allow no finer mesh, or finer meshes get no further.
    """
    settings, stalls, stalled_descent = discrete.settings, list[float](), ""
    while True:
        may_refine = is_new and settings.max_levels > 1 and discrete.ndof < settings.max_dofs
        try:
            return solve_discrete(discrete, guess, route, may_refine)
        except Unfinished as stop:
            if not is_new:
                raise ConvergenceError(
                    "the stored level could not be solved again with these [solver] keys"
                ) from None
            # The shape may have moved, so the problem is taken from the system.
            waypoint, system, discrete = stop.waypoint, stop.system, stop.system.discrete
            goal = system.flow.viscosity
            has_failed = stop.outcome is Outcome.FAILED
            stalled_descent = str(stop.__cause__ or stalled_descent)
        news = progress(system.state, waypoint.viscosity, goal)
        for state in system.states:
            state.flow.set_viscosity(max(state.flow.viscosity, waypoint.viscosity))
        solution = solution_of(system, Statistics(), route)
        if keep is not None:
            keep(solution, waypoint)
        stalls = [v for v in stalls if v < STALL_RATIO * waypoint.viscosity]
        stalls += [waypoint.viscosity] * has_failed
        if not may_refine or len(stalls) >= MAX_STALLS:
            raise _given_up(solution, waypoint, news, may_refine, stalled_descent)
        message = "continuation %s, so the mesh of %s unknowns is refined"
        parallel.log(discrete.comm, parallel.NEWS, message, news, f"{discrete.ndof:,}")
        guess = replace(guess_of(solution), waypoint=waypoint)
        marked = _marked(solution, waypoint)
        problem, fields = refined(discrete.problem, settings.degree, guess.functions, marked)
        discrete, guess = discretised(problem, settings), guess.with_functions(fields)


def _marked(solution: Solution, waypoint: Waypoint) -> np.ndarray:
    """Return a mask of the cells to refine, so that continuation can go on from `solution`.

    They have large energy indicators or a rough velocity, and their number is kept within
    `MARKED_SHARES`.
    """
    discrete = discrete_of(solution)
    flows = [(own, discrete_of(own).flow) for _, own in members_of(solution)]
    if waypoint.is_optimum:
        shares = estimate_checked(solution, "energy", ()).scaled_indicators.dat.data_ro ** 2
    else:
        shares = np.sum([relative_squares(flow_squares(s)[0], f, 1.0) for s, f in flows], axis=0)
    flow, jumps = discrete.flow, discrete.jumps()
    if discrete.settings.marking == "uniform":
        return np.ones(len(shares), dtype=bool)
    least, most = MARKED_SHARES[flow.dimension]
    rough = np.max([roughness(own_flow, own.velocity) for own, own_flow in flows], axis=0)
    marked = mark(flow.mesh, shares, "dorfler", FRACTION, jumps) | (rough > NEARLY_ROUGH)
    if parallel.total(flow.comm, marked) > most * cells.cell_count(flow.mesh):
        roughest = largest_share(flow.comm, rough, most / 2) & marked
        return roughest | largest_share(flow.comm, shares * ~roughest, most / 2)
    return marked | largest_share(flow.comm, shares, least)


def _given_up(
    solution: Solution, waypoint: Waypoint, news: str, is_stalled: bool, stalled_descent: str
) -> ConvergenceError:
    """Return the error that says how far continuation came, and why it goes no further.

    `news` is its progress in words, and `stalled_descent` the message of a descent that stopped
    with the cost still falling, or empty. The error holds the last `solution`.
    """
    flow, sought = discrete_of(solution).flow, "optimum" if waypoint.is_optimum else "steady flow"
    limit = "max_dofs" if flow.settings.max_levels > 1 else "max_levels"
    reason = f"Raise adapt.{limit}, so that the mesh can be refined on the way."
    if is_stalled:
        reason = (
            f"Finer meshes get no further, so the {sought} that it followed seems to end there."
        )
    if stalled_descent:
        reason += f" Before that, {stalled_descent}"
    error = ConvergenceError(
        f"no {sought} was found at the viscosity that was asked. Continuation {news}, at the "
        f"viscosity {waypoint.viscosity:.3g} and with {solution.ndof:,} unknowns. {reason}"
        + blame(flow, solution.velocity)
    )
    error.solution = solution
    return error

"""Solve for several operating points: each flow alone, and then the controls that they share."""

from ..errors import ConvergenceError
from ..optimality.scenarios.system import ScenarioSystem
from .branch import solve_on_branch
from .descent import make_feasible
from .search import Search
from .strategies import Unfinished, solve_shared_controls


def solve_scenarios(search: Search) -> None:
    """Leave the search's system at its optimum, or raise an error that names the scenario."""
    system, waypoint = search.system, search.waypoint
    assert isinstance(system, ScenarioSystem)
    if search.has_parameters:
        make_feasible(system)
    for i, name in enumerate(system.discrete.problem.scenarios):
        own = waypoint if waypoint is not None and waypoint.scenario == i else None
        member, is_solved = system.members[i].system, search.is_warm and waypoint is None
        is_solved |= waypoint is not None and i < waypoint.scenario
        try:
            solve_on_branch(
                Search(member, is_solved, own, search.may_refine, search.route, holds_controls=True)
            )
        except Unfinished as stop:
            message, reached = f"scenario {name!r}: {stop}", stop.waypoint._replace(scenario=i)
            raise Unfinished(message, system, reached, stop.outcome) from None
        except ConvergenceError as error:
            raise ConvergenceError(f"scenario {name!r}: {error}") from None
    system.follow_adjoints()
    solve_shared_controls(search)

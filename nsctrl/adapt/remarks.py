"""Warnings that only a solution can show: what is doubtful about its model or its mesh."""

import numpy as np

from ..errors import format_point
from ..flow.open_inflow import open_inflows
from ..flow.resolution import FALSE_ROUGHNESS, roughness
from ..geometry.free_form.state import FreeForm
from ..geometry.parametric import LEAST_GAP
from ..results.solution import Solution, discrete_of, members_of, unsettled_of


def remarks(solution: Solution) -> list[str]:
    """Return the warnings on the last level of a run, each with its place and its remedy."""
    found, doubts = [], []
    prefixes = [f"in scenario {name!r}, " for name in solution.problem.scenarios] or [""]
    for prefix, (_, own) in zip(prefixes, members_of(solution), strict=True):
        discrete = discrete_of(own)
        found += [prefix + inflow.sentence for inflow in open_inflows(discrete.flow, own.velocity)]
        if discrete.checks_resolution:
            doubts += [prefix + doubt for doubt in _unresolved(own)]
    found += [
        f"the search for {key} did not settle, so {solution.chosen[key]:.3g} is only its last "
        f"value. Give {'objective.alpha' if key == 'alpha' else key} a number."
        for key in unsettled_of(solution)
    ]
    return found + _pattern(solution) + _contacts(solution) + doubts


def _pattern(solution: Solution) -> list[str]:
    """Return a warning if the residuals of a fit are more correlated than its noise explains."""
    discrete = discrete_of(members_of(solution)[0][1])
    if (data := discrete.measurements) is None or not (discrete.controls or discrete.chosen):
        return []
    if not (length := data.pattern_length(solution.velocity)):
        return []
    return [
        f"vectors up to about {length:.2g} apart are missed alike, so the standard deviations are "
        "too small. If their noise is shared, or the model misses something of that size, give "
        "objective.target.correlation at least that length."
    ]


def _contacts(solution: Solution) -> list[str]:
    """Return warnings on where the least gap between boundaries has stopped the shape's motion."""
    geometry, found = solution.problem.geometry, {}
    if isinstance(geometry, FreeForm):
        return [
            f"a boundary would touch another near {format_point(place)}. The shape stops short of "
            f"it, with a gap of at most {geometry.least_gap:.2g}, so that limit may decide the "
            "answer."
            for place in geometry.contacts[:1]
        ]
    for gap in geometry.contacts if geometry else ():
        what = "an edge would vanish" if gap.edge == gap.other else "a boundary would touch another"
        found[what] = (
            f"{what} near {format_point(gap.place)}. The shape stops where {LEAST_GAP:.0%} of the "
            "first distance is left, so that limit decides the answer."
        )
    return list(found.values())


def _unresolved(solution: Solution) -> list[str]:
    """Return a warning, with the place, if the velocity oscillates from cell to cell."""
    flow = discrete_of(solution).flow
    rough, centres = roughness(flow, solution.velocity), flow.maps.corners.mean(axis=1)
    mine = [(rough.max(), *centres[np.argmax(rough)])] if len(rough) else []
    worst, *place = max(flow.comm.allreduce(mine))
    if worst <= FALSE_ROUGHNESS:
        return []
    limit = "max_dofs" if solution.ndof >= flow.settings.max_dofs else "max_levels"
    return [
        f"the last mesh does not resolve the flow near {format_point(place)}, where the velocity "
        f"wiggles from cell to cell. The answer may be far off: raise adapt.{limit}."
    ]

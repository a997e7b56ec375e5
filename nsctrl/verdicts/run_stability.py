"""The levels of a run from which its stability is decided, and the summary's record of it."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from ..errors import ConvergenceError
from ..modes.mirrors import keys_of, untested_mirrors
from ..modes.perturbations import SEARCH_UP_TO
from ..modes.rightmost import quick
from ..results.route import Outcome
from ..results.solution import Solution, discrete_of, route_of
from ..solvers.branch import STABLE_BRANCH
from .eigenvalue_bar import Eigenvalue
from .stability import feeding_boundary
from .steady_flow import SteadyFlow
from .verdict import Verdict, decide, searched, verdict_for, verdicts

# The last levels up to these sizes serve for a first look, and as the start of refinement.
SMALL_UP_TO, MODEST_UP_TO = 5_000, 15_000
# The strategies that can end at another steady flow than that of the level before.
JUMPS = "flow continuation", "optimum continuation", "restart", STABLE_BRANCH


class _Level(NamedTuple):
    """A level of an adaptive run: its number in the history, and its solution."""

    number: int
    solution: Solution


class StabilityLevels:
    """The levels of an adaptive run that are kept to decide its stability.

    They are the last ones within three sizes: a small one for a first look, a modest one from which
    refinement starts, and the finest whose eigenvalues can be searched for.
    """

    def __init__(self) -> None:
        self._kept: list[_Level] = []

    def __bool__(self) -> bool:
        """Whether any level of the run is kept as small enough for a stability analysis."""
        return bool(self._kept)

    def consider(self, number: int, solution: Solution) -> None:
        """Keep a newly solved level for the stability analysis, under each size limit it meets.

        The earlier levels are dropped if this one may have another steady flow or another shape.
        """
        level, ndof = _Level(number, solution), solution.ndof
        limits = SMALL_UP_TO, MODEST_UP_TO, SEARCH_UP_TO[solution.mesh.geometric_dimension]
        route = route_of(solution)
        has_jumped = any(a.strategy in JUMPS and a.outcome == Outcome.SOLVED for a in route)
        # An earlier level has another shape.
        if has_jumped or (solution.problem.geometry and ndof <= limits[-1]):
            self._kept = []
        if ndof <= limits[-1]:
            pairs = zip(self._kept or [level] * len(limits), limits, strict=True)
            self._kept = [level if ndof <= limit else kept for kept, limit in pairs]

    def verdict(self, flow_on: Callable[[Solution], SteadyFlow]) -> Verdict:
        """Return the run's verdict on stability, from the coarsest kept level that can be trusted.

        `flow_on` gives the flow to examine for a level's solution, such as the one without control.
        """
        small, modest, fine = self._kept
        settings = discrete_of(fine.solution).settings

        def from_level(level: _Level) -> Verdict:
            refinements = settings.max_levels - 1 - level.number
            return decide(flow_on(level.solution), 1, settings.max_dofs, refinements, quick())

        if small is not modest:
            with suppress(ConvergenceError):
                if (found := next(verdicts(flow_on(small.solution), 1, 0, 0))).is_plain:
                    return found
        if modest is not fine:
            with suppress(ConvergenceError):
                found = from_level(modest)
                was_easy = found.is_settled and found.flow.discrete is discrete_of(modest.solution)
                if was_easy or not _may_differ(found, flow_on(fine.solution)):
                    return found
        return from_level(fine)


def _may_differ(found: Verdict, fine: SteadyFlow) -> bool:
    """Return whether the `fine` level's stability may differ from that `found` on a coarser one.

    Near a bifurcation with a real eigenvalue, two meshes can lead to different steady flows.
    """
    if found.obstacle == "flow":
        return True
    if found.eigenvalue.imag or not found.is_decided:
        return False
    theirs = searched(fine, 1, quick(found.reach))
    return any(mode.value.real * found.eigenvalue.real < 0 for mode in theirs.modes[:1])


def _about(eigenvalue: Eigenvalue) -> dict[str, object]:
    """Return an eigenvalue's growth rate, frequency, error bars and symmetry, for the summary."""
    value, pencil = eigenvalue.mode.value, eigenvalue.mode.pencil
    odd = keys_of(pencil.odd)
    return {
        "growth_rate": value.real,
        "growth_rate_bar": float(eigenvalue.growth_rate_bar),
        "frequency": value.imag,
        "frequency_bar": float(eigenvalue.frequency_bar),
        **({"odd": list(odd)} if odd else {}),
        **({"wavenumber": pencil.wavenumber} if pencil.flow.coordinates.is_axisymmetric else {}),
    }


def record_of(found: Verdict) -> dict[str, object]:
    """Return the summary's record of one flow's stability."""
    first, *others = map(_about, found.eigenvalues)
    blamed, flow = feeding_boundary(found), found.flow.flow
    return {
        "verdict": verdict_for(found.eigenvalue.real, found.growth_rate_bar),
        **first,
        "growth_rate_bar": float(found.growth_rate_bar),
        "ndof": found.ndof,
        **({} if found.is_decided else {"obstacle": found.obstacle}),
        **({} if blamed is None else {"open_boundary": blamed}),
        "dimension": flow.coordinates.space_dimension,
        **({"wavenumbers": sorted(found.wavenumbers)} if flow.coordinates.is_axisymmetric else {}),
        "untested": untested_mirrors(flow),
        "next": others,
    }

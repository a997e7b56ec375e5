"""The verdict on stability: raise the degree, and then refine, until the bar leaves out zero."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import parallel
from ..adapt.loop import free_earlier_levels
from ..errors import ConvergenceError, InputError
from ..modes.perturbations import SEARCH_UP_TO, Mode, Perturbations, on_cells
from ..modes.rightmost import THOROUGH, Scope, quick
from ..physics.state import PRESSURE
from ..refinement.marking import largest_share, mark
from ..solvers.scope import solving
from .eigenvalue_bar import WEAK_DECAY, Eigenvalue, with_bars
from .steady_flow import SteadyFlow

# A flow that the next degree changes by more than this share is too rough for a bar.
ROUGH_FLOW = 0.25
# A verdict is plain if that share is below the first, and the bar below the second of the rate.
PLAIN_FLOW, PLAIN_BAR = 0.05, 0.25
# A growing oscillation's period is reported, so its bars must be below this share of |λ|.
OSCILLATION_ACCURACY = 0.03
# In 3D a bar takes many times as long as a level. So it is found up to this size, or else up to
# this share of max_dofs.
SPATIAL_BARS_UP_TO, SPATIAL_SHARE = 40_000, 1 / 3
# The cells are marked that hold this share of the error, and at least this share of all cells.
FRACTION, LEAST_SHARE = 0.7, {2: 0.1, 3: 0.03}


def verdict_for(growth_rate: float, bar: float) -> str:
    """Return "stable" or "unstable" if the bar leaves out zero, and else "undecided"."""
    if not bar < abs(growth_rate):
        return "undecided"
    return "stable" if growth_rate < 0 else "unstable"


@dataclass(frozen=True)
class Verdict:
    """The leading eigenvalues of a steady flow on one mesh, and how far they can be trusted.

    Attributes:
        flow: The flow that was examined.
        eigenvalues: The eigenvalues with their error bars, from the right.
        is_complete: Whether the search has shown that no other eigenvalue lies to their right.
        ndof: The number of unknowns of a level on the flow's mesh.
        parts: Each cell's error indicator, by which the mesh is refined.
        flow_error: The relative change of the flow at the next degree.
        is_lively: Whether an oscillating mode decays only slowly at the next degree.
        obstacle: What has kept the bar from being narrower, or "". It is "max_dofs",
            "max_levels", "size" if the mesh is too large to factor, or "flow" if a solve failed.
        wavenumbers: The azimuthal wavenumbers that were searched.
    """

    flow: SteadyFlow
    eigenvalues: list[Eigenvalue]
    is_complete: bool
    ndof: int
    parts: np.ndarray
    flow_error: float = np.inf
    is_lively: bool = True
    obstacle: str = ""
    wavenumbers: Sequence[int] = (0,)

    @property
    def eigenvalue(self) -> complex:
        """The linearised flow's rightmost eigenvalue: growth rate plus i times frequency."""
        return self.eigenvalues[0].mode.value

    @property
    def growth_rate_bar(self) -> float:
        """The growth rate's error bar, widened to cover any other eigenvalue that may be rightmost.

        It is infinite if the eigenvalue search may have missed one, unless the first mode surely
        grows.
        """
        first, *others = self.eigenvalues
        if not self.is_complete and self.eigenvalue.real < first.growth_rate_bar:
            return np.inf
        return max([first.growth_rate_bar, *(e.highest - self.eigenvalue.real for e in others)])

    @property
    def reach(self) -> float:
        """Twice the largest modulus of the eigenvalues, as the top frequency of a later search."""
        return _reach(eigenvalue.mode for eigenvalue in self.eigenvalues)

    @property
    def is_decided(self) -> bool:
        """Whether the growth rate's error bar leaves out zero."""
        return verdict_for(self.eigenvalue.real, self.growth_rate_bar) != "undecided"

    @property
    def is_settled(self) -> bool:
        """Whether the growth rate's sign is sure, and any growing oscillation is accurate.

        Such an oscillation's error bars must be below `OSCILLATION_ACCURACY` of its eigenvalue. The
        verdict on stability then needs no finer mesh.
        """
        first, value = self.eigenvalues[0], self.eigenvalue
        is_sharp = max(first.growth_rate_bar, first.frequency_bar) < OSCILLATION_ACCURACY * abs(
            value
        )
        return self.is_decided and (is_sharp or value.real < 0 or not value.imag)

    @property
    def is_plain(self) -> bool:
        """Whether the verdict on stability is so clear that even a coarse mesh is believed."""
        is_narrow = self.growth_rate_bar < PLAIN_BAR * abs(self.eigenvalue.real)
        return self.is_settled and is_narrow and self.flow_error < PLAIN_FLOW and not self.is_lively


def decide(flow: SteadyFlow, count: int, max_dofs: int, refinements: int, scope: Scope) -> Verdict:
    """Return the verdict of the first mesh that settles it, or else of the last that is allowed.

    Args:
        flow: The solved flow on the first mesh.
        count: The number of eigenvalues that are wanted.
        max_dofs: A mesh is refined only while a level on it would have fewer unknowns.
        refinements: It is refined at most so often.
        scope: That of the search, if even the first mesh can get no bar.
    """
    return deque(verdicts(flow, count, max_dofs, refinements, scope), maxlen=1)[0]


def verdicts(
    flow: SteadyFlow, count: int, max_dofs: int, refinements: int, scope: Scope = THOROUGH
) -> Iterator[Verdict]:
    """Yield a flow's verdict on stability at ever higher degree or finer mesh, until one is sure.

    If a limit or a failed solve ends the refinement, the last is yielded again with that reason as
    its `obstacle`, or one without error bars if there was none. The arguments are those of
    `decide`.
    """
    degree, found = flow.flow.settings.degree, None
    modes: Perturbations | None = None
    while not (obstacle := _obstacle_to_a_bar(flow, degree, max_dofs)):
        try:
            if found is not None and not flow.is_solved:
                with solving(flow.state):
                    if not flow.solve():
                        raise ConvergenceError("the flow was not found on a finer mesh")
            found, richer, modes = _examined(flow, modes, count, degree, _scope_after(found))
        except (ConvergenceError, InputError):
            obstacle = "flow"
            break
        _report(found)
        yield found
        if found.is_settled:
            return
        if flow.flow.dimension == 2 and flow.flow.settings.degree == 2 and richer.is_solved:
            # Quadratic elements damp waves on cells that are fine enough for the steady flow.
            flow = richer
        elif found.ndof < max_dofs and refinements > 0:
            del richer
            try:
                flow, modes, refinements = flow.refined(_marked(found)), None, refinements - 1
            except InputError:
                obstacle = "flow"
                break
            free_earlier_levels(flow.discrete)
        else:
            obstacle = "max_dofs" if refinements > 0 else "max_levels"
            break
    yield replace(found or without_bars(flow, count, scope), obstacle=obstacle)


def _obstacle_to_a_bar(flow: SteadyFlow, degree: int, max_dofs: int) -> str:
    """Return "size" or "max_dofs" if a mesh is too large for eigenvalue error bars, or else ''."""
    ndof, dimension = flow.ndof_at(degree), flow.flow.dimension
    if ndof > SEARCH_UP_TO[dimension]:
        return "size"
    is_dear = dimension == 3 and ndof > max(SPATIAL_BARS_UP_TO, SPATIAL_SHARE * max_dofs)
    return "max_dofs" if is_dear else ""


def _scope_after(found: Verdict | None) -> Scope:
    """Return the region of the complex plane in which to seek the next verdict's eigenvalues.

    It is the thorough one, unless the last verdict, `found`, has a growing mode of an accurate
    flow, from a search that missed none.
    """
    is_known = found is not None and found.is_complete and found.flow_error < PLAIN_FLOW
    return quick(found.reach) if found and is_known and found.eigenvalue.real > 0 else THOROUGH


def _examined(
    flow: SteadyFlow, ours: Perturbations | None, count: int, degree: int, scope: Scope
) -> tuple[Verdict, SteadyFlow, Perturbations | None]:
    """Judge a flow's stability on one mesh, with error bars from the next element degree.

    Return the verdict, the flow at that degree, and that flow's eigenmodes or None. `ours` are the
    eigenmodes of `flow`, if they are known. `degree` is that of the run, at which the verdict's
    unknowns are counted.
    """
    rich, ndof = flow.raised(), flow.ndof_at(degree)
    with solving(rich.state):
        if not rich.solve() or (change := rich.change()) > ROUGH_FLOW:
            ours = ours or searched(flow, count, THOROUGH)
            return _unbarred(flow, ours, ndof, _residual_parts(rich)), rich, None
        theirs = Perturbations(rich.flow, rich.state.symbolic, count, scope)
        if scope != THOROUGH and not any(mode.value.real > 0 for mode in theirs.modes):
            theirs.release()
            theirs = Perturbations(rich.flow, rich.state.symbolic, count)
        try:
            # The higher degree has shown where the modes lie.
            near = quick(_reach(_some(theirs)))
            if ours is None or not set(theirs.wavenumbers) <= set(ours.wavenumbers):
                ours = searched(flow, count, near, theirs.wavenumbers)
            eigenvalues = with_bars(flow, rich, ours, theirs, count)
        finally:
            theirs.release()
    floor = min(eigenvalues[0].mode.value.real, 0)
    in_doubt = eigenvalues[:1] + [other for other in eigenvalues[1:] if other.highest > floor]
    parts = [e.parts for e in in_doubt if e.parts is not None] or [_residual_parts(rich)]
    is_lively = any(-WEAK_DECAY * m.value.imag < m.value.real < 0 for m in theirs.modes)
    found = Verdict(
        flow,
        eigenvalues,
        theirs.are_complete,
        ndof,
        np.sum(parts, 0),
        change,
        is_lively,
        "",
        theirs.wavenumbers,
    )
    return found, rich, theirs


def without_bars(flow: SteadyFlow, count: int, scope: Scope) -> Verdict:
    """Return an undecided stability verdict: the `count` rightmost eigenvalues, with no bars."""
    return _unbarred(flow, searched(flow, count, scope), flow.discrete.ndof, np.zeros(0))


def _unbarred(flow: SteadyFlow, found: Perturbations, ndof: int, parts: np.ndarray) -> Verdict:
    """Return an undecided stability verdict: the eigenmodes `found`, with infinite error bars."""
    eigenvalues = [Eigenvalue(mode) for mode in _some(found)]
    return Verdict(flow, eigenvalues, False, ndof, parts, wavenumbers=found.wavenumbers)


def searched(
    flow: SteadyFlow, count: int, scope: Scope, wavenumbers: Sequence[int] = ()
) -> Perturbations:
    """Search for a flow's `count` rightmost modes, free the LU factors, and return the modes."""
    found = Perturbations(flow.flow, flow.state.symbolic, count, scope, wavenumbers)
    found.release()
    return found


def _reach(modes: Iterable[Mode]) -> float:
    """Return twice the largest modulus of the modes' eigenvalues, as a search's top frequency."""
    return 2 * max(abs(mode.value) for mode in modes)


def _some(found: Perturbations) -> list[Mode]:
    """Return the eigenmodes that were `found`, or raise ConvergenceError if none converged."""
    if not found.modes:
        raise ConvergenceError("the flow's rightmost eigenvalue did not converge")
    return found.modes


def _residual_parts(rich: SteadyFlow) -> np.ndarray:
    """Return each cell's squared flow residual, to refine by if no eigenvalue has indicators."""
    unknowns = rich.state.unknowns
    parts = zip(unknowns.fields, unknowns.split(rich.weighted_residual() ** 2), strict=True)
    by_field = [
        on_cells(f.space, part).real.sum(axis=(1, 2)) for f, part in parts if f.name != PRESSURE
    ]
    return np.sum(by_field, axis=0)


def _marked(found: Verdict) -> np.ndarray:
    """Return a mask of the cells to refine, by the error indicators of a stability verdict."""
    flow = found.flow.flow
    marking = "uniform" if flow.settings.marking == "uniform" else "dorfler"
    marked = mark(flow.mesh, found.parts, marking, FRACTION, flow.boundary.jumps[:0])
    return marked | largest_share(flow.comm, found.parts, LEAST_SHARE[flow.dimension])


def _report(found: Verdict) -> None:
    """Log a stability verdict's growth rate, error bar, degree and size, at the debug level."""
    flow = found.flow.flow
    parallel.log(
        flow.comm,
        logging.DEBUG,
        "growth rate %.3g ± %.2g at degree %d, with %s unknowns",
        found.eigenvalue.real,
        found.growth_rate_bar,
        flow.settings.degree,
        f"{flow.ndof:,}",
    )

"""What a report says beyond the last level: the flow without control, stability and diagnostics."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import firedrake as fd

from .. import parallel
from ..errors import ConvergenceError, InputError
from ..optimality.controlled_flow import ControlledFlow
from ..optimality.solution import Solution, discrete_of
from . import baseline
from .diagnostics import diagnose
from .stability import Stability, feeding_boundary, stability_of
from .walls import wall_forces

# The diagnostics cost many flow solves, so they use the last level up to the first size,
# and are left out if even the first level is over the second.
DIAGNOSE_UP_TO, DIAGNOSE_AT_MOST = 15_000, 40_000
# Stability is found on that level too. Unless it is clear there, the last level up to this size
# decides, by dimension.
STABILITY_AT_MOST = {2: 300_000, 3: 120_000}


@dataclass
class Findings:
    """`records` go into the summary. `mode` is that of the flow with control, unless only the one
    without is unstable.
    """

    records: dict[str, Any]
    fields: dict[str, fd.Function] = field(default_factory=dict)
    mode: Stability | None = None
    mode_is_uncontrolled: bool = False


class Examiner:
    """It is shown every level, and keeps the few that it will examine."""

    def __init__(self) -> None:
        self._levels: list[Solution] = []  # A modest one, a fine one and the last.
        self._baselines: dict[Solution, ControlledFlow] = {}

    def consider(self, solution: Solution) -> None:
        limits = DIAGNOSE_UP_TO, STABILITY_AT_MOST[solution.mesh.geometric_dimension]
        self._levels = [
            solution if solution.ndof <= limit or level.ndof > limits[1] else level
            for level, limit in zip(self._levels or [solution] * 2, limits, strict=False)
        ] + [solution]

    def findings(self, earlier: dict[str, Any]) -> Findings:
        """`earlier` records are those of the run that this one resumes."""
        (modest, fine, last), found = self._levels, Findings(dict(earlier))
        if last.fit is not None:
            found.records["forces"] = wall_forces(last)
        if discrete_of(last).controls and modest.ndof <= (
            DIAGNOSE_UP_TO if "diagnostics" in earlier else DIAGNOSE_AT_MOST
        ):
            with self._trying("computing the diagnostics"):
                found.records["diagnostics"] = asdict(diagnose(modest)) | {"ndof": modest.ndof}
        has_baseline = False
        if baseline.has_baseline(last):
            with self._trying("solving the flow without control"):
                state, has_baseline = self._baseline(last), True
                found.records["uncontrolled"] = baseline.comparison(last, state)
                found.fields = {
                    "uncontrolled_velocity": state.velocity,
                    "uncontrolled_pressure": state.pressure,
                }
                # A manufactured problem's data depend on its control.
                if discrete_of(last).settings.goal == "cost" and last.problem.exact is None:
                    found.records["uncontrolled"] |= baseline.error_bars(last, state)
        if fine.ndof <= STABILITY_AT_MOST[last.mesh.geometric_dimension]:
            with self._trying("finding the flow's stability"):
                self._add_stability(found, has_baseline)
        return found

    @contextmanager
    def _trying(self, step: str) -> Iterator[None]:
        """The result stands without it."""
        comm = self._levels[-1].mesh.comm
        parallel.log(comm, logging.DEBUG, step)
        try:
            yield
        except (ConvergenceError, InputError) as error:
            parallel.log(comm, logging.WARNING, "the report is incomplete. In %s: %s", step, error)

    def _baseline(self, level: Solution) -> ControlledFlow:
        if level not in self._baselines:
            modest, is_near = self._levels[0], False
            if level is not modest:
                try:
                    is_near = baseline.is_near(modest, self._baseline(modest))
                except ConvergenceError:
                    is_near = True  # There is no way to it from rest.
            self._baselines[level] = baseline.without_control(level, is_near)
        return self._baselines[level]

    def _stability(self, is_controlled: bool) -> tuple[Stability, dict[str, Any]]:
        modest, fine, _ = self._levels

        def on(level: Solution) -> tuple[Stability, bool]:
            flow = level if is_controlled else self._baseline(level)
            return stability_of(discrete_of(level).flow, flow.velocity)

        level, is_clear = modest, False
        if fine is not modest:
            with suppress(ConvergenceError):
                found, is_clear = on(modest)
        if not is_clear:
            level, (found, _) = fine, on(fine)
        rate, frequency = found.eigenvalue.real, abs(found.eigenvalue.imag)
        record: dict[str, float | str] = {
            "growth_rate": rate,
            "frequency": frequency,
            "ndof": level.ndof,
        }
        velocity = (level if is_controlled else self._baseline(level)).velocity
        if (key := feeding_boundary(discrete_of(level).flow, velocity, found)) is not None:
            record["open_boundary"] = key
        return found, record

    def _add_stability(self, found: Findings, has_baseline: bool) -> None:
        found.mode, found.records["stability"] = self._stability(True)
        if has_baseline:
            without, found.records["stability"]["uncontrolled"] = self._stability(False)
            if found.mode.is_stable and not without.is_stable:
                found.mode, found.mode_is_uncontrolled = without, True

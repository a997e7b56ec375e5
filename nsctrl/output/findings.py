"""What a report says beyond the last level: the flow without control, stability and diagnostics."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from .. import parallel
from ..adapt.loop import AdaptiveResult, aside
from ..analysis import baseline
from ..analysis.diagnostics import diagnose
from ..analysis.wall_sensitivity import has_wall_sensitivity, wall_sensitivity
from ..analysis.walls import wall_forces
from ..errors import ConvergenceError, InputError
from ..optimality.controlled_flow import ControlledFlow
from ..problem.control_problem import parameters_of
from ..problem.first_design import first_design
from ..results.solution import Solution, discrete_of
from ..transfer.reshaping import on_first_shape
from ..verdicts.run_stability import StabilityLevels, record_of
from ..verdicts.stability import Stability, stability_of
from ..verdicts.steady_flow import given_flow, optimal_flow

# The diagnostics cost many flow solves, so they use the last level up to the first size,
# and are left out if even the first level is over the second.
DIAGNOSE_UP_TO, DIAGNOSE_AT_MOST = 15_000, 40_000


@dataclass
class Findings:
    """`records` go into the summary. `mode` is that of the flow with control, unless only the one
    without is unstable.
    """

    records: dict[str, Any]
    fields: dict[str, fd.Function] = field(default_factory=dict)
    mode: Stability | None = None
    mode_is_uncontrolled: bool = False
    first_shape: Solution | None = None


def _first_shape(last: Solution) -> tuple[Solution, dict[str, object]]:
    """The flow that the run began with, from a run of its own, and the summary's record of it."""
    settings = discrete_of(last).settings
    first = on_first_shape(last.problem, settings.degree)
    problem = first_design(first, last.viscosity)
    result = aside(problem, settings)
    solution, errors = result.solution, result.estimate
    speeds = [np.linalg.norm(s.velocity.dat.data_ro, axis=1) for s in (solution, last)]
    record = {
        "first_shape": parameters_of(first),
        "cost": solution.cost,
        "quantities": solution.quantities,
        "ndof": solution.ndof,
        "top_speed": parallel.largest(last.mesh.comm, np.concatenate(speeds)),
    }
    bars = {"cost_bar": errors.cost_bar, "quantity_bars": errors.quantity_bars}
    return solution, record | (bars if errors.cost_bar is not None else {})


class Examiner:
    """It is shown every level, and keeps the few that it will examine."""

    def __init__(self) -> None:
        self._levels: list[Solution] = []  # A modest one and the last.
        self._for_stability = StabilityLevels()
        self._baselines: dict[Solution, ControlledFlow] = {}

    def consider(self, result: AdaptiveResult) -> None:
        """Take note of the level that has just been finished."""
        is_modest = result.solution.ndof <= DIAGNOSE_UP_TO or not self._levels
        self._levels = [result.solution if is_modest else self._levels[0], result.solution]
        self._for_stability.consider(result)

    def findings(self, earlier: dict[str, Any]) -> Findings:
        """`earlier` records are those of the run that this one resumes."""
        (modest, last), found = self._levels, Findings(dict(earlier))
        if last.fit is not None:
            found.records["forces"] = wall_forces(last)
        if discrete_of(last).controls and modest.ndof <= (
            DIAGNOSE_UP_TO if "diagnostics" in earlier else DIAGNOSE_AT_MOST
        ):
            with self._trying("computing the diagnostics"):
                found.records["diagnostics"] = asdict(diagnose(modest)) | {"ndof": modest.ndof}
        has_baseline = False
        if baseline.has_baseline(last) and last.problem.geometry:
            with self._trying("solving the flow of the first shape"):
                found.first_shape, found.records["uncontrolled"] = _first_shape(last)
        elif baseline.has_baseline(last):
            with self._trying("solving the flow without control"):
                state, has_baseline = self._baseline(last), True
                found.records["uncontrolled"] = baseline.comparison(last, state)
                found.fields |= {f"uncontrolled_{field.name()}": field for field in state.fields}
                # A manufactured problem's data depend on its control.
                if discrete_of(last).settings.goal == "cost" and last.problem.exact is None:
                    found.records["uncontrolled"] |= baseline.error_bars(last, state)
        if has_wall_sensitivity(last):
            with self._trying("mapping the walls' sensitivity"):
                if (sensitivity := wall_sensitivity(last)) is not None:
                    found.fields["wall_sensitivity"] = sensitivity
        if self._for_stability:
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
            if level.ndof > modest.ndof:
                try:
                    is_near = baseline.is_near(modest, self._baseline(modest))
                except ConvergenceError:
                    is_near = True  # There is no way to it from rest.
            self._baselines[level] = baseline.without_control(level, is_near)
        return self._baselines[level]

    def _add_stability(self, found: Findings, has_baseline: bool) -> None:
        shown = self._for_stability.verdict(optimal_flow)
        found.records["stability"] = record = record_of(shown)
        found.mode = stability_of(shown)
        if has_baseline:
            without = self._for_stability.verdict(lambda level: given_flow(self._baseline(level)))
            record["uncontrolled"] = record_of(without)
            if found.mode.is_stable and without.eigenvalue.real >= 0:
                found.mode, found.mode_is_uncontrolled = stability_of(without), True

"""What a report adds to the last level: the flow without control, stability, deviations, checks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field

import firedrake as fd
import numpy as np

from .. import parallel
from ..adapt.loop import AdaptiveResult, auxiliary_run
from ..analysis import baseline
from ..analysis.diagnostics import diagnose
from ..analysis.uncertainty import uncertainty_record, why_no_uncertainty
from ..analysis.wall_sensitivity import has_wall_sensitivity, wall_sensitivity
from ..analysis.walls import wall_forces
from ..errors import ConvergenceError, InputError
from ..optimality.controlled_flow import ControlledFlow
from ..problem.control_problem import parameters_of
from ..problem.first_design import first_design
from ..results.history import Record
from ..results.solution import Solution, discrete_of, members_of
from ..transfer.reshaping import on_first_shape
from ..verdicts.run_stability import StabilityLevels, record_of
from ..verdicts.stability import Stability, stability_of
from ..verdicts.steady_flow import flow_of_scenario, given_flow, optimal_flow
from ..verdicts.verdict import Verdict, verdict_for

# The diagnostics cost many flow solves, so they use the last level up to the first size,
# and are left out if even the first level is over the second.
DIAGNOSE_UP_TO, DIAGNOSE_AT_MOST = 15_000, 40_000


@dataclass
class Findings:
    """The results of the further solves that follow a run, for its summary and its report.

    `records` go into the summary, and `fields` into the checkpoint. `mode` has the leading
    eigenmode of the flow with control, or of that without if only it is unstable. `first_shape` is
    the flow before a boundary moved.
    """

    records: Record
    fields: dict[str, fd.Function] = field(default_factory=dict)
    mode: Stability | None = None
    mode_is_uncontrolled: bool = False
    first_shape: Solution | None = None


def _first_shape(last: Solution) -> tuple[Solution, dict[str, object]]:
    """Solve adaptively on the first shape without control, to compare it with the `last` solution.

    Return that solution, and the summary's `uncontrolled` record of it.
    """
    settings = discrete_of(last).settings
    first = on_first_shape(last.problem, settings.degree)
    problem = first_design(first, last.viscosity)
    result = auxiliary_run(problem, settings)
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


class _Levels:
    """The few levels of one flow that are kept for examination after a run.

    They are the last level, the last that is small enough to diagnose or else the first, and those
    that the verdict on stability needs.
    """

    def __init__(self) -> None:
        self.kept: list[Solution] = []  # A level small enough to diagnose, and the last.
        self.for_stability = StabilityLevels()
        self._baselines: dict[Solution, ControlledFlow] = {}

    def consider(self, number: int, solution: Solution) -> None:
        """Keep a finished level, and drop the earlier ones that no analysis after the run needs."""
        is_modest = solution.ndof <= DIAGNOSE_UP_TO or not self.kept
        self.kept = [solution if is_modest else self.kept[0], solution]
        self.for_stability.consider(number, solution)

    def baseline(self, level: Solution) -> ControlledFlow:
        """Return the flow without control on a level's mesh, which is solved once and cached.

        The solve starts from the level's flow with control if the two flows are close on the coarse
        level that is kept for diagnostics, or if the solve from rest fails there.
        """
        if level not in self._baselines:
            modest, is_near = self.kept[0], False
            if level.ndof > modest.ndof:
                try:
                    is_near = baseline.is_near(modest, self.baseline(modest))
                except ConvergenceError:
                    is_near = True  # The solve from rest fails, so start from the optimum.
            self._baselines[level] = baseline.without_control(level, is_near)
        return self._baselines[level]


class Examiner:
    """The keeper of a run's levels for the analyses that follow it, such as that of stability."""

    def __init__(self) -> None:
        self._whole, self._scenarios = _Levels(), dict[str, _Levels]()

    def consider(self, result: AdaptiveResult) -> None:
        """Keep a finished level, and each scenario's flow on it, for the analyses after the run."""
        number, solution = result.history[-1].level, result.solution
        self._whole.consider(number, solution)
        for name, (_, own) in zip(solution.problem.scenarios, members_of(solution), strict=False):
            self._scenarios.setdefault(name, _Levels()).consider(number, own)

    def findings(self, earlier: Record) -> Findings:
        """Run the further solves that apply to a finished run, and return their results.

        They give the wall forces, standard deviations, diagnostics, flow without control, wall
        sensitivity and stability. `earlier` has the records of the run that this one resumes, which
        stay unless they are replaced. Collective.
        """
        (modest, last), found = self._whole.kept, Findings(dict(earlier))
        if last.fit is not None:
            found.records["forces"] = wall_forces(last)
        if not why_no_uncertainty(last):
            with self._trying("finding the standard deviations"):
                record, found.fields = uncertainty_record(last)
                found.records |= record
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
                for levels in self._flows:
                    levels.baseline(levels.kept[-1])
                has_baseline = True
                self._add_baseline(found, last)
        if has_wall_sensitivity(last):
            with self._trying("mapping the walls' sensitivity"):
                if (sensitivity := wall_sensitivity(last)) is not None:
                    found.fields["wall_sensitivity"] = sensitivity
        if all(levels.for_stability for levels in self._flows):
            with self._trying("finding the flow's stability"):
                self._add_stability(found, has_baseline)
        return found

    @contextmanager
    def _trying(self, step: str) -> Iterator[None]:
        """Log an optional step, and turn its ConvergenceError or InputError into a warning."""
        comm = self._whole.kept[-1].mesh.comm
        parallel.log(comm, logging.DEBUG, step)
        try:
            yield
        except (ConvergenceError, InputError) as error:
            parallel.log(comm, logging.WARNING, "the report is incomplete. In %s: %s", step, error)

    @property
    def _flows(self) -> list[_Levels]:
        """The levels kept for analysis after the run: of each scenario, or else of the one flow."""
        return list(self._scenarios.values()) or [self._whole]

    def _add_baseline(self, found: Findings, last: Solution) -> None:
        """Add the cost, quantities and fields of the flow without control to `found`."""
        weights = [scenario.weight for scenario in last.problem.scenarios.values()] or [1.0]
        pairs = [(own.kept[-1], own.baseline(own.kept[-1])) for own in self._flows]
        record = baseline.weighted_sum(weights, [baseline.comparison(*pair) for pair in pairs])
        found.records["uncontrolled"] = record = record | {"ndof": last.ndof}
        found.fields |= {f"uncontrolled_{field.name()}": field for field in pairs[0][1].fields}
        # A manufactured problem's data depend on its control.
        if discrete_of(last).settings.goal == "cost" and last.problem.exact is None:
            record |= baseline.weighted_sum(weights, [baseline.error_bars(*pair) for pair in pairs])

    def _add_stability(self, found: Findings, has_baseline: bool) -> None:
        """Add the flow's linear stability to `found`, also that without control if `has_baseline`.

        With scenarios, the summary's record and the eigenmode are those of the least stable one.
        """
        levels, verdicts = self._whole, dict[str, Verdict]()
        for name, own in self._scenarios.items():
            verdicts[name] = own.for_stability.verdict(flow_of_scenario)
        if verdicts:
            name = max(verdicts, key=lambda n: _instability(verdicts[n]))
            levels, shown = self._scenarios[name], verdicts[name]
            record = record_of(shown) | {"scenario": name}
            record["scenarios"] = {name: record_of(own) for name, own in verdicts.items()}
        else:
            record = record_of(shown := levels.for_stability.verdict(optimal_flow))
        found.records["stability"], found.mode = record, stability_of(shown)
        if has_baseline:
            without = levels.for_stability.verdict(lambda own: given_flow(levels.baseline(own)))
            record["uncontrolled"] = record_of(without)
            if found.mode.is_stable and without.eigenvalue.real >= 0:
                found.mode, found.mode_is_uncontrolled = stability_of(without), True


def _instability(found: Verdict) -> tuple[int, float]:
    """Return a sort key that is largest for the least stable flow: by verdict, then growth rate."""
    verdict = verdict_for(found.eigenvalue.real, found.growth_rate_bar)
    return ["stable", "undecided", "unstable"].index(verdict), found.eigenvalue.real

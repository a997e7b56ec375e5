"""A run's output folder: written after each level, finished at the end, and resumed from."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .. import parallel
from ..adapt.loop import AdaptiveResult
from ..adapt.stopping import stop_rule
from ..case.reader import Case
from ..data import control_law
from ..errors import ConvergenceError, InputError
from ..history import HistoryRow
from ..solution import Solution
from ..solvers.driver import uncontrolled_cost
from ..verification.diagnostics import diagnose
from . import files, records
from .checkpoint import StoredSolution, load, read_record, write_checkpoint
from .fields import named_fields, write_paraview
from .report import write_report

# The diagnostics cost many flow solves, so they use the last level up to the first size,
# and are left out if even the first level is over the second.
DIAGNOSE_UP_TO, DIAGNOSE_AT_MOST = 15_000, 40_000


class RunFolder:
    def __init__(self, path: Path, case: Case, comm: parallel.Comm) -> None:
        self.path, self.case, self.comm = path, case, comm
        self.identity = parallel.on_root(comm, case.identity)
        self.history: list[HistoryRow] = []
        self.findings: dict[str, Any] = {}
        self._not_estimated: tuple[str, ...] = ()
        self._modest_level: Solution | None = None

    def stored_level(self) -> StoredSolution | None:
        """The level to resume from, or None if no level was finished."""
        if not parallel.on_root(self.comm, self._check_resumable):
            return None
        stored = load(self.path, comm=self.comm)
        self.history = stored.history
        self.findings = parallel.on_root(self.comm, self._earlier_findings)
        return stored

    def _check_resumable(self) -> bool:
        path = self.path / files.CHECKPOINT
        if not path.exists():
            if set(files.own_files(self.path)) - {self.path / files.SUMMARY}:
                raise InputError(
                    f"{self.path} has results and no {files.CHECKPOINT} to resume from"
                )
            return False
        record, ours = read_record(path), self.identity
        theirs = record["problem"]
        if record["format"] == 1:
            # Its cells are straight, and may stay so or be curved from here on.
            theirs["mesh.curved"] = ours.get("mesh.curved")
        differing = [key for key in theirs | ours if theirs.get(key) != ours.get(key)]
        if differing:
            raise InputError(
                f"the checkpoint in {self.path} is of a different problem: it differs in "
                f"{', '.join(differing)}. Only [adapt] and [solver] may change with --resume."
            )
        return True

    def _earlier_findings(self) -> dict[str, Any]:
        try:
            summary = records.read_summary(self.path)
        except InputError:
            return {}
        return {key: summary[key] for key in ("uncontrolled", "diagnostics") if key in summary}

    def clear(self) -> None:
        parallel.on_root(self.comm, lambda: files.remove_results(self.path))

    def save_level(self, result: AdaptiveResult) -> None:
        """The checkpoint goes first and holds the history too, so it is never behind."""
        if len(result.history) > len(self.history):
            parallel.log(self.comm, logging.DEBUG, "writing the checkpoint")
            write_checkpoint(self.path, result, self.identity)
        self.history, self._not_estimated = result.history, result.estimate.not_estimated
        self.save_records("interrupted")
        if self._modest_level is None or result.solution.ndof <= DIAGNOSE_UP_TO:
            self._modest_level = result.solution

    def save_records(self, status: str) -> None:
        def write() -> None:
            if self.history:
                records.write_history(self.path, self.history)
            records.write_summary(
                self.path,
                status,
                self.history,
                **self.findings,
                stop_rule=stop_rule(self.case.settings),
                not_estimated=self._not_estimated,
                name=self.case.name,
                case=self.case.tables,
            )

        parallel.on_root(self.comm, write)

    def finish(self, result: AdaptiveResult) -> None:
        self.save_records(result.status)
        parallel.log(self.comm, logging.DEBUG, "writing the ParaView files")
        fields, solution = named_fields(result), result.solution
        write_paraview(self.path, fields)
        self._examine(self._modest_level or solution)
        self.save_records(result.status)
        parallel.log(self.comm, logging.DEBUG, "drawing the report")
        stored = StoredSolution(
            solution.mesh, result.history, **fields, _law=control_law(solution.problem)
        )
        write_report([self.path], self.path, self.comm, stored)

    def _examine(self, solution: Solution) -> None:
        size = {"ndof": solution.ndof}
        if self.findings and solution.ndof > DIAGNOSE_UP_TO:
            return
        try:
            if solution.ndof <= DIAGNOSE_AT_MOST:
                parallel.log(self.comm, logging.DEBUG, "computing the diagnostics")
                self.findings["diagnostics"] = asdict(diagnose(solution)) | size
            parallel.log(self.comm, logging.DEBUG, "solving the flow without control")
            self.findings["uncontrolled"] = {
                "cost": uncontrolled_cost(solution._discretization),
                "cost_with_control": solution.cost,
            } | size
        except ConvergenceError as error:
            parallel.log(self.comm, logging.WARNING, "the report is incomplete: %s", error)

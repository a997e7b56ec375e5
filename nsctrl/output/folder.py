"""A run's output folder: written after each level, finished at the end, and resumed from."""

import logging
from pathlib import Path
from typing import Any

from .. import parallel
from ..adapt.history import HistoryRow
from ..adapt.loop import AdaptiveResult
from ..adapt.stopping import stop_rule
from ..case.reader import Case
from ..errors import InputError
from . import files, records
from .checkpoint import StoredSolution, as_stored, load, read_record, write_checkpoint
from .fields import named_fields, write_paraview
from .fit_table import vectors_of, write_fit
from .fit_text import fit_record
from .report import write_report


class RunFolder:
    def __init__(self, path: Path, case: Case, comm: parallel.Comm) -> None:
        self.path, self.case, self.comm = path, case, comm
        self.identity = parallel.on_root(comm, case.identity)
        self.history: list[HistoryRow] = []
        self.findings: dict[str, Any] = {}
        self._not_estimated: tuple[str, ...] = ()
        self.table = ""  # What was read from a measured target's file.
        self._fields: dict[str, Any] = {}
        self._of_the_fit: dict[str, Any] = {}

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
        self._fields = named_fields(result)
        if len(result.history) > len(self.history):
            parallel.log(self.comm, logging.DEBUG, "writing the checkpoint")
            write_checkpoint(self.path, result, self._fields, self.identity)
        self.history, self._not_estimated = result.history, result.estimate.not_estimated
        chosen, fit = result.solution.chosen, result.solution.fit
        self._of_the_fit = {"chosen": chosen} if chosen else {}
        self._of_the_fit |= {} if fit is None else {"fit": fit_record(fit)}
        self.save_records("interrupted")

    @property
    def summary(self) -> dict[str, Any]:
        """Without the status and the last row."""
        return {
            **self._of_the_fit,
            **self.findings,
            "stop_rule": stop_rule(self.case.settings, self.history),
            "not_estimated": self._not_estimated,
            **({"table": self.table} if self.table else {}),
            "name": self.case.name,
            "case": self.case.tables,
        }

    def save_records(self, status: str) -> None:
        def write() -> None:
            if self.history:
                records.write_history(self.path, self.history)
            records.write_summary(self.path, status, self.history, **self.summary)

        parallel.on_root(self.comm, write)

    def save_fields(self, result: AdaptiveResult) -> None:
        """Of the level that was saved last."""
        self.save_records(result.status)
        parallel.log(self.comm, logging.DEBUG, "writing the ParaView files")
        write_paraview(self.path, self._fields)
        if (fit := result.solution.fit) is not None:
            parallel.on_root(self.comm, lambda: write_fit(self.path, vectors_of(fit)))

    def finish(self, result: AdaptiveResult, findings: dict[str, Any]) -> None:
        self.findings = findings
        self.save_records(result.status)
        parallel.log(self.comm, logging.DEBUG, "drawing the report")
        write_report([self.path], self.path, self.comm, as_stored(result, self._fields))

"""A run's output folder: written after each level, finished at the end, and resumed from."""

import logging
from pathlib import Path

import firedrake as fd
from matplotlib.figure import Figure

from .. import parallel
from ..adapt.loop import AdaptiveResult
from ..adapt.remarks import remarks
from ..adapt.stopping import stop_rule
from ..errors import InputError
from ..flow.guess import Waypoint
from ..pictures.flow_picture import mode_figure, shape_flow_figure
from ..pictures.png import as_png
from ..problem.jumps import about_jumps, corners_in_words
from ..results.history import HistoryRow, Record
from ..results.route import Route
from ..results.solution import Solution, discrete_of
from ..storage import files, records
from ..storage.checkpoint import (
    StoredSolution,
    as_stored,
    load,
    read_record,
    route_record,
    stored_route,
    waypoint_record,
    write_checkpoint,
)
from ..storage.fields import fields_to_resume_from, named_fields, write_paraview
from ..storage.fit_table import vectors_of, write_fit
from ..storage.outlines import write_shape
from ..text.accuracy_text import accuracy_sentence
from ..text.constraint_text import constraint_records
from ..text.description import FROM_PYTHON, Description
from ..text.fit_text import fit_record
from ..text.stability_text import stability_text
from .findings import Examiner
from .report import write_report

# The summary's entries that a resumed run keeps until it has its own.
_FINDINGS = "uncontrolled", "stability", "diagnostics"
_OF_THE_LEVEL = (
    "chosen",
    "constraints",
    "fit",
    "no_finite_value",
    "stop_rule",
    "not_estimated",
    "verdict",
    "warnings",
)


class RunFolder:
    """A run's output folder, and the records that have been gathered for it so far.

    Call `save_level` after each level, and `finish` at the end. To resume, call `stored_level`
    first. The public methods are collective.
    """

    def __init__(self, path: Path, description: Description, comm: parallel.Comm) -> None:
        self.path, self.description, self.comm = path, description, comm
        self.history: list[HistoryRow] = []
        self.route: list[Route] = []
        self.findings: Record = {}
        self.table = ""  # What was read from a measured target's file.
        # In words, how far continuation came toward the next level.
        self.on_the_way = ""
        self._fields: dict[str, fd.Function] = {}
        self._of_the_level: Record = {}

    def stored_level(self) -> StoredSolution | None:
        """Load the solution to resume from, and take over its history and records.

        It is the last level, or a solution at a larger viscosity on the way to the next. Return
        None if there is neither.
        """
        if (path := parallel.on_root(self.comm, self._to_resume_from)) is None:
            return None
        stored = load(path, comm=self.comm)
        self.history, self.route = stored.history, stored_route(stored)
        earlier = parallel.on_root(self.comm, self._earlier_summary)
        self.findings = {key: earlier[key] for key in _FINDINGS if key in earlier}
        self._of_the_level = {key: earlier[key] for key in _OF_THE_LEVEL if key in earlier}
        if stored.viscosity is not None:
            self.on_the_way = f"the solution at the viscosity {stored.viscosity:.3g}"
        return stored

    def _to_resume_from(self) -> Path | None:
        """Return the path of checkpoint.h5 or continuation.h5, whichever to resume from, or None.

        Raise InputError if the folder has results but neither file.
        """
        paths = [self.path / name for name in (files.CONTINUATION, files.CHECKPOINT)]
        rows = {path: self._resumable_record(path)["history"] for path in paths if path.exists()}
        if not rows and set(files.own_files(self.path)) - {self.path / files.SUMMARY}:
            raise InputError(f"{self.path} has results and no {files.CHECKPOINT} to resume from")
        limits, finished = self.description.tables["adapt"], rows.get(paths[1])
        if finished and (
            len(finished) >= limits["max_levels"] or finished[-1]["ndof"] >= limits["max_dofs"]
        ):
            return paths[1]
        # A killed run can leave a continuation.h5 that is older than the checkpoint.
        return max(rows, key=lambda path: len(rows[path]), default=None)

    def _resumable_record(self, path: Path) -> Record:
        """Return a checkpoint's JSON record, or raise InputError if it is of another problem."""
        record, ours = read_record(path), self.description.identity
        theirs = record["problem"]
        if theirs.get("source") == FROM_PYTHON:
            raise InputError(f"{self.path} was saved from Python, so no case file can resume it")
        if record["format"] == 1:
            # Its cells are straight, and may stay so or be curved from here on.
            theirs["mesh.curved"] = ours.get("mesh.curved")
        differing = [key for key in theirs | ours if theirs.get(key) != ours.get(key)]
        if differing:
            raise InputError(
                f"the checkpoint in {self.path} is of a different problem: it differs in "
                f"{', '.join(differing)}. Only [adapt] and [solver] may change with --resume."
            )
        return record

    def _earlier_summary(self) -> Record:
        """Return the folder's summary.json, or an empty record if it cannot be read."""
        try:
            return records.read_summary(self.path)
        except InputError:
            return {}

    def clear(self) -> None:
        """Remove the results of any earlier run from the folder, and leave other files alone."""
        parallel.on_root(self.comm, lambda: files.remove_results(self.path))

    def _record(self, history: list[HistoryRow], levels: int) -> dict[str, object]:
        """Return a checkpoint's JSON entries for the problem, history and solver's attempts.

        The attempts are those on the first `levels` levels.
        """
        return {
            "problem": self.description.identity,
            "history": [row.as_dict() for row in history],
            "route": route_record(self.route[:levels]),
        }

    def _save_checkpoint(self, result: AdaptiveResult) -> None:
        parallel.log(self.comm, parallel.PASSING, "writing the checkpoint")
        record = self._record(result.history, len(result.history))
        write_checkpoint(self.path / files.CHECKPOINT, result.solution, self._fields, record)

    def save_waypoint(self, solution: Solution, waypoint: Waypoint) -> None:
        """Write a solution at a larger viscosity to continuation.h5, for a run to resume from."""
        record = self._record(self.history, len(self.route)) | waypoint_record(solution, waypoint)
        fields = fields_to_resume_from(solution)
        write_checkpoint(self.path / files.CONTINUATION, solution, fields, record)
        self.on_the_way = f"the solution at the viscosity {waypoint.viscosity:.3g}"

    def save_level(self, result: AdaptiveResult) -> None:
        """Write a finished level's checkpoint, history, summary and any shape files.

        The checkpoint goes first and holds the history too, so it is never behind the others. The
        status is "interrupted" until `finish` replaces it.
        """
        self._fields, solution = named_fields(result), result.solution
        self.route[:] = map(list, result.route)
        if len(result.history) > len(self.history):
            self._save_checkpoint(result)
            parallel.on_root(self.comm, lambda: files.remove(self.path / files.CONTINUATION))
        self.history, self.on_the_way = result.history, ""
        infinite = {c: corners_in_words(p) for c, p in discrete_of(solution).infinite.items()}
        self._of_the_level = {
            **({"chosen": solution.chosen} if solution.chosen else {}),
            **({"constraints": constraint_records(solution)} if solution.multipliers else {}),
            **({} if solution.fit is None else {"fit": fit_record(solution.fit)}),
            **({"no_finite_value": infinite} if infinite else {}),
            "stop_rule": stop_rule(discrete_of(solution).settings, self.history),
            "not_estimated": result.estimate.not_estimated,
        }
        if solution.problem.geometry is not None:
            write_shape(self.path, solution.problem)
        self.save_records("interrupted")

    @property
    def summary(self) -> Record:
        """The entries of summary.json, but for the status, last row, format and versions."""
        return {
            **self._of_the_level,
            **self.findings,
            **({"table": self.table} if self.table else {}),
            "route": route_record(self.route),
            "name": self.description.name,
            "case": self.description.tables,
        }

    def save_records(self, status: str) -> None:
        """Write summary.json with this status, and history.csv if a level has been finished."""

        def write() -> None:
            if self.history:
                records.write_history(self.path, self.history)
            records.write_summary(self.path, status, self.history, **self.summary)

        parallel.on_root(self.comm, write)

    def _save_picture(self, name: str, figure: Figure | None) -> None:
        """Write rank 0's figure as a PNG file, if there is one.

        It is for the pictures that the report cannot draw from the checkpoint's fields.
        """
        path = self.path / name

        def write() -> None:
            if figure is not None:
                files.write_atomically(path, as_png(figure))

        parallel.on_root(self.comm, write)

    def finish(self, result: AdaptiveResult, examiner: Examiner) -> None:
        """End a run: analyse its result, and write its final summary, ParaView files and report.

        `result` must be the level that was saved last. It logs a warning if a flow is unstable.
        """
        self._of_the_level["verdict"] = accuracy_sentence(result)
        discrete = discrete_of(result.solution)
        jumps = [about_jumps(discrete)] if discrete.infinite else []
        self._of_the_level["warnings"] = jumps + remarks(result.solution)
        self.save_records(result.status)
        if (fit := result.solution.fit) is not None:
            parallel.on_root(self.comm, lambda: write_fit(self.path, vectors_of(fit)))
        found = examiner.findings(self.findings)
        self.findings = found.records
        for name, field in found.fields.items():
            self._fields[name] = field.copy(deepcopy=True)
            self._fields[name].rename(name)
        if found.fields:
            self._save_checkpoint(result)
        self.save_records(result.status)
        parallel.log(self.comm, parallel.PASSING, "writing the ParaView files")
        write_paraview(self.path, self._fields)
        parallel.log(self.comm, parallel.PASSING, "drawing the report")
        stored = as_stored(result, self._fields)
        if found.mode is not None:
            flow = "without control" * found.mode_is_uncontrolled
            if scenario := self.findings["stability"].get("scenario"):
                flow = f"{flow} in scenario {scenario}".strip()
            self._save_picture(files.MODE_PICTURE, mode_figure(found.mode, flow))
        if found.first_shape is not None:
            top = self.findings["uncontrolled"]["top_speed"]
            figure = shape_flow_figure(stored, found.first_shape.velocity, "First shape", top)
            self._save_picture(files.FIRST_SHAPE_PICTURE, figure)
        write_report([self.path], self.path, self.comm, stored)
        text, is_warning = stability_text(self.summary)
        if is_warning:
            parallel.log(self.comm, logging.WARNING, "%s", text)

"""The commands `nsctrl run`, `nsctrl check` and `nsctrl report`."""

import logging
import time
from dataclasses import asdict
from pathlib import Path

from firedrake import COMM_WORLD

from .. import parallel
from ..adapt.loop import AdaptiveResult, adapt, first_level, with_first_values
from ..analysis.diagnostics import diagnose
from ..analysis.gradient import check_gradient
from ..case.build import build_problem, curved_problem
from ..case.reader import Case
from ..errors import ConvergenceError, Infeasible, InputError, OutputError
from ..flow.guess import Waypoint
from ..isolation import isolated
from ..measurements.measured import origin_of
from ..output.findings import Examiner
from ..output.folder import RunFolder
from ..output.report import write_report
from ..results.solution import Solution
from ..settings import SOLVE_TABLES
from ..solvers.solve import solve
from ..storage import files
from ..storage.checkpoint import guess_from, resumed
from ..text import answer
from ..text.description import Description
from . import process
from .closing import closing_summary
from .terminal import terminal

CHECK_FAILED = 1


@isolated
def run(case: Case, out: Path, resume: bool, quiet: bool, command: str) -> int:
    """Solve a case adaptively, save each level in the folder `out`, and return the exit status.

    `command` is this run's command line, to tell the user how to resume. Collective.
    """
    started = time.perf_counter()
    with terminal(COMM_WORLD.rank == 0, quiet) as screen:
        parallel.log(COMM_WORLD, logging.DEBUG, "setting up the problem")
        problem, guess = build_problem(case), None
        identity = parallel.on_root(COMM_WORLD, case.identity)
        folder = RunFolder(out, Description(case.name, case.tables, identity), COMM_WORLD)
        if origin := origin_of(problem.target):
            screen.say(f"Read {origin}")
            folder.table = origin
        if resume and (stored := folder.stored_level()) is not None:
            problem = resumed(with_first_values(problem, case.settings), stored)
            guess = guess_from(stored)
        level_started = time.perf_counter()
        with case.at():
            level, start = first_level(problem, case.settings, guess)
        if not level.controls:
            screen.hidden |= {"active_fraction"}
        if case.settings.goal == "cost":
            screen.hidden |= {"relative_estimator"}
        if not level.terms:
            screen.hidden |= {"cost", "cost_error", "cost_bar"}
        screen.say(_heading(case, problem.mesh.geometric_dimension, resume, folder))
        if not resume:
            folder.clear()
        for row in folder.history if folder.on_the_way else folder.history[:-1]:
            screen.show_level(row)

        examiner = Examiner()

        def after_level(result: AdaptiveResult) -> None:
            examiner.consider(result)
            folder.save_level(result)
            process.advice = _how_to_go_on(folder, command)
            screen.show_level(result.history[-1])

        def on_the_way(solution: Solution, waypoint: Waypoint) -> None:
            folder.save_waypoint(solution, waypoint)
            process.advice = _how_to_go_on(folder, command)

        process.advice = _how_to_go_on(folder, command)
        try:
            past = folder.history, folder.route
            result = adapt(level, start, after_level, level_started, *past, on_the_way)
            folder.finish(result, examiner)
        except (ConvergenceError, OutputError, InputError) as error:
            if isinstance(error, ConvergenceError) and error.result:
                folder.finish(error.result, examiner)
            elif isinstance(error, ConvergenceError):
                folder.save_records("diverged")
            if isinstance(error, Infeasible):
                error.add_note(f"That design is kept in {folder.path}, with its report.")
            elif folder.history or folder.on_the_way:
                error.add_note(_how_to_go_on(folder, command, _REMEDIES.get(type(error), "")))
            raise
        screen.end_with(closing_summary(folder, result.status, time.perf_counter() - started))
    return 0


_REMEDIES = {OutputError: "make room, then ", ConvergenceError: "change [solver] or [adapt], then "}


def _heading(case: Case, dimension: int, resume: bool, folder: RunFolder) -> str:
    """Return a run's opening lines: the case, its discretisation, and where it resumes from."""
    settings, ranks = case.settings, COMM_WORLD.size
    scheme = f"{settings.scheme} scheme, " * ("alpha" in case.tables["objective"])
    kind = "axisymmetric" if case.tables["mesh"].get("axisymmetric") else f"{dimension}D"
    heading = (
        f"{case.name}: {kind}, P{settings.degree}/P{settings.degree - 1}, "
        f"{scheme}{settings.marking} marking, {ranks} rank{'s' * (ranks > 1)}"
    )
    if folder.on_the_way:
        heading += f"\nResuming from {folder.on_the_way}."
    elif folder.history:
        heading += f"\nResuming from level {folder.history[-1].level}."
    elif resume:
        heading += "\nNo level to resume from, so starting at the first."
    return heading + "\n"


def _how_to_go_on(folder: RunFolder, command: str, remedy: str = "") -> str:
    """Return text that says what a stopped run has kept, and the command that resumes it.

    `remedy` says what to do first, as in "make room, then ".
    """
    if folder.history:
        kept = f"Every level up to {folder.history[-1].level} is kept in {folder.path}"
        kept += f", and so is {folder.on_the_way}" * bool(folder.on_the_way)
    elif folder.on_the_way:
        kept = f"No level was finished, but {folder.on_the_way} is kept in {folder.path}"
    else:
        return "No level was finished."
    return f"{kept}. To go on, {remedy}run:\n  {command} --resume"


@isolated
def check(case: Case) -> int:
    """Check a case's derivatives and optimality on its first mesh, and return the exit status.

    The gradient is checked for each scenario, and optimality only if the case has a control.
    Collective.
    """
    settings = asdict(case.settings)
    options = {key: settings[key] for table in SOLVE_TABLES for key in case.tables[table]}
    with terminal(COMM_WORLD.rank == 0) as screen:
        problem = curved_problem(case)
        if origin := origin_of(problem.target):
            screen.say(f"Read {origin}\n")
        passed = True
        for name, own in ({n: problem.at(n) for n in problem.scenarios} or {"": problem}).items():
            with case.at():
                gradient = check_gradient(own, **options)
            screen.say(f"Scenario {name}\n" * bool(name) + f"{gradient}\n")
            passed = passed and gradient.passed
        if answer.has_control(case.tables):
            solution = solve(problem, **options)
            diagnostics = diagnose(solution)
            screen.say(f"Optimality on the first mesh, with {solution.ndof:,} unknowns")
            screen.say("\n".join(f"  {sentence}" for sentence in diagnostics.sentences()))
            passed = passed and diagnostics.passed
        screen.say("\nAll checks passed." if passed else "\nA check FAILED.")
    return 0 if passed else CHECK_FAILED


@isolated
def report(folders: list[Path], out: Path | None) -> int:
    """Write the report of one stored run, or a comparison of several, and return the exit status.

    Without `out`, it goes in the run's own folder, or for several in "comparison". Collective.
    """
    out = out or (folders[0] if len(folders) == 1 else Path("comparison"))

    def check_destination() -> None:
        files.check_usable(out, may_hold_results=True)
        if (out / files.SUMMARY).exists() and [out.resolve()] != [
            folder.resolve() for folder in folders
        ]:
            raise InputError(
                f"{out} holds a run, whose report this would replace. Choose another --out."
            )

    parallel.on_root(COMM_WORLD, check_destination)
    with terminal(COMM_WORLD.rank == 0) as screen:
        write_report(folders, out, COMM_WORLD)
        screen.say(f"Wrote {out / files.REPORT}")
    return 0

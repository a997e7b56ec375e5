"""`save` and `plot`: the command line's output, from Python."""

from os import PathLike
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .. import parallel
from ..adapt.loop import AdaptiveResult, as_only_level
from ..errors import InputError, flag
from ..isolation import isolated
from ..measurements.measured import origin_of
from ..pictures.flow_picture import mode_figure, velocity_figures
from ..pictures.solution_picture import solution_figure
from ..results.solution import Flow, Solution, discrete_of
from ..storage import files
from ..storage.checkpoint import StoredSolution, as_stored
from ..storage.fields import named_fields
from ..text.description import describe
from ..verdicts.stability import Stability
from .findings import Examiner
from .folder import RunFolder


def _as_result(given: Any, expected: str) -> AdaptiveResult:
    if isinstance(given, Solution):
        return as_only_level(given)
    if not isinstance(given, AdaptiveResult):
        raise InputError(f"expected the result of {expected}, not {type(given).__name__}")
    return given


@isolated
def save(result: Any, folder: str | PathLike, *, overwrite: bool = False) -> Path:
    """Write a run's folder, with its report, for the result of `solve_adaptive` or `solve`.

    As the command line does, it solves the flow without control and finds the stability.
    """
    if not isinstance(folder, str | PathLike):
        raise InputError(f"folder must be a path, not {type(folder).__name__}")
    result, path = _as_result(result, "solve_adaptive or solve"), Path(folder)
    solution, comm, overwrite = (
        result.solution,
        result.solution.mesh.comm,
        flag("overwrite", overwrite),
    )
    advice = "Pass overwrite=True to replace them, or choose another folder."
    parallel.on_root(comm, lambda: files.check_usable(path, overwrite, advice))
    description = describe(solution.problem, discrete_of(solution).settings, path.resolve().name)
    run, examiner = RunFolder(path, description, comm), Examiner()
    run.table = origin_of(solution.problem.target)
    run.clear()
    run.save_level(result)
    examiner.consider(result)
    run.finish(result, examiner)
    return path


@isolated
def plot(result_or_solution: Any) -> Figure | None:
    """The figure of solution.png. A flow gives its streamlines, and a stability its mode.

    Under MPI, rank 0 gets the figure and the others None.
    """
    given = result_or_solution
    if isinstance(given, Stability):
        return mode_figure(given)
    if isinstance(given, Flow):
        discrete = discrete_of(given._member) if given._member else given._state
        about_axis = discrete is not None and discrete.flow.coordinates.is_axisymmetric
        return next(iter(velocity_figures({"Flow": given.velocity}, about_axis)), None)
    if not isinstance(given, StoredSolution):
        result = _as_result(given, "solve_adaptive, solve, solve_flow, stability or load")
        given = as_stored(result, named_fields(result))
    return solution_figure(given)

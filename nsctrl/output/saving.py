"""`save` and `plot`: the command line's output, from Python."""

from os import PathLike
from pathlib import Path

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


def _as_result(given: object, expected: str) -> AdaptiveResult:
    """Return an `AdaptiveResult` as it is, or a `Solution` as the result of a run of one level.

    Raise InputError for anything else. `expected` names the functions whose results are accepted.
    """
    if isinstance(given, Solution):
        return as_only_level(given)
    if not isinstance(given, AdaptiveResult):
        raise InputError(f"expected the result of {expected}, not {type(given).__name__}")
    return given


@isolated
def save(
    result: AdaptiveResult | Solution, folder: str | PathLike[str], *, overwrite: bool = False
) -> Path:
    """Write a run's output folder, with its checkpoint, ParaView files, pictures and report.

    As the command line does, it solves the flow without control and finds the stability, here from
    the last mesh on. So it can take longer than the solve. If one of these steps fails, it logs a
    warning and writes the rest.

    :func:`load` and `nsctrl report` read the folder, and `--resume` does not. Under MPI, call it on
    every rank.

    Args:
        result: An :class:`AdaptiveResult` from :func:`solve_adaptive`, or a :class:`Solution`
            from :func:`solve`.
        folder: The folder to write, which is made if it is missing.
        overwrite: Whether to replace the results that the folder holds. Other files in it are
            left alone. The default is False.

    Returns:
        The folder, as a `pathlib.Path`.

    Raises:
        InputError: If `result` is of another kind, or if the folder is not writable, or holds
            results and `overwrite` is False.
        OSError: If a file cannot be written, as on a full disk.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(4, 2, 2, 1),
        ...     viscosity=1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right")},
        ... )
        >>> folder = nsctrl.save(nsctrl.solve(problem), "channel")
        >>> (folder / "report.html").is_file()
        True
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
def plot(
    result_or_solution: AdaptiveResult | Solution | StoredSolution | Flow | Stability,
) -> Figure | None:
    """Draw a result, a solution, a flow or a mode as a Matplotlib figure.

    A result or a solution gives the figure of `solution.png`: the mesh, the error indicators, the
    flow, and any target, body force and active sets. A flow gives its speed and streamlines, and a
    stability its mode. A 3D domain is shown on a slice. Under MPI, call it on every rank.

    Args:
        result_or_solution: What :func:`solve_adaptive`, :func:`solve`, :func:`load`,
            :func:`solve_flow` or :func:`stability` returns, or a flow in a solution's `scenarios`.

    Returns:
        A `matplotlib.figure.Figure` on rank 0, and None on the other ranks. It is not one of
        pyplot's figures, so write it to a file with its `savefig`.

    Raises:
        InputError: If the argument is none of these.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ... )
        >>> figure = nsctrl.plot(nsctrl.solve_flow(problem))
        >>> figure.axes[0].get_title()
        'Flow'
        >>> figure.savefig("channel.png")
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

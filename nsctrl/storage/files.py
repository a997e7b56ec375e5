"""The files of an output folder, and how they are replaced safely."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, OutputError

HISTORY, SUMMARY, CHECKPOINT = "history.csv", "summary.json", "checkpoint.h5"
CONTINUATION = "continuation.h5"
PARAVIEW, REPORT = "solution.pvd", "report.html"
CONVERGENCE_PICTURE, SOLUTION_PICTURE = "convergence.png", "solution.png"
BOUNDARY_PICTURE, FIT_PICTURE, FIT = "boundary.png", "fit.png", "fit.csv"
FLOW_PICTURE, UNCONTROLLED_PICTURE, MODE_PICTURE = "flow.png", "flow-uncontrolled.png", "mode.png"
EIGENVALUE_PICTURE, SCALAR_PICTURE = "eigenvalues.png", "scalars.png"
DEVIATION_PICTURE = "deviations.png"
SHAPE_TABLE, SHAPE_STEP, SHAPE_STL = "shape.csv", "shape.step", "shape.stl"
SENSITIVITY_PICTURE, SCENARIO_PICTURE = "sensitivity.png", "scenarios.png"
SHAPE_PICTURE, FIRST_SHAPE_PICTURE = "shape.png", "flow-first-shape.png"
_NAMES = (
    HISTORY,
    SUMMARY,
    CHECKPOINT,
    CONTINUATION,
    PARAVIEW,
    REPORT,
    CONVERGENCE_PICTURE,
    SOLUTION_PICTURE,
    BOUNDARY_PICTURE,
    FIT_PICTURE,
    FIT,
    DEVIATION_PICTURE,
    FLOW_PICTURE,
    UNCONTROLLED_PICTURE,
    MODE_PICTURE,
    EIGENVALUE_PICTURE,
    SCALAR_PICTURE,
    SHAPE_TABLE,
    SHAPE_STEP,
    SHAPE_STL,
    SENSITIVITY_PICTURE,
    SCENARIO_PICTURE,
    SHAPE_PICTURE,
    FIRST_SHAPE_PICTURE,
)
_PARAVIEW_FOLDER, _PARAVIEW_PIECE = "solution", re.compile(r"solution_\d+(_\d+)?\.p?vtu")


def partial(path: Path) -> Path:
    """Return the path of the hidden temporary file that is written before it replaces `path`."""
    return path.with_name(f".{path.name}.partial")


def paraview_pieces(folder: Path) -> list[Path]:
    """Return the .vtu and .pvtu files that belong to an output folder's solution.pvd."""
    return [
        path
        for path in (folder / _PARAVIEW_FOLDER).glob("*")
        if _PARAVIEW_PIECE.fullmatch(path.name)
    ]


def own_files(folder: Path) -> list[Path]:
    """Return the files in a folder that have the name of one of nsctrl's results."""
    return [folder / name for name in _NAMES if os.path.lexists(folder / name)] + paraview_pieces(
        folder
    )


def check_usable(folder: Path, may_hold_results: bool, advice: str = "") -> None:
    """Raise InputError if a folder cannot be written, or holds results when it may not.

    `advice` ends the message about existing results.
    """
    deepest = folder.absolute() / _PARAVIEW_FOLDER
    try:
        existing = next(path for path in (deepest, *deepest.parents) if path.exists())
    except OSError as error:
        raise InputError(f"cannot write results to {folder}: {error.strerror}") from None
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write results to {folder}: {existing} is not a writable folder")
    if not may_hold_results and (found := own_files(folder)):
        raise InputError(f"{folder} holds results already ({found[0].name}). {advice}")


def remove(path: Path) -> None:
    """Remove a file if it is there. Raise OutputError if that fails."""
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(path, error) from None


def remove_results(folder: Path) -> None:
    """Remove nsctrl's results and their temporary files from a folder, and nothing else."""
    for path in own_files(folder) + [partial(folder / name) for name in _NAMES]:
        remove(path)


def write_error(path: Path, error: Exception) -> OutputError:
    """Return the OutputError that says why a file could not be written."""
    return OutputError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}")


def publish(path: Path) -> None:
    """Flush the temporary file of `path` to the disk, and then rename it to `path`."""
    with partial(path).open("rb") as file:
        os.fsync(file.fileno())
    partial(path).replace(path)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield the temporary file to write in place of `path`, for the caller to `publish`.

    An OSError in the block removes that file, leaves `path` as it was, and becomes an OutputError.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial(path)
    except OSError as error:
        partial(path).unlink(missing_ok=True)
        raise write_error(path, error) from None


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write text or bytes to a file, so that a failure leaves any earlier file whole."""
    with writing(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)
        publish(path)


def check_room(path: Path, size: int) -> None:
    """Raise OutputError unless a file of `size` bytes can be allocated beside `path`.

    HDF5 and VTK do not fail cleanly on a full disk, least of all on several ranks.
    """
    with writing(path) as temporary:
        with temporary.open("wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        temporary.unlink()

"""Draw the pictures and the page from stored results."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .. import parallel
from ..errors import InputError, format_point
from ..formats.text import read_bytes
from ..pictures.boundary_picture import boundary_figure
from ..pictures.convergence_picture import convergence_figure
from ..pictures.deviation_picture import deviation_figure
from ..pictures.eigenvalue_picture import eigenvalue_figure
from ..pictures.fit_picture import fit_figure
from ..pictures.flow_picture import flow_figures, scenario_figure, shape_flow_figure
from ..pictures.png import as_png
from ..pictures.scalar_picture import scalar_figure
from ..pictures.sensitivity_picture import sensitivity_figure
from ..pictures.shape_picture import shape_figure
from ..pictures.solution_picture import solution_figure
from ..storage import files
from ..storage.checkpoint import StoredSolution, load
from ..storage.fit_table import Vectors, read_fit
from ..storage.records import read_history, read_summary
from ..text import answer
from .page import Run, render

LISTED_OUTLIERS = 100


def _read_run(
    folder: Path, label: str | None, comm: parallel.Comm, stored: StoredSolution | None
) -> Run:
    """Read a run's folder and draw its pictures, which rank 0 gets. Collective.

    `label` replaces the run's own name. The checkpoint is loaded unless `stored` is given.
    """
    summary = parallel.on_root(comm, lambda: read_summary(folder))
    if "level" not in summary:
        raise InputError(f"the run in {folder} finished no level")
    history = parallel.on_root(comm, lambda: read_history(folder))
    if stored is None and comm.bcast((folder / files.CHECKPOINT).exists()):
        stored = load(folder, comm=comm)
    figures, vectors = dict[str, Figure | None](), None
    if stored is not None:
        if answer.has_shape(history):
            top = summary.get("uncontrolled", {}).get("top_speed")
            figures[files.FLOW_PICTURE] = shape_flow_figure(
                stored, stored.velocity, "Best shape", top
            )
            figures[files.SHAPE_PICTURE] = shape_figure(stored)
        else:
            title = "With control" if answer.has_control(summary["case"]) else "Flow"
            flows = flow_figures(stored, "Reconstruction" if "fit" in summary else title)
            figures |= zip((files.FLOW_PICTURE, files.UNCONTROLLED_PICTURE), flows, strict=False)
        figures[files.SOLUTION_PICTURE] = solution_figure(stored)
        figures[files.SCENARIO_PICTURE] = scenario_figure(stored)
        figures[files.SCALAR_PICTURE] = scalar_figure(stored)
        figures[files.SENSITIVITY_PICTURE] = sensitivity_figure(stored)
        figures[files.DEVIATION_PICTURE] = deviation_figure(stored)
        figures[files.BOUNDARY_PICTURE] = boundary_figure(stored)
    if stored is not None and "fit" in summary and summary["status"] != "interrupted":
        # Only the first rank draws, so only it needs the vectors.
        found: list[Vectors | None] = []
        parallel.on_root(comm, lambda: found.append(read_fit(folder)))
        vectors = found[0] if found else None
        figures[files.FIT_PICTURE] = fit_figure(stored, vectors)
    figures[files.EIGENVALUE_PICTURE] = eigenvalue_figure(summary.get("stability", {}))
    pictures = {name: as_png(figure) for name, figure in figures.items() if figure is not None}
    kept = [files.MODE_PICTURE] * ("stability" in summary) + [files.FIRST_SHAPE_PICTURE]
    pictures |= parallel.on_root(comm, lambda: _stored_pictures(folder, kept))
    return Run(label or summary["name"], summary, history, _listed_outliers(vectors), pictures)


def _stored_pictures(folder: Path, names: list[str]) -> dict[str, bytes]:
    """Read those of the named picture files that a folder has.

    They show meshes that the checkpoint may not hold, so they cannot be drawn again.
    """
    return {name: read_bytes(folder / name) for name in names if (folder / name).is_file()}


def _listed_outliers(vectors: Vectors | None) -> list[list[str]]:
    """Return table rows for the first outliers: the number, place, measured and fitted vector."""
    if vectors is None:
        return []
    return [
        [str(i + 1), *(format_point(array[i]).replace("nan", "–") for array in vectors[:3])]
        for i in np.flatnonzero(vectors.is_outlier)[:LISTED_OUTLIERS]
    ]


def write_report(
    folders: Sequence[Path], out: Path, comm: parallel.Comm, stored: StoredSolution | None = None
) -> None:
    """Write report.html and its pictures to the folder `out`, for one or more runs. Collective.

    Several runs are compared on one page. `stored` saves reading the checkpoint of a run that has
    just ended.
    """
    names = [folder.resolve().name for folder in folders]
    labels = names if len(set(names)) == len(names) else [str(folder) for folder in folders]
    runs = [
        _read_run(folder, label if len(folders) > 1 else None, comm, stored)
        for folder, label in zip(folders, labels, strict=True)
    ]

    def write() -> None:
        convergence = as_png(convergence_figure({run.label: run.history for run in runs}))
        files.write_atomically(out / files.CONVERGENCE_PICTURE, convergence)
        for name, picture in runs[0].pictures.items() if len(runs) == 1 else ():
            files.write_atomically(out / name, picture)
        files.write_atomically(out / files.REPORT, render(runs, convergence))

    parallel.on_root(comm, write)

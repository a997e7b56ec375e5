"""shape.png: the first outline and the best one, in one picture."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..storage.checkpoint import StoredSolution, stored_outlines
from .flow_picture import WIDTH

# Each outline's colour, width and label.
_STYLES = {
    "rest": ("0.15", 1.0, None),
    "first": ("0.55", 1.2, "first shape"),
    "best": ("#c2410c", 2.0, "best shape"),
}


def shape_figure(stored: StoredSolution) -> Figure | None:
    """Return the figure of the first and the best outline.

    Rank 0 gets it, if the run has moved a boundary, and the others None.
    """
    if (outlines := stored_outlines(stored)) is None or stored.mesh.comm.rank != 0:
        return None
    signs = [[1, 1], [1, -1]][: 1 + stored.axisymmetric]
    lines = {
        name: [np.array(line) * sign for line in getattr(outlines, name) for sign in signs]
        for name in _STYLES
    }
    points = np.concatenate(lines["first"] + lines["best"])
    low, high = points.min(axis=0), points.max(axis=0)
    low, high = low - 0.12 * (high - low).max(), high + 0.12 * (high - low).max()
    height = min((WIDTH - 1) * (high[1] - low[1]) / (high[0] - low[0]), 5.5) + 1.3
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.subplots()
    for name, (colour, width, label) in _STYLES.items():
        axes.add_collection(
            LineCollection(lines[name], colors=colour, linewidths=width, label=label)
        )
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=1)
    axes.set(**dict(zip(("xlabel", "ylabel"), outlines.axes or "xy", strict=True)))
    axes.set_title("Section of the shape" if outlines.axes else "Shape")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure

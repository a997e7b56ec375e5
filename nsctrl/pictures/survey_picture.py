"""The picture of an input file: a domain's named boundaries, or measured vectors."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..formats.survey import DomainSurvey
from ..formats.table import VectorSurvey
from ..text.survey_text import label_of

MOST_ARROWS, MOST_CELLS, MOST_LABELS = 2_500, 50_000, 20
_COLOURS = [colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
# Elevation and azimuth. Between them, these two show every side of a box.
_VIEWS = (25, -55), (-25, 125)


def survey_figure(surveys: Sequence[DomainSurvey | VectorSurvey]) -> Figure:
    """Return a figure with a row for each input file, which shows its boundaries or its vectors."""
    figure = Figure(figsize=(12, 5.5 * len(surveys)), layout="constrained")
    rows = figure.subfigures(len(surveys), squeeze=False).flat
    for row, found in zip(rows, surveys, strict=True):
        if isinstance(found, DomainSurvey):
            _draw_domain(row, found)
        else:
            _draw_vectors(row, found)
    return figure


def _axes(row: SubFigure, points: np.ndarray, place: tuple[int, int] = (1, 1)) -> Axes:
    """Add a 2D or 3D panel to a row of the figure, with limits that hold these points.

    `place` has the number of panels in the row, and this one's number from 1.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    widths = (high - low).clip((high - low).max() / 12 or 1.0)
    limits = {
        f"{axis}lim": (middle - 0.53 * width, middle + 0.53 * width)
        for axis, middle, width in zip("xyz", (low + high) / 2, widths, strict=False)
    }
    labels = {f"{axis}label": axis for axis in "xyz"[: len(low)]}
    if len(low) == 2:
        return row.add_subplot(1, place[0], place[1], aspect=1, **limits, **labels)
    elevation, azimuth = _VIEWS[place[1] - 1]
    axes = row.add_subplot(
        1, *place, projection="3d", elev=elevation, azim=azimuth, **limits, **labels
    )
    axes.set_box_aspect(widths, zoom=0.85)
    for axis, width in zip("xyz", widths, strict=True):
        axes.locator_params(axis=axis, nbins=max(2, round(6 * width / widths.max())))
    return axes


def _draw_domain(row: SubFigure, found: DomainSurvey) -> None:
    """Draw a domain with each boundary in its own colour, in 3D from two sides."""
    points, cells, sides = found.domain.points, found.domain.cells, found.sides
    colours = [_COLOURS[i % len(_COLOURS)] for i in range(len(sides))]
    corners = np.concatenate([side.corners for side in sides])
    of_facets = np.repeat(colours, [len(side.corners) for side in sides], axis=0)
    if points.shape[1] == 2:
        axes = _axes(row, points)
        if len(cells) <= MOST_CELLS:
            axes.triplot(*points.T, cells, color="0.75", linewidth=0.4)
        axes.add_collection(LineCollection(list(corners), colors=of_facets, linewidths=3, zorder=3))
    else:
        for view in (1, 2):
            # A body inside shows through the walls.
            walls = Poly3DCollection(
                corners, facecolors=of_facets, edgecolors=(0, 0, 0, 0.2), linewidths=0.2
            )
            walls.set_facecolor(of_facets * [1, 1, 1, 0.8])
            _axes(row, points, (2, view)).add_collection(walls)
    shown = sides[:MOST_LABELS]
    legend = row.legend(
        [Patch(color=colour) for colour in colours[: len(shown)]],
        [label_of(side) for side in shown],
        loc="outside left center",
        title=f"{len(shown)} of {len(sides)}" if len(shown) < len(sides) else None,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # A name is the user's text.


def _dots(axes: Axes, points: np.ndarray, **style: object) -> PathCollection:
    """Draw 2D or 3D points as a scatter plot."""
    scatter: Callable[..., PathCollection] = axes.scatter  # In 3D it takes a z.
    return scatter(*points.T, **style)


def _draw_vectors(row: SubFigure, found: VectorSurvey) -> None:
    """Draw measured vectors as arrows, thinned out if many, and missing ones as crosses."""
    points, velocities = found.points, np.nan_to_num(found.velocities)
    is_missing, speeds = np.isnan(found.velocities).all(axis=1), np.linalg.norm(velocities, axis=1)
    dimension, width = points.shape[1], np.ptp(points, axis=0).max() or 1.0
    # One arrow for each box of a grid, so that a grid's vectors stay in rows.
    across = round(MOST_ARROWS ** (1 / dimension)) if len(points) > MOST_ARROWS else 10**5
    boxes = ((points - points.min(axis=0)) * (across / width)).astype(int)
    keys = np.ravel_multi_index(tuple(boxes.T), (across + 1,) * dimension)
    valid, missing = (
        np.flatnonzero(own)[np.unique(keys[own], return_index=True)[1]]
        for own in (~is_missing, is_missing)
    )
    top = float(np.percentile(speeds[valid], 99)) or 1.0
    length = width / max(len(valid) ** (1 / dimension), 8)
    arrows = velocities[valid] * (1.5 * length / speeds[valid].clip(top))[:, None]
    axes = _axes(row, np.concatenate([points[missing], points[valid], points[valid] + arrows]))
    dots = _dots(axes, points[valid], c=speeds[valid], s=8, vmin=0, vmax=top)
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.0015}
    axes.quiver(
        *points[valid].T, *arrows.T, color="0.2", **(style if dimension == 2 else {"lw": 0.5})
    )
    if len(missing):
        _dots(axes, points[missing], marker="x", color="tab:red", s=14, linewidths=0.8)
    axes.set_title(
        "Vectors, in the file's units" + ". Red crosses are missing" * bool(len(missing))
    )
    row.colorbar(dots, ax=axes, label="speed", shrink=0.7)

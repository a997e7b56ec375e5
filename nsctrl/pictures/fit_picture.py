"""fit.png: measured vectors, their reconstruction, the residuals, and the fields that it gives."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from ..fem import cells
from ..nearest import kd_tree
from ..storage.checkpoint import StoredSolution
from ..storage.fit_table import Vectors
from .panels import bar_aspect, draw_image, draw_pressure, draw_vectors, frame, top_speed
from .section import Box, Cut, Section, take_section

# More vectors than these are thinned out.
MAX_DOTS, MAX_ARROWS = 20_000, 700
# In 3D, a vector is drawn if it is this near the plane, as a share of the domain's thickness.
SLAB = 0.03


def _view(vectors: Vectors, low: np.ndarray, high: np.ndarray) -> tuple[Cut | None, Box]:
    """Return the plane that holds the most measured vectors, or None in 2D, and a box around them.

    `low` and `high` are the corners of the domain's bounding box.
    """
    points = vectors.points[~np.isnan(vectors.measured - vectors.fitted).all(axis=1)]
    spans = np.ptp(points, axis=0)
    # Profiles on one line leave the rest of the domain to be seen.
    margins = np.where(spans > 0.1 * spans.max(), 0.04 * spans.max(), high - low)
    box = points.min(axis=0) - margins, points.max(axis=0) + margins
    if len(low) == 2:
        return None, box
    best = []
    for axis, x in enumerate(np.sort(points, axis=0).T):
        reach = SLAB * (high - low)[axis]
        counts = np.searchsorted(x, x + reach, "right") - np.searchsorted(x, x - reach)
        fullest = x[counts >= 0.8 * counts.max()]
        position = fullest[np.argmin(np.abs(fullest - (low + high)[axis] / 2))]
        inside = np.clip(position, low[axis] + 1e-4 * reach, high[axis] - 1e-3 * reach)
        best.append((int(counts.max()), axis, float(inside)))
    return max(best)[1:], box


def fit_figure(stored: StoredSolution, vectors: Vectors | None) -> Figure | None:
    """Return the figure of the measured vectors, their reconstruction and the residuals.

    It also shows the pressure, the vorticity and any body force. Collective: only rank 0 needs the
    `vectors`, and the other ranks get None.
    """
    low, high = cells.bounding_box(stored.mesh)
    low[1] = -high[1] if stored.axisymmetric else low[1]
    view = stored.mesh.comm.bcast(None if vectors is None else _view(vectors, low, high))
    if view is None:
        return None
    names = ["velocity", "pressure", "vorticity"] + ["control"] * (stored.control is not None)
    section, cut = (
        take_section(
            {name: getattr(stored, name) for name in names},
            view[0],
            view[1],
            both_halves=stored.axisymmetric,
        ),
        view[0],
    )
    if section is None or vectors is None:
        return None
    is_shown = ~np.isnan(vectors.measured - vectors.fitted).all(axis=1)
    if cut is not None:
        is_shown &= np.abs(vectors.points[:, cut[0]] - cut[1]) <= 1.01 * SLAB * (high - low)[cut[0]]
    shown = Vectors(*(array[is_shown] for array in vectors))

    figure, (measured, rebuilt, residuals, *others) = _panels(section, len(names) + 2)
    top = top_speed(section.images["velocity"], 100)
    _draw_dots(measured, section, shown, shown.measured, "Measured", "speed", top, "viridis")
    draw_vectors(rebuilt, section, section.images["velocity"], "Reconstruction", "speed", top)
    misses = shown.measured - shown.fitted
    top = top_speed(np.nan_to_num(misses[~shown.is_outlier])[None], 99)
    _draw_dots(residuals, section, shown, misses, "Measured minus fitted", "size", top, "magma_r")
    draw_pressure(others[0], section)
    _draw_vorticity(others[1], section)
    if (force := section.images.get("control")) is not None:
        draw_vectors(
            others[2], section, force, "Body force", "|u|", top_speed(force, 99.9), "magma"
        )
    if section.plane:
        figure.suptitle(f"Slice at {section.plane}")
    return figure


def _panels(section: Section, count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure for a fit to measured vectors, and its `count` empty panels.

    The first three stand side by side, or one above another if the pictured region is long.
    """
    aspect = section.aspect
    rows, columns = (3, 2) if aspect > 2.5 else (2, 3)
    height = min((16 / columns - 1.7) / aspect, 6) + 1.0
    figure = Figure(figsize=(16, rows * height + 0.3 * bool(section.plane)), layout="compressed")
    grid = figure.subplots(rows, columns, squeeze=False)
    panels = list((grid.T if rows == 3 else grid).flat)
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count]


def _draw_vorticity(axes: Axes, section: Section) -> None:
    """Draw a section's vorticity, in 3D its component normal to the slice."""
    vorticity, title = section.images["vorticity"], "Vorticity"
    if section.plane:
        normal = 3 - sum(section.axes)
        vorticity, title = vorticity[..., [normal]], f"Vorticity about {'xyz'[normal]}"
    top = top_speed(vorticity, 98)
    scale = Normalize(-top, top)
    draw_image(
        axes, section, vorticity[..., 0], title, "vorticity", "both", norm=scale, cmap="RdBu_r"
    )


def _draw_dots(
    axes: Axes,
    section: Section,
    vectors: Vectors,
    values: np.ndarray,
    title: str,
    label: str,
    top: float,
    cmap: str,
) -> None:
    """Draw `values` at the measured points, as dots coloured by magnitude and arrows on some.

    The colours end at `top`. An outlier is a red cross.
    """
    domain = section.images["pressure"][..., 0] * 0
    axes.imshow(domain, cmap=ListedColormap(["#f2f2f2"]), extent=section.extent, origin="lower")
    order = np.random.default_rng(0).permutation(np.flatnonzero(~vectors.is_outlier))[:MAX_DOTS]
    places, values = vectors.points[order][:, section.axes], np.nan_to_num(values[order])
    sizes, width = np.linalg.norm(values, axis=1), section.extent[1] - section.extent[0]
    dots = axes.scatter(
        places[:, 0],
        places[:, 1],
        c=sizes,
        s=np.clip(300 * _spacing(places, width) / width, 1, 9) ** 2,
        cmap=cmap,
        norm=Normalize(0, top),
        linewidths=0,
    )
    length = 1.2 * _spacing(places[:MAX_ARROWS], width)
    arrows = values[:, section.axes] / np.maximum(sizes, top)[:, None]
    axes.quiver(
        *places[:MAX_ARROWS].T,
        *arrows[:MAX_ARROWS].T,
        color="white",
        edgecolor="0.2",
        linewidth=0.3,
        units="x",
        width=0.1 * length,
        pivot="middle",
        scale_units="x",
        scale=1 / length,
    )
    if vectors.is_outlier.any():
        wild = vectors.points[vectors.is_outlier][:MAX_ARROWS, section.axes]
        axes.plot(*wild.T, "x", color="red", markersize=6, markeredgewidth=1.5)
        title += " (× outliers)"
    frame(axes, section, title)
    axes.figure.colorbar(dots, ax=axes, label=label, aspect=bar_aspect(section), pad=0.02)


def _spacing(places: np.ndarray, width: float) -> float:
    """Return the typical distance between neighbouring points, within 1/300 to 1/15 of `width`."""
    distances = kd_tree(places).query(places, k=[4])[0] if len(places) else np.zeros(1)
    return float(np.clip(np.median(distances), width / 300, width / 15))

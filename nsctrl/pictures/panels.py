"""The panels that the pictures of fields are made of."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure

from .section import Section


def panels_for(section: Section, count: int) -> tuple[Figure, Iterator[Axes]]:
    """Return a figure and its grid of at least `count` panels, sized for a 2D domain or a slice."""
    aspect = section.aspect
    columns = 1 if aspect > 8 else 2 if aspect > 1.8 else 4
    width = 16 / columns - 1.7
    rows = -(-count // columns)
    height = min(width / aspect, 6) + 1.0
    figure = Figure(figsize=(16, rows * height + 0.3 * bool(section.plane)), layout="compressed")
    return figure, iter(figure.subplots(rows, columns, squeeze=False).flat)


def frame(axes: Axes, section: Section, title: str) -> None:
    """Give a panel its title, and the axis labels, limits and aspect of a 2D domain or a slice."""
    across, up = ("xyz"[i] for i in section.axes)
    axes.set(
        title=title,
        xlabel=across,
        ylabel=up + f", stretched ×{section.stretch}" * (section.stretch > 1),
        xlim=section.extent[:2],
        ylim=section.extent[2:],
        aspect=section.stretch,
    )
    # Matplotlib leaves room for short labels only, and lengths in metres are long.
    axes.locator_params(axis="x", nbins=int(np.clip(4 * section.aspect, 3, 8)))


def draw_mesh(axes: Axes, section: Section, title: str) -> None:
    """Draw the cells of a 2D mesh or of a slice, with thinner lines the more there are."""
    width = float(np.clip(12 / len(section.polygons) ** 0.45, 0.08, 0.6))
    axes.add_collection(
        PolyCollection(section.polygons, facecolors="none", edgecolors="0.15", linewidths=width)
    )
    frame(axes, section, title)


def draw_image(
    axes: Axes,
    section: Section,
    values: np.ndarray,
    title: str,
    label: str,
    extend: str = "neither",
    *,
    norm: Normalize,
    cmap: str | Colormap | None = None,
) -> Colorbar:
    """Draw a scalar image over a section's domain, and return its colour bar.

    `values` has the shape (rows, columns), and the domain is grey where it is NaN. `label` and
    `extend` are the colour bar's.
    """
    domain = next(iter(section.images.values()))[..., 0] * 0
    show = partial(axes.imshow, extent=section.extent, origin="lower", interpolation="nearest")
    show(domain, cmap=ListedColormap(["#f2f2f2"]))
    image = show(values, norm=norm, cmap=cmap)
    frame(axes, section, title)
    return axes.figure.colorbar(
        image, ax=axes, label=label, extend=extend, aspect=bar_aspect(section), pad=0.02
    )


def bar_aspect(section: Section) -> float:
    """Return a colour bar's ratio of length to width, to suit the height of its picture."""
    return float(np.clip(30 / section.aspect, 8, 20))


def top_speed(vectors: np.ndarray, percentile: float) -> float:
    """Return a percentile of a vector image's finite magnitudes, as the top of a colour scale.

    If that is 0 it returns their maximum, and failing that 1.
    """
    speeds = np.linalg.norm(vectors, axis=2)
    speeds = speeds[np.isfinite(speeds)]
    return float(np.percentile(speeds, percentile) or speeds.max() or 1.0) if len(speeds) else 1.0


def draw_vectors(
    axes: Axes,
    section: Section,
    vectors: np.ndarray,
    title: str,
    label: str,
    top: float,
    cmap: str = "viridis",
) -> None:
    """Draw a vector image as its magnitude in colours that end at `top`, and a grid of arrows."""
    speeds = np.linalg.norm(vectors, axis=2)
    extend = "max" if (speeds > 1.001 * top).any() else "neither"
    draw_image(axes, section, speeds, title, label, extend, norm=Normalize(0, top), cmap=cmap)
    stride = max(int(np.clip(np.isfinite(speeds).sum() ** 0.5 / 14, 12, 36)), 1)
    rows, columns = np.mgrid[
        stride // 2 : len(speeds) : stride, stride // 2 : speeds.shape[1] : stride
    ]
    arrows = [1, section.stretch] * (
        vectors[rows, columns][..., section.axes]
        / np.maximum(speeds[rows, columns], top)[..., None]
    )
    left, right, bottom, upper = section.extent
    pixel = (right - left) / speeds.shape[1]
    shown = np.linalg.norm(arrows, axis=2) > 0.03
    axes.quiver(
        left + pixel * columns[shown],
        bottom + (upper - bottom) / len(speeds) * rows[shown],
        *arrows[shown].T,
        color="white",
        edgecolor="0.2",
        linewidth=0.3,
        units="x",
        width=0.1 * stride * pixel,
        scale_units="x",
        scale=1.1 / (stride * pixel),
        pivot="middle",
    )


def draw_pressure(axes: Axes, section: Section) -> None:
    """Draw the pressure on a 2D domain or a slice, on a colour scale that omits its extremes."""
    pressure = section.images["pressure"][..., 0]
    # Percentiles, since the pressure is unbounded at a re-entrant corner.
    scale = Normalize(*np.nanpercentile(pressure, [0.1, 99.9]))
    draw_image(axes, section, pressure, "Pressure", "p", norm=scale, cmap="plasma")

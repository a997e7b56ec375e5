"""The panels that the pictures of fields are made of."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from .section import Section


def panels_for(section: Section, count: int) -> tuple[Figure, Any]:
    aspect = section.aspect
    columns = 1 if aspect > 8 else 2 if aspect > 1.8 else 4
    width = 16 / columns - 1.7
    rows = -(-count // columns)
    height = min(width / aspect, 6) + 1.0
    figure = Figure(figsize=(16, rows * height + 0.3 * bool(section.plane)), layout="compressed")
    return figure, iter(figure.subplots(rows, columns, squeeze=False).flat)


def frame(axes: Axes, section: Section, title: str) -> None:
    across, up = ("xyz"[i] for i in section.axes)
    axes.set(
        title=title,
        xlabel=across,
        ylabel=up + f", stretched ×{section.stretch}" * (section.stretch > 1),
        xlim=section.extent[:2],
        ylim=section.extent[2:],
        aspect=section.stretch,
    )


def draw_mesh(axes: Axes, section: Section, title: str) -> None:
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
    **style: Any,
) -> Any:
    domain = next(iter(section.images.values()))[..., 0] * 0
    placed: dict[str, Any] = {
        "extent": section.extent,
        "origin": "lower",
        "interpolation": "nearest",
    }
    axes.imshow(domain, cmap=ListedColormap(["#f2f2f2"]), **placed)
    image = axes.imshow(values, **placed, **style)
    frame(axes, section, title)
    return axes.figure.colorbar(
        image, ax=axes, label=label, extend=extend, aspect=bar_aspect(section), pad=0.02
    )


def bar_aspect(section: Section) -> float:
    return float(np.clip(30 / section.aspect, 8, 20))


def top_speed(vectors: np.ndarray, percentile: float) -> float:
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
    pressure = section.images["pressure"][..., 0]
    # It is unbounded at a re-entrant corner.
    scale = Normalize(*np.nanpercentile(pressure, [0.1, 99.9]))
    draw_image(axes, section, pressure, "Pressure", "p", norm=scale, cmap="plasma")

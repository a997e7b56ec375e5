"""Fields as images: of the whole domain in 2D, and of a slice through it in 3D."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import firedrake as fd
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from ..fem import cells

PIXELS = 300_000


@dataclass(frozen=True)
class Section:
    axes: list[int]  # The coordinates that run across and up.
    plane: str  # Such as "x = 0.5", or empty in 2D.
    extent: tuple[float, float, float, float]
    polygons: np.ndarray  # The cells.
    images: dict[str, np.ndarray]  # Shape (rows, columns, components), NaN outside the domain.


def take_section(
    fields: Mapping[str, fd.Function], cut: tuple[int, float] | None = None
) -> Section | None:
    """Collective. Rank 0 gets the section. In 3D, `cut` is the plane's axis and position."""
    mesh = next(iter(fields.values())).function_space().mesh()
    corners, (low, high) = cells.vertices(mesh), cells.bounding_box(mesh)
    axes, chosen, plane = [0, 1], np.ones(len(corners), dtype=bool), ""
    if cut is not None:
        # Moved a little, so that it passes through no vertex.
        normal, position = cut[0], cut[1] + 1e-7 * np.pi * (high - low)[cut[0]]
        axes, plane = [i for i in range(3) if i != normal], f"{'xyz'[normal]} = {cut[1]:.3g}"
        is_beyond = corners[..., normal] > position
        chosen = is_beyond.any(axis=1) & ~is_beyond.all(axis=1)
    parts = mesh.comm.gather(
        [corners[chosen], *(cells.cell_coefficients(f)[chosen] for f in fields.values())]
    )
    if mesh.comm.rank != 0:
        return None
    corners, *coefficients = map(np.concatenate, zip(*parts, strict=True))
    polygons = corners if cut is None else _cut_polygons(corners, normal, position, axes)

    extent = (low[axes[0]], high[axes[0]], low[axes[1]], high[axes[1]])
    cell_at, across, up = _rasterise(polygons, extent)
    is_inside = cell_at >= 0
    cell, points = cell_at[is_inside], np.column_stack([across[is_inside], up[is_inside]])
    if cut is not None:
        points = np.insert(points, normal, position, axis=1)
    reference = _reference_points(corners, cell, points)
    images, tables = {}, {}
    for (name, field), values in zip(fields.items(), coefficients, strict=True):
        element = cells.scalar_element(field.function_space())
        if element not in tables:
            tables[element] = cells.tabulate(element, reference)
        images[name] = np.full((*cell_at.shape, values.shape[1]), np.nan)
        images[name][is_inside] = np.einsum("pcn,np->pc", values[cell], tables[element])
    return Section(axes, plane, extent, polygons, images)


def _cut_polygons(corners: np.ndarray, normal: int, position: float, axes: list[int]) -> np.ndarray:
    """Four corners each, in order. A triangle repeats one."""
    a, b = (corners[:, list(ends)] for ends in zip(*combinations(range(4), 2), strict=True))
    height_a, height_b = a[..., normal] - position, b[..., normal] - position
    crosses = height_a * height_b < 0
    share = height_a / np.where(crosses, height_a - height_b, 1)
    edges = np.argsort(~crosses, axis=1, kind="stable")[:, :4]
    edges[:, 3] = np.where(crosses.sum(axis=1) == 4, edges[:, 3], edges[:, 2])
    points = np.take_along_axis(
        (a + share[..., None] * (b - a))[..., axes], edges[..., None], axis=1
    )
    offsets = points - points.mean(axis=1, keepdims=True)
    order = np.argsort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)
    return np.take_along_axis(points, order[..., None], axis=1)


def _rasterise(polygons: np.ndarray, extent: tuple) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's polygon, or −1, and its coordinates. Polygons are painted with their numbers."""
    left, right, bottom, top = extent
    aspect = np.clip((right - left) / (top - bottom), 1 / 20, 20)
    width, height = round((PIXELS * aspect) ** 0.5), round((PIXELS / aspect) ** 0.5)
    figure = Figure(figsize=(width, height), dpi=1, facecolor="black")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
    digits = 256 ** np.arange(3)
    colours = (np.arange(1, len(polygons) + 1)[:, None] // digits % 256) / 255
    axes.add_collection(
        PolyCollection(list(polygons), facecolors=colours, linewidths=0, antialiaseds=False)
    )
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    painted = np.asarray(canvas.buffer_rgba())[::-1, :, :3] @ digits - 1
    across, up = np.meshgrid(
        left + (right - left) * (np.arange(width) + 0.5) / width,
        bottom + (top - bottom) * (np.arange(height) + 0.5) / height,
    )
    return painted, across, up


def _reference_points(corners: np.ndarray, cell: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Moved into the cell, since a pixel's centre can lie just outside the one that paints it."""
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    reference = np.einsum("pi,pij->pj", points - corners[cell, 0], inverse[cell]).clip(0, None)
    return reference / reference.sum(axis=1, keepdims=True).clip(1, None)

"""Fields as images: of the whole domain in 2D, and of a slice through it in 3D."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import firedrake as fd
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from ..fem import bernstein, cells
from ..fem.maps import CellMaps, bernstein_coefficients

PIXELS = 300_000
# A curved side is drawn as this many straight ones.
SEGMENTS = 6
# A section with over twice this aspect ratio is stretched to about this one.
STRETCHED_TO = 5

# A plane in 3D: the index of the axis that is normal to it, and its position on that axis.
Cut = tuple[int, float]
# The lower and the upper corner of a box.
Box = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Section:
    """Fields sampled on a grid of pixels, over a 2D domain or a plane slice of a 3D one."""

    axes: list[int]  # The coordinates that run across and up.
    plane: str  # Such as "x = 0.5", or empty in 2D.
    extent: tuple[float, float, float, float]  # Left, right, bottom and top.
    polygons: list[np.ndarray]  # The cells.
    images: dict[str, np.ndarray]  # Shape (rows, columns, components), NaN outside the domain.
    is_mirrored: bool = False  # Whether its lower half lies beyond an axis.

    @property
    def stretch(self) -> int:
        """The factor by which a picture's vertical axis is stretched, so that a long duct shows."""
        left, right, bottom, top = self.extent
        slenderness = (right - left) / (top - bottom)
        return round(slenderness / STRETCHED_TO) if slenderness > 2 * STRETCHED_TO else 1

    @property
    def aspect(self) -> float:
        """The pictured region's width over its height, as it is drawn."""
        left, right, bottom, top = self.extent
        return (right - left) / (top - bottom) / self.stretch

    def titled(self, title: str) -> str:
        """Return a title with the plane of the slice appended, if there is one."""
        return title + f", at {self.plane}" * bool(self.plane)

    def flipped(self, vectors: np.ndarray) -> np.ndarray:
        """Convert a vector image between the components (x, r, θ) and the directions of the page.

        In the mirrored half of an axisymmetric section, all but the first component change sign.
        Other sections give a plain copy.
        """
        vectors = vectors.copy()
        if self.is_mirrored:
            vectors[: len(vectors) // 2, :, 1:] *= -1
        return vectors


def choose_cut(flow: fd.Function, focus: fd.Function) -> Cut | None:
    """Return the plane on which to slice a 3D flow, or None in 2D. Collective.

    Its normal is the axis whose component has the least share of the squared L² norms of the vector
    fields `flow` and `focus`. It passes through the centroid of |focus|², rounded to a tenth of the
    domain.
    """
    mesh = flow.function_space().mesh()
    if mesh.geometric_dimension == 2:
        return None
    comm, corners = mesh.comm, cells.vertices(mesh)
    energies = [
        (cells.cell_coefficients(field) ** 2).mean(axis=2) * cells.volumes(corners)[:, None]
        for field in (flow, focus)
    ]
    sums = [comm.allreduce(energy.sum(axis=0)) for energy in energies]
    normal = int(np.argmin(sum(energy / (energy.sum() or 1) for energy in sums)))
    low, high = (end[normal] for end in cells.bounding_box(mesh))
    if not sums[1].any():
        return normal, (low + high) / 2
    moment = comm.allreduce(energies[1].sum(axis=1) @ corners[..., normal].mean(axis=1))
    tenths = np.clip(round(10 * (moment / sums[1].sum() - low) / (high - low)), 1, 9)
    return normal, low + tenths * (high - low) / 10


def take_section(
    fields: Mapping[str, fd.Function],
    cut: Cut | None = None,
    box: Box | None = None,
    pixels: int = PIXELS,
    both_halves: bool = False,
) -> Section | None:
    """Sample fields at about so many `pixels`, over a 2D domain or the plane `cut` of a 3D one.

    The `Section` shows the whole domain, or its part in a `box`. `both_halves` mirrors an
    axisymmetric flow in its axis. Collective: ranks other than 0 get None.
    """
    if both_halves:
        if box is not None:
            box = np.array([box[0][0], 0]), np.array([box[1][0], max(box[1][1], -box[0][1])])
        half = take_section(fields, cut, box, pixels // 2)
        return half and _mirrored(half)
    mesh = next(iter(fields.values())).function_space().mesh()
    corners, (low, high) = cells.vertices(mesh), cells.bounding_box(mesh)
    axes, chosen, plane = [0, 1], np.ones(len(corners), dtype=bool), ""
    if cut is not None:
        # Moved a little, so that it passes through no vertex.
        normal, position = cut[0], cut[1] + 1e-7 * np.pi * (high - low)[cut[0]]
        axes, plane = [i for i in range(3) if i != normal], f"{'xyz'[normal]} = {cut[1]:.3g}"
        is_beyond = corners[..., normal] > position
        chosen = is_beyond.any(axis=1) & ~is_beyond.all(axis=1)
    degree, shapes = bernstein_coefficients(mesh.coordinates)
    by_cell = [
        corners,
        CellMaps(mesh).is_curved,
        shapes,
        *map(cells.cell_coefficients, fields.values()),
    ]
    parts = mesh.comm.gather([array[chosen] for array in by_cell])
    if mesh.comm.rank != 0:
        return None
    corners, is_curved, shapes, *coefficients = map(np.concatenate, zip(*parts, strict=True))
    outlines = corners if cut is None else _cut_polygons(corners, normal, position, axes)
    polygons = list(outlines[..., axes])
    bent = _curved_polygons(outlines[is_curved], corners[is_curved], degree, shapes[is_curved])
    for i, polygon in zip(np.flatnonzero(is_curved), bent[..., axes], strict=True):
        polygons[i] = polygon

    if box is not None:
        low, high = np.maximum(low, box[0]), np.minimum(high, box[1])
    extent = (low[axes[0]], high[axes[0]], low[axes[1]], high[axes[1]])
    cell_at, across, up = _rasterise(polygons, extent, pixels)
    is_inside = cell_at >= 0
    cell, points = cell_at[is_inside], np.column_stack([across[is_inside], up[is_inside]])
    if cut is not None:
        points = np.insert(points, normal, position, axis=1)
    reference, in_curved = _reference_points(corners, cell, points), is_curved[cell]
    reference[in_curved] = _curved_reference_points(
        reference[in_curved], points[in_curved], degree, shapes[cell[in_curved]]
    )
    images, tables = {}, {}
    for (name, field), values in zip(fields.items(), coefficients, strict=True):
        element = cells.scalar_element(field.function_space())
        if element not in tables:
            tables[element] = cells.tabulate(element, reference)
        images[name] = np.full((*cell_at.shape, values.shape[1]), np.nan)
        images[name][is_inside] = np.einsum("pcn,np->pc", values[cell], tables[element])
    return Section(axes, plane, extent, polygons, images)


def _mirrored(half: Section) -> Section:
    """Return the sampled images of an axisymmetric flow, joined to their mirror images in the axis.

    Of the scalar fields, only the vorticity changes sign.
    """
    left, right, bottom, top = half.extent
    images, polygons = (
        dict[str, np.ndarray](),
        half.polygons + [polygon * [1, -1] for polygon in half.polygons],
    )
    whole = Section(half.axes, "", (left, right, -top, top), polygons, images, True)
    for name, image in half.images.items():
        # An annulus has nothing between its inner wall and the axis.
        gap = round(len(image) * min(bottom / (top - bottom), 20))
        image = np.pad(image, ((gap, 0), (0, 0), (0, 0)), constant_values=np.nan)
        sign = -1 if name == "vorticity" and image.shape[2] == 1 else 1
        images[name] = whole.flipped(np.concatenate([sign * image[::-1], image]))
    return whole


def _cut_polygons(corners: np.ndarray, normal: int, position: float, axes: list[int]) -> np.ndarray:
    """Return the polygons in which a plane cuts these tetrahedra, with shape (cells, 4, 3).

    The four corners are in order around the polygon, and a triangle repeats one.
    """
    a, b = (corners[:, list(ends)] for ends in zip(*combinations(range(4), 2), strict=True))
    height_a, height_b = a[..., normal] - position, b[..., normal] - position
    crosses = height_a * height_b < 0
    share = height_a / np.where(crosses, height_a - height_b, 1)
    edges = np.argsort(~crosses, axis=1, kind="stable")[:, :4]
    edges[:, 3] = np.where(crosses.sum(axis=1) == 4, edges[:, 3], edges[:, 2])
    points = np.take_along_axis(a + share[..., None] * (b - a), edges[..., None], axis=1)
    offsets = (points - points.mean(axis=1, keepdims=True))[..., axes]
    order = np.argsort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)
    return np.take_along_axis(points, order[..., None], axis=1)


def _curved_polygons(
    outlines: np.ndarray, corners: np.ndarray, degree: int, shapes: np.ndarray
) -> np.ndarray:
    """Map polygons in straight cells to the curved cells, with `SEGMENTS` points to a side.

    `shapes` has the Bernstein coefficients of each curved cell's map.
    """
    starts = cells.reference_points(corners, outlines)[:, :, None]
    steps = (np.roll(starts, -1, axis=1) - starts) * np.arange(SEGMENTS)[:, None] / SEGMENTS
    reference = (starts + steps).reshape(len(corners), SEGMENTS * starts.shape[1], corners.shape[2])
    return (shapes @ bernstein.basis(degree, reference)).swapaxes(1, 2)


def _curved_reference_points(
    guess: np.ndarray, points: np.ndarray, degree: int, shapes: np.ndarray
) -> np.ndarray:
    """Return the reference coordinates of points in curved cells, by three Newton steps.

    `shapes` has the Bernstein coefficients of the map of each point's cell.
    """
    for _ in range(3):
        misses = shapes @ bernstein.basis(degree, guess[:, None]) - points[..., None]
        jacobians = bernstein.gradient(degree, shapes, guess[:, None])[:, 0]
        guess = _into_cell(guess - (np.linalg.pinv(jacobians) @ misses)[..., 0])
    return guess


def _rasterise(
    polygons: list[np.ndarray], extent: tuple[float, float, float, float], pixels: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rasterise polygons, and return images of each pixel's polygon index, or −1, and its x and y.

    Matplotlib paints each polygon in a colour that encodes its index.
    """
    left, right, bottom, top = extent
    aspect = np.clip((right - left) / (top - bottom), 1 / 20, 20)
    width, height = round((pixels * aspect) ** 0.5), round((pixels / aspect) ** 0.5)
    figure = Figure(figsize=(width, height), dpi=1, facecolor="black")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
    digits = 256 ** np.arange(3)
    colours = (np.arange(1, len(polygons) + 1)[:, None] // digits % 256) / 255
    axes.add_collection(
        PolyCollection(polygons, facecolors=colours, linewidths=0, antialiaseds=False)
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
    """Return the reference coordinates of each point in the straight cell with the index `cell`."""
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    return _into_cell(np.einsum("pi,pij->pj", points - corners[cell, 0], inverse[cell]))


def _into_cell(reference: np.ndarray) -> np.ndarray:
    """Move reference coordinates into the reference simplex.

    A pixel's centre can lie just outside the cell that paints it.
    """
    reference = reference.clip(0, None)
    return reference / reference.sum(axis=1, keepdims=True).clip(1, None)

"""boundary.png: boundary controls, actuated walls' velocities and a reconstruction's wall shear."""

from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..controls.control import Profile
from ..fem import bernstein, cells
from ..fem.facets import FacetNodes
from ..fem.maps import CellMaps, bernstein_coefficients
from ..nearest import kd_tree
from ..storage.checkpoint import StoredSolution

# The number of pieces that each side of a facet is drawn in, by the mesh's dimension.
SEGMENTS = {2: 8, 3: 3}
_TANGENTIAL = "tangential, towards this plot's right"


class _Samples(NamedTuple):
    """A field's values at points on boundary facets.

    `places` and `values` have the shape (facets, points of a facet, components).
    """

    places: np.ndarray
    values: np.ndarray
    inside: np.ndarray  # The centre of each facet's cell.


def _samples(field: fd.Function, tags: tuple[int, ...]) -> _Samples | None:
    """Sample a field on the facets with these tags. Collective: ranks other than 0 get None."""
    maps, facets = CellMaps(field.function_space().mesh()), FacetNodes(field.function_space(), tags)
    weights = bernstein.barycentric(bernstein.lattice(maps.dimension - 1, SEGMENTS[maps.dimension]))
    corners = cells.reference_corners(maps.dimension)
    on_sides = np.array([weights @ np.delete(corners, side, 0) for side in range(len(corners))])
    points, (degree, coefficients) = on_sides[facets.sides], bernstein_coefficients(field)
    values = (coefficients[facets.cells] @ bernstein.basis(degree, points)).swapaxes(1, 2)
    mine = maps.points(facets.cells, points), values, maps.corners[facets.cells].mean(axis=1)
    parts = maps.mesh.comm.gather(mine)
    return parts and _Samples(*map(np.concatenate, zip(*parts, strict=True)))


def boundary_figure(stored: StoredSolution) -> Figure | None:
    """Return the figure of the controls, velocities and wall shear along boundaries. Collective.

    Rank 0 gets it, if the run has any of these to draw, and the others None.
    """
    drawn = stored.velocity, stored.wall_shear, *stored.boundary_controls.values()
    fields = {field.name(): field for field in drawn if field is not None}
    sampled = [(p, _samples(fields[p.field], tuple(p.tags))) for p in stored._profiles]
    panels = [(profile, samples) for profile, samples in sampled if samples is not None]
    if not panels:
        return None
    columns = min(len(panels), 2)
    rows, is_solid = -(-len(panels) // columns), stored.mesh.geometric_dimension == 3
    figure = Figure(
        figsize=(3 + 5 * columns, (5 if is_solid else 3.6) * rows), layout="constrained"
    )
    for i, (profile, samples) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, i, projection="3d" if is_solid else None)
        (_draw_surface if is_solid else _draw_curves)(axes, profile, samples)
        axes.set_title(profile.title, parse_math=False)  # The title holds the user's text.
    return figure


def _chains(samples: _Samples) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the sampled places and values in order along each connected curve of a 2D boundary.

    Each curve runs with the fluid on its right.
    """
    places, values = samples.places.copy(), samples.values.copy()
    along, inward = places[:, 1] - places[:, 0], samples.inside - places[:, 0]
    is_backward = along[:, 0] * inward[:, 1] > along[:, 1] * inward[:, 0]
    places[is_backward], values[is_backward] = places[is_backward, ::-1], values[is_backward, ::-1]
    gaps, following = kd_tree(places[:, 0]).query(places[:, -1])
    following[gaps > 1e-3 * np.linalg.norm(along, axis=1)] = -1
    left, has_start = set(range(len(places))), np.isin(np.arange(len(places)), following)
    # A closed curve starts at its leftmost point.
    for facet in np.lexsort((places[:, 0, 1], places[:, 0, 0], has_start)):
        chain = []
        while facet in left:
            left.remove(facet)
            chain.append(facet)
            facet = following[facet]
        if chain:
            yield places[chain], values[chain]


def _draw_curves(axes: Axes, profile: Profile, samples: _Samples) -> None:
    """Plot a field's components against the arc length of a 2D boundary, with any near bounds."""
    start, ticks = 0.0, []
    for number, (places, values) in enumerate(_chains(samples)):
        curves = _components(profile, places, values)
        span = places[-1, -1] - places[0, 0]
        if span[np.argmax(np.abs(span))] < -1e-9 * np.ptp(places):
            # An open curve reads from left to right, or upward.
            places = places[::-1, ::-1]
            curves = {
                label: curve[::-1, ::-1] * (-1 if label == _TANGENTIAL else 1)
                for label, curve in curves.items()
            }
        steps = np.linalg.norm(np.diff(places.reshape(-1, 2), axis=0), axis=1)
        lengths = start + np.concatenate([[0], steps.cumsum()])
        for i, (label, curve) in enumerate(curves.items()):
            axes.plot(lengths, curve.ravel(), color=f"C{i}", label=None if number else label)
        ticks.append((lengths, places.reshape(-1, 2)))
        start = lengths[-1] + 0.15 * (lengths[-1] - start)
    for i, bound in enumerate(profile.bounds):
        if abs(bound) <= 3 * np.abs(samples.values).max():
            axes.axhline(
                bound, color="0.3", linestyle="--", linewidth=1, label=None if i else "bound"
            )
    positions, labels = [], []
    for lengths, points in ticks[:6]:
        share = (lengths[-1] - lengths[0]) / ticks[-1][0][-1]
        count = 5 if len(ticks) == 1 else 1 + int(10 * share)
        marks = np.linspace(lengths[0], lengths[-1], count) if count > 1 else lengths.mean()[None]
        positions += list(marks)
        xs, ys = (np.interp(marks, lengths, x) for x in points.T)
        rounding = 1e-4 * np.abs(points).max()
        labels += [
            f"({x * (abs(x) > rounding):.3g}, {y * (abs(y) > rounding):.3g})"
            for x, y in zip(xs, ys, strict=True)
        ]
    axes.set_xticks(positions, labels, fontsize=9, rotation=90 * (len(ticks) > 1))
    axes.set_xlabel("(x, y), along the boundary")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)


def _components(profile: Profile, places: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return the components of a field to plot along one boundary curve, by their labels.

    A velocity is split into its normal and tangential parts, and a wall shear has only the second.
    """
    if values.shape[2] == 1:
        return {"normal, out of the fluid": values}
    if values.shape[2] == 3:
        return _components(profile, places, values[..., :2]) | {"azimuthal": values[..., 2]}
    if profile.field not in ("velocity", "wall_shear"):
        return {"x component": values[..., 0], "y component": values[..., 1]}
    along = np.gradient(places, axis=1, edge_order=2)
    along /= np.linalg.norm(along, axis=2, keepdims=True)
    if profile.field == "wall_shear":
        return {_TANGENTIAL: (along * values).sum(axis=2)}
    return {
        "normal, out of the fluid": along[..., 0] * values[..., 1] - along[..., 1] * values[..., 0],
        _TANGENTIAL: (along * values).sum(axis=2),
    }


def _draw_surface(axes: Axes3D, profile: Profile, samples: _Samples) -> None:
    """Draw a 3D boundary, coloured by a scalar field's value or a vector field's magnitude."""
    lattice = bernstein.lattice(2, SEGMENTS[3])
    pieces = Triangulation(*lattice.T).triangles
    triangles, values = (a[:, pieces].reshape(-1, 3, a.shape[2]) for a in samples[:2])
    is_scalar = values.shape[2] == 1
    shown = values.mean(axis=(1, 2)) if is_scalar else np.linalg.norm(values.mean(axis=1), axis=1)
    top = np.abs(shown).max() or 1.0
    surface = Poly3DCollection(
        triangles,
        cmap="RdBu_r" if is_scalar else "viridis",
        norm=Normalize(-top * is_scalar, top),
        antialiaseds=False,
    )
    surface.set_array(shown)
    axes.add_collection3d(surface)
    low, high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    margins = np.maximum(0.1 * (high - low).max() - (high - low) / 2, 0)
    xlim, ylim, zlim = zip(low - margins, high + margins, strict=True)
    axes.set(xlim=xlim, ylim=ylim, zlim=zlim, xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect(high - low + 2 * margins, zoom=0.85)
    for axis, span in zip("xyz", (high - low + 2 * margins) / (high - low).max(), strict=True):
        axes.locator_params(axis, nbins=max(round(4 * span), 1))
    label = "normal, out of the fluid" if is_scalar else "magnitude"
    axes.figure.colorbar(surface, ax=axes, label=label, shrink=0.7)

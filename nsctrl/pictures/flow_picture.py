"""Streamlines and modes, as in flow.png and mode.png, each large enough for a small screen."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .. import parallel
from ..fem import cells, derived
from ..fem.coordinates import Coordinates
from ..storage.checkpoint import StoredSolution, stored_outlines
from ..text.digits import rounded, with_any_bar
from ..verdicts.stability import Stability
from .panels import draw_image, draw_vectors, top_speed
from .section import Box, Section, choose_cut, take_section

WIDTH, PIXELS = 6.6, 130_000
# The `share` and `margin` of `_view`, for the change that the control makes and for a mode.
AROUND_CHANGE, AROUND_MODE = (0.7, 1.0), (0.03, 0.1)
# The whole domain is shown unless its aspect ratio is larger, or the view's share of it smaller.
LONGEST, LEAST_SHARE = 3.0, 0.15
# Streamlines lie about this share of the picture's width apart.
LINE_SPACING = 1 / 42


def _view(field: fd.Function, share: float, margin: float) -> Box | None:
    """Return a box around a field's large values, or None to show the whole domain. Collective.

    The box holds the cells that reach `share` of the largest magnitude, with `margin` times its
    longest side added all round.
    """
    mesh, sizes = field.function_space().mesh(), cells.nodal_squares(field).max(axis=1) ** 0.5
    corners = cells.vertices(mesh)[sizes >= share * parallel.largest(mesh.comm, sizes)]
    first, last = (
        sign * np.array([parallel.largest(mesh.comm, sign * x) for x in corners.T])
        for sign in (-1, 1)
    )
    (low, high), centre = cells.bounding_box(mesh), (first + last) / 2
    longest = max((last - first).max(), cells.extent(mesh) / 30)
    whole = high - low
    sides = np.minimum(last - first + 2 * margin * longest, whole)
    if whole.max() < LONGEST * whole.min() and np.prod(sides / whole) > LEAST_SHARE:
        return None
    start = np.clip(centre - sides / 2, low, high - sides)
    return start, start + sides


def _panel(section: Section) -> tuple[Figure, Axes]:
    """Return a figure with one panel, sized for a picture of a 2D domain or a slice."""
    height = min((WIDTH - 1.5) / section.aspect, 5.5) + 1.1
    figure = Figure(figsize=(WIDTH, height), layout="compressed")
    axes = figure.subplots()
    axes.locator_params(nbins=5)
    return figure, axes


def _streamlines(section: Section, velocity: np.ndarray, title: str, top: float) -> Figure:
    """Return a figure with one panel of speed and streamlines, whose colours end at `top`."""
    figure, axes = _panel(section)
    _draw_streamlines(axes, section, velocity, title, top)
    return figure


def _draw_streamlines(
    axes: Axes, section: Section, velocity: np.ndarray, title: str, top: float
) -> None:
    """Draw the speed of a velocity image in colours that end at `top`, and its streamlines."""
    speeds = np.linalg.norm(velocity, axis=2)
    title += ": at rest" * (not np.nanmax(speeds))
    draw_image(axes, section, speeds, section.titled(title), "speed", norm=Normalize(0, top))
    (left, right, bottom, upper), (rows, columns) = section.extent, speeds.shape
    across = left + (right - left) * (np.arange(columns) + 0.5) / columns
    up = bottom + (upper - bottom) * (np.arange(rows) + 0.5) / rows
    in_plane = np.ma.masked_invalid(velocity[..., section.axes] / top)
    if np.abs(in_plane).max() > 1e-6:
        # Matplotlib's unit of density is 30 lines.
        lines = np.array([columns, rows]) / max(columns, 1.2 * rows) / LINE_SPACING
        axes.streamplot(
            across,
            up,
            in_plane[..., 0],
            in_plane[..., 1],
            density=np.maximum(lines, 8) / 30,
            color="white",
            linewidth=0.6,
            arrowsize=0.7,
            minlength=0.12,
        )


def velocity_figures(velocities: Mapping[str, fd.Function], both_halves: bool) -> list[Figure]:
    """Return a figure of speed and streamlines for each velocity, with its key as the title.

    They share one colour scale, and zoom in on the region in which the first two differ.
    `both_halves` mirrors an axisymmetric flow in its axis. Collective: ranks other than 0 get an
    empty list.
    """
    first, *others = velocities.values()
    change, box = first.copy(deepcopy=True), None
    if others:
        change.dat.data[:] -= others[0].dat.data_ro
        box = _view(change, *AROUND_CHANGE)
    if (
        section := take_section(velocities, choose_cut(first, change), box, PIXELS, both_halves)
    ) is None:
        return []
    top = top_speed(np.concatenate(list(section.images.values())), 100)
    return [_streamlines(section, image, title, top) for title, image in section.images.items()]


def flow_figures(stored: StoredSolution, title: str) -> list[Figure]:
    """Return the streamline figures of a stored flow, and of that without control if it is stored.

    Collective: ranks other than 0 get an empty list.
    """
    velocities = {_in_first_scenario(title, stored): stored.velocity}
    if stored.uncontrolled_velocity is not None:
        velocities[_in_first_scenario("Without control", stored)] = stored.uncontrolled_velocity
    return velocity_figures(velocities, stored.axisymmetric)


def shape_flow_figure(
    stored: StoredSolution, velocity: fd.Function, title: str, top: float | None
) -> Figure | None:
    """Return the figure of a velocity's streamlines around the boundary that a run has moved.

    The colours end at the speed `top`, so that the flows of two shapes compare. Collective: ranks
    other than 0 get None.
    """
    outlines, title = stored_outlines(stored), _in_first_scenario(title, stored)
    box = None if outlines is None or outlines.axes else outlines.box()
    if (
        section := take_section(
            {title: velocity}, choose_cut(velocity, velocity), box, PIXELS, stored.axisymmetric
        )
    ) is None:
        return None
    image = section.images[title]
    return _streamlines(section, image, title, top or top_speed(image, 100))


def scenario_figure(stored: StoredSolution) -> Figure | None:
    """Return the figure of each scenario's streamlines, each on a colour scale of its own.

    Collective: rank 0 gets it, if the run has scenarios, and the others None.
    """
    if not (velocities := {name: flow.velocity for name, flow in stored.scenarios.items()}):
        return None
    cut = choose_cut(stored.velocity, stored.velocity)
    if (section := take_section(velocities, cut, None, PIXELS, stored.axisymmetric)) is None:
        return None
    columns = min(len(velocities), 1 if section.aspect > 1.8 else 2)
    rows, height = -(-len(velocities) // columns), min((WIDTH - 1.5) / section.aspect, 5.5) + 1.0
    figure = Figure(figsize=(columns * WIDTH, rows * height), layout="compressed")
    panels = iter(figure.subplots(rows, columns, squeeze=False).flat)
    for (name, image), axes in zip(section.images.items(), panels, strict=False):
        axes.locator_params(nbins=5)
        _draw_streamlines(axes, section, image, f"Scenario {name}", top_speed(image, 100))
    for unused in panels:
        unused.remove()
    return figure


def _in_first_scenario(title: str, stored: StoredSolution) -> str:
    """Return a title with the first scenario's name appended, if the run has scenarios."""
    return ", in scenario ".join([title, *stored.scenarios][:2])


def mode_figure(found: Stability, flow: str = "") -> Figure | None:
    """Return the figure of a flow's leading eigenmode: its vorticity if plane, else its velocity.

    `flow` is a phrase for the title, such as "without control". Collective: ranks other than 0 get
    None.
    """
    mode, rate, frequency = found.mode, found.eigenvalue.real, found.eigenvalue.imag
    name, shown, m = "mode", mode, found.wavenumber
    if len(mode) == 2:
        name, shown = (
            "vorticity",
            derived.vorticity(mode, Coordinates(mode.function_space().mesh())),
        )
    cut, box = choose_cut(mode, mode), _view(mode, *AROUND_MODE)
    if (section := take_section({name: shown}, cut, box, PIXELS, m is not None)) is None:
        return None
    (figure, axes), image = _panel(section), section.images[name]
    image[: len(image) // 2] *= (-1) ** (m or 0)
    motion = f"growth rate {with_any_bar(rate, found.growth_rate_bar)}"
    motion += f", angular frequency {rounded(frequency, 3)}" * bool(frequency)
    motion += f", m = {m}" * (m is not None)
    kind = "Least damped" if found.is_stable else "Growing"
    title = section.titled(f"{kind} mode{f' {flow}' * bool(flow)}") + f"\n{motion}"
    if len(mode) == 2:
        scale = Normalize(-(top := top_speed(image, 99)), top)
        draw_image(
            axes, section, image[..., 0], title, "vorticity", "both", norm=scale, cmap="RdBu_r"
        )
        axes.set_facecolor("0.6")  # White would be a value.
    else:
        draw_vectors(axes, section, image, title, "speed", top_speed(image, 100))
    return figure

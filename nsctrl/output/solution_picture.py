"""solution.png: the mesh, the flow against its target, the control and its active sets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from ..controls.body_force.law import ControlLaw
from ..fem import cells
from .checkpoint import StoredSolution
from .section import Section, take_section

_SHOWN = (
    "velocity",
    "pressure",
    "adjoint_velocity",
    "control",
    "target",
    "observation_region",
    "control_region",
    "indicators",
)
_STATES = {"at lower": "#2166ac", "free": "#fbe9a7", "at upper": "#b2182b", "zero": "#d9d9d9"}


def _telling_cut(stored: StoredSolution) -> tuple[int, float]:
    """The plane that most of the flow and the control lie in, through the control's centre."""
    comm, corners = stored.mesh.comm, cells.vertices(stored.mesh)
    flow, control = (
        (cells.cell_coefficients(field) ** 2).mean(axis=2) * cells.volumes(corners)[:, None]
        for field in (
            stored.velocity,
            stored.velocity if stored.control is None else stored.control,
        )
    )
    sums = [comm.allreduce(energy.sum(axis=0)) for energy in (flow, control)]
    normal = int(np.argmin(sum(energy / (energy.sum() or 1) for energy in sums)))
    low, high = (end[normal] for end in cells.bounding_box(stored.mesh))
    if not sums[1].any():
        return normal, (low + high) / 2
    centre = comm.allreduce(control.sum(axis=1) @ corners[..., normal].mean(axis=1)) / sums[1].sum()
    tenths = np.clip(round(10 * (centre - low) / (high - low)), 1, 9)
    return normal, low + tenths * (high - low) / 10


def solution_figure(stored: StoredSolution) -> Figure | None:
    """Collective. Rank 0 gets the figure."""
    dimension = stored.mesh.geometric_dimension
    cut = _telling_cut(stored) if dimension == 3 else None
    fields = {name: field for name in _SHOWN if (field := getattr(stored, name)) is not None}
    if (section := take_section(fields, cut)) is None:
        return None
    images, law = section.images, stored._law
    count = 4 + ("target" in images and dimension == 2) + (law is not None) * (1 + dimension)
    figure, panels = _panels(section, count)
    row = stored.history[-1]
    draw_mesh(next(panels), section, f"Mesh: {row.cells:,} cells, {row.ndof:,} unknowns")
    indicators = images["indicators"][..., 0]
    top = np.nanmax(indicators) or 1.0
    scale = LogNorm(np.clip(np.nanmin(indicators), 1e-4 * top, top / 10), top, clip=True)
    _draw(
        next(panels), section, indicators, "Error indicators", "$E_T$", norm=scale, cmap="cividis"
    )

    if "target" in images:
        _draw_tracking(panels, section)
    else:
        _draw_flow(panels, section)
    if law is not None:
        _draw_force(panels, section, law)
    for unused in panels:
        unused.remove()
    if section.plane:
        figure.suptitle(f"Slice at {section.plane}")
    return figure


def _draw_flow(panels: Iterator[Axes], section: Section) -> None:
    velocity, pressure = section.images["velocity"], section.images["pressure"][..., 0]
    _draw_vectors(next(panels), section, velocity, "Flow", "speed", _top(velocity, 100))
    # It is unbounded at a re-entrant corner.
    scale = Normalize(*np.nanpercentile(pressure, [0.1, 99.9]))
    _draw(next(panels), section, pressure, "Pressure", "p", norm=scale, cmap="plasma")


def _draw_tracking(panels: Iterator[Axes], section: Section) -> None:
    images = section.images
    target = np.where(images["observation_region"] > 0.5, images["target"], np.nan)
    # A manufactured target can be unbounded, and would leave the flow's picture blank.
    tops = [_top(target, 98), _top(images["velocity"], 100)]
    if max(tops) < 3 * min(tops):
        tops = [max(*tops, min(_top(target, 100), 2 * tops[0]))] * 2
    _draw_vectors(next(panels), section, target, "Target, where observed", "speed", tops[0])
    _draw_vectors(next(panels), section, images["velocity"], "Achieved flow", "speed", tops[1])
    if not section.plane:
        miss = images["velocity"] - target
        _draw_vectors(next(panels), section, miss, "Flow minus target", "speed", _top(miss, 98))


def _draw_force(panels: Iterator[Axes], section: Section, law: ControlLaw) -> None:
    images = section.images
    is_actuated = images["control_region"] > 0.5
    control = np.where(
        images["control_region"] > 0, images["control"].clip(law.lower, law.upper), np.nan
    )
    _draw_vectors(next(panels), section, control, "Control", "|u|", _top(control, 100), "magma")
    states = np.where(is_actuated, _states(law, images["adjoint_velocity"]), np.nan)
    for i in range(len(law.lower)):
        _draw_states(next(panels), section, states[..., i], "xyz"[i], law)


def _panels(section: Section, count: int) -> tuple[Figure, Any]:
    left, right, bottom, top = section.extent
    aspect = (right - left) / (top - bottom)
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
        ylabel=up,
        xlim=section.extent[:2],
        ylim=section.extent[2:],
        aspect="equal",
    )


def draw_mesh(axes: Axes, section: Section, title: str) -> None:
    width = float(np.clip(12 / len(section.polygons) ** 0.45, 0.08, 0.6))
    axes.add_collection(
        PolyCollection(section.polygons, facecolors="none", edgecolors="0.15", linewidths=width)
    )
    frame(axes, section, title)


def _draw(
    axes: Axes,
    section: Section,
    values: np.ndarray,
    title: str,
    label: str,
    extend: str = "neither",
    **style: Any,
) -> Any:
    domain = section.images["indicators"][..., 0] * 0
    placed: dict[str, Any] = {
        "extent": section.extent,
        "origin": "lower",
        "interpolation": "nearest",
    }
    axes.imshow(domain, cmap=ListedColormap(["#f2f2f2"]), **placed)
    image = axes.imshow(values, **placed, **style)
    frame(axes, section, title)
    return axes.figure.colorbar(
        image, ax=axes, label=label, extend=extend, aspect=_bar_aspect(section), pad=0.02
    )


def _bar_aspect(section: Section) -> float:
    left, right, bottom, top = section.extent
    return float(np.clip(30 * (top - bottom) / (right - left), 8, 20))


def _top(vectors: np.ndarray, percentile: float) -> float:
    speeds = np.linalg.norm(vectors, axis=2)
    speeds = speeds[np.isfinite(speeds)]
    return float(np.percentile(speeds, percentile) or speeds.max() or 1.0) if len(speeds) else 1.0


def _draw_vectors(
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
    _draw(axes, section, speeds, title, label, extend, norm=Normalize(0, top), cmap=cmap)
    stride = max(int(np.clip(np.isfinite(speeds).sum() ** 0.5 / 14, 12, 36)), 1)
    rows, columns = np.mgrid[
        stride // 2 : len(speeds) : stride, stride // 2 : speeds.shape[1] : stride
    ]
    arrows = (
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


def _states(law: ControlLaw, z: np.ndarray) -> np.ndarray:
    """Indices into _STATES."""
    u = law.project(z.swapaxes(1, 2) / -law.alpha, 1 / law.alpha).swapaxes(1, 2)
    return np.select([(u == 0) & (law.sparsity > 0), u <= law.lower, u >= law.upper], [3, 0, 2], 1)


def _draw_states(
    axes: Axes, section: Section, states: np.ndarray, component: str, law: ControlLaw
) -> None:
    names = list(_STATES)[: 4 if law.sparsity else 3]
    title = f"{'Support and active' if law.sparsity else 'Active'} set of $u_{component}$"
    colours = ListedColormap([_STATES[name] for name in names])
    bar = _draw(
        axes, section, states, title, "", norm=Normalize(-0.5, len(names) - 0.5), cmap=colours
    )
    bar.set_ticks(range(len(names)), labels=names)

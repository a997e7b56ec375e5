"""solution.png: the mesh, the flow against its target, the control and its active sets."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from .. import parallel
from ..controls.body_force.law import ControlLaw
from ..storage.checkpoint import StoredSolution
from .panels import draw_image, draw_mesh, draw_pressure, draw_vectors, panels_for, top_speed
from .section import Section, choose_cut, take_section

_SHOWN = (
    "velocity",
    "pressure",
    "adjoint_velocity",
    "control",
    "target",
    "observation_region",
    "control_region",
)
_INDICATORS = {
    "indicators": "$E_T$",
    "scaled_indicators": "relative error",
    "cost_indicators": "error in the cost",
}
_STATES = {"at lower": "#2166ac", "free": "#fbe9a7", "at upper": "#b2182b", "zero": "#d9d9d9"}


def solution_figure(stored: StoredSolution) -> Figure | None:
    """Return the figure of a level's mesh, indicators, flow, target, body force and active sets.

    Collective: ranks other than 0 get None.
    """
    dimension = stored.mesh.geometric_dimension
    cut = choose_cut(stored.velocity, stored.velocity if stored.control is None else stored.control)
    fields = {name: field for name in _SHOWN if (field := getattr(stored, name)) is not None}
    # A run with no cost marks by its quantities, whose indicators are not stored.
    marked_by = stored._marked_by
    if not parallel.largest(stored.mesh.comm, getattr(stored, marked_by).dat.data_ro):
        marked_by = "indicators"
    fields["indicators"] = getattr(stored, marked_by)
    if (section := take_section(fields, cut, both_halves=stored.axisymmetric)) is None:
        return None
    images, law = section.images, stored._law
    count = (
        4
        + ("target" in images and dimension == 2)
        + (law is not None) * (1 + len(stored.velocity) * _has_sets(law))
        + (len(stored.velocity) > dimension)
    )
    figure, panels = panels_for(section, count)
    row = stored.history[-1]
    draw_mesh(next(panels), section, f"Mesh: {row.cells:,} cells, {row.ndof:,} unknowns")
    indicators = images["indicators"][..., 0]
    top = np.nanmax(indicators) or 1.0
    scale = LogNorm(np.clip(np.nanmin(indicators), 1e-4 * top, top / 10), top, clip=True)
    draw_image(
        next(panels),
        section,
        indicators,
        "Error indicators",
        _INDICATORS[marked_by],
        norm=scale,
        cmap="cividis",
    )

    if "target" in images:
        _draw_tracking(panels, section)
    else:
        _draw_flow(panels, section)
    if len(stored.velocity) > dimension:
        swirl = section.flipped(images["velocity"])[..., 2]
        even = Normalize(-(top := top_speed(swirl[..., None], 100)), top)
        draw_image(
            next(panels), section, swirl, "Swirl", "azimuthal velocity", norm=even, cmap="RdBu_r"
        )
    if law is not None:
        _draw_force(panels, section, law)
    for unused in panels:
        unused.remove()
    if section.plane:
        figure.suptitle(f"Slice at {section.plane}")
    return figure


def _draw_flow(panels: Iterator[Axes], section: Section) -> None:
    """Draw the velocity and the pressure on the next two panels."""
    velocity = section.images["velocity"]
    draw_vectors(next(panels), section, velocity, "Flow", "speed", top_speed(velocity, 100))
    draw_pressure(next(panels), section)


def _draw_tracking(panels: Iterator[Axes], section: Section) -> None:
    """Draw the target, the achieved flow and, in 2D, their difference on the next panels."""
    images = section.images
    target = np.where(images["observation_region"] > 0.5, images["target"], np.nan)
    # A manufactured target can be unbounded, and would leave the flow's picture blank.
    tops = [top_speed(target, 98), top_speed(images["velocity"], 100)]
    if max(tops) < 3 * min(tops):
        tops = [max(*tops, min(top_speed(target, 100), 2 * tops[0]))] * 2
    draw_vectors(next(panels), section, target, "Target, where observed", "speed", tops[0])
    draw_vectors(next(panels), section, images["velocity"], "Achieved flow", "speed", tops[1])
    if not section.plane:
        miss = images["velocity"] - target
        draw_vectors(next(panels), section, miss, "Flow minus target", "speed", top_speed(miss, 98))


def _has_sets(law: ControlLaw | None) -> bool:
    """Return whether a body force has active sets to draw: it has a finite bound or sparsity."""
    return law is not None and bool(law.sparsity or np.isfinite(law.box).any())


def _draw_force(panels: Iterator[Axes], section: Section, law: ControlLaw) -> None:
    """Draw the body force and, if it has them, each component's active sets on the next panels."""
    images = section.images
    is_actuated = images["control_region"] > 0.5
    control = np.where(
        images["control_region"] > 0,
        section.flipped(section.flipped(images["control"]).clip(law.lower, law.upper)),
        np.nan,
    )
    draw_vectors(next(panels), section, control, "Control", "|u|", top_speed(control, 100), "magma")
    states = np.where(
        is_actuated, _states(law, section.flipped(images["adjoint_velocity"])), np.nan
    )
    for i in range(len(law.lower) * _has_sets(law)):
        _draw_states(
            next(panels), section, states[..., i], ("xrθ" if section.is_mirrored else "xyz")[i], law
        )


def _states(law: ControlLaw, z: np.ndarray) -> np.ndarray:
    """Return whether each component of the body force is at a bound, free or zero, at each pixel.

    `z` is the adjoint velocity at the pixels, and the result holds indices into `_STATES`.
    """
    u = law.project(z.swapaxes(1, 2) / -law.alpha, 1 / law.alpha).swapaxes(1, 2)
    return np.select([(u == 0) & (law.sparsity > 0), u <= law.lower, u >= law.upper], [3, 0, 2], 1)


def _draw_states(
    axes: Axes, section: Section, states: np.ndarray, component: str, law: ControlLaw
) -> None:
    """Draw where one component of the body force is at a bound, free or zero."""
    names = list(_STATES)[: 4 if law.sparsity else 3]
    title = f"{'Support and active' if law.sparsity else 'Active'} set of $u_{component}$"
    colours = ListedColormap([_STATES[name] for name in names])
    bar = draw_image(
        axes, section, states, title, "", norm=Normalize(-0.5, len(names) - 0.5), cmap=colours
    )
    bar.set_ticks(range(len(names)), labels=names)

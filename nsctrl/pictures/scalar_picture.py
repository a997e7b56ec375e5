"""scalars.png: each transported scalar, without and with control."""

import firedrake as fd
import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..storage.checkpoint import StoredSolution
from .panels import draw_image
from .section import choose_cut, take_section

WIDTH, PIXELS = 9.0, 200_000


def scalar_figure(stored: StoredSolution) -> Figure | None:
    """Return the figure of each transported scalar, without and with control. Collective.

    Rank 0 gets it, if the run has scalars, and the others None.
    """
    fields, scales = dict[str, fd.Function](), dict[str, tuple[str, list[str]]]()
    for name, field in stored.scalars.items():
        before = stored.uncontrolled_scalars.get(name)
        own = (
            {name: field}
            if before is None
            else {f"{name} without control": before, f"{name} with control": field}
        )
        fields, scales = fields | own, scales | dict.fromkeys(own, (name, list(own)))
    if not fields:
        return None
    cut = choose_cut(stored.velocity, stored.velocity)
    if (section := take_section(fields, cut, None, PIXELS, stored.axisymmetric)) is None:
        return None
    columns = 2 if len(fields) > 1 and section.aspect < 1.8 else 1
    rows, height = -(-len(fields) // columns), (WIDTH / columns - 1.5) / section.aspect
    figure = Figure(figsize=(WIDTH, rows * (min(height, 5.5) + 1.0)), layout="compressed")
    panels = iter(figure.subplots(rows, columns, squeeze=False).flat)
    for title, (name, peers) in scales.items():
        # Percentiles, since a scalar overshoots next to a jump in its boundary values.
        scale = Normalize(
            *np.nanpercentile([section.images[peer] for peer in peers], [0.05, 99.95])
        )
        image = section.images[title][..., 0]
        draw_image(
            next(panels), section, image, section.titled(title), name, norm=scale, cmap="inferno"
        )
    for unused in panels:
        unused.remove()
    return figure

"""deviations.png: how far the velocity and the pressure of a reconstruction may be off."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..storage.checkpoint import StoredSolution
from .panels import draw_image
from .section import choose_cut, take_section

WIDTH, PIXELS = 12.0, 200_000
# The scale spans at most this ratio, since a deviation is zero on a wall.
RANGE = 100


def deviation_figure(stored: StoredSolution) -> Figure | None:
    """Return the figure of the velocity's and the pressure's standard deviations. Collective.

    Rank 0 gets it, if the run has those fields and they are not zero, and the others None.
    """
    if stored.velocity_deviation is None or stored.pressure_deviation is None:
        return None
    fields = {"velocity": stored.velocity_deviation, "pressure": stored.pressure_deviation}
    cut = choose_cut(stored.velocity, stored.velocity)
    if (section := take_section(fields, cut, None, PIXELS, stored.axisymmetric)) is None:
        return None
    if not any(np.nanmax(image) for image in section.images.values()):
        return None
    rows, columns = (1, 2) if section.aspect < 1.8 else (2, 1)
    height = min((WIDTH / columns - 1.5) / section.aspect, 5.0) + 1.0
    figure = Figure(figsize=(WIDTH, rows * height), layout="compressed")
    for axes, name in zip(figure.subplots(rows, columns), fields, strict=True):
        sizes = np.linalg.norm(section.images[name], axis=2)
        low, high = np.nanpercentile(sizes, [2, 99.8])
        high = high or 1.0
        scale = LogNorm(np.clip(low, high / RANGE, high / 3), high)
        title = section.titled(f"Standard deviation of the {name}")
        image = sizes.clip(high / RANGE / 2)
        draw_image(axes, section, image, title, name, "both", norm=scale, cmap="magma_r")
        axes.locator_params(axis="x", nbins=5)
    return figure

"""A figure as a PNG file, without its blank margins."""

import io

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

DPI, MARGIN = 110, 11


def as_png(figure: Figure) -> bytes:
    """Return a figure as the bytes of a PNG file, cropped to a narrow margin.

    It draws the figure once, where `savefig` would draw it for its layout and margins and then
    again.
    """
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    is_inked = pixels.view(np.uint32)[..., 0] != 0xFFFFFFFF
    rows, columns = (np.flatnonzero(is_inked.any(axis=axis)) for axis in (1, 0))
    inked = pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    image = io.BytesIO()
    framed = np.pad(inked, [(MARGIN, MARGIN)] * 2 + [(0, 0)], constant_values=255)
    imsave(image, framed, format="png", dpi=DPI)
    return image.getvalue()

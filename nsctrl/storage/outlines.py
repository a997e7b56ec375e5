"""The boundary that a run has reshaped: shape.csv, shape.step, and the lines of its picture."""

import csv
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..geometry.curves import SAME, Curves
from ..geometry.parametric import ParametricGeometry
from . import files

# Along each boundary.
POINTS = 400
Line = list[list[float]]


class Outlines(NamedTuple):
    """Polygons along the edges that move, as they were and as they are, and along the rest."""

    first: list[Line]
    best: list[Line]
    rest: list[Line]

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners of a box that shows the moved edges and the flow around them."""
        points = np.concatenate(self.first + self.best)
        low, high = points.min(axis=0), points.max(axis=0)
        margin = (high - low).max() * np.array([0.6, 0.35])
        return low - margin, high + margin


def outlines_of(geometry: ParametricGeometry) -> Outlines:
    """Return the lines of a geometry's picture."""

    def lines(curves: Curves, chosen: np.ndarray) -> list[Line]:
        is_straight = np.abs(curves.series[2:]).max(axis=(0, 2)) < SAME * curves.size
        return [
            (samples[[0, -1]] if straight else samples).tolist()
            for samples, straight in zip(curves.samples[chosen], is_straight[chosen], strict=True)
        ]

    moves, now = geometry.moving_edges, geometry.curves
    return Outlines(lines(geometry.first_curves, moves), lines(now, moves), lines(now, ~moves))


def _in_order(edges: list[np.ndarray], tolerance: float) -> np.ndarray:
    """The points of edges that join end to end. Pieces that do not join follow one another."""
    pieces = []
    while edges:
        piece = edges.pop(0)
        for _ in range(2):
            while found := [
                (i, line)
                for i, edge in enumerate(edges)
                for line in (edge, edge[::-1])
                if np.linalg.norm(line[0] - piece[-1]) < tolerance
            ]:
                piece = np.concatenate([piece, found[0][1][1:]])
                del edges[found[0][0]]
            piece = piece[::-1]
        pieces.append(piece)
    return np.concatenate(pieces)


def write_shape(folder: Path, geometry: ParametricGeometry) -> None:
    """Write the moved boundaries as a table, and the whole domain for CAD."""
    curves, text = geometry.curves, io.StringIO()
    writer, names = csv.writer(text, lineterminator="\n"), np.array(curves.names)
    writer.writerow(["boundary", "x", "y"])
    for name in dict.fromkeys(names[geometry.moving_edges].tolist()):
        chosen = geometry.moving_edges & (names == name)
        points = curves.at(np.linspace(-1, 1, max(POINTS // chosen.sum(), 8) + 1))[chosen]
        # A spreadsheet would take such a name for a formula.
        label = "'" * name.startswith(tuple("=+-@\t\r")) + (name or "outline")
        for point in _in_order(list(points), SAME * curves.size):
            writer.writerow([label, *(f"{x:.12g}" for x in point)])
    files.write_atomically(folder / files.SHAPE_TABLE, text.getvalue())
    with files.writing(folder / files.SHAPE_STEP) as temporary:
        geometry.drawing.write_step(geometry.by_name, temporary)
        files.publish(folder / files.SHAPE_STEP)

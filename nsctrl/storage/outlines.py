"""An optimised shape's files, shape.csv and shape.step or shape.stl, and its picture's lines."""

import csv
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import parallel
from ..fem.tags import names_of
from ..formats.stl import as_stl
from ..geometry.curves import SAME, Curves
from ..geometry.free_form.edges import curves_of
from ..geometry.free_form.splines import Splines
from ..geometry.free_form.surface import section, section_plane, triangles
from ..geometry.parametric import ParametricGeometry
from ..problem.control_problem import ControlProblem
from ..transfer.free_reshaping import free_form_of, wall_of
from . import files

# About this many points of each moved boundary go into shape.csv.
POINTS = 400
Line = list[list[float]]


class Outlines(NamedTuple):
    """Polylines along the moving edges of the first and the best shape, and the fixed edges."""

    first: list[Line]
    best: list[Line]
    rest: list[Line]
    # In 3D the lines are a plane section, and these are its two axes, such as "xz".
    axes: str = ""

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners of a box that shows the moved edges and the flow around them."""
        points = np.concatenate(self.first + self.best)
        low, high = points.min(axis=0), points.max(axis=0)
        margin = (high - low).max() * np.array([0.6, 0.35])
        return low - margin, high + margin


def _moved_curves(problem: ControlProblem, is_first: bool = False) -> tuple[Curves, np.ndarray]:
    """Return the edges of a 2D domain as curves, and a mask of those that the optimiser moves.

    They are the present edges, or those of the first shape if `is_first`.
    """
    if isinstance(geometry := problem.geometry, ParametricGeometry):
        return geometry.first_curves if is_first else geometry.curves, geometry.moving_edges
    detail = None if is_first else free_form_of(problem).detail
    return curves_of(Splines.on(wall_of(problem, is_first), detail))


def outlines_of(problem: ControlProblem) -> Outlines:
    """Return polylines along the boundary of a problem's first and present shape. Collective.

    In 3D they are the boundary's section by a plane.
    """
    if problem.mesh.geometric_dimension == 3:
        walls = [wall_of(problem, is_first) for is_first in (True, False)]
        axis, height = section_plane(*walls)
        first, best = (section(w.whole, w.is_moving, axis, height) for w in walls)
        rest = section(walls[1].whole, ~walls[1].is_moving, axis, height)
        return Outlines(
            first.tolist(), best.tolist(), rest.tolist(), "xyz".replace("xyz"[axis], "")
        )

    def lines(curves: Curves, chosen: np.ndarray) -> list[Line]:
        is_straight = np.abs(curves.series[2:]).max(axis=(0, 2)) < SAME * curves.size
        return [
            (samples[[0, -1]] if straight else samples).tolist()
            for samples, straight in zip(curves.samples[chosen], is_straight[chosen], strict=True)
        ]

    before, (now, moves) = _moved_curves(problem, is_first=True), _moved_curves(problem)
    return Outlines(lines(*before), lines(now, moves), lines(now, ~moves))


def _in_order(edges: list[np.ndarray], tolerance: float) -> np.ndarray:
    """Chain edges that join end to end, and return their points in order.

    Chains that do not join follow one another. The list `edges` is emptied.
    """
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


def write_shape(folder: Path, problem: ControlProblem) -> None:
    """Write a problem's domain as shape.step and shape.csv, or in 3D as shape.stl. Collective.

    The table has only the boundaries that move.
    """
    comm, geometry = problem.mesh.comm, problem.geometry
    if problem.mesh.geometric_dimension == 3:
        whole = wall_of(problem).whole
        names, path = names_of(whole.mesh), folder / files.SHAPE_STL
        labels = [names.of_facet(tags) for tags in whole.facet_tags]
        parallel.on_root(
            comm, lambda: files.write_atomically(path, as_stl(triangles(whole), labels))
        )
        return
    from ..formats import cad

    curves, moves = _moved_curves(problem)

    def write() -> None:
        files.write_atomically(folder / files.SHAPE_TABLE, _table(curves, moves))
        with files.writing(folder / files.SHAPE_STEP) as temporary:
            if isinstance(geometry, ParametricGeometry):
                geometry.drawing.write_step(geometry.by_name, temporary)
            else:
                cad.write_step(cad.part_within(curves), temporary)
            files.publish(folder / files.SHAPE_STEP)

    parallel.on_root(comm, write)


def _table(curves: Curves, moves: np.ndarray) -> str:
    """Return the text of shape.csv: points in order along each boundary that moves."""
    text = io.StringIO()
    writer, names = csv.writer(text, lineterminator="\n"), np.array(curves.names)
    writer.writerow(["boundary", "x", "y"])
    for name in dict.fromkeys(names[moves].tolist()):
        chosen = moves & (names == name)
        points = curves.at(np.linspace(-1, 1, max(POINTS // chosen.sum(), 8) + 1))[chosen]
        # A spreadsheet would take such a name for a formula.
        label = "'" * name.startswith(tuple("=+-@\t\r")) + (name or "outline")
        for point in _in_order(list(points), SAME * curves.size):
            writer.writerow([label, *(f"{x:.12g}" for x in point)])
    return text.getvalue()

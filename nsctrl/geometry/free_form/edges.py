"""The boundary of a plane mesh as few and long edges, for Netgen and for CAD."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...fem import bernstein
from ...fem.maps import is_displaced
from ...fem.tags import names_of
from ..curves import NODES, Curves
from .splines import Splines, fitted, turns
from .wall import CUBIC, Wall


class Edge(NamedTuple):
    """A polynomial curve through `points` at evenly spaced parameters, with its facet tags.

    `left` and `right` are the cell groups on its two sides, and −1 is outside the domain.
    """

    points: np.ndarray
    tags: tuple[int, ...]
    left: int
    right: int = -1


def other_edges(wall: Wall) -> list[Edge]:
    """Return the edges of the boundary apart from the free wall, and those between cell groups.

    Straight facets in a line become one edge.
    """
    whole, degree, others = wall.whole, wall.degree, np.flatnonzero(~wall.is_moving)
    outside, inside = whole.boundary.among(others), whole.interfaces
    edges = [
        Edge(points, whole.facet_tags[i], whole.groups[cell])
        for i, cell, points in zip(
            others, outside.cells, whole.lattice_on(outside, degree), strict=True
        )
    ]
    sides = whole.groups[inside.cells], whole.groups[whole.beyond]
    edges += [
        Edge(p, (), a, b) for p, a, b in zip(whole.lattice_on(inside, degree), *sides, strict=True)
    ]
    at_vertex = defaultdict[bytes, int](int)
    for points in [*(edge.points for edge in edges), *wall.lattice]:
        for end in points[[0, -1]]:
            at_vertex[end.tobytes()] += 1
    by_start = {(e.points[0].tobytes(), e[1:]): e for e in edges if is_straight(e.points)}
    for key in list(by_start):
        while key in by_start and at_vertex[(end := by_start[key].points[-1]).tobytes()] == 2:
            edge, after = by_start[key], by_start.get(following := (end.tobytes(), key[1]))
            if after is None or not _is_in_line(edge.points, after.points):
                break
            line = np.linspace(edge.points[0], after.points[-1], degree + 1)
            by_start[key] = by_start.pop(following)._replace(points=line)
    return [*by_start.values(), *(edge for edge in edges if not is_straight(edge.points))]


def is_straight(points: np.ndarray) -> bool:
    """Return whether an edge's points are evenly spaced on a line."""
    chord = np.linspace(points[0], points[-1], len(points))
    return not is_displaced(points[None, [0, -1]], 1e-2 * (points - chord)[None])[0]


def _is_in_line(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether the chords of two edges, given by their points, have the same direction."""
    return bool(abs(turns(first[-1] - first[0], second[-1] - second[0])) < 1e-9)


def wall_edges(splines: Splines) -> Iterator[Edge]:
    """Yield a free wall's edges: a cubic for each knot span, split where the tags change.

    A wall that is no spline yet gives each facet as it is.
    """
    wall, tags = splines.wall, splines.wall.whole.facet_tags
    numbers = np.flatnonzero(wall.is_moving)
    for chain in splines.chains:
        if not chain.is_spline:
            yield from (Edge(wall.lattice[i], tags[numbers[i]], 0) for i in chain.facets)
            continue
        kinds = [(chain.knots[: i + 1].sum(), tags[n]) for i, n in enumerate(numbers[chain.facets])]
        for (_, own), group in groupby(range(len(kinds)), kinds.__getitem__):
            first, *_, last = [*(facets := list(group)), facets[-1] + 1]
            nodes = np.arange(CUBIC * first, CUBIC * last + 1)
            t = np.interp(nodes / CUBIC, np.arange(len(chain.t)), chain.t)
            values = bernstein.basis(CUBIC, ((t - t[0]) / np.ptp(t))[:, None]).T
            controls = fitted(values, wall.places[chain.nodes[nodes]], closed=False)
            yield Edge(bernstein.basis(CUBIC, bernstein.lattice(1, CUBIC)).T @ controls, own, 0)


def curves_of(splines: Splines) -> tuple[Curves, np.ndarray]:
    """Return a plane domain's boundary as `Curves`, and a mask of those on the free wall."""
    moving, names = list(wall_edges(splines)), names_of(splines.wall.whole.mesh)
    edges, points = moving + [e for e in other_edges(splines.wall) if e.right < 0], []
    for edge in edges:
        degree = len(edge.points) - 1
        table = bernstein.from_values(1, degree) @ bernstein.basis(degree, (NODES[:, None] + 1) / 2)
        points.append(table.T @ edge.points)
    labels = [names.of_facet(edge.tags) for edge in edges]
    return Curves.through(labels, np.array(points)), np.arange(len(edges)) < len(moving)

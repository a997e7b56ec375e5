"""The kinds of cell that mesh files have, and their conforming split into simplices."""

from typing import NamedTuple

import numpy as np


class Kind(NamedTuple):
    """A kind of cell, such as a prism: its reference cell's `corners`, and those of its `facets`.

    Both are in Exodus's order. Every format lists the corners so, or as their mirror image.
    """

    name: str
    corners: tuple[tuple[float, ...], ...]
    facets: tuple[tuple[int, ...], ...]

    @property
    def dimension(self) -> int:
        """The cell's topological dimension."""
        return len(self.corners[0])

    @property
    def is_simplex(self) -> bool:
        """Whether the cell is a vertex, a line, a triangle or a tetrahedron."""
        return len(self.corners) == self.dimension + 1

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The two corners of each edge of a 2D or 3D cell."""
        sides = [(facet[i - 1], facet[i]) for facet in self.facets for i in range(len(facet))]
        return sorted({(min(side), max(side)) for side in sides})


_TRIANGLE, _SQUARE = ((0, 0), (1, 0), (0, 1)), ((0, 0), (1, 0), (1, 1), (0, 1))
VERTEX, LINE = Kind("vertex", ((),), ()), Kind("line", ((0,), (1,)), ())
TRIANGLE = Kind("triangle", _TRIANGLE, ((0, 1), (1, 2), (2, 0)))
QUADRILATERAL = Kind("quadrilateral", _SQUARE, ((0, 1), (1, 2), (2, 3), (3, 0)))
TETRAHEDRON = Kind(
    "tetrahedron",
    (*((*c, 0) for c in _TRIANGLE), (0, 0, 1)),
    ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
)
PYRAMID = Kind(
    "pyramid",
    (*((*c, 0) for c in _SQUARE), (0, 0, 1)),
    ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)),
)
PRISM = Kind(
    "prism",
    tuple((*c, z) for z in (0, 1) for c in _TRIANGLE),
    ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
)
HEXAHEDRON = Kind(
    "hexahedron",
    tuple((*c, z) for z in (0, 1) for c in _SQUARE),
    ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
)
SIMPLICES = VERTEX, LINE, TRIANGLE, TETRAHEDRON
# The two triangles of a quadrilateral, for each of its two diagonals.
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])


def kind_with(dimension: int, corners: int) -> Kind:
    """Return the kind of cell that has this dimension and this number of corners."""
    kinds = *SIMPLICES, QUADRILATERAL, PYRAMID, PRISM, HEXAHEDRON
    return next(k for k in kinds if (k.dimension, len(k.corners)) == (dimension, corners))


def _halves(quadrilaterals: np.ndarray) -> np.ndarray:
    """Split quadrilaterals into two triangles each, as local corners with shape (cells, 2, 3).

    The diagonal goes through the lowest node number, so both cells at a face choose the same one.
    """
    return np.asarray(_HALVES[quadrilaterals.argmin(axis=1) % 2])


def split(
    kind: Kind, nodes: np.ndarray, points: np.ndarray, is_facet: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Split cells of one kind into simplices, and return each one's parent and local corners.

    The simplices of neighbours conform. A 3D cell becomes the cones from its lowest-numbered node
    over the faces without that node, as Dompierre and others have it. A quadrilateral cell takes
    the diagonal that gives the better triangles. If it `is_facet`, it is split as the 3D cell's
    face is.
    """
    corners, cells = nodes[:, : len(kind.corners)], np.arange(len(nodes))
    if kind.is_simplex:
        return cells, np.tile(np.arange(len(kind.corners)), (len(nodes), 1))
    if kind.dimension == 2:
        parts = [
            (
                cells.repeat(2),
                np.concatenate(_halves(corners) if is_facet else _best_halves(points[corners])),
            )
        ]
    else:
        tips, parts = corners.argmin(axis=1), []
        for face in map(np.array, kind.facets):
            own = cells[~(corners[:, face] == corners.min(axis=1)[:, None]).any(axis=1)]
            bases = (
                face[_halves(corners[own][:, face])]
                if len(face) == 4
                else np.tile(face, (len(own), 1, 1))
            )
            parts += [(own, np.column_stack([tips[own], base])) for base in bases.swapaxes(0, 1)]
    parents, local = map(np.concatenate, zip(*parts, strict=True))
    # A cell with a repeated node stands for one of another kind.
    is_solid = np.diff(np.sort(corners[parents[:, None], local])).all(axis=1)
    order = np.argsort(parents[is_solid], kind="stable")
    return parents[is_solid][order], local[is_solid][order]


def _best_halves(corners: np.ndarray) -> np.ndarray:
    """Split plane quadrilaterals into two triangles each, as local corners of shape (cells, 2, 3).

    The diagonal taken has the larger ratio of the smaller triangle's area to its own squared
    length.
    """
    sides = np.diff(corners[:, _HALVES, :2], axis=3)
    areas = np.linalg.det(sides)
    least = (areas * np.sign(areas.sum(axis=(1, 2)))[:, None, None]).min(axis=2)
    lengths = np.linalg.norm(corners[:, :2] - corners[:, 2:], axis=2)
    scores = least / lengths.clip(1e-300) ** 2
    return np.asarray(_HALVES[(scores[:, 1] > (1 + 1e-9) * scores[:, 0]).astype(int)])

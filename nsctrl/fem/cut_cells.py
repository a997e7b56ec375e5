"""Moment fitting: integrate over cells in pieces, and find samples that give those integrals.

The samples are values at the data rule's points, so Firedrake's kernels integrate across a jump
with their ordinary rule. The fitted values overshoot, as a projection of a step does, so they serve
in integrals and are never drawn.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from . import bernstein
from .maps import CellMaps
from .pieces import Pieces
from .quadrature import Rule, data_rule

# The highest degree of moments that the data rule's points can match.
MAX_DEGREE = {2: 10, 3: 7}
_BATCH_POINTS = 20_000
# This regularisation keeps a fit on a sliver from growing without bound in the rest of its cell.
_RIDGE = 1e-11


@dataclass(frozen=True, eq=False)
class Batch:
    """The sub-simplices (pieces) of some cut cells, sorted by cell, with a quadrature rule.

    `weights` are the physical quadrature weights, with shape (pieces, points).
    """

    pieces: Pieces
    rule: Rule
    weights: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Batch":
        return Batch(self.pieces[chosen], self.rule, self.weights[chosen])

    @property
    def points(self) -> np.ndarray:
        """The quadrature points of each sub-simplex, in its cell's reference coordinates.

        Shape (pieces, points, d).
        """
        return self.pieces.points(self.rule.points)

    @property
    def cells(self) -> np.ndarray:
        """The numbers of the cut cells in this batch, each once and in ascending order."""
        return np.unique(self.pieces.cells)

    def by_cell(self, by_piece: np.ndarray) -> np.ndarray:
        """Sum an array with a row for each sub-simplex into one with a row for each cut cell."""
        return np.add.reduceat(by_piece, np.unique(self.pieces.cells, return_index=True)[1])


class CutCells:
    """Composite quadrature on the `cells` that are cut into sub-simplices where data jump.

    Each of the `groups` is a set of such pieces with its own rule, and no cell is in two groups.
    """

    def __init__(self, maps: CellMaps, groups: Sequence[tuple[Pieces, Rule]]) -> None:
        self.maps = maps
        self._groups = [(p[np.argsort(p.cells, kind="stable")], rule) for p, rule in groups]
        self.cells = np.unique(np.concatenate([maps.everywhere[:0], *(p.cells for p, _ in groups)]))

    def batches(self) -> Iterator[Batch]:
        """Yield the cut cells' sub-simplices with quadrature weights, in batches of whole cells."""
        for pieces, rule in self._groups:
            stride = 1 + _BATCH_POINTS // len(rule.weights)
            starts = np.unique(np.searchsorted(pieces.cells, pieces.cells[::stride]))
            for start, stop in zip(starts, [*starts[1:], len(pieces)], strict=False):
                some = pieces[start:stop]
                densities = self.maps.densities(some.cells, some.points(rule.points))
                yield Batch(some, rule, densities * rule.weights * some.shares()[:, None])

    def moments(
        self, integrands: Iterable[tuple[Batch, np.ndarray]], components: int, degree: int
    ) -> np.ndarray:
        """Integrate a field against the Bernstein basis of this degree on each cut cell.

        `integrands` pairs each batch with the field's values there, of shape (pieces, components,
        points). The result has shape (cut cells, components, basis functions).
        """
        size = len(bernstein.exponents(self.maps.dimension, degree))
        moments = np.zeros((len(self.cells), components, size))
        for batch, values in integrands:
            table = bernstein.basis(degree, batch.points).swapaxes(1, 2)
            by_piece = (values * batch.weights[:, None]) @ table
            moments[np.searchsorted(self.cells, batch.cells)] = batch.by_cell(by_piece)
        return moments

    def data_weights(self) -> np.ndarray:
        """Return the physical weights of the data's quadrature rule on the cut cells.

        Shape (cut cells, 1, points).
        """
        return self.maps.weights(self.cells, data_rule(self.maps.dimension))

    def fitted(self, moments: np.ndarray, degree: int) -> np.ndarray:
        """Return values at the data's quadrature points whose sums reproduce these moments.

        The moments are a field's integrals against the Bernstein basis of this degree on each cut
        cell.
        """
        return moments @ _least_weights(self.maps.dimension, degree) / self.data_weights()

    def best_polynomial(
        self, region: np.ndarray, moments: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Project a field f in L² on to polynomials, over each cut cell's part in a region.

        `region` is the fitted indicator, and `moments` are those of f over that part. Return the
        projection q at the data rule's points, and 2∫f·q − ∫q·q on each cell.
        """
        table = bernstein.basis(degree, data_rule(self.maps.dimension).points)
        weights = self.data_weights()
        gram = (table * (region * weights)) @ table.T
        ridge = _RIDGE * (table * weights) @ table.T
        coefficients = np.linalg.solve(gram + ridge, moments.swapaxes(1, 2)).swapaxes(1, 2)
        captured = (coefficients * (2 * moments - coefficients @ gram)).sum(axis=(1, 2))
        return coefficients @ table, captured


@cache
def _least_weights(dimension: int, degree: int) -> np.ndarray:
    """Return the matrix from Bernstein moments to weights at the data rule's points that give them.

    Of all such weights, they have the least norm.
    """
    rule = data_rule(dimension)
    root = np.sqrt(rule.weights)
    return np.linalg.pinv(bernstein.basis(degree, rule.points) * root).T * root

"""Integrate over cells in pieces, and fit values at the data rule's points to those integrals.

Firedrake's kernels then integrate across a jump with their ordinary rule. The fitted values
overshoot, as a projection of a step does, so they are weights and never pictures.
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
# Keeps a fit on a sliver from growing without bound in the rest of its cell.
_RIDGE = 1e-11


@dataclass(frozen=True, eq=False)
class Batch:
    """The pieces of some cells, in the order of the cells, and the weights of a rule on each."""

    pieces: Pieces
    rule: Rule
    weights: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Batch":
        return Batch(self.pieces[chosen], self.rule, self.weights[chosen])

    @property
    def points(self) -> np.ndarray:
        return self.pieces.points(self.rule.points)

    @property
    def cells(self) -> np.ndarray:
        return np.unique(self.pieces.cells)

    def by_cell(self, by_piece: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_piece, np.unique(self.pieces.cells, return_index=True)[1])


class CutCells:
    """Each group of pieces has its own rule, and no cell is in two groups."""

    def __init__(self, maps: CellMaps, groups: Sequence[tuple[Pieces, Rule]]) -> None:
        self.maps = maps
        self._groups = [(p[np.argsort(p.cells, kind="stable")], rule) for p, rule in groups]
        self.cells = np.unique(np.concatenate([maps.everywhere[:0], *(p.cells for p, _ in groups)]))

    def batches(self) -> Iterator[Batch]:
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
        """Against the Bernstein basis. Shape (cut cells, components, basis functions)."""
        size = len(bernstein.exponents(self.maps.dimension, degree))
        moments = np.zeros((len(self.cells), components, size))
        for batch, values in integrands:
            table = bernstein.basis(degree, batch.points).swapaxes(1, 2)
            by_piece = (values * batch.weights[:, None]) @ table
            moments[np.searchsorted(self.cells, batch.cells)] = batch.by_cell(by_piece)
        return moments

    def data_weights(self) -> np.ndarray:
        """Of the data rule. Shape (cut cells, 1, points)."""
        return self.maps.weights(self.cells, data_rule(self.maps.dimension))

    def fitted(self, moments: np.ndarray, degree: int) -> np.ndarray:
        """Values at the data rule's points that have these moments."""
        return moments @ _least_weights(self.maps.dimension, degree) / self.data_weights()

    def best_polynomial(
        self, region: np.ndarray, moments: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The L² projection, on each cell's part in a fitted region, of a field that has these
        moments there: its values at the data rule's points, and 2∫ field·it − ∫ it·it.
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
    """From moments to the smallest weights at the data rule's points that give them."""
    rule = data_rule(dimension)
    root = np.sqrt(rule.weights)
    return np.linalg.pinv(bernstein.basis(degree, rule.points) * root).T * root

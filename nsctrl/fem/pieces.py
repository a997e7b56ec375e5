"""Cut cells into simplices, so that no border of a region and no jump in the data crosses one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from . import bernstein, cells
from .formula import Formula
from .maps import CellMaps, determinants

# A level function is known on a piece by its interpolant of this degree.
PROBE_DEGREE = 3
# A level below this share of its range on a piece is zero.
ROUNDING = 1e-9
MAX_BISECTIONS, MAX_PLANES = 24, 12


class Fineness(NamedTuple):
    """How closely flat cuts follow a curved border, as a share of the cell's width, and the
    number of pieces at which a cell is not bisected further.
    """

    bend: float
    pieces: int


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each has a cell, `corners` in that cell's reference coordinates, and a formula's `sides`."""

    cells: np.ndarray
    corners: np.ndarray
    sides: np.ndarray

    @classmethod
    def whole(cls, maps: CellMaps, chosen: np.ndarray, switches: int) -> "Pieces":
        """The corners go by position, so that the cuts do not depend on the mesh's numbering."""
        slant = np.array([1, 0.1 * np.pi, 0.01 * np.e])[: maps.dimension]
        corners = cells.reference_corners(maps.dimension)[np.argsort(maps.corners[chosen] @ slant)]
        return cls(chosen, corners, np.zeros((len(chosen), switches), dtype=np.int8))

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Pieces":
        return Pieces(self.cells[chosen], self.corners[chosen], self.sides[chosen])

    def points(self, reference: np.ndarray) -> np.ndarray:
        return cells.physical_points(self.corners, reference)

    def shares(self) -> np.ndarray:
        """Of the reference cell."""
        return np.abs(determinants(self.corners[:, 1:] - self.corners[:, :1]))

    def siblings(self) -> np.ndarray:
        """The number of pieces in each one's cell."""
        return np.bincount(self.cells)[self.cells]

    def edge_lengths(self) -> np.ndarray:
        """As if the cell were regular, with edges of length 1."""
        ends = bernstein.barycentric(self.corners)[:, _edges(self.corners.shape[2])]
        return np.sqrt(((ends[:, :, 0] - ends[:, :, 1]) ** 2).sum(axis=2) / 2)


@cache
def _edges(dimension: int) -> np.ndarray:
    return np.array(list(combinations(range(dimension + 1), 2)))


def bisected(pieces: Pieces) -> Pieces:
    edges, rows = _edges(pieces.corners.shape[2]), np.arange(len(pieces))
    longest = edges[np.argmax(pieces.edge_lengths() * (1 + 1e-6 * np.arange(len(edges))), axis=1)]
    middles = pieces.corners[rows[:, None], longest].mean(axis=1)
    halves = [pieces[rows], pieces[rows]]
    for half, end in zip(halves, longest.T, strict=True):
        half.corners[rows, end] = middles
    return Pieces.joined(halves)


def clipped(pieces: Pieces, levels: np.ndarray) -> tuple[Pieces, np.ndarray]:
    """Split where the linear functions with these corner values vanish. Also each part's sign."""
    pieces, levels = pieces[np.arange(len(pieces))], levels.copy()
    for i, j in _edges(pieces.corners.shape[2]):
        crossed = np.flatnonzero(np.sign(levels[:, i]) * np.sign(levels[:, j]) < 0)
        other, other_levels = pieces[crossed], levels[crossed]
        share = other_levels[:, i] / (other_levels[:, i] - other_levels[:, j])
        root = other.corners[:, i] + share[:, None] * (other.corners[:, j] - other.corners[:, i])
        pieces.corners[crossed, i], levels[crossed, i] = root, 0
        other.corners[:, j], other_levels[:, j] = root, 0
        pieces, levels = Pieces.joined([pieces, other]), np.concatenate([levels, other_levels])
    return pieces, np.sign(levels.sum(axis=1))


def _changes_sign(levels: np.ndarray) -> np.ndarray:
    return (levels.max(axis=1) > 0) & (levels.min(axis=1) < 0)


def _without_rounding(levels: np.ndarray, share: float = ROUNDING) -> np.ndarray:
    return np.where(np.abs(levels) > share * np.ptp(levels, axis=1, keepdims=True), levels, 0)


def cut_at_switches(pieces: Pieces, formula: Formula, fineness: Fineness) -> Pieces:
    """Each piece then lies on one side of every switch. Straight borders are cut exactly."""
    for switch in range(len(formula.switches)):
        pieces = _cut_at(pieces, formula, switch, fineness)
    return pieces


def _cut_at(pieces: Pieces, formula: Formula, switch: int, fineness: Fineness) -> Pieces:
    dimension = pieces.corners.shape[2]
    probes, counts = bernstein.lattice(dimension, PROBE_DEGREE), np.bincount(pieces.cells)
    weights, earlier, done = bernstein.barycentric(probes), counts.copy(), []
    for bisections in range(MAX_BISECTIONS + 1):
        values = formula.level(switch, pieces.cells, pieces.points(probes), pieces.sides)
        # Where the level is not finite, each point decides for itself.
        values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, 0)
        bounds = _without_rounding(values @ bernstein.from_values(dimension, PROBE_DEGREE))
        is_crossed = _changes_sign(bounds)
        pieces.sides[:, switch] = np.sign(bounds.sum(axis=1))
        done.append(pieces[~is_crossed])
        pieces, values, bounds = pieces[is_crossed], values[is_crossed], bounds[is_crossed]

        linear = values @ np.linalg.pinv(weights).T
        bend = np.abs(values - linear @ weights.T).max(axis=1) * pieces.edge_lengths().max(axis=1)
        is_flat = bend <= fineness.bend * np.ptp(linear, axis=1)
        is_last = is_flat | (bisections == MAX_BISECTIONS)
        is_last |= (counts - earlier)[pieces.cells] >= fineness.pieces
        # Where bisection has run out with the border still far from flat, each point decides.
        is_cut = is_last & (bend <= 10 * fineness.bend * np.ptp(linear, axis=1))
        parts, signs = clipped(pieces[is_cut], _balanced(linear[is_cut], bounds[is_cut]))
        parts.sides[:, switch], pieces.sides[:, switch] = signs, 0
        done += [parts, pieces[is_last & ~is_cut]]
        if is_last.all():
            break
        counts += np.bincount(pieces.cells[~is_last], minlength=len(counts))
        pieces = bisected(pieces[~is_last])
    return Pieces.joined(done)


def _balanced(linear: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Shift each flat cut until the level's mean on it is zero. It then gains as much as it
    loses, and its error is of fourth order.
    """
    dimension = linear.shape[1] - 1
    edges = _edges(dimension)
    start, end = linear[:, edges[:, 0]], linear[:, edges[:, 1]]
    is_crossed = (start > 0) != (end > 0)
    count = is_crossed.sum(axis=1, keepdims=True)
    ends = cells.reference_corners(dimension)[edges]
    share = (start / np.where(is_crossed, start - end, np.inf))[..., None]
    rim, on_rim = ends[:, 0] + share * (ends[:, 1] - ends[:, 0]), is_crossed / count.clip(1)
    points = np.concatenate([rim, on_rim[:, None] @ rim], axis=1)
    values = (coefficients[:, None] @ bernstein.basis(PROBE_DEGREE, points))[:, 0]
    # Exact for quadratics on a segment, a triangle and a parallelogram.
    rim_share = np.where(count == 3, 1 / 4, 1 / 3)
    weights = np.hstack([rim_share * on_rim, (1 - rim_share) * (count > 0)])
    return _without_rounding(linear + (weights * values).sum(axis=1, keepdims=True))


def cut_at_planes(
    pieces: Pieces, maps: CellMaps, next_plane: Callable[[np.ndarray], np.ndarray], most: int
) -> Pieces:
    """The pieces of the cells that need at most this many. The other cells are left out.

    `next_plane` takes simplices to the corner values of a linear function that cuts each.
    """
    done, counts, given_up = [pieces[:0]], np.bincount(pieces.cells), [pieces.cells[:0]]
    for _ in range(MAX_PLANES):
        if not len(pieces):
            break
        # A curved cell's cuts are only near their planes, and need not be cut again.
        levels = _without_rounding(next_plane(maps.points(pieces.cells, pieces.corners)), 1e-4)
        is_crossed = _changes_sign(levels)
        done.append(pieces[~is_crossed])
        counts -= np.bincount(pieces.cells[is_crossed], minlength=len(counts))
        pieces = clipped(pieces[is_crossed], levels[is_crossed])[0]
        counts += np.bincount(pieces.cells, minlength=len(counts))
        is_hopeless = counts[pieces.cells] > most
        given_up.append(pieces.cells[is_hopeless])
        pieces = pieces[~is_hopeless]
    finished = Pieces.joined(done)
    return finished[~np.isin(finished.cells, np.concatenate([*given_up, pieces.cells]))]

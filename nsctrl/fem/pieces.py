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

# A level-set function is known on a piece by its interpolant of this degree.
PROBE_DEGREE = 3
# Its value counts as zero below this share of its range on the piece.
ROUNDING = 1e-9
MAX_BISECTIONS, MAX_PLANES = 24, 12


class Fineness(NamedTuple):
    """The limits on how finely a cell is cut along a curved border.

    `bend` is how closely the flat cuts must follow the border, as a share of the cell's width.
    `pieces` is the number of pieces at which a cell is not bisected further.
    """

    bend: float
    pieces: int


@dataclass(frozen=True, eq=False)
class Pieces:
    """Simplices into which cells are cut, as arrays with a row for each piece.

    Each has its cell's number, its `corners` in that cell's reference coordinates, and its `sides`:
    the sign of each level-set function of a `Formula` on it, or 0 if that is not known.
    """

    cells: np.ndarray
    corners: np.ndarray
    sides: np.ndarray

    @classmethod
    def whole(cls, maps: CellMaps, chosen: np.ndarray, switches: int) -> "Pieces":
        """Return the `chosen` cells uncut, each as a single sub-simplex of itself.

        Its sign is unknown for each of the `switches` level-set functions. The corners are ordered
        by position, so that the cuts do not depend on the mesh's numbering.
        """
        slant = np.array([1, 0.1 * np.pi, 0.01 * np.e])[: maps.dimension]
        corners = cells.reference_corners(maps.dimension)[np.argsort(maps.corners[chosen] @ slant)]
        return cls(chosen, corners, np.zeros((len(chosen), switches), dtype=np.int8))

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        """Concatenate several sets of cells' sub-simplices into one."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Pieces":
        return Pieces(self.cells[chosen], self.corners[chosen], self.sides[chosen])

    def points(self, reference: np.ndarray) -> np.ndarray:
        """Map points of the reference simplex into each sub-simplex of a cut cell.

        The result is in that cell's reference coordinates.
        """
        return cells.physical_points(self.corners, reference)

    def shares(self) -> np.ndarray:
        """Return each sub-simplex's volume as a fraction of its reference cell's."""
        return np.abs(determinants(self.corners[:, 1:] - self.corners[:, :1]))

    def siblings(self) -> np.ndarray:
        """Return, for each sub-simplex, the number of sub-simplices that its cell is cut into."""
        return np.bincount(self.cells)[self.cells]

    def edge_lengths(self) -> np.ndarray:
        """Return each sub-simplex's edge lengths, as if its cell were regular with unit edges."""
        ends = bernstein.barycentric(self.corners)[:, _edges(self.corners.shape[2])]
        return np.sqrt(((ends[:, :, 0] - ends[:, :, 1]) ** 2).sum(axis=2) / 2)


@cache
def _edges(dimension: int) -> np.ndarray:
    """Return the pair of vertex numbers of each edge of a simplex."""
    return np.array(list(combinations(range(dimension + 1), 2)))


def bisected(pieces: Pieces) -> Pieces:
    """Return the two halves of each simplex, split at the middle of its longest edge."""
    edges, rows = _edges(pieces.corners.shape[2]), np.arange(len(pieces))
    longest = edges[np.argmax(pieces.edge_lengths() * (1 + 1e-6 * np.arange(len(edges))), axis=1)]
    middles = pieces.corners[rows[:, None], longest].mean(axis=1)
    halves = [pieces[rows], pieces[rows]]
    for half, end in zip(halves, longest.T, strict=True):
        half.corners[rows, end] = middles
    return Pieces.joined(halves)


def clipped(pieces: Pieces, levels: np.ndarray) -> tuple[Pieces, np.ndarray]:
    """Split each simplex into smaller ones along the zero set of a linear function.

    `levels` has the function's values at the corners. Return the new simplices, and its sign on
    each.
    """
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
    """Zero the level-set values whose magnitude is at most `share` times their row's range."""
    return np.where(np.abs(levels) > share * np.ptp(levels, axis=1, keepdims=True), levels, 0)


def cut_at_switches(pieces: Pieces, formula: Formula, fineness: Fineness) -> Pieces:
    """Cut simplices into smaller ones, each on one side of every inequality in a formula.

    They are also cut at the kinks (abs, min, max) inside those. Straight borders are cut exactly.
    """
    for switch in range(len(formula.switches)):
        pieces = _cut_at(pieces, formula, switch, fineness)
    return pieces


def _cut_at(pieces: Pieces, formula: Formula, switch: int, fineness: Fineness) -> Pieces:
    """Cut simplices along the zero set of one level-set function, and record its sign on each.

    The function is that of the formula's inequality or kink number `switch`. A simplex that the
    zero set crosses is bisected until that set is nearly flat in it, and then cut by a plane.
    """
    dimension = pieces.corners.shape[2]
    probes, counts = bernstein.lattice(dimension, PROBE_DEGREE), np.bincount(pieces.cells)
    weights, earlier, done = bernstein.barycentric(probes), counts.copy(), []
    for bisections in range(MAX_BISECTIONS + 1):
        values = formula.level(switch, pieces.cells, pieces.points(probes), pieces.sides)
        # Where the level-set function is not finite, each point decides for itself.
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
    """Shift each plane that approximates a level set until the function's mean on it is zero.

    `linear` and the result are the values at a simplex's corners of the linear function that
    vanishes on the plane, and `coefficients` the level-set function's Bernstein coefficients. The
    cut then gains as much volume as it loses, and its error is of fourth order.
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
    """Cut simplices along one plane after another, until `next_plane` finds none crossing them.

    `next_plane` takes simplices to the corner values of a linear function that cuts each. A cell
    that would need more than `most` pieces, or too many rounds of cuts, is left out of the result.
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

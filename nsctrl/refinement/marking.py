"""Choose the cells to refine. Only sums and maxima cross between ranks.

`squares` are the squared error indicators E_T² of this rank's cells.
"""

from collections.abc import Callable

import numpy as np

from .. import parallel
from ..fem import cells
from ..nearest import kd_tree

# Indicators this close count as tied, so rounding error cannot break a mesh's symmetry.
TIE = 1e-6
# The smallest cell next to a jump in the boundary data, over the domain's size, by dimension.
# In 3D the jump runs along an edge, and each halving doubles the cells on it.
JUMP_FLOOR = {2: 1e-3, 3: 2e-2}
# Below this share of the domain's size, coordinates have too few digits left.
ROUNDING_FLOOR = 1e-12


def maximum_threshold(comm: parallel.Comm, squares: np.ndarray, fraction: float) -> float:
    """Return the threshold on E_T² of maximum marking: `fraction` times the largest. Collective.

    The largest indicators always lie above it.
    """
    return min(fraction * (1 + TIE), 1 - TIE) * max(parallel.largest(comm, squares), 0.0)


def dorfler_threshold(comm: parallel.Comm, squares: np.ndarray, fraction: float) -> float:
    """Return the threshold on E_T² of Dörfler marking. Collective.

    Above it lies a smallest set of cells that holds this fraction of ΣE_T², with its ties.
    """
    ascending = np.sort(squares)
    sum_from = np.append(np.cumsum(ascending[::-1])[::-1], 0.0)
    wanted = (1 - 1e-12) * fraction * parallel.total(comm, sum_from[0])
    return _last_threshold(comm, ascending, sum_from, wanted)


def _last_threshold(
    comm: parallel.Comm, ascending: np.ndarray, sum_from: np.ndarray, wanted: float
) -> float:
    """Return the largest threshold above which the cells' weights sum to `wanted` over all ranks.

    `ascending` has this rank's sorted indicators, and `sum_from[i]` the weight of those from i on.
    The threshold is lowered a little to take in ties.
    """
    # Bisection on the bits, which order positive floats as their values do.
    low, high = 0, int(np.float64(np.inf).view(np.int64))
    while high - low > 1:
        middle = (low + high) // 2
        first = np.searchsorted(ascending, np.int64(middle).view(np.float64))
        low, high = (
            (middle, high) if parallel.total(comm, sum_from[first]) >= wanted else (low, middle)
        )
    return (1 - TIE) * float(np.int64(low).view(np.float64)) if wanted > 0 else 0.0


def largest_share(comm: parallel.Comm, squares: np.ndarray, share: float) -> np.ndarray:
    """Return a mask of the cells with the largest indicators, this `share` of all. Collective."""
    counts, wanted = np.arange(len(squares), -1, -1), share * parallel.total(comm, len(squares))
    return squares > _last_threshold(comm, np.sort(squares), counts, wanted)


THRESHOLDS: dict[str, Callable[[parallel.Comm, np.ndarray, float], float]] = {
    "dorfler": dorfler_threshold,
    "maximum": maximum_threshold,
}


def mark(
    mesh: cells.Mesh, squares: np.ndarray, marking: str, fraction: float, jumps: np.ndarray
) -> np.ndarray:
    """Return a mask of the cells to refine, from their squared error indicators. Collective.

    `jumps` has the points at which the boundary data jump. Next to those the indicators never fall,
    so such cells have no say in the threshold, and are refined down to a floor only. If no cell
    would be marked, all are.
    """
    everything = np.ones(len(squares), dtype=bool)
    if marking == "uniform":
        return everything
    corners, size = cells.vertices(mesh), cells.extent(mesh)
    h = cells.diameters(corners)
    is_frozen, at_jump = h < ROUNDING_FLOOR * size, ~everything
    if len(jumps):
        floor = JUMP_FLOOR[mesh.geometric_dimension] * size
        distance = kd_tree(jumps).query(corners.mean(axis=1))[0]
        at_jump = distance < h
        is_frozen |= (h < floor) & (distance < 8 * floor)
    threshold = THRESHOLDS[marking](mesh.comm, squares[~is_frozen & ~at_jump], fraction)
    marked = (squares > threshold) & ~is_frozen
    return marked if parallel.total(mesh.comm, marked) else everything

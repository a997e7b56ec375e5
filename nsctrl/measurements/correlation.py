"""Noise that neighbouring vectors share, as those of overlapping interrogation windows do."""

import numpy as np
import scipy

from ..nearest import kd_tree

# The number of shifted grids, a power of two. In the plane their mean is exact for windows that
# overlap by 50%, 75% or 87.5%.
SHIFTS = 64
# Places that are closer than this share of the data's width are the same.
_SAME_PLACE = 1e-9
# Neighbours whose residuals have this correlation leave a deviation too small by about a quarter.
ALIKE = 0.15
# At most this many pairs of vectors are sampled to estimate the residuals' correlation.
_PAIRS = 5000


class Correlation:
    """The correlation matrix of the noise of measured vectors, which is applied but never formed.

    Two vectors a distance Δ apart have the correlation Π(1 − |Δᵢ|/lengthᵢ)₊: the fraction that two
    boxes of these lengths around them have in common. Lengths that are all zero mean independent
    noise, and set `is_independent`.

    That is also the chance that both lie in one box of a randomly shifted grid. So a product or a
    sample takes a time in proportion to the vectors, however many neighbours each has.
    """

    def __init__(self, points: np.ndarray, lengths: np.ndarray) -> None:
        self._points, self.is_independent = points, not lengths.any()
        self._counted: tuple[np.ndarray, np.ndarray] | None = None
        if not self.is_independent:
            widths = lengths.clip(_SAME_PLACE * np.ptp(points, axis=0).max())
            self._in_widths = (points - points.min(axis=0)).T / widths.clip(1e-300)[:, None]
            sobol = scipy.stats.qmc.Sobol(len(lengths), scramble=False)
            self._shifts = sobol.random(SHIFTS) + 0.5 / SHIFTS

    def _boxes(self, shift: np.ndarray) -> np.ndarray:
        """Return the number of the box that each measured point lies in, in a shifted grid.

        The boxes' sides are the noise's correlation lengths, and `shift` is in units of those.
        """
        boxes = np.zeros(len(self._points), np.int64)
        for column in (self._in_widths + shift[:, None]).astype(np.int64):
            boxes = boxes * (column.max() + 1) + column
            if boxes.max() > 4 * len(boxes):
                boxes = np.unique(boxes, return_inverse=True)[1]
        return boxes

    def products(self, values: np.ndarray) -> np.ndarray:
        """Return the noise's correlation matrix times each column of `values`.

        The matrix is approximated by a mean over `SHIFTS` shifted grids.
        """
        if self.is_independent:
            return values
        columns, total = np.ascontiguousarray(values.T), np.zeros(values.shape[::-1])
        for boxes in map(self._boxes, self._shifts):
            for column, sums in zip(columns, total, strict=True):
                sums += np.bincount(boxes, column)[boxes]
        return total.T / SHIFTS

    def sharing(self, is_seen: np.ndarray) -> np.ndarray | float:
        """Return, for each component of each vector, how many observed ones share its noise.

        That is the row sum of the correlation matrix over the mask `is_seen`, with the component
        itself always counted. It is the number 1 for independent noise.
        """
        if self.is_independent:
            return 1.0
        if self._counted is None or not np.array_equal(self._counted[0], is_seen):
            self._counted = is_seen, self.products(1.0 * is_seen) + ~is_seen
        return self._counted[1]

    def sample(self, random: np.random.Generator) -> np.ndarray:
        """Draw a random ±1 for each component of each vector, correlated as the noise is."""
        if self.is_independent:
            return random.choice([-1.0, 1.0], self._points.shape)
        boxes = self._boxes(random.choice(self._shifts))
        return random.choice([-1.0, 1.0], (boxes.max() + 1, self._points.shape[1]))[boxes]


def longer_correlation(points: np.ndarray, residuals: np.ndarray, lengths: np.ndarray) -> float:
    """Estimate the correlation length of a fit's residuals, or return 0 if `lengths` explain it.

    Args:
        points: The places of the vectors.
        residuals: The residual of each component, divided by its noise. A NaN does not count.
        lengths: The correlation length that the user gave, for each axis.
    """
    rows = np.flatnonzero(~np.isnan(residuals).all(axis=1))
    points, residuals = points[rows], np.nan_to_num(residuals[rows])
    if len(rows) < 3 or not residuals.any():
        return 0.0
    tree, own = kd_tree(points), np.arange(0, len(rows), 1 + len(rows) // _PAIRS)

    def excess(lengths: np.ndarray) -> float:
        """Return how far the residuals' correlation exceeds what `lengths` and chance explain.

        It is measured on pairs one length apart, or on nearest neighbours for a length of zero.
        """
        found = []
        for step in np.unique(np.diag(lengths), axis=0):
            first, second = tree.query(points[own] + step, k=2)[1].T
            other = np.where(first == own, second, first)
            gaps = np.abs(points[own] - points[other])
            shared = np.where(gaps > 0, 1 - gaps / lengths.clip(gaps + 1e-300), 1.0)
            ours, theirs = residuals[own], residuals[other]
            alike = 2 * np.vdot(ours, theirs) / (np.sum(ours**2 + theirs**2) or 1.0)
            found.append(alike - lengths.any() * shared.prod(axis=1).mean())
        return max(found) - 3 / len(own) ** 0.5

    if excess(lengths) < ALIKE:
        return 0.0
    width = np.ptp(points, axis=0).max()
    length = max(lengths.max(), np.median(tree.query(points[own], k=[2])[0]), 1e-4 * width)
    while (length := 2**0.5 * length) < width and excess(np.full(len(lengths), length)) > 0:
        pass
    return float(length)

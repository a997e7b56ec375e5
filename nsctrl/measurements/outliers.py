"""Tell wild vectors from noise, and from a model that misses.

A model misses neighbouring vectors alike. So an outlier must stand out from the noise, and from
the median of its neighbours by several times their own spread, as in PIV's normalised median test.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..nearest import kd_tree

# An outlier differs from the median of this many neighbours by this many times their spread.
NEIGHBOURS, SPREADS = 8, 4.0
# A fit can absorb so much of an outlier that only this many times the noise is left.
SUSPECT = 2.5
# The chance that Gaussian noise passes the limit anywhere in a data set.
FALSE_ALARM = 0.01
# A Gaussian's standard deviation, over the median of its absolute value.
_MEDIAN_TO_DEVIATION = 1 / ndtri(0.75)
_ROUNDING = 1e-6


class Suspects(NamedTuple):
    """The vectors that may be outliers of a fit.

    `rows` has their indices, `axes` the component in which each stands out most, and `sizes` that
    residual divided by the noise.
    """

    rows: np.ndarray
    axes: np.ndarray
    sizes: np.ndarray


class _Component(NamedTuple):
    """The measured vectors that have one velocity component, and their nearest neighbours."""

    axis: int
    rows: np.ndarray  # The vectors that have this component.
    neighbours: np.ndarray  # The neighbours of each of those, as rows of the table.


def _centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's median, and its standard deviation from the median absolute deviation."""
    centres = np.median(values, axis=1)
    return centres, _MEDIAN_TO_DEVIATION * np.median(np.abs(values - centres[:, None]), axis=1)


class OutlierTest:
    """A normalised median test for wild vectors, in the data alone or in a fit's residuals.

    `limit` is the number of standard deviations that Gaussian noise is unlikely to pass anywhere in
    the data. A component that too few vectors have is not tested.
    """

    def __init__(self, points: np.ndarray, velocities: np.ndarray, deviations: np.ndarray) -> None:
        self._velocities, self._deviations = velocities, deviations
        is_known = ~np.isnan(velocities)
        self.limit = -ndtri(FALSE_ALARM / (2 * is_known.sum()))
        self._rounding = _ROUNDING * np.nanpercentile(np.abs(velocities), 90) or 1e-300
        self._components: list[_Component] = []
        for axis in np.flatnonzero(is_known.sum(axis=0) > 3 * NEIGHBOURS):
            rows = np.flatnonzero(is_known[:, axis])
            same = [c.neighbours for c in self._components if np.array_equal(c.rows, rows)]
            neighbours = same[0] if same else rows[_nearest(points[rows])].astype(np.int32)
            self._components.append(_Component(int(axis), rows, neighbours))

    @cached_property
    def in_the_data(self) -> np.ndarray:
        """A mask of the vectors that stand out from their neighbours and the noise, with no fit."""
        is_wild = np.zeros(len(self._velocities), dtype=bool)
        for axis, rows, neighbours in self._components:
            values, deviations = self._velocities[:, axis], self._deviations[rows, axis]
            centres, spreads = _centre_and_spread(values[neighbours])
            misses = np.abs(values[rows] - centres)
            noise = _MEDIAN_TO_DEVIATION * np.median(misses / deviations) * deviations
            is_wild[rows] |= misses > self._rounding + np.maximum(
                self.limit * noise, SPREADS * spreads
            )
        return is_wild

    def suspects(self, fitted: np.ndarray, least_noise: float, unfitted_share: float) -> Suspects:
        """Return the vectors whose residuals stand out from the noise and from their neighbours'.

        Args:
            fitted: The fitted velocity at each vector. Where it is NaN, a vector is not judged,
                and has no say about its neighbours.
            least_noise: A lower bound on the noise that is estimated from the residuals, in units
                of the given deviations.
            unfitted_share: The fraction of the noise's variance that the fit has not absorbed.
        """
        scores = np.zeros_like(fitted)
        for axis, rows, neighbours in self._components:
            values, deviations = self._velocities[:, axis], self._deviations[rows, axis]
            residuals = values - fitted[:, axis]
            if np.isnan(misses := np.abs(residuals[rows])).all():
                continue
            noise = _MEDIAN_TO_DEVIATION * np.nanmedian(misses / deviations) / unfitted_share**0.5
            sizes = misses / (max(noise, least_noise) * deviations + self._rounding)
            large = np.flatnonzero(sizes > SUSPECT)
            own, around = residuals[rows[large]], neighbours[large]
            others = np.nan_to_num(residuals[around]) * ~self.in_the_data[around]
            centres, spreads = _centre_and_spread(others)
            stands_out = np.abs(own - centres) > SPREADS * spreads
            # A thin feature, such as a wake between two grid lines, is missed along a line.
            stands_out &= ((others / own[:, None]).max(axis=1) < 0.5) | self.in_the_data[
                rows[large]
            ]
            # A miss far below the flow's change from one vector to the next is not wild.
            stands_out &= 2 * SPREADS * np.abs(own) > _centre_and_spread(values[around])[1]
            scores[rows[large], axis] = stands_out * sizes[large]
        rows = np.flatnonzero(scores.any(axis=1))
        return Suspects(rows, scores[rows].argmax(axis=1), scores[rows].max(axis=1))


def _nearest(points: np.ndarray) -> np.ndarray:
    """Return the indices of each point's `NEIGHBOURS` nearest other points.

    Ties on a grid are broken alike in every unit of length.
    """
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    tree = kd_tree(points.round(9))
    # In the tree's own order, the queries stay in cache.
    order, found = tree.indices, np.empty((len(points), NEIGHBOURS + 1), dtype=np.intp)
    found[order] = tree.query(tree.data[order], k=NEIGHBOURS + 1)[1]
    is_itself = found == np.arange(len(points))[:, None]
    return np.where(is_itself, found[:, :1], found)[:, 1:]

"""Boundary velocities that are taken from the measured vectors."""

import numpy as np

from .. import parallel
from ..measurements.measured import MeasuredTarget, evident_outliers, is_pointwise
from ..nearest import kd_tree

# Each value is a weighted least-squares polynomial through so many vectors. Their Gaussian weights
# have this width, over their root mean square distance, so about a third of them count.
NEIGHBOURS, WIDTH = 60, 0.55
# A node is out of reach beyond this share of the radius that holds them.
REACH = 0.6
# It keeps a fit bounded where the vectors leave a slope open, as they do across their plane.
RIDGE = 1e-9


class MeasuredVelocity:
    """A smooth fit at any place. A first guess is linear, so that it holds little of the noise:
    the control could not tell that from the flow, since the same vectors are its evidence.
    """

    def __init__(self, target: MeasuredTarget, is_first_guess: bool) -> None:
        self._target, self._is_first_guess = target, is_first_guess
        self._is_usable = ~np.isnan(target.velocities) & ~evident_outliers(target)[:, None]

    def __call__(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, the radius that each draws on, and whether the place is out of reach."""
        values, radii = np.zeros_like(places), np.zeros(len(places))
        is_far = np.zeros(len(places), dtype=bool)
        for axis in np.flatnonzero(self._is_usable.any(axis=0)) if len(places) else ():
            usable = self._is_usable[:, axis]
            points, known = self._target.points[usable], self._target.velocities[usable, axis]
            tree, count = (
                kd_tree(points),
                min(NEIGHBOURS, len(points)),
            )
            distances, nearest = tree.query(places, k=range(1, count + 1))
            radii = np.maximum(np.sqrt((distances**2).mean(axis=1)), 1e-300)
            own = tree.query(points[nearest[:, 0]], k=[count])[0][:, 0]
            is_far |= distances[:, 0] > REACH * own
            offsets = (points[nearest] - places[:, None]) / radii[:, None, None]
            # Away from the vectors, a slope would carry the fit anywhere.
            stiffness = RIDGE + (distances[:, 0] / radii) ** 12
            values[:, axis] = self._fit(offsets, known[nearest], stiffness)
        if not is_pointwise(self._target) and len(places):
            interpolated = self._target(places)
            values = np.where(np.isnan(interpolated), values, interpolated)
        return values, radii, is_far

    def _fit(self, offsets: np.ndarray, known: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        weights = np.exp(-(offsets**2).sum(axis=2) / WIDTH**2)
        # The farthest has none, so the fit does not jump where another takes its place.
        weights = weights - weights[:, -1:] + 1e-12
        centres = np.einsum("pn,pni->pi", weights, offsets) / weights.sum(axis=1, keepdims=True)
        basis, here = self._basis(offsets - centres[:, None]), self._basis(-centres)
        weighted = (basis * weights[..., None]).swapaxes(1, 2)
        ridge = (
            np.diag(np.arange(basis.shape[2]) > 0)
            * (stiffness * weights.sum(axis=1))[:, None, None]
        )
        coefficients = np.linalg.solve(weighted @ basis + ridge, weighted @ known[..., None])
        return (here * coefficients[..., 0]).sum(axis=1)

    def _basis(self, x: np.ndarray) -> np.ndarray:
        i, j = np.triu_indices(0 if self._is_first_guess else x.shape[-1])
        return np.concatenate([np.ones_like(x[..., :1]), x, x[..., i] * x[..., j]], axis=-1)


def bent_to_rim(
    comm: parallel.Comm,
    places: np.ndarray,
    values: np.ndarray,
    radii: np.ndarray,
    on_rim: np.ndarray,
    given: np.ndarray,
) -> np.ndarray:
    """Where a measured boundary meets a wall, say, it takes the value `given` there."""
    corners, gaps = (parallel.gather_all(comm, array[on_rim]) for array in (places, given - values))
    if not (len(corners) and len(places)):
        return values
    distances, nearest = kd_tree(corners).query(places)
    return values + gaps[nearest] * (1 - distances / radii).clip(0)[:, None] ** 2

"""Boundary velocities that are taken from the measured vectors."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import parallel
from ..measurements.measured import MIRROR, MeasuredTarget, evident_outliers, is_pointwise
from ..nearest import kd_tree

# Each value comes from a weighted least-squares fit to NEIGHBOURS vectors. Their Gaussian weights
# have WIDTH times their root mean square distance as width, so about a third of them count.
NEIGHBOURS, WIDTH = 60, 0.55
# A node is too far from the data if the nearest vector is further than this share of the radius
# that holds that vector's own neighbours.
REACH = 0.6
# This penalty keeps a fit bounded where the vectors leave a slope open, as across their plane.
RIDGE = 1e-9


class LocalFit(NamedTuple):
    """The velocity that is fitted to the measured vectors at some points.

    Attributes:
        values: The fitted velocities, with a row for each point.
        matrix: The linear map from the measured values to `values`, if the target has a noise.
        radii: About the distance within which each value draws on the vectors.
        is_far: A mask of the points that lie too far from every vector.
    """

    values: np.ndarray
    matrix: sparse.csr_array
    radii: np.ndarray
    is_far: np.ndarray


class MeasuredVelocity:
    """A moving least-squares fit of the measured vectors, which gives a velocity at any point.

    It is quadratic, or linear if it `is_first_guess` for a boundary control. A linear fit holds
    little of the noise, which the control could not tell from the flow, since the same vectors are
    its evidence.
    """

    def __init__(self, target: MeasuredTarget, is_first_guess: bool) -> None:
        self._target, self._is_first_guess = target, is_first_guess
        self._is_usable = ~np.isnan(target.velocities) & ~evident_outliers(target)[:, None]

    def at(self, places: np.ndarray) -> LocalFit:
        """Return the fitted velocity at `places`, which has a row of coordinates for each point.

        A target with no noise is interpolated instead, wherever that gives a value.
        """
        target, dimension = self._target, places.shape[1]
        matrix = sparse.csr_array((places.size, target.points.size))
        radii, is_far = np.zeros(len(places)), np.zeros(len(places), dtype=bool)
        for axis in np.flatnonzero(self._is_usable.any(axis=0)) if len(places) else ():
            usable = np.flatnonzero(self._is_usable[:, axis])
            points, count = target.points[usable], min(NEIGHBOURS, len(usable))
            tree = kd_tree(points)
            distances, nearest = tree.query(places, k=range(1, count + 1))
            radii = np.maximum(np.sqrt((distances**2).mean(axis=1)), 1e-300)
            own = tree.query(points[nearest[:, 0]], k=[count])[0][:, 0]
            is_far |= distances[:, 0] > REACH * own
            offsets = (points[nearest] - places[:, None]) / radii[:, None, None]
            # Away from the vectors, a slope would carry the fit anywhere.
            shares = self._neighbour_weights(offsets, RIDGE + (distances[:, 0] / radii) ** 12)
            rows = np.repeat(np.arange(len(places)), count)
            entries = dimension * rows + axis, dimension * usable[nearest].ravel() + axis
            matrix += sparse.csr_array((shares.ravel(), entries), matrix.shape)
        values = (matrix @ target.velocities.ravel()).reshape(places.shape)
        if not is_pointwise(target) and len(places):
            interpolated = target(places)
            values = np.where(np.isnan(interpolated), values, interpolated)
        return LocalFit(values, matrix, radii, is_far)

    def _neighbour_weights(self, offsets: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """Return the weight of each neighbouring vector in the fitted value at each point.

        `offsets` has shape (points, neighbours, dimension), in units of each point's radius.
        `stiffness` is each point's ridge penalty on all terms but the constant.
        """
        weights = np.exp(-(offsets**2).sum(axis=2) / WIDTH**2)
        # The farthest neighbour gets no weight, so the fit does not jump where another replaces it.
        weights = weights - weights[:, -1:] + 1e-12
        centres = np.einsum("pn,pni->pi", weights, offsets) / weights.sum(axis=1, keepdims=True)
        basis, here = self._basis(offsets - centres[:, None]), self._basis(-centres)
        weighted = (basis * weights[..., None]).swapaxes(1, 2)
        ridge = (
            np.diag(np.arange(basis.shape[2]) > 0)
            * (stiffness * weights.sum(axis=1))[:, None, None]
        )
        return (np.linalg.solve(weighted @ basis + ridge, here[..., None]) * weighted).sum(axis=1)

    def _basis(self, x: np.ndarray) -> np.ndarray:
        """Return the monomials at `x` of the moving least-squares fit to the measured vectors.

        They go up to degree 1 for a boundary control's first guess, and else up to 2.
        """
        i, j = np.triu_indices(0 if self._is_first_guess else x.shape[-1])
        return np.concatenate([np.ones_like(x[..., :1]), x, x[..., i] * x[..., j]], axis=-1)


class MeasuredBoundary:
    """The Dirichlet values of the measured boundaries, as a function of the measured vectors.

    Where such a boundary meets a wall, say, the fit is blended into the velocity given there.

    Args:
        comm: The communicator.
        velocity: The fit of the vectors.
        places: The coordinates of all the nodes that this rank owns.
        nodes: A mask of the nodes on the measured boundaries.
        rim: A mask of the nodes on other boundaries with a given velocity.
        is_mirrored: Whether the fit has the vectors' images beyond an axis too.
    """

    def __init__(
        self,
        comm: parallel.Comm,
        velocity: MeasuredVelocity,
        places: np.ndarray,
        nodes: np.ndarray,
        rim: np.ndarray,
        is_mirrored: bool,
    ) -> None:
        self._comm, self._nodes, self._rim, self._shape = comm, nodes, rim[nodes], places.shape
        self._is_mirrored, self.fit = is_mirrored, velocity.at(places[nodes])
        corners = parallel.gather_all(comm, places[nodes & rim])
        self._first_corner = comm.exscan(int(self._rim.sum())) or 0
        self._bending = sparse.csr_array((nodes.sum(), len(corners)))
        if min(self._bending.shape):
            distances, nearest = kd_tree(corners).query(places[nodes])
            shares = (1 - distances / self.fit.radii).clip(0) ** 2
            entries = np.arange(len(nearest)), nearest
            self._bending = sparse.csr_array((shares, entries), self._bending.shape)
        self._flux, self._source = np.zeros(places.size), np.zeros(places.shape)

    def _blended_at_rim(self, values: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Blend the measured boundaries' nodal `values` into the `given` velocity next to them.

        They match it at the rim, where the boundaries meet. The result has a row for every owned
        node, and is zero off the measured boundaries.
        """
        gaps = parallel.gather_all(self._comm, (given[self._nodes] - values)[self._rim])
        whole = np.zeros(self._shape)
        whole[self._nodes] = values + self._bending @ gaps
        return whole

    def close(self, flux: np.ndarray, outward: np.ndarray) -> None:
        """Make all later values free of the net flux that noise leaves in a closed domain.

        Args:
            flux: The outward flux of each velocity basis function.
            outward: The velocity of a source at each node, of which a multiple is subtracted.
                The normal would jump at corners.
        """
        source = self._blended_at_rim(outward[self._nodes], np.zeros(self._shape))
        unit = parallel.total(self._comm, flux @ source.ravel())
        self._flux, self._source = flux, source / (unit or np.inf)

    def _corrected(self, fitted: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Return boundary velocities `fitted` to data, blended into the adjoining `given` ones.

        In a closed domain, once `close` has been called, their net flux is removed too.
        """
        values = self._blended_at_rim(fitted, given)
        whole = np.where(self._nodes[:, None], values, given)
        return values - parallel.total(self._comm, self._flux @ whole.ravel()) * self._source

    def values(self, given: np.ndarray) -> np.ndarray:
        """Return the nodal Dirichlet velocity of the boundaries that take it from measurements.

        It joins up with `given`, the velocity on the other boundaries.
        """
        return self._corrected(self.fit.values, given)

    def change(self, noise: np.ndarray) -> np.ndarray:
        """Return how the fitted Dirichlet velocity changes if `noise` is added to the vectors."""
        noise = np.vstack([noise, noise * MIRROR]) if self._is_mirrored else noise
        fitted = (self.fit.matrix @ noise.ravel()).reshape(self.fit.values.shape)
        return self._corrected(fitted, np.zeros(self._shape))

    def slopes(self, at_nodes: np.ndarray) -> np.ndarray:
        """Pull a gradient in the nodal Dirichlet velocity back to one in the measured vectors.

        This is the transpose of `change`. The result has a row for each vector. Collective.
        """
        comm, rim = self._comm, np.flatnonzero(self._rim)
        at_nodes = at_nodes - parallel.total(comm, at_nodes * self._source.ravel()) * self._flux
        own = at_nodes.reshape(self._shape)[self._nodes]
        own[rim] -= comm.allreduce(self._bending.T @ own)[self._first_corner :][: len(rim)]
        slopes = comm.allreduce(self.fit.matrix.T @ own.ravel()).reshape(-1, self._shape[1])
        if not self._is_mirrored:
            return slopes
        here, beyond = np.split(slopes, 2)
        return here + beyond * MIRROR

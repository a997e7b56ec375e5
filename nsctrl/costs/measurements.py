"""The misfit of the velocity to noisy measured vectors, each at its own place."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem import cells
from ..fem.point_values import PointValues
from ..fem.sampling import beside_the_domain
from ..flow.discrete_flow import DiscreteFlow
from ..measurements.correlation import longer_correlation
from ..measurements.measured import (
    MeasuredTarget,
    correlation_of,
    deviations,
    evident_outliers,
    knows_noise,
    typical_speed,
)
from ..physics.state import VELOCITY, State
from ..physics.weak import Balance
from .term import CostTerm

# Residuals below this share of a given noise, or of the speed, have no pattern that matters.
SMALL_MISSES, ROUNDING = 0.25, 1e-8


class Measurements(CostTerm):
    """The cost term ½ Σ |y(xᵢ) − dᵢ|²/(nᵢσᵢ²) for vectors dᵢ that are measured at points xᵢ.

    σ is the noise's standard deviation, and n the number of vectors that share that noise, which is
    1 unless it is correlated. A component is seen if it is not NaN and lies in the observation
    region. It counts if its vector is no outlier either. Arrays of values have shape (vectors,
    components), and every rank holds them whole.

    Attributes:
        at: The operator that evaluates a velocity at the points, or over their windows.
        weights: 1/(nσ²) for each component that counts, and 0 for the others.
        outliers: A mask of the vectors that are left out.
        independent_count: The number of independent components that those that count are worth.
    """

    has_point_sources = True

    def __init__(
        self, flow: DiscreteFlow, target: MeasuredTarget, region: Expr | list[int] | None
    ) -> None:
        self.flow, self.data = flow, target
        self.at = PointValues(flow.V, flow.maps, target.points, target.window, region)
        self._is_seen = ~np.isnan(target.velocities) & self.at.counts[:, None]
        if not self._is_seen.any():
            if not self.at.is_inside.any():
                raise beside_the_domain(target, flow.mesh)
            where = "domain" if region is None else "observation region"
            raise InputError(f"the {where} holds no valid measured vector")
        self.measured = np.nan_to_num(target.velocities)
        self.correlation = correlation_of(target)
        self._sharing = self.correlation.sharing(self._is_seen)
        self._deviations = np.where(np.isnan(target.velocities), 0.0, deviations(target))
        self.outliers = np.zeros(0, dtype=bool)
        self.leave_out(evident_outliers(target))

    def leave_out(self, outliers: np.ndarray) -> None:
        """Leave the measured vectors of this mask out of the misfit, by zeroing their weights.

        They replace the earlier outliers. None is left out if the target does not reject outliers.
        """
        outliers = outliers & self._is_seen.any(axis=1) & self.data.reject_outliers
        if np.array_equal(outliers, self.outliers):
            return
        self.outliers, is_used = outliers, self._is_seen & ~outliers[:, None]
        self.weights = self.weights_of(is_used)
        self.independent_count = float(np.sum(is_used / self._sharing))
        self.weight_density = float(self.weights.sum()) / (self.flow.dimension * self.flow.volume)
        self._curvature = None

    def weights_of(self, is_used: np.ndarray) -> np.ndarray:
        """Return the misfit's weights: 1/(nσ²) for the measured components in the mask, else 0.

        σ is the noise's standard deviation, and n the number of vectors that share that noise.
        """
        return np.where(is_used, self._deviations, np.inf) ** -2.0 / self._sharing

    def noise(self, random: np.random.Generator) -> np.ndarray:
        """Return a random sample of the noise in every measured value, with its correlation."""
        return self._deviations * self.correlation.sample(random)

    def covariance(self, slopes: np.ndarray) -> np.ndarray:
        """Return the covariance matrix that the measurements' noise gives some derived numbers.

        `slopes` has their derivatives in each measured value, with shape (numbers, vectors,
        components).
        """
        scaled = np.moveaxis(slopes * self._deviations, 0, -1)
        spread = self.correlation.products(scaled.reshape(len(scaled), -1)).reshape(scaled.shape)
        return np.tensordot(scaled, spread, ((0, 1), (0, 1)))

    def pattern_length(self, y: fd.Function) -> float:
        """Return the length over which the residuals of the velocity y are correlated.

        It is 0 if the noise's given correlation explains that, or if the residuals are negligible.
        """
        misses = self.misses(y) / np.where(self.weights > 0, self._deviations, np.nan)
        least = SMALL_MISSES if knows_noise(self.data) else ROUNDING * typical_speed(self.data)
        if np.nanmean(misses**2) <= least**2:
            return 0.0
        return longer_correlation(self.data.points, misses, self.data.correlation)

    def fitted(self, y: fd.Function) -> np.ndarray:
        """Return the velocity y at every measured point, with NaN outside the domain."""
        return np.where(self.at.is_inside[:, None], self.at(y), np.nan)

    def fitted_where_seen(self, y: fd.Function) -> np.ndarray:
        """Return the velocity y at the measured points, with NaN for each unobserved component."""
        return np.where(self._is_seen, self.at(y), np.nan)

    def misses(self, y: fd.Function) -> np.ndarray:
        """Return the velocity less the measured vectors, y(xᵢ) − dᵢ, or 0 where the weight is 0."""
        return np.where(self.weights > 0, self.at(y) - self.measured, 0)

    def form(self, state: State) -> int:
        return 0

    def nodal_value(self, y: fd.Function) -> float:
        return float(np.vdot(self.weights, self.misses(y) ** 2)) / 2

    def nodal_curvature(self) -> PETSc.Mat:
        if self._curvature is None:
            self._curvature = self.at.products(self.weights)
        return self._curvature

    def fixed_derivative(self) -> np.ndarray:
        return self.flow.unknowns.placed(VELOCITY, -self.at.load(self.weights * self.measured))

    def sources(self, state: State) -> list[Balance]:
        # The estimators test the point forces with polynomials of one degree more.
        forces = self.weights * self.misses(state.fields[VELOCITY])
        return [Balance(VELOCITY, self.at.spread(forces, self.flow.settings.degree + 1))]

    def misfit_scale(self, y: fd.Function) -> float:
        squares = np.where(self.weights > 0, self.at(y) ** 2 + self.measured**2, 0)
        return float(np.vdot(self.weights, squares))

    def mass_share(self) -> fd.Function:
        centres, volumes = self.at.centres, self.flow.maps.volumes
        sums = np.bincount(centres.cells, self.weights.mean(axis=1)[centres.numbers], len(volumes))
        return cells.cellwise(self.flow.mesh, sums / volumes)

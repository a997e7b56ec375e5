"""How a solution compares with each measured vector."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ..costs.measurements import Measurements
from ..measurements.measured import knows_noise

# A misfit beyond these multiples of the given noise calls that, or the model, into question.
PLAUSIBLE_NOISE = (0.5, 1.5)


@dataclass(frozen=True)
class Statistics:
    """The by-products of the search for an α of "auto" or for a fitted viscosity.

    Attributes:
        freedom: The effective degrees of freedom of the fit, if an α was chosen.
        viscosity_deviation: The standard deviation of a fitted viscosity.
        unsettled: The key of each α that was still moving when the search ended.
    """

    freedom: float | None = None
    viscosity_deviation: float | None = None
    unsettled: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Fit:
    """The comparison of a :class:`Solution` with measured vectors that have a noise.

    The arrays have a row for each vector, in the order in which they were given. A figure that does
    not apply is None.

    Attributes:
        points: The places of the vectors, of shape (n, d).
        measured: The measured velocities, of shape (n, d). NaN marks what is missing.
        fitted: The solution's velocities there, of shape (n, d). They are NaN outside the domain.
        is_outlier: Whether each vector was left out as an outlier, of shape (n,).
        vectors_used: The number of vectors that count in the cost.
        misfit: The root mean square of measured minus fitted, over the components that count.
        misfit_over_noise: That root mean square with each difference divided by its noise, if
            the noise is known. A good fit has a little below 1.
        estimated_noise: The noise that the residuals show, `misfit/√(1 − γ/m)`, for m independent
            components and γ degrees of freedom. It needs an α of `"auto"`.
        held_out_error: The expected misfit of a vector that the fit has not seen, noise
            included. It is `misfit/(1 − γ/m)`, by generalised cross-validation, and needs an α
            of `"auto"`.
        degrees_of_freedom: The number γ of values that the fit uses up. It needs an α of `"auto"`.
        viscosity_deviation: The standard deviation that the noise gives a fitted viscosity.
    """

    points: np.ndarray = field(repr=False)
    measured: np.ndarray = field(repr=False)
    fitted: np.ndarray = field(repr=False)
    is_outlier: np.ndarray = field(repr=False)
    vectors_used: int
    misfit: float
    misfit_over_noise: float | None
    estimated_noise: float | None
    held_out_error: float | None
    degrees_of_freedom: float | None
    viscosity_deviation: float | None


def unfitted_share(data: Measurements, freedom: float) -> float:
    """Return 1 − γ/m, for a fit with γ degrees of `freedom` to m independent measurements.

    It is the share of the noise's variance that stays in the residuals, and at least 1e-3.
    """
    return max(1 - freedom / data.independent_count, 1e-3)


def noise_ratio(data: Measurements, y: fd.Function, freedom: float) -> float:
    """Return the noise that the residuals of the velocity `y` show, divided by the given noise.

    It allows for the part that a fit with so many degrees of `freedom` has absorbed.
    """
    mean_square = 2 * data.nodal_value(y) / data.independent_count
    return float(mean_square / unfitted_share(data, freedom)) ** 0.5


def fit_of(data: Measurements, y: fd.Function, statistics: Statistics) -> Fit:
    """Return the `Fit` that compares the velocity `y` with the measured vectors."""
    misfit = float(np.linalg.norm(data.misses(y)) / np.count_nonzero(data.weights) ** 0.5)
    left = None if statistics.freedom is None else unfitted_share(data, statistics.freedom)
    return Fit(
        points=data.data.points,
        measured=data.data.velocities,
        fitted=data.fitted(y),
        is_outlier=data.outliers,
        vectors_used=int(data.weights.any(axis=1).sum()),
        misfit=misfit,
        misfit_over_noise=noise_ratio(data, y, 0) if knows_noise(data.data) else None,
        estimated_noise=left and float(misfit / left**0.5),
        held_out_error=left and float(misfit / left),
        degrees_of_freedom=statistics.freedom,
        viscosity_deviation=statistics.viscosity_deviation,
    )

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
    """What the choice of α, or of the viscosity, has found out on the way."""

    freedom: float | None = None
    viscosity_deviation: float | None = None
    # The keys of each α that was still moving when the search ended.
    unsettled: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Fit:
    """The arrays have a row for each vector, as given. `fitted` is NaN outside the domain.

    The figures are root mean squares over the components that count. `misfit_over_noise` needs a
    known noise. `held_out_error` is that of a vector which the fit has not seen, noise included,
    by generalised cross-validation. It needs an α of "auto", as `estimated_noise` does.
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
    return max(1 - freedom / data.independent_count, 1e-3)


def noise_ratio(data: Measurements, y: fd.Function, freedom: float) -> float:
    """The noise that the residuals show, over the given one. The fit has absorbed some."""
    mean_square = 2 * data.nodal_value(y) / data.independent_count
    return float(mean_square / unfitted_share(data, freedom)) ** 0.5


def fit_of(data: Measurements, y: fd.Function, statistics: Statistics) -> Fit:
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

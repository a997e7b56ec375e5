"""½ Σ |y(xᵢ) − dᵢ|²/σᵢ² over measured vectors."""

from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..fem import cells
from ..fem.point_values import PointValues
from ..fem.sampling import beside_the_domain
from ..flow.discrete_flow import DiscreteFlow
from ..measurements.measured import MeasuredTarget, deviations, evident_outliers
from ..physics.state import VELOCITY, State
from ..physics.weak import Balance
from .term import CostTerm


class Measurements(CostTerm):
    """`weights` has 1/σ² for each component that counts, and 0 for the others."""

    has_point_sources = True

    def __init__(self, flow: DiscreteFlow, target: MeasuredTarget, region: Any) -> None:
        self.flow, self.data = flow, target
        self.at = PointValues(flow.V, flow.maps, target.points, target.window, region)
        self._is_seen = ~np.isnan(target.velocities) & self.at.counts[:, None]
        if not self._is_seen.any():
            if not self.at.is_inside.any():
                raise beside_the_domain(target, flow.mesh)
            where = "domain" if region is None else "observation region"
            raise InputError(f"the {where} holds no valid measured vector")
        self.measured = np.nan_to_num(target.velocities)
        self.outliers = np.zeros(0, dtype=bool)
        self.leave_out(evident_outliers(target))

    def leave_out(self, outliers: np.ndarray) -> None:
        outliers = outliers & self._is_seen.any(axis=1) & self.data.reject_outliers
        if np.array_equal(outliers, self.outliers):
            return
        self.outliers, is_used = outliers, self._is_seen & ~outliers[:, None]
        self.weights = np.where(is_used, deviations(self.data), np.inf) ** -2.0
        self.weight_density = float(self.weights.sum()) / (self.flow.dimension * self.flow.volume)
        self._curvature = None

    def fitted(self, y: fd.Function) -> np.ndarray:
        """NaN outside the domain."""
        return np.where(self.at.is_inside[:, None], self.at(y), np.nan)

    def fitted_where_seen(self, y: fd.Function) -> np.ndarray:
        return np.where(self._is_seen, self.at(y), np.nan)

    def misses(self, y: fd.Function) -> np.ndarray:
        return np.where(self.weights > 0, self.at(y) - self.measured, 0)

    def form(self, state: State) -> int:
        return 0

    def nodal_value(self, y: fd.Function) -> float:
        return float(np.vdot(self.weights, self.misses(y) ** 2)) / 2

    def nodal_curvature(self) -> Any:
        if self._curvature is None:
            self._curvature = self.at.products(self.weights)
        return self._curvature

    def fixed_derivative(self) -> np.ndarray:
        return self.flow.unknowns.placed(VELOCITY, -self.at.load(self.weights * self.measured))

    def sources(self, state: State) -> list[Balance]:
        # The estimators weigh it with polynomials of one degree more.
        forces = self.weights * self.misses(state.fields[VELOCITY])
        return [Balance(VELOCITY, self.at.spread(forces, self.flow.settings.degree + 1))]

    def misfit_scale(self, y: fd.Function) -> float:
        squares = np.where(self.weights > 0, self.at(y) ** 2 + self.measured**2, 0)
        return float(np.vdot(self.weights, squares))

    def mass_share(self) -> fd.Function:
        centres, volumes = self.at.centres, self.flow.maps.volumes
        sums = np.bincount(centres.cells, self.weights.mean(axis=1)[centres.numbers], len(volumes))
        return cells.cellwise(self.flow.mesh, sums / volumes)

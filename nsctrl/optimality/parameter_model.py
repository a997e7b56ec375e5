"""The optimal cost's first and second derivatives in the geometry's parameters.

The Lagrangian and the residual are differenced on slightly moved meshes, with the unknowns held.
That takes no solve, and counts every way in which a term or a datum depends on the domain. One
linear solve for each parameter then gives the exact reduced Hessian.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from ..geometry.parametric import LEAST_GAP
from ..transfer.reshaping import Reshaper
from .quadratic import minimum
from .shape_model import ShapeModel, Step, system_like
from .system import OptimalitySystem

# A curvature below this share of the largest is taken for zero.
FLAT = 1e-9


def _moved(system: OptimalitySystem, reshaper: Reshaper, change: np.ndarray) -> OptimalitySystem:
    """Return a copy of an optimality system, on the mesh for a change in the shape's parameters."""
    geometry = reshaper.geometry
    values = (geometry.values + change).clip(geometry.lower, geometry.upper)
    return system_like(system, reshaper.at(values))


def _lagrangian(system: OptimalitySystem) -> list[np.ndarray]:
    """Return a system's Lagrangian, as the only array in a list for `_Differences`."""
    return [np.array(system.lagrangian(system.control()))]


def _everything(system: OptimalitySystem) -> list[np.ndarray]:
    """Return a system's Lagrangian, residual and quantities, as a list for `_Differences`."""
    system.apply_control()
    quantities = np.array(list(system.quantities().values()))
    return [*_lagrangian(system), system.residual(), quantities]


class _Differences:
    """Finite differences in the geometry's parameters, of the arrays that `measure` returns.

    They come from the parabola through the present values, `centre`, and those at two steps in each
    parameter, of which `near` has the first. Each array's derivatives in `first` have a row for
    each parameter. `curvatures` has the first array's second derivative in each parameter.
    """

    def __init__(
        self,
        system: OptimalitySystem,
        reshaper: Reshaper,
        measure: Callable[[OptimalitySystem], list[np.ndarray]],
    ) -> None:
        def probed(steps: np.ndarray) -> list[np.ndarray]:
            moved = (_moved(system, reshaper, change) for change in np.diag(steps * reshaper.units))
            return [np.array(part) for part in zip(*map(measure, moved), strict=True)]

        a, b = reshaper.probes
        self.centre, self.near = measure(system), probed(a)
        chords = [
            ((one - here).T / a, (other - here).T / b)
            for here, one, other in zip(self.centre, self.near, probed(b), strict=True)
        ]
        self.first = [((b * s - a * t) / (b - a)).T for s, t in chords]
        self.curvatures = 2 * (chords[0][1] - chords[0][0]) / (b - a)


class ParameterModel(ShapeModel):
    """The optimal cost as a quadratic in the geometry's parameters, from finite differences.

    Each parameter's change is measured in its entry of `units`.
    """

    def __init__(self, system: OptimalitySystem, rtol: float) -> None:
        self.system, discrete = system, system.discrete
        self.reshaper = Reshaper(discrete.problem, discrete.settings.degree)
        self.geometry, self.units = self.reshaper.geometry, self.reshaper.units
        self._axes = np.diag(self.reshaper.probes[0])
        differences = _Differences(system, self.reshaper, _everything)
        self.partial, couplings, slopes = differences.first
        self.slopes = dict(zip(discrete.quantities, slopes.T, strict=True))
        (centre, residual, _), near = differences.centre, differences.near[0]
        curvature = np.diag(differences.curvatures)
        for i, j in combinations(range(len(near)), 2):
            (both,) = _lagrangian(self.moved(self._axes[i] + self._axes[j]))
            mixed = (both - near[i] - near[j] + centre) / (self._axes[i, i] * self._axes[j, j])
            curvature[i, j] = curvature[j, i] = mixed
        self._reduce(curvature, couplings, residual, rtol)
        values, vectors = np.linalg.eigh(self.hessian)
        least = FLAT * max(np.abs(values).max(), np.abs(self.gradient).max()) or 1.0
        self._convex = (vectors * np.abs(values).clip(least)) @ vectors.T

    def moved(self, change: np.ndarray) -> OptimalitySystem:
        return _moved(self.system, self.reshaper, self.units * change)

    def partial_at(self, moved: OptimalitySystem) -> np.ndarray:
        reshaper = Reshaper(moved.discrete.problem, moved.discrete.settings.degree)
        return _Differences(moved, reshaper, _lagrangian).first[0] * self.units / reshaper.units

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return G and h of G·change ≥ h, which bounds the shape's parameters and narrow gaps.

        A narrow gap between walls is kept from closing, to first order.
        """
        geometry, axes = self.geometry, np.eye(len(self.units))
        rooms = [geometry.lower - geometry.values, geometry.values - geometry.upper] / self.units
        rows, least = [*axes, *-axes], [*rooms.ravel()]
        if gaps := geometry.narrow_gaps:
            moved = [geometry.curves_at(geometry.values + self.units * e) for e in self._axes]
            for gap in gaps:
                shares = np.array([gap.share_in(curves) for curves in moved])
                rows.append((shares / gap.share - 1) / self._axes.diagonal())
                least.append(min(LEAST_GAP / gap.share - 1, 0.0))
        is_finite = np.isfinite(least)
        return np.array(rows)[is_finite], np.array(least)[is_finite]

    def step(self, radius: float) -> Step:
        (rows, least), axes = self._limits(), np.eye(len(self.units))
        limits = np.vstack([rows, axes, -axes]), np.append(least, [-radius] * 2 * len(axes))
        change, is_active = minimum(self._convex, self.gradient, *limits)
        free = (
            null_space(rows[is_active[: len(rows)]], 1e-6) if is_active[: len(rows)].any() else axes
        )
        values, vectors = np.linalg.eigh(free.T @ self.hessian @ free)
        if len(values) and values[0] < -1e-4 * np.abs(values).max():
            # A first guess that is symmetric can be a saddle, where the gradient is no guide.
            down = free @ vectors[:, 0]
            down *= -np.sign(self.gradient @ down) or 1.0
            pulled = self.gradient - radius * self._convex @ down
            change = max(change, minimum(self._convex, pulled, *limits)[0], key=self._gain)
        return Step(change, self._gain(change), free)

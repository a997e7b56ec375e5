"""The optimal cost's first and second derivatives in the geometry's parameters.

The Lagrangian and the residual are differenced on slightly moved meshes, with the unknowns held.
That takes no solve, and counts every way in which a term or a datum depends on the domain. One
linear solve for each parameter then gives the exact reduced Hessian.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from ..errors import ConvergenceError
from ..geometry.parametric import LEAST_GAP
from ..problem.discrete_problem import DiscreteProblem
from ..transfer.reshaping import Reshaper
from .system import OptimalitySystem

# A curvature below this share of the largest is taken for zero.
FLAT = 1e-9


class Step(NamedTuple):
    """A change of the parameters, what the model gains by it, and a basis of the directions in
    which no bound and no gap stops it.
    """

    change: np.ndarray
    gain: float
    free: np.ndarray


def _moved(system: OptimalitySystem, reshaper: Reshaper, change: np.ndarray) -> OptimalitySystem:
    """A system with the same values, on the mesh that this change of the parameters gives."""
    geometry = reshaper.geometry
    values = (geometry.values + change).clip(geometry.lower, geometry.upper)
    discrete = DiscreteProblem(reshaper.at(values), system.discrete.settings)
    discrete.choose(system.discrete.choices)
    moved = OptimalitySystem(discrete)
    moved.values = system.values
    return moved


def _lagrangian(system: OptimalitySystem) -> list[np.ndarray]:
    return [np.array(system.lagrangian(system.control()))]


def _everything(system: OptimalitySystem) -> list[np.ndarray]:
    system.apply_control()
    quantities = np.array(list(system.state.quantities().values()))
    return [*_lagrangian(system), system.residual(), quantities]


class _Differences:
    """Of some arrays that depend on the shape, from the parabola through two probes of each
    parameter and the `centre`. The first derivatives have a row for each parameter.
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


class ShapeModel:
    """The system's bordered solver must be ready. Changes are in the `units` of the reshaper.

    With the unknowns held, `partial` is the Lagrangian's derivative and `slopes` has each
    quantity's.
    """

    def __init__(self, system: OptimalitySystem, rtol: float) -> None:
        self.system, discrete = system, system.discrete
        self.reshaper = Reshaper(discrete.problem, discrete.settings.degree)
        self.geometry, self.units = self.reshaper.geometry, self.reshaper.units
        self._axes = np.diag(self.reshaper.probes[0])
        differences = _Differences(system, self.reshaper, _everything)
        self.partial, self._couplings, slopes = differences.first
        self.slopes = dict(zip(discrete.quantities, slopes.T, strict=True))
        (centre, residual, _), near = differences.centre, differences.near[0]
        curvature = np.diag(differences.curvatures)
        for i, j in combinations(range(len(near)), 2):
            (both,) = _lagrangian(self.moved(self._axes[i] + self._axes[j]))
            mixed = (both - near[i] - near[j] + centre) / (self._axes[i, i] * self._axes[j, j])
            curvature[i, j] = curvature[j, i] = mixed

        found = [system.bordered.solve(-coupling, rtol) for coupling in self._couplings]
        if any(response is None for response in found):
            raise ConvergenceError("the flow's response to its shape could not be found")
        self.responses = np.array(found)
        self.gradient = self.partial + self._paired(residual, self.responses)
        hessian = curvature + [self._paired(c, self.responses) for c in self._couplings]
        self.hessian = (hessian + hessian.T) / 2
        values, vectors = np.linalg.eigh(self.hessian)
        least = FLAT * max(np.abs(values).max(), np.abs(self.gradient).max()) or 1.0
        self._convex = (vectors * np.abs(values).clip(least)) @ vectors.T

    def moved(self, change: np.ndarray) -> OptimalitySystem:
        """Return a system with this one's present values, on a shape that differs by `change`."""
        return _moved(self.system, self.reshaper, self.units * change)

    def partial_at(self, moved: OptimalitySystem) -> np.ndarray:
        """Return what `partial` is for a system that has `moved`."""
        reshaper = Reshaper(moved.discrete.problem, moved.discrete.settings.degree)
        return _Differences(moved, reshaper, _lagrangian).first[0] * self.units / reshaper.units

    def _paired(self, residual: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return np.array([self.system.pairing(residual, change) for change in changes])

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows G and the numbers h of G·change ≥ h, for the bounds and the narrow gaps."""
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
        """Return the best step that changes no parameter by more than `radius`."""
        (rows, least), axes = self._limits(), np.eye(len(self.units))
        limits = np.vstack([rows, axes, -axes]), np.append(least, [-radius] * 2 * len(axes))
        change, is_active = _minimum(self._convex, self.gradient, *limits)
        free = (
            null_space(rows[is_active[: len(rows)]], 1e-6) if is_active[: len(rows)].any() else axes
        )
        values, vectors = np.linalg.eigh(free.T @ self.hessian @ free)
        if len(values) and values[0] < -1e-4 * np.abs(values).max():
            # A first guess that is symmetric can be a saddle, where the gradient is no guide.
            down = free @ vectors[:, 0]
            down *= -np.sign(self.gradient @ down) or 1.0
            pulled = self.gradient - radius * self._convex @ down
            change = max(change, _minimum(self._convex, pulled, *limits)[0], key=self._gain)
        return Step(change, self._gain(change), free)

    def _gain(self, change: np.ndarray) -> float:
        return -float(change @ (self.gradient + self.hessian @ change / 2))

    def reshaped(
        self, response: np.ndarray, slopes: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a number's whole derivative in the parameters, and their response to it.

        Args:
            response: How the optimum moves, with the shape held, if the cost gains the number.
            slopes: The number's derivatives with the unknowns held.
            free: The directions in which the shape can move.
        """
        total = slopes + [self.system.pairing(c, response) for c in self._couplings]
        change = -free @ np.linalg.solve(free.T @ self._convex @ free, free.T @ total)
        return total, change


def _minimum(
    matrix: np.ndarray, gradient: np.ndarray, rows: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of ½dᵀMd + gradient·d with rows·d ≥ least, and which of those rows are active.

    This is Lawson and Hanson's reduction to least squares without negative unknowns.
    """
    newton = -np.linalg.solve(matrix, gradient)
    to_change = np.linalg.inv(np.linalg.cholesky(matrix)).T
    table = np.vstack([(rows @ to_change).T, least - rows @ newton])
    if table[-1].max() <= 0:
        return newton, np.zeros(len(rows), dtype=bool)
    table /= np.linalg.norm(table[:-1], axis=0).clip(1e-300)
    table[-1] /= table[-1].max()
    is_active = nnls(table, np.eye(len(table))[-1])[0] > 0
    # The point is found anew from the active rows, so that it lies on them to rounding error.
    change, free = np.linalg.pinv(rows[is_active]) @ least[is_active], null_space(rows[is_active])
    pull = free.T @ (gradient + matrix @ change)
    return change - free @ np.linalg.solve(free.T @ matrix @ free, pull), is_active

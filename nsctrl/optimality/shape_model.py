"""The optimal cost as a quadratic in the few numbers that change a shape."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from ..geometry.free_form.basis import Detail
from ..problem.control_problem import ControlProblem
from ..problem.discrete_scenarios import discretised
from .scenarios.system import system_of
from .system import OptimalitySystem


class Step(NamedTuple):
    """A change of the shape, what the model gains by it, and a basis of the directions in which
    no bound and no gap stops it.
    """

    change: np.ndarray
    gain: float
    free: np.ndarray


def system_like(system: OptimalitySystem, problem: ControlProblem) -> OptimalitySystem:
    """Return a system with the same values and choices, for a problem whose mesh has moved."""
    discrete = discretised(problem, system.discrete.settings)
    discrete.choose(system.discrete.choices)
    moved = system_of(discrete)
    moved.values = system.values
    return moved


class ShapeModel(ABC):
    """The system's bordered solver must be ready. A unit of change strains some cell by 100%.

    With the unknowns held, `partial` is the Lagrangian's derivative and `slopes` has each
    quantity's. `responses` has how the unknowns follow each number, whose size is in `units`.
    """

    system: OptimalitySystem
    units: np.ndarray
    partial: np.ndarray
    slopes: dict[str, np.ndarray]
    # The Hessian, made definite as it was for the last step.
    _convex: np.ndarray

    def _reduce(
        self, curvature: np.ndarray, couplings: np.ndarray, residual: np.ndarray, rtol: float
    ) -> None:
        """The curvature is the Lagrangian's, and the couplings are the residual's derivatives."""
        found = [self.system.bordered.solve(-coupling, rtol) for coupling in couplings]
        if any(response is None for response in found):
            raise ConvergenceError("the flow's response to its shape could not be found")
        self._couplings, self.responses = couplings, np.array(found)
        pairing = self.system.bordered.matrix.pairing
        self.gradient = self.partial + pairing(residual, self.responses)
        hessian = curvature + pairing(couplings, self.responses)
        self.hessian = (hessian + hessian.T) / 2

    @abstractmethod
    def moved(self, change: np.ndarray) -> OptimalitySystem:
        """Return a system with this one's present values, on a shape that differs by `change`."""

    @abstractmethod
    def partial_at(self, moved: OptimalitySystem) -> np.ndarray:
        """Return what `partial` is for the system that `moved` gave last."""

    @abstractmethod
    def step(self, radius: float) -> Step:
        """Return the best step whose strain is at most about `radius`."""

    def _gain(self, change: np.ndarray) -> float:
        return -float(change @ (self.gradient + self.hessian @ change / 2))

    def beyond(self, change: np.ndarray) -> np.ndarray:
        """Return the part of a change that needs more detail than the shape has."""
        return 0 * change

    def worth_of(self, beyond: np.ndarray) -> float:
        """Return what the best step would gain less without that part."""
        return float(beyond @ self._convex @ beyond) / 2

    def further_gain(self, step: Step) -> float:
        """Return what a far longer step would gain besides, if the bars must count that."""
        return 0.0

    def finer_detail(self, beyond: np.ndarray) -> Detail | None:
        """Return a detail that can hold most of that part, if the shape can gain any."""
        return None

    def reshaped(
        self, response: np.ndarray, slopes: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a number's whole derivative in the shape, and the shape's response to it.

        Args:
            response: How the optimum moves, with the shape held, if the cost gains the number.
            slopes: The number's derivatives with the unknowns held.
            free: The directions in which the shape can move.
        """
        total = slopes + self.system.bordered.matrix.pairing(self._couplings, response)
        change = -free @ np.linalg.solve(free.T @ self._convex @ free, free.T @ total)
        return total, change

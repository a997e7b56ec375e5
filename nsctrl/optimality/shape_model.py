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
    """A change of the shape, with the decrease in the cost, `gain`, that its quadratic predicts.

    `free` is a basis of the directions in which no bound and no gap between walls stops it.
    """

    change: np.ndarray
    gain: float
    free: np.ndarray


def system_like(system: OptimalitySystem, problem: ControlProblem) -> OptimalitySystem:
    """Return a copy of an optimality system, for a `problem` whose mesh has moved.

    It keeps the unknowns' values, and what the outer loops chose, such as α and the active
    constraints.
    """
    discrete = discretised(problem, system.discrete.settings)
    discrete.choose(system.discrete.choices)
    moved = system_of(discrete)
    moved.values = system.values
    return moved


class ShapeModel(ABC):
    """The base of the quadratic models of the optimal cost in a shape's design variables.

    The system's bordered solver must be ready. A unit of change strains some cell by 100%, and
    `units` has its size in each variable. `gradient` and `hessian` are those of the optimal cost.

    With the unknowns held, `partial` is the Lagrangian's derivative and `slopes` has each
    quantity's. `responses` has the optimal unknowns' derivative in each variable.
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
        """Set the optimal cost's shape gradient and Hessian, by a solve for each design variable.

        `curvature` is the Lagrangian's Hessian, and `couplings` has the residual's derivatives,
        both with the unknowns held.
        """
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
        """Return a copy of the optimality system and its values, on the shape after `change`."""

    @abstractmethod
    def partial_at(self, moved: OptimalitySystem) -> np.ndarray:
        """Return the Lagrangian's partial shape gradient, for the latest result of `moved`.

        The state, the adjoint and the controls are held fixed.
        """

    @abstractmethod
    def step(self, radius: float) -> Step:
        """Return the trust-region step of the shape, with a mesh strain up to about `radius`."""

    def _gain(self, change: np.ndarray) -> float:
        """Return the decrease in the cost that the quadratic model predicts for a change."""
        return -float(change @ (self.gradient + self.hessian @ change / 2))

    def beyond(self, change: np.ndarray) -> np.ndarray:
        """Return the part of a shape change that the shape's present basis cannot represent."""
        return 0 * change

    def worth_of(self, beyond: np.ndarray) -> float:
        """Return how much of a shape step's predicted decrease in the cost is due to `beyond`.

        That is the part of the best step which the shape's present basis cannot represent.
        """
        return float(beyond @ self._convex @ beyond) / 2

    def further_gain(self, step: Step) -> float:
        """Return the cost's further predicted decrease if the shape's trust region were far wider.

        It is the gain beyond that of `step`, and goes into the error bars.
        """
        return 0.0

    def finer_detail(self, beyond: np.ndarray) -> Detail | None:
        """Return the knots or harmonics with which a free shape can represent most of `beyond`.

        That is a change outside its present basis. The result is None if it has no basis to enrich.
        """
        return None

    def reshaped(
        self, response: np.ndarray, slopes: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a result's total derivative in the shape, and the optimal shape's response to it.

        That response is how the shape would move if the result, a number, were added to the cost.

        Args:
            response: How the optimum would then move, with the shape held.
            slopes: The result's derivatives in the shape, with the unknowns held.
            free: The directions in which the shape can move.
        """
        total = slopes + self.system.bordered.matrix.pairing(self._couplings, response)
        change = -free @ np.linalg.solve(free.T @ self._convex @ free, free.T @ total)
        return total, change

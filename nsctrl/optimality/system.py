"""The state and the adjoint equation together, as Newton's method takes them."""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np

from .. import parallel
from ..controls.body_force.scheme import PatchValues
from .adjoint import AdjointEquation
from .discrete_problem import DiscreteProblem
from .matrices import OptimalityMatrix
from .state import StateEquation


def terms_cost(discrete: DiscreteProblem, state: StateEquation) -> float:
    y, p = state.velocity, state.pressure
    return sum(float(fd.assemble(term.form(y, p))) + term.constant for term in discrete.terms)


class OptimalitySystem:
    """The state and the adjoint equation, with the control eliminated by the scheme."""

    name = "Newton"

    def __init__(self, discrete: DiscreteProblem, manufactured: bool = True) -> None:
        self.discrete, self.flow, self.comm = discrete, discrete.flow, discrete.comm
        self.scheme = discrete.body_force.scheme
        self.state = StateEquation(discrete.flow)
        self.adjoint = AdjointEquation(self.state, discrete.terms, manufactured)

    @cached_property
    def jacobian(self) -> OptimalityMatrix:
        state = self.state
        return OptimalityMatrix(
            self.discrete, state.jacobian, state.pressure, self.adjoint.velocity
        )

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([self.state.values, self.adjoint.values])

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self.state.values, self.adjoint.values = np.split(values, 2)

    def set_alpha(self, alpha: float) -> None:
        self.scheme.law = replace(self.scheme.law, alpha=alpha)

    def control(self) -> PatchValues:
        """The one that belongs to the current adjoint."""
        return self.scheme.following(self.adjoint.velocity)

    def apply_control(self) -> None:
        self.state.set_control_load(self.scheme.load(self.control()))

    def residual(self) -> np.ndarray:
        self.apply_control()
        return np.concatenate([self.state.residual(), self.adjoint.residual()])

    def _adjoint_weight(self) -> float:
        """1/√α balances the two couplings. Less is used if the adjoint would dwarf the state."""
        balanced = self.scheme.law.alpha**-0.5
        state, adjoint = self.state.size(), self.adjoint.size()
        return (
            float(np.clip(state / adjoint, 1e-4 * balanced, balanced))
            if state and adjoint
            else balanced
        )

    def weights(self) -> np.ndarray:
        weights = self.state.weights()
        return np.concatenate([weights, weights * self._adjoint_weight()])

    def size(self) -> float:
        return self.state.size() + self.adjoint.size() * self._adjoint_weight()

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        self.state.steps += 1
        self.state.linearise()
        self.jacobian.assemble()
        return self.state.linear.solve_optimality(self.jacobian, residual, self.weights(), rtol)

    def slope(self, residual: np.ndarray, step: np.ndarray) -> float:
        """The Lagrangian's descent in the state plus its ascent in the adjoint."""
        (state_residual, adjoint_residual), (dy, dz) = np.split(residual, 2), np.split(step, 2)
        return parallel.total(self.comm, state_residual @ dz - adjoint_residual @ dy)

    def lagrangian(self, control: PatchValues) -> float:
        """J − ⟨state residual, adjoint⟩, for the control that the state is loaded with.

        Its gradient in u is z + αu, even with a manufactured adjoint's boundary data.
        """
        pairing = self.adjoint.traction_load @ self.state.velocity.dat.data_ro.ravel()
        pairing -= self.state.reaction() @ self.adjoint.values
        cost = terms_cost(self.discrete, self.state) + self.scheme.measure(control)[0]
        return cost + parallel.total(self.comm, pairing)

"""The optimality system of a weighted sum of costs, each at its own operating point."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np

from ...controls.body_force.scheme import PatchValues
from ...errors import ConvergenceError
from ...flow.guess import Guess
from ...problem.discrete_problem import DiscreteProblem
from ...problem.discrete_scenarios import DiscreteScenarios
from ..reduced_hessian import Hessian
from ..system import Member, OptimalitySystem
from .matrix import ScenarioMatrix, Stack
from .solver import ScenarioSolver


class ScenarioSystem(OptimalitySystem):
    """Its vectors are those of a `Stack`. Its flow, state, adjoint and border are the first
    member's.

    The body force follows the weighted mean of the adjoints.
    """

    def __init__(self, discrete: DiscreteScenarios) -> None:
        self.discrete, self.flow, self.comm = discrete, discrete.flow, discrete.comm
        self.driver = fd.Function(self.flow.V, name="adjoint_velocity")
        systems = [OptimalitySystem(own, driver=self.driver) for own in discrete.members.values()]
        first = systems[0]
        self.scheme, self.state, self.adjoint = first.scheme, first.state, first.adjoint
        for system in systems:
            system.scheme = self.scheme
        self.border = first.border
        self._stack = Stack([Member(*pair) for pair in zip(discrete.weights, systems, strict=True)])
        self._ends = self._stack.offset + len(self.state.values) * np.array([1, 2])

    @property
    def members(self) -> Sequence[Member]:
        return self._stack.members

    @cached_property
    def bordered(self) -> ScenarioSolver:
        return ScenarioSolver(self, ScenarioMatrix(self._stack, self.scheme, self.driver))

    def parts(self, vector: np.ndarray) -> list[np.ndarray]:
        return self._stack.parts(vector)

    def stacked(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        return self._stack.of_residuals(residuals)

    def of_member(self, index: int, derivative: np.ndarray) -> np.ndarray:
        return self._stack.of_one(index, derivative)

    @property
    def values(self) -> np.ndarray:
        return self._stack.of_values([system.values for _, system in self.members])

    @values.setter
    def values(self, values: np.ndarray) -> None:
        for (_, system), part in zip(self.members, self.parts(values), strict=True):
            system.values = part
        self.follow_adjoints()

    def follow_adjoints(self) -> None:
        """Make the driver the weighted mean of the members' present adjoints."""
        pairs = zip(self._stack.shares, self.members, strict=True)
        self.driver.dat.data_wo[:] = sum(a * m.adjoint.velocity.dat.data_ro for a, (_, m) in pairs)

    def start_from(self, guess: Guess) -> None:
        count = 2 * len(self.flow.unknowns.fields)
        for i, (_, system) in enumerate(self.members):
            fields = guess.fields[i * count : (i + 1) * count] or guess.fields[:count]
            system.start_from(replace(guess, fields=fields))
        self.set_parameters(self.state.parameters)
        self.follow_adjoints()

    def apply_control(self) -> None:
        for _, system in self.members:
            system.apply_control()

    def residual(self) -> np.ndarray:
        return self.stacked([system.residual() for _, system in self.members])

    def _factors(self) -> list[float]:
        """With these, a slow flow is solved as well as a fast one."""
        return [self.reference_size() / system.reference_size() for _, system in self.members]

    def weights(self) -> np.ndarray:
        systems = [system for _, system in self.members]
        parts = [a * system.weights() for a, system in zip(self._factors(), systems, strict=True)]
        *flows, tail = self.split(self._stack.of_values(parts))
        gradients = [(s.adjoint.size() + s.least_adjoint()) * s.border.reach for s in systems]
        on_border, mean = self.border.shared(tail), self._stack.shares @ np.array(gradients)
        if mean.all():
            on_border[self.border.s] = self.reference_size() / mean
        return np.concatenate([*flows, self.border.local(on_border)])

    def size(self) -> float:
        return float(np.dot(self._factors(), [system.size() for _, system in self.members]))

    def step(self, residual: np.ndarray, rtol: float, bordered: bool = False) -> np.ndarray | None:
        self.state.steps += 1
        try:
            return self.bordered.newton_step(residual, self.weights(), rtol)
        except ConvergenceError:
            return None

    def reduced_hessian(self) -> Hessian:
        """Return that of the weighted mean of the costs, at the present values."""
        if not self.bordered.linearise(self.weights()):
            raise ConvergenceError("a scenario's flow could not be linearised")
        return self.bordered.reduced_hessian

    def _summed(self, values: Sequence[float]) -> float:
        return float(self._stack.weights @ values)

    def slope(self, residual: np.ndarray, step: np.ndarray) -> float:
        triples = zip(self.members, self.parts(residual), self.parts(step), strict=True)
        return self._summed([system.slope(r, change) for (_, system), r, change in triples])

    def pairing(self, residual: np.ndarray, change: np.ndarray) -> float:
        triples = zip(self.members, self.parts(residual), self.parts(change), strict=True)
        return self._summed([system.pairing(r, part) for (_, system), r, part in triples])

    def cost(self) -> float:
        return self._summed([system.cost() for _, system in self.members])

    def lagrangian(self, control: PatchValues) -> float:
        control = list(control)
        return self._summed([system.lagrangian(control) for _, system in self.members])


def system_of(discrete: DiscreteProblem) -> OptimalitySystem:
    """Return a problem's system, with or without scenarios."""
    if isinstance(discrete, DiscreteScenarios):
        return ScenarioSystem(discrete)
    return OptimalitySystem(discrete)

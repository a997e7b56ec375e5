"""The optimality system of a weighted sum of costs, each at its own operating point."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np

from ...controls.body_force.scheme import PatchValues
from ...flow.guess import Guess
from ...problem.discrete_problem import DiscreteProblem
from ...problem.discrete_scenarios import DiscreteScenarios
from ..system import Member, OptimalitySystem
from .border import Layout
from .matrix import ScenarioMatrix
from .solver import ScenarioSolver


class ScenarioSystem(OptimalitySystem):
    """The optimality system of several scenarios that share their controls.

    Its vectors are those of a `Layout`. The body force follows the weighted mean of the adjoints.
    Its `flow` and its `state` are those of the least viscous fluid, which continuation reaches
    last.
    """

    def __init__(self, discrete: DiscreteScenarios) -> None:
        self.discrete, self.comm, problems = discrete, discrete.comm, discrete.members.values()
        self.driver = fd.Function(discrete.flow.V, name="adjoint_velocity")
        viscosities = np.array([own.flow.viscosity for own in problems])
        # The lead is the scenario whose cost a control moves most.
        self._lead = int(np.argmax(discrete.weights / viscosities**2))
        systems = [
            OptimalitySystem(own, driver=self.driver, is_coupled=i == self._lead)
            for i, own in enumerate(problems)
        ]
        self.scheme = systems[self._lead].scheme
        for system in systems:
            system.scheme = self.scheme
        self._layout = Layout(list(map(Member, discrete.weights, systems)))
        self.state = systems[int(np.argmin(viscosities))].state
        self.flow, self.border, self._length = (
            self.state.flow,
            self._layout.border,
            self._layout.length,
        )

    @property
    def members(self) -> Sequence[Member]:
        return self._layout.members

    @cached_property
    def bordered(self) -> ScenarioSolver:
        return ScenarioSolver(ScenarioMatrix(self._layout, self._lead))

    def parts(self, values: np.ndarray) -> list[np.ndarray]:
        return self._layout.parts(values)

    def stacked(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        return self._layout.of_residuals(residuals)

    @property
    def values(self) -> np.ndarray:
        return self._layout.of_values([system.values for _, system in self.members])

    @values.setter
    def values(self, values: np.ndarray) -> None:
        for (_, system), part in zip(self.members, self.parts(values), strict=True):
            system.values = part
        self.follow_adjoints()

    def follow_adjoints(self) -> None:
        adjoints = [system.adjoint.velocity.dat.data_ro for _, system in self.members]
        self.driver.dat.data_wo[:] = np.average(adjoints, 0, self._layout.weights)

    def start_from(self, guess: Guess) -> None:
        count = 2 * len(self.flow.unknowns.fields)
        for i, (_, system) in enumerate(self.members):
            fields = guess.fields[i * count : (i + 1) * count] or guess.fields[:count]
            system.start_from(replace(guess, fields=fields))
        self.follow_adjoints()

    def apply_control(self) -> None:
        for _, system in self.members:
            system.apply_control()

    def residual(self) -> np.ndarray:
        return self.stacked([system.residual() for _, system in self.members])

    def _sum(self, values: Sequence[float]) -> float:
        """Return the weighted sum of one number for each scenario."""
        return float(self._layout.weights @ values)

    def adjoint_size(self) -> float:
        return self._sum([system.adjoint_size() for _, system in self.members])

    def _factors(self) -> np.ndarray:
        """Return each scenario's residual scale, so a slow flow is solved as well as a fast one."""
        sizes = np.array([system.reference_size() for _, system in self.members])
        return self.reference_size() / sizes

    def weights(self) -> np.ndarray:
        states, adjoints, tail = [], [], np.zeros(self.border.size)
        rows = zip(self._factors(), self.members, self._layout.border.places, strict=True)
        for factor, (weight, system), places in rows:
            state, adjoint, own = system.split(factor * system.weights())
            states.append(state)
            adjoints.append(adjoint / weight)
            tail[places] = system.border.shared(own)
        gradients = [w * own.adjoint_size() * own.border.reach for w, own in self.members]
        if (gradient := np.sum(gradients, axis=0)).all():
            tail[self.border.s] = self.reference_size() / gradient
        return np.concatenate([*states, *adjoints, self.border.local(tail)])

    def size(self) -> float:
        return float(self._factors() @ [system.size() for _, system in self.members])

    def step(self, residual: np.ndarray, rtol: float, bordered: bool = False) -> np.ndarray | None:
        self.state.steps += 1
        return self.bordered.newton_step(residual, self.weights(), rtol)

    def cost(self) -> float:
        return self._sum([system.cost() for _, system in self.members])

    def lagrangian(self, control: PatchValues) -> float:
        control = list(control)
        return self._sum([system.lagrangian(control) for _, system in self.members])


def system_of(discrete: DiscreteProblem) -> OptimalitySystem:
    """Return a discrete problem's optimality system, with or without scenarios."""
    if isinstance(discrete, DiscreteScenarios):
        return ScenarioSystem(discrete)
    return OptimalitySystem(discrete)

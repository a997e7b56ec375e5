"""The discrete state equation, as Newton's method takes it."""

import numpy as np

from .. import parallel
from ..flow.discrete_flow import DiscreteFlow
from ..flow.flow_fields import EnergyNorm, FlowFields
from ..flow.loads import LinearForms, given_load
from ..linear.strategy import LinearSolver
from ..matrices.state_matrix import FLOW, Group, StateMatrix
from ..physics.state import VELOCITY


class FlowEquation(FlowFields):
    """The base of the state and the adjoint equation: fields, with a residual and its norm."""

    forms: LinearForms
    load: np.ndarray
    norm: EnergyNorm

    @property
    def comm(self) -> parallel.Comm:
        return self.flow.comm

    def reaction(self) -> np.ndarray:
        """Assemble the residual with its Dirichlet rows kept, which hold the boundary reactions."""
        return self.forms() - self.load

    def residual(self) -> np.ndarray:
        """Assemble the residual, with the boundary conditions applied."""
        return self.constrain(self.reaction())

    def weights(self) -> np.ndarray:
        """Return the weight of each entry of the residual in the norm of Newton's method."""
        return self.norm.residual_weights(self.is_adjoint)

    def size(self) -> float:
        """Return the energy norm of the current fields."""
        return self.norm.size(self.values, self.is_adjoint)

    def violation(self, weighted_residual: np.ndarray) -> np.ndarray:
        """Return the weighted residual unchanged, since the fields have no bounds."""
        return weighted_residual

    def slope(self, residual: np.ndarray, step: np.ndarray) -> float:
        """Return 0 as the slope along a Newton step, since the line search has none to use here."""
        return 0.0


class StateEquation(FlowEquation):
    """The discrete flow equations and any scalars', with their Jacobian and its linear solver."""

    name = "flow"

    def __init__(self, flow: DiscreteFlow) -> None:
        super().__init__(flow, flow.boundary_values())
        self.forms = LinearForms(
            *(
                (field.space, flow.physics.form(self.symbolic, *self.unknowns.tests(field.name)))
                for field in self.unknowns.fields
            )
        )
        self.load, self.norm = given_load(flow), EnergyNorm(flow)
        self.jacobian = StateMatrix(flow, self.symbolic)
        self.linear = LinearSolver(self.jacobian)
        self.steps, self.values = 0, self.at_rest()

    def at_rest(self) -> np.ndarray:
        """Return the values of a fluid at rest, in which each scalar has a typical value."""
        scalars = [self.flow.scales.spans[name].low for name in self.flow.scalars]
        return self.unknowns.repeated([0.0, 0.0, *scalars])

    def linearise(self) -> None:
        """Assemble the Jacobian at the current state."""
        self.jacobian.assemble()

    def step(
        self, residual: np.ndarray, rtol: float, group: Group | None = None
    ) -> np.ndarray | None:
        """Return the state's Newton step in all fields or a `group` of them, or None on failure."""
        self.steps += 1
        self.jacobian.assemble(group)
        return self.linear.solve_flow(residual, self.weights(), rtol, group=group)

    def halves(self) -> list["Part"]:
        """Return the flow's equations and those of the scalars that act on it, to solve in turn.

        The list is empty if no scalar acts on the flow.
        """
        acting = self.jacobian.groups[0][len(FLOW) :]
        return [Part(self, FLOW), Part(self, acting)] if acting else []

    def parts(self) -> list["StateEquation | Part"]:
        """Return the equations that can be solved one after another: the flow, then its scalars."""
        groups = self.jacobian.groups
        return [self] if len(groups) == 1 else [Part(self, group) for group in groups]


class Part:
    """The equations of one group of fields for Newton's method, with all the other fields held."""

    def __init__(self, state: StateEquation, group: Group) -> None:
        self._state, self._group, self._rows = state, group, state.jacobian.rows_of(group)
        self.comm, self.weights, self.violation = state.comm, state.weights, state.violation
        self.name, self.slope = state.name if group[0] == VELOCITY else "scalar", state.slope

    @property
    def values(self) -> np.ndarray:
        return self._state.values

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self._state.values = values

    def residual(self) -> np.ndarray:
        return self._rows * self._state.residual()

    def size(self) -> float:
        return self._state.norm.size(self._rows * self.values)

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        return self._state.step(residual, rtol, self._group)

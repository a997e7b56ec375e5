"""The discrete state equation, as Newton's method takes it."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..flow.discrete_flow import DiscreteFlow
from ..flow.flow_fields import EnergyNorm, FlowFields
from ..flow.loads import LinearForms, load_of
from ..linear.strategy import LinearSolver
from ..matrices.blocks import FlowMatrix


class FlowEquation(FlowFields):
    """What the state and the adjoint equation share."""

    forms: LinearForms
    load: np.ndarray
    norm: EnergyNorm

    @property
    def comm(self) -> parallel.Comm:
        return self.flow.comm

    def reaction(self) -> np.ndarray:
        """The residual with its boundary rows."""
        return self.forms() - self.padded(self.load)

    def residual(self) -> np.ndarray:
        return self.constrain(self.reaction())

    def weights(self) -> np.ndarray:
        return self.norm.residual_weights()

    def size(self) -> float:
        return self.norm.size(self.values)

    def violation(self, weighted_residual: np.ndarray) -> np.ndarray:
        return weighted_residual

    def slope(self, residual: np.ndarray, step: np.ndarray) -> float:
        return 0.0


class StateEquation(FlowEquation):
    name = "flow"

    def __init__(self, flow: DiscreteFlow) -> None:
        super().__init__(flow, flow.boundary.velocity)
        y, p = self.velocity, self.pressure
        v, q = fd.TestFunction(flow.V), fd.TestFunction(flow.Q)
        self.forms = LinearForms((flow.V, flow.momentum(y, p, v)), (flow.Q, flow.continuity(y, q)))
        self.load = load_of(flow, flow.force, flow.boundary.tractions)
        self.norm = EnergyNorm(flow)
        self.jacobian = FlowMatrix(flow, y)
        self.linear = LinearSolver(self.jacobian)
        self.steps = 0

    def linearise(self) -> None:
        self.jacobian.F.assemble()

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        self.steps += 1
        self.linearise()
        return self.linear.solve_flow(residual, self.weights(), rtol)

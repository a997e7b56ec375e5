"""The discrete adjoint equation, as Newton's method takes it."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from .. import equations, parallel
from ..costs.term import CostTerm
from .loads import LinearForms, load_of
from .state import FlowEquation, StateEquation


class AdjointEquation(FlowEquation):
    name = "adjoint"

    def __init__(
        self, state: StateEquation, terms: Sequence[CostTerm], manufactured: bool = True
    ) -> None:
        """Without a manufactured solution's boundary data, z + αu is the gradient of the cost."""
        flow, boundary = state.flow, state.flow.boundary
        super().__init__(flow, boundary.adjoint_velocity * manufactured, "adjoint_")
        self.state, self.norm, self.terms = state, state.norm, terms
        y, p, z, r = state.velocity, state.pressure, self.velocity, self.pressure
        w, s = fd.TestFunction(flow.V), fd.TestFunction(flow.Q)
        self.forms = LinearForms(
            equations.adjoint_momentum(flow.fluid, y, z, r, w) * flow.dx
            - sum(term.first_derivative(y, p, w) for term in terms),
            equations.continuity(z, s) * flow.dx,
        )
        self.traction_load = load_of(flow, None, boundary.adjoint_tractions * manufactured)
        self.load = self.traction_load + sum(term.fixed_derivative() for term in terms)

    def size(self) -> float:
        # z is zero where the target is reached, while the rounding error of y − y_Ω is not.
        return super().size() + 1e-3 * parallel.norm(
            self.comm, self.weights() * self.padded(self.load)
        )

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        self.state.linearise()
        return self.state.linear.solve_flow(residual, self.weights(), rtol, transposed=True)

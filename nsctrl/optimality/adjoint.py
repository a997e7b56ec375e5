"""The discrete adjoint equation, as Newton's method takes it."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from .. import parallel
from ..costs.term import CostTerm
from ..flow.loads import LinearForms, load_of
from ..linear.krylov import Action
from ..physics import equations
from .state import FlowEquation, StateEquation


def factors_of(terms: Sequence[CostTerm], multipliers: Sequence[float]) -> list[Any]:
    """The multipliers in UFL. A term that has no weight needs no factor in its kernels."""
    pairs = zip(terms, multipliers, strict=True)
    return [1 if term.name is None else fd.Constant(value) for term, value in pairs]


class AdjointEquation(FlowEquation):
    """Each term drives it in proportion to its multiplier: the cost's derivative in its value."""

    name, is_adjoint = "adjoint", True

    def __init__(
        self, state: StateEquation, terms: Sequence[CostTerm], manufactured: bool = True
    ) -> None:
        """Without a manufactured solution's boundary data, z + αu is the gradient of the cost."""
        flow, boundary = state.flow, state.flow.boundary
        super().__init__(flow, boundary.adjoint_velocity * manufactured, "adjoint_")
        self.state, self.norm, self.terms = state, state.norm, terms
        self._given_velocity = self.boundary_values
        multipliers = np.array([term.weight * (term.target is None) for term in terms], float)
        self.factors = factors_of(terms, list(multipliers))
        y, p, z, r = state.velocity, state.pressure, self.velocity, self.pressure
        w, s = fd.TestFunction(flow.V), fd.TestFunction(flow.Q)
        momentum = equations.adjoint_momentum(flow.fluid, y, z, r, w) * flow.dx
        momentum += boundary.slip_momentum(z, r, w)
        continuity = flow.continuity(z, s)
        for factor, term in zip(self.factors, terms, strict=True):
            if form := term.first_derivative(y, p, w):
                momentum -= factor * form
            if form := term.first_derivative(y, p, s):
                continuity -= factor * form
        self.forms = LinearForms((flow.V, momentum), (flow.Q, continuity))
        self.traction_load = load_of(flow, None, boundary.adjoint_tractions * manufactured)
        self.load = self.traction_load + sum(term.fixed_derivative() for term in terms)
        self._nodal_products = [
            Action(matrix.mult, matrix)
            for term in terms
            if (matrix := term.nodal_curvature()) is not None
        ]
        self.set_multipliers(multipliers)

    def set_multipliers(self, multipliers: np.ndarray) -> None:
        self.multipliers, self.boundary_values = multipliers, self._given_velocity
        for term, factor, value in zip(self.terms, self.factors, multipliers, strict=True):
            if term.name is not None:
                factor.assign(value)
            if term.lifting is not None:
                lifting = term.lifting.dat.data_ro.ravel()
                self.boundary_values = self.boundary_values + value * lifting
        self.values = self.values

    def reaction(self) -> np.ndarray:
        reaction = super().reaction()
        for product in self._nodal_products:
            reaction[: self.split] -= product(self.state.velocity.dat.data_ro.ravel())
        return reaction

    def size(self) -> float:
        # z is zero where the target is reached, while the rounding error of y − y_Ω is not.
        return super().size() + 1e-3 * parallel.norm(
            self.comm, self.weights() * self.padded(self.load)
        )

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        self.state.linearise()
        return self.state.linear.solve_flow(residual, self.weights(), rtol, transposed=True)

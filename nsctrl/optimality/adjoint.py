"""The discrete adjoint equation, as Newton's method takes it."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from .. import parallel
from ..costs.term import CostTerm
from ..flow.loads import LinearForms, load_of
from ..linear.krylov import Action
from ..physics.state import Form
from .state import FlowEquation, StateEquation


def factors_of(terms: Sequence[CostTerm], multipliers: Sequence[float]) -> list[fd.Constant | int]:
    """Return each cost term's multiplier as a Constant, to multiply its forms by.

    A term without a name has no weight, and gets a plain 1, which its kernels do not need.
    """
    pairs = zip(terms, multipliers, strict=True)
    return [1 if term.name is None else fd.Constant(value) for term, value in pairs]


class AdjointEquation(FlowEquation):
    """The discrete adjoint equation at a state, as equations for Newton's method.

    Each cost term drives it in proportion to its multiplier: the cost's derivative in the term's
    value. If `manufactured` is false, a manufactured solution's adjoint boundary data are left out,
    and z + αu is then the gradient of the cost.
    """

    name, is_adjoint = "adjoint", True

    def __init__(
        self, state: StateEquation, terms: Sequence[CostTerm], manufactured: bool = True
    ) -> None:
        flow, unknowns = state.flow, state.unknowns
        super().__init__(flow, flow.boundary_values(is_adjoint=True) * manufactured)
        self.state, self.norm, self.terms = state, state.norm, terms
        self._given_values = self.boundary_values
        multipliers = np.array([term.weight * (term.target is None) for term in terms], float)
        self.factors = factors_of(terms, list(multipliers))
        self.forms = LinearForms(*((f.space, self._form(f.name)) for f in unknowns.fields))
        made = flow.manufactured if manufactured else None
        self.traction_load = load_of(flow, None, [] if made is None else made.adjoint_tractions)
        self.load = self.traction_load + sum(term.fixed_derivative() for term in terms)
        self._nodal_products = [
            Action(matrix.mult, matrix)
            for term in terms
            if (matrix := term.nodal_curvature()) is not None
        ]
        self.set_multipliers(multipliers)

    def _form(self, name: str) -> Form:
        """Return the adjoint's residual form, tested in the field with this name."""
        state, (test,) = self.state.symbolic, self.unknowns.tests(name)
        form = self.flow.physics.adjoint(state, self.symbolic, test)
        for factor, term in zip(self.factors, self.terms, strict=True):
            if derivative := term.first_derivative(state, name, test.fields[name]):
                form -= factor * derivative
        return form

    def set_multipliers(self, multipliers: np.ndarray) -> None:
        """Set every cost term's multiplier, and the adjoint's Dirichlet values that follow."""
        self.multipliers, boundary_values = multipliers, self._given_values
        for term, factor, value in zip(self.terms, self.factors, multipliers, strict=True):
            if not isinstance(factor, int):
                factor.assign(value)
            if term.lifting is not None:
                boundary_values = boundary_values + value * term.lifted
        self.impose(boundary_values)

    def reaction(self) -> np.ndarray:
        reaction = super().reaction()
        for product in self._nodal_products:
            reaction[: self.split] -= product(self.state.velocity.dat.data_ro.ravel())
        return reaction

    def size(self) -> float:
        # z is zero where the target is reached, while the rounding error of y − y_Ω is not.
        return super().size() + 1e-3 * parallel.norm(self.comm, self.weights() * self.load)

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        """Return the Newton step to subtract from the adjoint, or None if its solve fails."""
        self.state.linearise()
        return self.state.linear.solve_flow(residual, self.weights(), rtol, transposed=True)

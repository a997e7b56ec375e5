"""The discrete state, adjoint and optimality equations, as Newton's method takes them."""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import inner
from ufl.core.expr import Expr

from .. import equations, parallel
from ..controls.base import Control
from ..discretization import Discretization
from ..fem.sampling import restricted
from .linear import LinearSolver
from .matrices import FlowMatrix, OptimalityMatrix
from .pair import EnergyNorm, LinearForms, Pair


def load_of(d: Discretization, density: Expr, traction: Expr | None = None) -> np.ndarray:
    v = fd.TestFunction(d.V)
    if d.problem.exact is None and isinstance(density, fd.Constant) and not density.values().any():
        return np.zeros(d.boundary_velocity.size)
    form = inner(density, v) * d.dx_data
    if traction is not None and d.outflow:
        form += inner(traction, v) * d.ds_outflow
    return LinearForms(form)()


class _FlowEquation(Pair):
    """What the state and the adjoint equation share."""

    forms: LinearForms
    load: np.ndarray
    norm: EnergyNorm

    @property
    def comm(self) -> parallel.Comm:
        return self.d.comm

    def reaction(self) -> np.ndarray:
        """The residual with its boundary rows."""
        return self.forms() - self.padded(self.load)

    def residual(self) -> np.ndarray:
        return self.constrain(self.reaction())

    def weights(self) -> np.ndarray:
        return self.norm.residual_weights()

    def size(self) -> float:
        return self.norm.size(self.values)

    def slope(self, residual: np.ndarray, step: np.ndarray) -> float:
        return 0.0


class StateEquation(_FlowEquation):
    name = "flow"

    def __init__(self, d: Discretization) -> None:
        super().__init__(d, d.boundary_velocity)
        y, p, v, q = self.velocity, self.pressure, fd.TestFunction(d.V), fd.TestFunction(d.Q)
        self.forms = LinearForms(
            equations.state_momentum(d.fluid, y, p, v) * d.dx, equations.continuity(y, q) * d.dx
        )
        self.load = self._force_load = load_of(d, d.force, d.data.state_traction)
        self.norm = EnergyNorm(d)
        self.linear = LinearSolver(FlowMatrix(d, y))
        self.steps = 0

    def set_control_load(self, load: np.ndarray) -> None:
        self.load = self._force_load + load

    def tracking_cost(self) -> float:
        d = self.d
        density = restricted(d.observed, equations.tracking(self.velocity, d.target))
        return float(fd.assemble(density * d.dx_data)) + parallel.total(d.comm, d.target_remainder)

    def linearise(self) -> None:
        self.linear.flow.F.assemble()

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        self.steps += 1
        self.linearise()
        return self.linear.solve_flow(residual, self.weights(), rtol)


class AdjointEquation(_FlowEquation):
    name = "adjoint"

    def __init__(self, state: StateEquation, manufactured: bool = True) -> None:
        """Without a manufactured solution's boundary data, z + αu is the gradient of the cost."""
        d = state.d
        super().__init__(d, d.boundary_adjoint * manufactured, "adjoint_")
        self.state, self.norm = state, state.norm
        y, z, r = state.velocity, self.velocity, self.pressure
        w, s = fd.TestFunction(d.V), fd.TestFunction(d.Q)
        self.forms = LinearForms(
            equations.adjoint_momentum(d.fluid, y, z, r, w) * d.dx
            - restricted(d.observed, inner(y, w)) * d.dx_observed,
            equations.continuity(z, s) * d.dx,
        )
        self.load = -load_of(d, restricted(d.observed, d.target))
        self.traction_load = np.zeros_like(self.load)
        if manufactured and d.outflow and d.data.adjoint_traction is not None:
            self.traction_load = LinearForms(inner(d.data.adjoint_traction, w) * d.ds_outflow)()
            self.load += self.traction_load

    def size(self) -> float:
        # z is zero where the target is reached, while the rounding error of y − y_Ω is not.
        return super().size() + 1e-3 * parallel.norm(
            self.comm, self.weights() * self.padded(self.load)
        )

    def step(self, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        self.state.linearise()
        return self.state.linear.solve_flow(residual, self.weights(), rtol, transposed=True)


class OptimalitySystem:
    """The state and the adjoint equation, with the control eliminated by the scheme."""

    name = "Newton"

    def __init__(self, d: Discretization, manufactured: bool = True) -> None:
        self.d, self.comm = d, d.comm
        self.state = StateEquation(d)
        self.adjoint = AdjointEquation(self.state, manufactured)

    @cached_property
    def jacobian(self) -> OptimalityMatrix:
        return OptimalityMatrix(self.state.linear.flow, self.adjoint.velocity)

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([self.state.values, self.adjoint.values])

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self.state.values, self.adjoint.values = np.split(values, 2)

    def set_alpha(self, alpha: float) -> None:
        self.d.scheme.law = replace(self.d.scheme.law, alpha=alpha)

    def control(self) -> Control:
        """The one that belongs to the current adjoint."""
        return self.d.scheme.following(self.adjoint.velocity)

    def apply_control(self) -> None:
        self.state.set_control_load(self.d.scheme.load(self.control()))

    def residual(self) -> np.ndarray:
        self.apply_control()
        return np.concatenate([self.state.residual(), self.adjoint.residual()])

    def _adjoint_weight(self) -> float:
        """1/√α balances the two couplings. Less is used if the adjoint would dwarf the state."""
        balanced = self.d.scheme.law.alpha**-0.5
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

    def lagrangian(self, control: Control) -> float:
        """J − ⟨state residual, adjoint⟩, for the control that the state is loaded with.

        Its gradient in u is z + αu, even with a manufactured adjoint's boundary data.
        """
        pairing = self.adjoint.traction_load @ self.state.velocity.dat.data_ro.ravel()
        pairing -= self.state.reaction() @ self.adjoint.values
        cost = self.state.tracking_cost() + self.d.scheme.measure(control)[0]
        return cost + parallel.total(self.comm, pairing)

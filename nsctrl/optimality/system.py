"""The state, the adjoint and the controls together, as Newton's method takes them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np

from .. import parallel
from ..controls.body_force.scheme import PatchValues
from ..fem.expressions import with_same_values
from ..flow.guess import Guess
from ..flow.loads import flatten
from ..matrices.optimality_matrix import OptimalityMatrix
from ..problem.discrete_problem import DiscreteProblem
from .adjoint import AdjointEquation
from .border.matrix import BorderedMatrix, pairing
from .border.solver import BorderedSolver
from .border.unknowns import Border
from .controlled_flow import ControlledFlow


class Member(NamedTuple):
    """The system of one operating point, and the factor of its cost in the whole."""

    weight: float
    system: "OptimalitySystem"


class OptimalitySystem:
    """The first-order optimality conditions on one mesh, as equations for Newton's method.

    Its vectors are [state, adjoint, border], where the `Border` has the controls' parameters and
    the multipliers. The paper's problem has none. The body force is eliminated: it follows the
    `driver`, which is the adjoint velocity, unless this system is one of several that share their
    controls. Then only one Jacobian `is_coupled` by that force.
    """

    name = "Newton"

    def __init__(
        self,
        discrete: DiscreteProblem,
        manufactured: bool = True,
        driver: fd.Function | None = None,
        is_coupled: bool = True,
    ) -> None:
        self.discrete, self.flow, self.comm = discrete, discrete.flow, discrete.comm
        self.scheme = None if discrete.body_force is None else discrete.body_force.scheme
        self.state = ControlledFlow(discrete)
        self.adjoint = AdjointEquation(self.state, discrete.terms, manufactured)
        self.border = Border(self.state, self.adjoint)
        self.driver = self.adjoint.velocity if driver is None else driver
        self._is_alone, self._is_coupled = driver is None, is_coupled
        self._length = len(self.state.values)

    @property
    def members(self) -> Sequence[Member]:
        """Each operating point's weight in the cost, and its optimality system."""
        return [Member(1.0, self)]

    @property
    def states(self) -> list[ControlledFlow]:
        """The state equation of each operating point, with its present flow."""
        return [system.state for _, system in self.members]

    def parts(self, values: np.ndarray) -> list[np.ndarray]:
        """Split a vector of unknowns, or a change in them, into one for each operating point."""
        return [values]

    def stacked(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        """Combine the residuals of the operating points into the whole system's residual."""
        return residuals[0]

    def follow_adjoints(self) -> None:
        """Update the adjoint velocity that the body force follows, from each operating point's.

        This is needed after their adjoints were solved one by one.
        """

    def step_counts(self) -> np.ndarray:
        """Return the Newton steps and the Krylov steps so far."""
        return np.sum([(state.steps, state.linear.iterations) for state in self.states], axis=0)

    def quantities(self) -> dict[str, float]:
        """Return the value of every quantity by name, over all the operating points."""
        values = {name: q for state in self.states for name, q in state.quantities().items()}
        return {name: values[name] for name in self.discrete.quantities}

    def scale_of(self, name: str) -> float:
        """Return the size that the named quantity would have if none of its parts cancelled."""
        state = next(state for state in self.states if name in state.discrete.quantities)
        return state.scale_of(state.discrete.quantities[name])

    def on_holds(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Return the entries of a vector that are active constraints' multipliers, by name.

        The vector can also be a matrix with one in each row. Collective.
        """
        tail = self.border.shared(self.split(vector)[2])
        return {name: tail[..., i] for name, i in self.border.holds.items()}

    def on_parameters(self, vector: np.ndarray) -> np.ndarray:
        """Return the entries of a vector that are the controls' parameters, on every rank."""
        return self.border.shared(self.split(vector)[2])[self.border.s]

    @cached_property
    def jacobian(self) -> OptimalityMatrix:
        """The Jacobian of the state and the adjoint equation, without the border."""
        parts = self.state.jacobian, self.adjoint.symbolic, self.adjoint.factors
        return OptimalityMatrix(self.discrete, *parts, self.driver if self._is_coupled else None)

    @cached_property
    def bordered(self) -> BorderedSolver:
        """The solver of the Newton system in the state, adjoint, parameters and multipliers."""
        return BorderedSolver(BorderedMatrix(self.jacobian, self.border))

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Split a vector into state, adjoint, and this rank's parameters and multipliers."""
        return np.split(vector, [self._length, 2 * self._length], -1)

    @property
    def values(self) -> np.ndarray:
        border = self.border.local(self.border.values)
        return np.concatenate([self.state.values, self.adjoint.values, border])

    @values.setter
    def values(self, values: np.ndarray) -> None:
        state, adjoint, border = self.split(values)
        if self.border.size:
            self.border.values = self.border.shared(border)
        self.state.values, self.adjoint.values = state, adjoint

    def start_from(self, guess: Guess) -> None:
        """Set all the unknowns from a guess, whose fields are interpolated where needed."""
        mesh, border = self.flow.mesh, self.border
        guess = guess.with_functions(
            [
                f if f.function_space().mesh() is mesh else with_same_values(f, mesh)
                for f in guess.functions
            ]
        )
        fields = [
            field if field.function_space() == space else fd.Function(space).interpolate(field)
            for field, space in zip(guess.fields, self.flow.unknowns.spaces * 2, strict=True)
        ]
        b = border.padded(border.parameters.guessed(guess))
        b[border.multipliers] = [
            term.multiplier(guess.quantities.get(term.name or "", term.target or 0.0))
            if term.shift is None
            else term.shift
            for term in border.targeted
        ]
        b[border.flux] = guess.flux_multiplier
        self.values = np.concatenate([flatten(*fields), border.local(b)])

    def set_alpha(self, alpha: float) -> None:
        """Set the penalty weight α in the body force's scheme."""
        assert self.scheme is not None
        self.scheme.law = replace(self.scheme.law, alpha=alpha)

    def control(self) -> PatchValues:
        """Return the body force for the current adjoint, patch by patch, or () without one."""
        return () if self.scheme is None else self.scheme.following(self.driver)

    def _force_load(self) -> np.ndarray | None:
        return None if self.scheme is None else self.scheme.load_following(self.driver)

    def apply_control(self) -> None:
        """Give the state equation the body force of the current adjoint, for use on its own."""
        if (load := self._force_load()) is not None:
            self.state.set_force_load(load)

    def match_multipliers(self) -> None:
        """Set the multiplier of each quantity q with a target to weight·(q − target).

        q is taken at the current state.
        """
        if targeted := self.border.targeted:
            b, pairs = (
                self.border.values,
                zip(targeted, self.state.values_of(targeted), strict=True),
            )
            b[self.border.multipliers] = [term.multiplier(q) for term, q in pairs]
            self.border.values = b

    def residual(self) -> np.ndarray:
        """Assemble the residuals of the state, the adjoint and the border, as one vector."""
        state, adjoint = self.state.reaction(self._force_load()), self.adjoint.reaction()
        parts = [self.state.constrain(state), self.adjoint.constrain(adjoint)]
        if self.border.size:
            parts.append(self.border.local(self.border.residual(state, adjoint)))
        return np.concatenate(parts)

    def reference_size(self) -> float:
        """Return the state's norm, or at rest, that of a flow with Reynolds number 1."""
        return self.state.size() or self.state.norm.viscous_size()

    def least_adjoint(self) -> float:
        """Return the norm below which the adjoint is negligible.

        It is 0 if there are no parameters, no multipliers, and no quantity in the cost.
        """
        has_quantity = any(term.name is not None for term in self.discrete.terms)
        if not (self.border.size or has_quantity):
            return 0.0
        return self.border.least_adjoint(self.reference_size())

    def adjoint_size(self) -> float:
        """Return the adjoint's norm, plus the floor below which it does not matter."""
        return self.adjoint.size() + self.least_adjoint()

    def _sizes(self) -> tuple[float, float, float]:
        """Return the state's norm, the adjoint's, and the adjoint's weight against the state."""
        state, adjoint = self.state.size(), self.adjoint_size()
        if self.scheme is None or not self._is_alone:
            return state, adjoint, self.reference_size() / adjoint if adjoint else 1.0
        # 1/√α balances the two couplings. Less is used if the adjoint would dwarf the state.
        balanced = (self.scheme.law.alpha * self.discrete.weight_density) ** -0.5
        if not (state and adjoint):
            return state, adjoint, balanced
        return state, adjoint, float(np.clip(state / adjoint, 1e-4 * balanced, balanced))

    def weights(self) -> np.ndarray:
        """Return the weight of each entry of the residual in the norm of Newton's method."""
        adjoint_weight = self._sizes()[2]
        parts = [self.state.weights(), self.adjoint.weights() * adjoint_weight]
        if self.border.size:
            on_border = self.border.weights(adjoint_weight, self.reference_size())
            parts.append(self.border.local(on_border))
        return np.concatenate(parts)

    def size(self) -> float:
        """Return the state's norm plus the adjoint's, weighted as in the residual's norm."""
        state, adjoint, adjoint_weight = self._sizes()
        return state + adjoint * adjoint_weight

    def violation(self, weighted_residual: np.ndarray) -> np.ndarray:
        """Return a weighted residual, with the parameters' gradient projected onto their bounds."""
        if not self.border.size:
            return weighted_residual
        *flow, tail = self.split(weighted_residual)
        violation = self.border.violation(self.border.shared(tail), self.border.values)
        return np.concatenate([*flow, self.border.local(violation)])

    def step(self, residual: np.ndarray, rtol: float, bordered: bool = False) -> np.ndarray | None:
        """Return the Newton step to subtract from the unknowns, or None if the linear solve fails.

        With `bordered`, the border's solver is used and left ready for more solves, even with no
        border.
        """
        self.state.steps += 1
        has_border = self.border.size or self.flow.boundary.developed.count
        if bordered or has_border or self.jacobian.extras:
            return self.bordered.newton_step(residual, self.weights(), rtol)
        self.state.linearise()
        self.jacobian.assemble()
        return self.state.linear.solve_optimality(self.jacobian, residual, self.weights(), rtol)

    def slope(self, residual: np.ndarray, step: np.ndarray) -> float:
        """Return the slope along a Newton step that the line search drives to zero.

        It is the Lagrangian's descent in the state and the parameters, plus its ascent in the
        adjoint and the multipliers. Without a body force it is 0.
        """
        if self.scheme is None:
            return 0.0
        (state, adjoint, border), (dy, dz, db) = self.split(residual), self.split(step)
        signs = self.border.local(self.border.padded(np.ones(self.border.s.stop), -1.0))
        return parallel.total(self.comm, state @ dz - adjoint @ dy + (signs * border) @ db)

    def pairing(self, residual: np.ndarray, change: np.ndarray) -> float:
        """Return the Lagrangian's derivative along a change, from the residual. Collective."""
        return float(pairing(self.comm, self._length, residual, change))

    def cost(self) -> float:
        """Return the cost that is minimised, with the active constraints' augmented terms."""
        has_lifting = any(term.lifting is not None for term in self.discrete.terms)
        load = self._force_load() if has_lifting else None
        return self.state.cost(load, is_augmented=True) + self._force_cost(self.control())

    def _force_cost(self, control: PatchValues) -> float:
        return 0.0 if self.scheme is None else self.scheme.measure(control)[0]

    def lagrangian(self, control: PatchValues) -> float:
        """Return the Lagrangian J − ⟨state residual, adjoint⟩, with this body force.

        Its gradient in u is z + αu, even with a manufactured adjoint's boundary data.
        """
        load, cost = (None, 0.0) if self.scheme is None else self.scheme.load_and_cost(control)
        pairing = self.adjoint.traction_load @ self.state.values
        pairing -= self.state.reaction(load) @ self.adjoint.values
        return self.border.lagrangian() + cost + parallel.total(self.comm, pairing)


def flow_cost(system: OptimalitySystem) -> float:
    """Return the cost of all operating points, without the body force's penalty or constraints."""
    return sum(weight * own.state.cost() for weight, own in system.members)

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
    """Its vectors are [state, adjoint, border]. The scheme eliminates the body force.

    The paper's problem has no border. The body force follows the `driver`, which is the adjoint
    velocity, unless this system is one of several that share their controls. Then only one
    Jacobian `is_coupled` by that force.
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
        """The system at each operating point."""
        return [Member(1.0, self)]

    @property
    def states(self) -> list[ControlledFlow]:
        """The state at each operating point."""
        return [system.state for _, system in self.members]

    def parts(self, values: np.ndarray) -> list[np.ndarray]:
        """Return each member's part of some values, or of a change in them."""
        return [values]

    def stacked(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        """Return the residual of which the members have these."""
        return residuals[0]

    def follow_adjoints(self) -> None:
        """Bring the driver up to date, after the members' adjoints were solved one by one."""

    def step_counts(self) -> np.ndarray:
        """Return the Newton steps and the Krylov steps so far."""
        return np.sum([(state.steps, state.linear.iterations) for state in self.states], axis=0)

    def quantities(self) -> dict[str, float]:
        """Return the value of each, at every operating point."""
        values = {name: q for state in self.states for name, q in state.quantities().items()}
        return {name: values[name] for name in self.discrete.quantities}

    def scale_of(self, name: str) -> float:
        """Return a quantity's size if none of its parts cancelled."""
        state = next(state for state in self.states if name in state.discrete.quantities)
        return state.scale_of(state.discrete.quantities[name])

    def on_holds(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Return each active constraint's multiplier in some values, or in rows of changes."""
        tail = self.border.shared(self.split(vector)[2])
        return {name: tail[..., i] for name, i in self.border.holds.items()}

    def on_parameters(self, vector: np.ndarray) -> np.ndarray:
        """Return the entries of the controls' parameters, on every rank."""
        return self.border.shared(self.split(vector)[2])[self.border.s]

    @cached_property
    def jacobian(self) -> OptimalityMatrix:
        parts = self.state.jacobian, self.adjoint.symbolic, self.adjoint.factors
        return OptimalityMatrix(self.discrete, *parts, self.driver if self._is_coupled else None)

    @cached_property
    def bordered(self) -> BorderedSolver:
        return BorderedSolver(BorderedMatrix(self.jacobian, self.border))

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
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
        assert self.scheme is not None
        self.scheme.law = replace(self.scheme.law, alpha=alpha)

    def control(self) -> PatchValues:
        """The body force that belongs to the current adjoint."""
        return () if self.scheme is None else self.scheme.following(self.driver)

    def _force_load(self) -> np.ndarray | None:
        return None if self.scheme is None else self.scheme.load_following(self.driver)

    def apply_control(self) -> None:
        """Load the state, for its own use, with the body force of the current adjoint."""
        if (load := self._force_load()) is not None:
            self.state.set_force_load(load)

    def match_multipliers(self) -> None:
        """To the current state."""
        if targeted := self.border.targeted:
            b, pairs = (
                self.border.values,
                zip(targeted, self.state.values_of(targeted), strict=True),
            )
            b[self.border.multipliers] = [term.multiplier(q) for term, q in pairs]
            self.border.values = b

    def residual(self) -> np.ndarray:
        state, adjoint = self.state.reaction(self._force_load()), self.adjoint.reaction()
        parts = [self.state.constrain(state), self.adjoint.constrain(adjoint)]
        if self.border.size:
            parts.append(self.border.local(self.border.residual(state, adjoint)))
        return np.concatenate(parts)

    def reference_size(self) -> float:
        """The state's, or for a fluid at rest, that of a flow with Reynolds number 1."""
        return self.state.size() or self.state.norm.viscous_size()

    def least_adjoint(self) -> float:
        has_quantity = any(term.name is not None for term in self.discrete.terms)
        if not (self.border.size or has_quantity):
            return 0.0
        return self.border.least_adjoint(self.reference_size())

    def adjoint_size(self) -> float:
        """Return the adjoint's size, or that below which it does not matter."""
        return self.adjoint.size() + self.least_adjoint()

    def _sizes(self) -> tuple[float, float, float]:
        """Of the state and the adjoint, and the weight of the second against the first."""
        state, adjoint = self.state.size(), self.adjoint_size()
        if self.scheme is None or not self._is_alone:
            return state, adjoint, self.reference_size() / adjoint if adjoint else 1.0
        # 1/√α balances the two couplings. Less is used if the adjoint would dwarf the state.
        balanced = (self.scheme.law.alpha * self.discrete.weight_density) ** -0.5
        if not (state and adjoint):
            return state, adjoint, balanced
        return state, adjoint, float(np.clip(state / adjoint, 1e-4 * balanced, balanced))

    def weights(self) -> np.ndarray:
        adjoint_weight = self._sizes()[2]
        parts = [self.state.weights(), self.adjoint.weights() * adjoint_weight]
        if self.border.size:
            on_border = self.border.weights(adjoint_weight, self.reference_size())
            parts.append(self.border.local(on_border))
        return np.concatenate(parts)

    def size(self) -> float:
        state, adjoint, adjoint_weight = self._sizes()
        return state + adjoint * adjoint_weight

    def violation(self, weighted_residual: np.ndarray) -> np.ndarray:
        if not self.border.size:
            return weighted_residual
        *flow, tail = self.split(weighted_residual)
        violation = self.border.violation(self.border.shared(tail), self.border.values)
        return np.concatenate([*flow, self.border.local(violation)])

    def step(self, residual: np.ndarray, rtol: float, bordered: bool = False) -> np.ndarray | None:
        """With `bordered`, that solver is left ready for more solves, even with no border."""
        self.state.steps += 1
        has_border = self.border.size or self.flow.boundary.developed.count
        if bordered or has_border or self.jacobian.extras:
            return self.bordered.newton_step(residual, self.weights(), rtol)
        self.state.linearise()
        self.jacobian.assemble()
        return self.state.linear.solve_optimality(self.jacobian, residual, self.weights(), rtol)

    def slope(self, residual: np.ndarray, step: np.ndarray) -> float:
        """The Lagrangian's descent in the state and the parameters, plus its ascent in the rest."""
        if self.scheme is None:
            return 0.0
        (state, adjoint, border), (dy, dz, db) = self.split(residual), self.split(step)
        signs = self.border.local(self.border.padded(np.ones(self.border.s.stop), -1.0))
        return parallel.total(self.comm, state @ dz - adjoint @ dy + (signs * border) @ db)

    def pairing(self, residual: np.ndarray, change: np.ndarray) -> float:
        return float(pairing(self.comm, self._length, residual, change))

    def cost(self) -> float:
        """Return what is minimised, in which the active constraints count."""
        has_lifting = any(term.lifting is not None for term in self.discrete.terms)
        load = self._force_load() if has_lifting else None
        return self.state.cost(load, is_augmented=True) + self._force_cost(self.control())

    def _force_cost(self, control: PatchValues) -> float:
        return 0.0 if self.scheme is None else self.scheme.measure(control)[0]

    def lagrangian(self, control: PatchValues) -> float:
        """J − ⟨state residual, adjoint⟩, for this body force.

        Its gradient in u is z + αu, even with a manufactured adjoint's boundary data.
        """
        load, cost = (None, 0.0) if self.scheme is None else self.scheme.load_and_cost(control)
        pairing = self.adjoint.traction_load @ self.state.values
        pairing -= self.state.reaction(load) @ self.adjoint.values
        return self.border.lagrangian() + cost + parallel.total(self.comm, pairing)


def flow_cost(system: OptimalitySystem) -> float:
    """Return the cost that was asked for, but for the body force's price."""
    return sum(weight * own.state.cost() for weight, own in system.members)

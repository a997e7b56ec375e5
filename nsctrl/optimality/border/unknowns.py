"""The unknowns that Newton's method has besides the state and the adjoint.

They are b = (s, λ, ξ): the controls' parameters, the multiplier λ = weight·(q − target) of each
term with a target, and the multiplier of a closed domain's zero net flux. Their equations are the
Lagrangian's derivatives. With λ as an unknown, no dense matrix arises from (q − target)².
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ... import parallel
from ...costs.term import CostTerm
from ..adjoint import AdjointEquation
from ..controlled_flow import ControlledFlow

# An adjoint that vanishes is measured against this share of what a missed target would give.
VANISHING = 1e-6


class Border:
    """The unknowns b besides the state and the adjoint: the controls' parameters and multipliers.

    Every rank holds all of b. `s`, `multipliers` and `flux` are its slices, and `is_field` masks
    the coefficients of boundary controls. `lifting`, `adjoint_lifting` and `load` have the state's
    rows and a column for each entry of b: what it adds to the state's Dirichlet values, to the
    adjoint's, and to the load.
    """

    def __init__(self, state: ControlledFlow, adjoint: AdjointEquation) -> None:
        self.state, self.adjoint, self.comm = state, adjoint, state.comm
        self.parameters = parameters = state.discrete.parameters
        self._has_target = np.array([term.target is not None for term in adjoint.terms], bool)
        self.targeted = [term for term in adjoint.terms if term.target is not None]
        self.s = slice(0, parameters.size)
        self.multipliers = slice(self.s.stop, self.s.stop + len(self.targeted))
        # The index in b of each active constraint's multiplier, by its quantity's name.
        self.holds = {
            str(term.name): i
            for i, term in enumerate(self.targeted, self.s.stop)
            if term.shift is not None
        }
        self.size = self.multipliers.stop + (parameters.fluxes is not None)
        self.flux = slice(self.multipliers.stop, self.size)
        self._flux_multiplier = np.zeros(self.size - self.flux.start)
        self.lower = self.padded(parameters.lower, -np.inf)
        self.upper = self.padded(parameters.upper, np.inf)
        self.is_field = self.padded(~parameters.is_amplitude).astype(bool)

        self.lifting, self.load = (self._wide(m, 0) for m in (parameters.lifting, parameters.load))
        liftings = np.array([term.lifted for term in self.targeted]).T
        liftings = liftings.reshape(state.unknowns.size, len(self.targeted))
        self.adjoint_lifting = self._wide(sparse.csc_array(liftings), self.s.stop)
        self._curvature, self._slopes = self._quadratic()
        self.anchor(0.0)

    def padded(self, on_parameters: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Extend a vector over the controls' parameters with `fill` for each multiplier."""
        return np.concatenate([on_parameters, np.full(self.size - self.s.stop, fill)])

    def _wide(self, columns: sparse.csc_array, first: int) -> sparse.csc_array:
        """Pad a matrix with zero columns, to have one for each parameter and multiplier.

        Its own columns start at `first`.
        """
        return sparse.csc_array(columns @ sparse.eye_array(columns.shape[1], self.size, k=first))

    def _quadratic(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Return W and l of ½bᵀWb + l·b, the Lagrangian's part that does not depend on the flow.

        b has the controls' parameters and the multipliers.
        """
        parameters, count = self.parameters, self.size - self.s.stop
        constraints = [parameters.traction_gradient(term) for term in self.targeted]
        diagonal = [-1 / term.weight for term in self.targeted]
        slopes = [-(term.target or 0.0) for term in self.targeted]
        if parameters.fluxes is not None:
            constraints.append(parameters.fluxes)
            diagonal.append(0.0)
            slopes.append(parameters.given_flux)
        rows = sparse.csr_array(np.reshape(constraints, (count, parameters.size)))
        corner = sparse.csr_array(np.diag(np.array(diagonal, float)))
        weighted = [term for term in self.adjoint.terms if term.target is None]
        on_s = sum(
            (term.weight * parameters.traction_gradient(term) for term in weighted),
            np.zeros(parameters.size),
        )
        matrix = sparse.block_array([[parameters.penalty, rows.T], [rows, corner]], format="csr")
        return matrix, np.concatenate([on_s, slopes])

    def anchor(self, stiffness: float | np.ndarray) -> None:
        """Set a proximal term (stiffness/2)|s − the current s|² in the cost.

        The parameters s are measured in the units of the state. A stiffness of 0 removes the term.
        """
        self.curvature, self._anchored_slopes = self._curvature, self._slopes
        if np.any(stiffness):
            springs = self.padded(stiffness * self.reach**2)
            self.curvature = self._curvature + sparse.diags_array(springs)
            self._anchored_slopes = self._slopes - springs * self.values

    @property
    def values(self) -> np.ndarray:
        multipliers = self.adjoint.multipliers[self._has_target]
        return np.concatenate([self.state.parameters, multipliers, self._flux_multiplier])

    @values.setter
    def values(self, b: np.ndarray) -> None:
        self.state.set_parameters(b.clip(self.lower, self.upper)[self.s])
        multipliers = self.adjoint.multipliers.copy()
        multipliers[self._has_target], self._flux_multiplier = b[self.multipliers], b[self.flux]
        self.adjoint.set_multipliers(multipliers)

    def local(self, b: np.ndarray) -> np.ndarray:
        """Return this rank's part of the parameters and multipliers `b`: all on rank 0, or none."""
        return b if self.comm.rank == 0 else b[:0]

    def shared(self, tail: np.ndarray) -> np.ndarray:
        """Broadcast a vector's parameter and multiplier entries from rank 0. Collective."""
        return self.comm.bcast(tail) if self.size else tail

    def through_flow(self, state: np.ndarray, adjoint: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return this rank's part of the flow's terms in the parameters' and multipliers' residual.

        `state` and `adjoint` are those equations' residuals with their Dirichlet rows, and `z` is
        the adjoint's vector.
        """
        return self.load.T @ z - self.lifting.T @ adjoint - self.adjoint_lifting.T @ state

    def residual(self, state_reaction: np.ndarray, adjoint_reaction: np.ndarray) -> np.ndarray:
        """Return the Lagrangian's gradient in the parameters and multipliers, on every rank.

        The arguments are the state's and the adjoint's residuals with their Dirichlet rows.
        """
        mine = self.through_flow(state_reaction, adjoint_reaction, self.adjoint.values)
        residual = self.comm.allreduce(mine) + self.curvature @ self.values + self._anchored_slopes
        s = self.state.parameters
        residual[self.multipliers] += [
            self.state.integral(term) - self.parameters.traction_gradient(term) @ s
            for term in self.targeted
        ]
        return residual

    def lagrangian(self) -> float:
        """Return the Lagrangian without the body force's penalty and the state residual's term.

        The cost terms' parts from boundary reactions are left out with that residual.
        """
        b, pairs = self.values, zip(self.adjoint.terms, self.adjoint.multipliers, strict=True)
        value = self.parameters.cost(b[self.s])
        for term, multiplier in pairs:
            value += multiplier * (self.state.integral(term) - (term.target or 0.0))
            if term.target is not None:
                value += term.least_cost - multiplier**2 / (2 * term.weight)
        if (fluxes := self.parameters.fluxes) is not None:
            value += b[-1] * (fluxes @ b[self.s] + self.parameters.given_flux)
        return float(value)

    @cached_property
    def reach(self) -> np.ndarray:
        """An estimate of the norm of the state's change for a unit of each parameter."""
        squares = self.state.weights() ** 2
        mine = self.parameters.load.power(2).T @ squares
        mine += self.parameters.lifting.power(2).T @ (1 / squares)
        return np.sqrt(self.comm.allreduce(mine))

    def sensitivity(self, term: CostTerm) -> float:
        """Estimate the most that a cost term changes for a change of unit norm in the state."""
        weights = self.adjoint.weights()
        return (
            parallel.norm(self.comm, weights * self.state.gradient(term))
            + parallel.norm(self.comm, term.lifted / weights)
            + float(np.linalg.norm(self.parameters.traction_gradient(term) / self.reach))
        )

    def least_adjoint(self, state_size: float) -> float:
        """Return the norm below which the adjoint is rounding error, or does not matter."""
        penalty = abs(self.parameters.penalty) @ np.abs(self.state.parameters) / self.reach
        size = 1e-3 * float(np.linalg.norm(penalty))
        for term, multiplier in zip(self.adjoint.terms, self.adjoint.multipliers, strict=True):
            if term.name is not None:
                sensitivity = self.sensitivity(term)
                size += 1e-3 * abs(multiplier) * sensitivity
                if term.target is not None:
                    size += VANISHING * term.weight * sensitivity**2 * state_size
        return size

    def weights(self, adjoint_weight: float, state_size: float) -> np.ndarray:
        """Return weights that scale the parameters' and multipliers' residual like the state."""
        scales = [
            self.sensitivity(term) + abs(term.target or 0.0) / state_size or 1.0
            for term in self.targeted
        ]
        if (fluxes := self.parameters.fluxes) is not None:
            scales.append(float(np.linalg.norm(fluxes / self.reach)))
        return np.concatenate([adjoint_weight / self.reach, 1 / np.array(scales, float)])

    def violation(self, weighted_residual: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the parameters' and multipliers' weighted residual, as a projected gradient.

        It is clipped to what the bounds allow at `b`, so a parameter's entry is zero if its
        gradient presses it against a bound.
        """
        reach = self.padded(self.reach, 1.0)
        return weighted_residual.clip(reach * (b - self.upper), reach * (b - self.lower))

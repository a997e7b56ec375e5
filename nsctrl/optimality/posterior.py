"""The covariance that measured vectors leave, from the Hessian at the optimum.

The cost is read as minus the logarithm of a probability: its misfit is the noise's part, and its
penalties say how large the controls may be where no vector sees them. Near the optimum that
probability is Gaussian, and its covariance is the inverse of the reduced Hessian.

Two things make the noise's part differ from what the Hessian holds: a correlation, which the
misfit's weights only sum up, and a boundary velocity that is taken from the same vectors. So that
part is taken out, and the noise itself is carried through the fit in its place.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..costs.measurements import Measurements
from ..costs.term import CostTerm
from ..errors import ConvergenceError
from ..flow.choices import VISCOSITY
from .sensitivity import Sensitivity, ViscositySlopes
from .system import OptimalitySystem

# With so many random changes, a map's value has a standard error of 7%.
SAMPLES = 100
RTOL, SAMPLE_RTOL = 1e-6, 1e-4


class _Number(NamedTuple):
    """A number's derivative in the unknowns, and in log ν with those held."""

    derivative: np.ndarray
    viscosity_slope: float = 0.0
    term: CostTerm | None = None


class Posterior:
    """At the system's values, which must be an optimum. The noise has the size of the weights."""

    def __init__(self, system: OptimalitySystem, data: Measurements) -> None:
        self.system, self.data, self.sensitivity = system, data, Sensitivity(system)
        self._matrix, self._boundary = self.sensitivity.solver.matrix, system.flow.boundary
        self._viscosity: ViscositySlopes | None = None
        if VISCOSITY in system.discrete.chosen:
            self._viscosity = self.sensitivity.to_viscosity()
            if self._viscosity.second <= 0:
                raise ConvergenceError("the cost has no minimum in the viscosity")
        self._amplitudes = np.flatnonzero(system.border.parameters.is_amplitude)

    def _numbers(self, terms: Sequence[CostTerm]) -> Iterator[_Number]:
        system, matrix, slopes = self.system, self._matrix, np.zeros(len(terms))
        if self._viscosity is not None:
            viscosity = system.flow.viscosity
            for factor, sign in ((2, 1), (1, -1)):  # Each is linear in ν.
                system.flow.set_viscosity(factor * viscosity)
                slopes += sign * np.array(system.state.values_of(list(terms)))
        for term, slope in zip(terms, slopes, strict=True):
            yield _Number(matrix.derivative_of(term), slope, term)
        for i in self._amplitudes:
            yield _Number(matrix.on_border(1.0 * (np.arange(system.border.size) == i)))
        if self._viscosity is not None:
            yield _Number(np.zeros_like(system.values), 1.0)

    def _response(self, number: _Number, rtol: float) -> tuple[np.ndarray, float]:
        """How the unknowns and log ν would move if the cost gained a number."""
        change = self.sensitivity.response(number.derivative, rtol)
        if (viscosity := self._viscosity) is None:
            return change, 0.0
        slope = number.viscosity_slope + self.system.pairing(number.derivative, viscosity.response)
        step = -slope / viscosity.second
        return change + step * viscosity.response, step

    def covariance(self, terms: Sequence[CostTerm]) -> np.ndarray:
        """Return that of these terms, the amplitudes and the logarithm of a fitted viscosity."""
        data, matrix, numbers = self.data, self._matrix, list(self._numbers(terms))
        inverse_hessian = np.zeros((len(numbers), len(numbers)))
        seen, slopes = np.zeros((2, len(numbers), *data.weights.shape))
        for i, number in enumerate(numbers):
            change, step = self._response(number, RTOL)
            inverse_hessian[i] = [
                -self.system.pairing(other.derivative, change) - other.viscosity_slope * step
                for other in numbers
            ]
            seen[i] = self.sensitivity.at_vectors(data, matrix.expanded(change)[0])
            slopes[i] = -data.weights * seen[i]
            if self._boundary.from_vectors is not None:
                at_nodes = matrix.boundary_slopes(change, number.term)[: self.system.state.split]
                slopes[i] += self._boundary.from_vectors.slopes(at_nodes)
        of_weights = np.tensordot(seen, data.weights * seen, ((1, 2), (1, 2)))
        return (inverse_hessian + inverse_hessian.T) / 2 - of_weights + data.covariance(slopes)

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """Return that of each entry of the state, from the fit's response to random changes.

        Args:
            covariance: What the method of that name gave. The part that follows the amplitudes and
                the viscosity is taken from it, so a fit with no other unknowns is exact.
        """
        system, count = self.system, len(self._amplitudes) + (self._viscosity is not None)
        has_fields = system.scheme is not None or system.border.is_field.any()
        samples = SAMPLES * bool(has_fields or self._boundary.from_vectors) + 2 * count
        squares, mixed = np.zeros(len(system.state.values)), 0.0
        own = np.zeros((samples, count))
        shared, mine = np.random.default_rng(1), np.random.default_rng([2, system.comm.rank])
        for i in range(samples):
            change, own[i] = self._sample(shared, mine)
            squares += change**2
            mixed = mixed + np.outer(own[i], change)
        scales = 1 / np.where(own.any(axis=0), np.linalg.norm(own, axis=0), np.inf)
        inverse = np.linalg.pinv((own * scales).T @ (own * scales), 1e-12, hermitian=True)
        following = (scales[:, None] * inverse * scales) @ mixed
        missed = covariance[len(covariance) - count :, len(covariance) - count :]
        missed = missed - own.T @ own / samples
        return (squares / samples + (following * (missed @ following)).sum(axis=0)).clip(0)

    def _sample(
        self, shared: np.random.Generator, mine: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change in the state, and in the amplitudes and log ν, if the vectors have another
        noise and the penalties are centred elsewhere. All ranks draw alike from `shared`.
        """
        system, matrix, data, state = self.system, self._matrix, self.data, self.system.state
        noise, root = data.noise(shared), self._root_of_border
        residual = matrix.of_source(-state.padded(data.at.load(data.weights * noise)))
        residual += matrix.on_border(root @ shared.standard_normal(root.shape[1]))
        if system.scheme is not None:
            u = mine.standard_normal(self._roots_of_force.shape[:3]) / system.scheme.law.alpha**0.5
            residual += matrix.of_load(system.scheme.load_in_basis(self._roots_of_force, u))
        given = state.padded(0.0)
        if self._boundary.from_vectors is not None:
            given = state.padded(self._boundary.from_vectors.change(noise))
            residual += matrix.of_boundary_values(given)
        change, step = self._response(_Number(residual), SAMPLE_RTOL)
        dx, _, db = matrix.expanded(change)
        return dx + given, np.append(db[self._amplitudes], [step] * (self._viscosity is not None))

    @cached_property
    def _roots_of_force(self) -> np.ndarray:
        assert self.system.scheme is not None
        return self.system.scheme.roots(self.system.driver)

    @cached_property
    def _root_of_border(self) -> sparse.csr_array:
        """It turns white noise into that of the border's equations. A quantity's target counts as
        a measurement, whose variance is the inverse of its weight.
        """
        border = self.system.border
        of_targets = [(t.shift is None and t.weight > 0) / abs(t.weight) for t in border.targeted]
        others = np.append(of_targets, np.zeros(border.size - border.multipliers.stop))
        blocks = [_root(border.parameters.penalty), sparse.csr_array(np.diag(np.sqrt(others)))]
        return sparse.csr_array(sparse.block_diag(blocks))


def _root(matrix: sparse.csr_array) -> sparse.csr_array:
    """R with RRᵀ = matrix, which is positive definite but for rows that are zero."""
    chosen = sparse.eye_array(matrix.shape[0], format="csc")[:, matrix.diagonal() > 0]
    if not chosen.shape[1]:
        return sparse.csr_array(chosen)
    definite = sparse.csc_array(chosen.T @ matrix @ chosen)
    lu = splu(definite, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    lower = sparse.csr_array(lu.L @ sparse.diags_array(np.sqrt(lu.U.diagonal())))
    return sparse.csr_array(chosen @ lower[lu.perm_r])

"""The covariance that measured vectors leave, from the Hessian at the optimum.

The cost is read as minus the logarithm of a probability: its misfit is the noise's part, and its
penalties say how large the controls may be where no vector sees them. Near the optimum that
probability is Gaussian, and its covariance is the inverse of the reduced Hessian.

Two things make the noise's part differ from what the Hessian holds: a correlation, which the
misfit's weights only sum up, and a boundary velocity that is taken from the same vectors. So that
part is taken out, and the noise itself is carried through the fit in its place.

An α that the data chose is uncertain too, and so is the part of the fit that follows it.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..costs.measurements import Measurements
from ..costs.quantity import bounds_of
from ..costs.term import CostTerm
from ..flow.choices import VISCOSITY
from ..linear.krylov import Action
from ..measurements.measured import knows_noise, typical_speed
from .sensitivity import Influence, Sensitivity, ViscositySlopes
from .system import OptimalitySystem

# With so many random changes, a map's value has a standard error of 10%.
SAMPLES = 50
RTOL, SAMPLE_RTOL = 1e-6, 1e-4
# An unknown that could change the flow by so many times its size is not determined at all. An
# unknown noise is taken for this share of the speed there, since only its order matters.
WIDEST, TYPICAL_NOISE = 1e3, 1e-2


class _Number(NamedTuple):
    """A scalar result whose variance is wanted: a quantity, an amplitude or log ν.

    It has its derivative in the unknowns, that in log ν with those held, and its cost term if any.
    """

    derivative: np.ndarray
    viscosity_slope: float = 0.0
    term: CostTerm | None = None


class Posterior:
    """The Gaussian approximation to the uncertainty of a fit to noisy measured vectors.

    The system's values must be an optimum. This changes the system: its amplitudes lose their
    bounds.
    """

    def __init__(self, system: OptimalitySystem, data: Measurements) -> None:
        self.system, self.data, self.sensitivity = system, data, Sensitivity(system)
        unit = 1.0 if knows_noise(data.data) else TYPICAL_NOISE * typical_speed(data.data)
        self._least_price = (unit / WIDEST) ** 2
        self._springs = _loosen(system, self._least_price)
        self._matrix, self._boundary = self.sensitivity.solver.matrix, system.flow.boundary
        self._viscosity: ViscositySlopes | None = None
        if VISCOSITY in system.discrete.chosen:
            slopes = self.sensitivity.to_viscosity()
            self._viscosity = slopes._replace(second=max(slopes.second, 0) + self._least_price)
        self._amplitudes = np.flatnonzero(system.border.parameters.is_amplitude)
        self._has_fields = system.scheme is not None or bool(system.border.is_field.any())

    @cached_property
    def _influence(self) -> Influence:
        return self.sensitivity.influence(self.data)

    @property
    def freedom(self) -> float:
        """The fit's effective degrees of freedom: how many measured values it has used up."""
        is_free = self.system.border.parameters.lower < self.system.border.parameters.upper
        of_controls = self._influence.freedom if self._has_fields else float(is_free.sum())
        return of_controls + (self._viscosity is not None)

    @cached_property
    def _alpha_changes(self) -> list[np.ndarray]:
        """The optimality residual's change for one standard deviation of each "auto" log α."""
        if not self.system.discrete.auto_controls:
            return []
        variances = self._influence.log_alpha_variances()
        return [self.sensitivity.in_log_alpha(key) * v**0.5 for key, v in variances.items()]

    def _numbers(self, terms: Sequence[CostTerm]) -> Iterator[_Number]:
        """Yield the derivatives in the unknowns and in log ν of each result of the fit.

        Those are these `terms`, each amplitude, and log ν if it is fitted.
        """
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
        """Return how the optimum and log ν would move if a scalar result were added to the cost."""
        change = self.sensitivity.response(number.derivative, rtol)
        if (viscosity := self._viscosity) is None:
            return change, 0.0
        slope = number.viscosity_slope + self.system.pairing(number.derivative, viscosity.response)
        step = -slope / viscosity.second
        return change + step * viscosity.response, step

    def covariance(self, terms: Sequence[CostTerm], noise_variance: float) -> np.ndarray:
        """Return the covariance matrix of some quantities, the amplitudes and a fitted log ν.

        A number that nothing determines has an infinite variance, and NaN in its row and column.

        Args:
            terms: The quantities, which come first.
            noise_variance: The noise's variance, over the one which the weights stand for.
        """
        data, matrix, numbers = self.data, self._matrix, list(self._numbers(terms))
        inverse_hessian = np.zeros((len(numbers), len(numbers)))
        seen, slopes = np.zeros((2, len(numbers), *data.weights.shape))
        by_alpha = np.zeros((len(numbers), len(self._alpha_changes)))
        from_springs, holds = np.zeros(len(numbers)), self.system.discrete.holds or {}
        by_holds = np.zeros((len(numbers), len(self.system.border.holds)))
        for i, number in enumerate(numbers):
            change, step = self._response(number, RTOL)
            from_springs[i] = self._springs @ self.system.on_parameters(change) ** 2
            from_springs[i] += self._least_price * step**2
            by_holds[i] = list(self.system.on_holds(change).values())
            by_alpha[i] = [self.system.pairing(other, change) for other in self._alpha_changes]
            inverse_hessian[i] = [
                -self.system.pairing(other.derivative, change) - other.viscosity_slope * step
                for other in numbers
            ]
            seen[i] = self.sensitivity.at_vectors(data, matrix.expanded(change)[0])
            slopes[i] = -data.weights * seen[i]
            if self._boundary.from_vectors is not None:
                at_nodes = matrix.boundary_slopes(change, number.term)[: self.system.state.split]
                slopes[i] += self._boundary.from_vectors.slopes(at_nodes)
        inverse_hessian[: len(terms), : len(terms)] += self._through_reactions(terms)
        of_weights = np.tensordot(seen, data.weights * seen, ((1, 2), (1, 2)))
        left_open = (inverse_hessian + inverse_hessian.T) / 2 - of_weights
        # A fixed quantity gives way a little in the Hessian, which is no uncertainty.
        left_open -= by_holds / [holds[n].stiffness for n in self.system.border.holds] @ by_holds.T
        covariance = noise_variance * (left_open + data.covariance(slopes)) + by_alpha @ by_alpha.T
        is_open = from_springs > inverse_hessian.diagonal() / 2
        covariance[is_open] = covariance[:, is_open] = np.nan
        covariance[is_open, is_open] = np.inf
        return covariance

    def _through_reactions(self, terms: Sequence[CostTerm]) -> np.ndarray | float:
        """Return the part of the quantities' covariance that the body force causes directly.

        A force on a wall is computed as a reaction, so it feels the body force in the cells there
        as well as the flow.
        """
        if (coupling := self.system.jacobian.whole_coupling) is None or not terms:
            return 0.0
        liftings = np.array([term.lifted[: self.system.state.split] for term in terms])
        loads = np.array(list(map(Action(coupling.mult, coupling), liftings)))
        return self.system.comm.allreduce(liftings @ loads.T)

    def variances(self, covariance: np.ndarray, noise_variance: float) -> np.ndarray:
        """Estimate the variance of each entry of the state, from the fit's response to random data.

        Args:
            covariance: What the method of that name gave. The part that follows the amplitudes and
                the viscosity is taken from it, so a fit with no other unknowns is exact.
            noise_variance: The one that `covariance` was given.
        """
        system, count = self.system, len(self._amplitudes) + (self._viscosity is not None)
        samples = SAMPLES * bool(self._has_fields or self._boundary.from_vectors) + 2 * count
        squares, mixed = np.zeros(len(system.state.values)), 0.0
        own = np.zeros((samples, count))
        shared, mine = np.random.default_rng(1), np.random.default_rng([2, system.comm.rank])
        for i in range(samples):
            change, own[i] = self._sample(shared, mine, noise_variance**0.5)
            squares += change**2
            mixed = mixed + np.outer(own[i], change)
        scales = 1 / np.where(own.any(axis=0), np.linalg.norm(own, axis=0), np.inf)
        inverse = np.linalg.pinv((own * scales).T @ (own * scales), 1e-12, hermitian=True)
        following = (scales[:, None] * inverse * scales) @ mixed
        missed = covariance[len(covariance) - count :, len(covariance) - count :]
        missed = missed - own.T @ own / samples
        return (squares / samples + (following * (missed @ following)).sum(axis=0)).clip(0)

    def _sample(
        self, shared: np.random.Generator, mine: np.random.Generator, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw a posterior sample of the change in the state, and in the amplitudes and log ν.

        It is the fit's response to random noise in the vectors, and to a random centre and α in the
        penalties. All ranks draw alike from `shared`, and each its own from `mine`. `scale` is the
        noise's size.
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
        residual, given = scale * residual, scale * given
        for alpha_change in self._alpha_changes:
            residual += shared.choice([-1.0, 1.0]) * alpha_change
        change, step = self._response(_Number(residual), SAMPLE_RTOL)
        dx, _, db = matrix.expanded(change)
        return dx + given, np.append(db[self._amplitudes], [step] * (self._viscosity is not None))

    @cached_property
    def _roots_of_force(self) -> np.ndarray:
        assert self.system.scheme is not None
        return self.system.scheme.roots(self.system.driver)

    @cached_property
    def _root_of_border(self) -> sparse.csr_array:
        """A square root of the noise's covariance in the parameters' and multipliers' equations.

        A quantity's target counts as a measurement, whose variance is the inverse of its weight.
        """
        border = self.system.border
        of_targets = [(t.shift is None and t.weight > 0) / abs(t.weight) for t in border.targeted]
        others = np.append(of_targets, np.zeros(border.size - border.multipliers.stop))
        blocks = [_root(border.parameters.penalty), sparse.csr_array(np.diag(np.sqrt(others)))]
        return sparse.csr_array(sparse.block_diag(blocks))


def _loosen(system: OptimalitySystem, price: float) -> np.ndarray:
    """Remove the bounds on amplitudes and quantities, which would hide their uncertainty.

    An amplitude that affects no measured vector would make the Hessian singular. So each that has
    no penalty gets a weak one, which costs `price` for a change as large as the flow. The result is
    that penalty's second derivative, for each parameter.
    """
    border = system.border
    is_loose = border.padded(border.parameters.is_amplitude).astype(bool)
    is_loose &= border.lower < border.upper
    border.lower[is_loose], border.upper[is_loose] = -np.inf, np.inf
    for name, i in border.holds.items():
        lower, upper = bounds_of(system.discrete.constraints[name])
        if lower < upper:  # Its multiplier stays as it is, and so no longer holds it.
            border.lower[i] = border.upper[i] = border.values[i]
    stiffness = price / system.reference_size() ** 2 * (border.parameters.penalty.diagonal() == 0)
    border.anchor(stiffness)
    return stiffness * border.reach**2


def _root(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return a sparse Cholesky factor R, with RRᵀ = `matrix`.

    The matrix is positive definite but for rows that are zero.
    """
    chosen = sparse.eye_array(matrix.shape[0], format="csc")[:, matrix.diagonal() > 0]
    if not chosen.shape[1]:
        return sparse.csr_array(chosen)
    definite = sparse.csc_array(chosen.T @ matrix @ chosen)
    lu = splu(definite, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    lower = sparse.csr_array(lu.L @ sparse.diags_array(np.sqrt(lu.U.diagonal())))
    return sparse.csr_array(chosen @ lower[lu.perm_r])

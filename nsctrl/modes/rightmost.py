"""The rightmost eigenvalues λ of an operator L, from products with (σ − L)⁻¹ for real shifts σ.

The eigenvalues nearest σ converge first, and need not be the rightmost. So the search starts from
white noise, which has a part of about 1 along every mode. It goes on until any mode to the right of
those that it has found would have been amplified past the length of its vectors.
"""

from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from .. import parallel
from .arnoldi import Arnoldi, Filter

# The Arnoldi steps before the first check, between two checks, before a shift is given up, in all.
FIRST_STEPS, STEPS, STEPS_AT_A_SHIFT, MAX_STEPS = 30, 10, 60, 1500
# A mode that was amplified by this much is missed only if the noise had less than its inverse.
GAIN = 100
# Tolerances on the error in λ. CONVERGED is for a wanted pair, over |Re λ|, or over LEAST_SHARE
# of |λ| if that is more. The last two are for a runner-up and a pair worth waiting for, over |λ|.
CONVERGED, LEAST_SHARE, RUNNER_UP, ROUGH = 1e-5, 0.03, 1e-4, 1e-2
# A shift is slow for eigenvalues whose moduli differ from it by more than this factor.
FAR = 3
# Below this share of the largest, an eigenvalue of the resolvent is that of a constraint.
NEGLIGIBLE = 1e-7
# So many modes are returned beyond the wanted ones, if they have converged.
RUNNERS_UP = 3
_LINE_POINTS, _FILTERS_KEPT = 200, 4


class Resolvent(Protocol):
    """An operator L whose rightmost eigenvalues are sought, given by its shifted inverse.

    `Pencil` documents the methods. `weights` is zero at the entries where Krylov vectors must
    vanish.
    """

    comm: parallel.Comm
    weights: np.ndarray

    def rates(self) -> tuple[float, float]: ...

    def shift_to(self, shift: float) -> None: ...

    def resolvent(self, weighted: np.ndarray, transposed: bool = False) -> np.ndarray: ...

    def response(self, weighted: np.ndarray, transposed: bool = False) -> np.ndarray: ...


class Scope(NamedTuple):
    """The part of the complex plane in which a search must rule out further eigenvalues.

    It extends up to the frequency `reach`. It lies right of the last wanted eigenvalue by more than
    the `margin`, which is a share of that one's real part.
    """

    reach: float = np.inf
    margin: float = 0.1


THOROUGH = Scope()


def quick(reach: float = np.inf) -> Scope:
    """Return the region for a short eigenvalue search, which shows only the growth rate's sign."""
    return Scope(reach or np.inf, 1.0)


class Eigenpair(NamedTuple):
    """An eigenvalue with Im λ ≥ 0, its eigenvector in all unknowns, and the shift that found it."""

    value: complex
    vector: np.ndarray
    shift: float


class Spectrum(NamedTuple):
    """The eigenpairs of an eigenvalue search, the rightmost first, and its Arnoldi step count.

    It `is_complete` if no eigenvalue can have been missed to the right of them.
    """

    pairs: list[Eigenpair]
    is_complete: bool
    steps: int


class Run:
    """Arnoldi's method on (σ − L)⁻¹ at one shift σ.

    After `advance`, its `values` approximate the eigenvalues of L with Im λ ≥ 0, the rightmost
    first.
    """

    def __init__(
        self, operator: Resolvent, shift: float, start: np.ndarray, transposed: bool = False
    ) -> None:
        operator.shift_to(shift)
        self.shift, S = shift, partial(operator.resolvent, transposed=transposed)
        self._whole = partial(operator.response, transposed=transposed)
        # One product takes out what is not free of divergence.
        self.arnoldi = Arnoldi(operator.comm, S, S(start), _growth_rates)
        self.filters = deque[Filter](maxlen=_FILTERS_KEPT)

    def advance(self, steps: int) -> None:
        """Take so many more Arnoldi steps, and update the `values` and their estimated `errors`."""
        pairs = self.arnoldi.advance(steps)
        sizes = np.abs(pairs.values)
        kept = np.flatnonzero(
            (sizes > NEGLIGIBLE * sizes.max(initial=0)) & (pairs.values.imag >= 0)
        )
        kept = kept[np.argsort(-_growth_rates(pairs.values[kept]))]
        self._weights = pairs.weights[kept]
        self.values = self.shift - 1 / pairs.values[kept]
        self.errors = pairs.residuals[kept] / sizes[kept] ** 2
        self.filters.append(pairs.filter)

    def is_within(self, share: float) -> np.ndarray:
        """Return a mask of the Ritz values whose estimated relative errors are at most `share`."""
        return self.errors <= share * np.abs(self.values) + 1e-12 * self.shift

    @property
    def has_converged(self) -> np.ndarray:
        """A mask of the Ritz values that are as accurate as a wanted eigenvalue must be."""
        sizes = np.maximum(np.abs(self.values.real), LEAST_SHARE * np.abs(self.values))
        return self.errors <= CONVERGED * sizes + 1e-12 * self.shift

    def pairs(self, chosen: np.ndarray) -> list[Eigenpair]:
        """Return the Ritz pairs at these indices as eigenpairs, with vectors of all unknowns."""
        found, vectors = [], self.arnoldi.vectors(self._weights[chosen])
        for value, vector in zip(self.values[chosen], vectors, strict=True):
            whole = self._whole(vector.real) + (1j * self._whole(vector.imag) if value.imag else 0j)
            found.append(Eigenpair(complex(value.real, abs(value.imag)), whole, self.shift))
        return found


class _Evidence(NamedTuple):
    """The filter polynomials that Arnoldi's method at this shift has applied to a random vector.

    Where their modulus is large, it cannot have missed an eigenvalue.
    """

    shift: float
    filters: tuple[Filter, ...]

    def clears(self, points: np.ndarray, radii: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return a mask of the complex points near which the run would have shown an eigenvalue.

        A root of a filter is a hole in its gain, however narrow. So no root but the `known`
        eigenvalues may lie within a point's radius.
        """
        images, is_clear = 1 / (self.shift - points), np.zeros(len(points), dtype=bool)
        for applied in self.filters:
            roots = self.shift - 1 / applied.roots[(applied.roots != 0) & (applied.roots.imag >= 0)]
            gaps = np.abs(points[radii > 0, None] - roots[~_is_among(roots, known)])
            is_shown = applied.log_gain(images) + np.log(np.abs(images)) > np.log(GAIN)
            is_shown[radii > 0] &= (gaps >= radii[radii > 0, None]).all(axis=1)
            is_clear |= is_shown
        return is_clear


def _growth_rates(images: np.ndarray) -> np.ndarray:
    """Return Re λ − σ for eigenvalues 1/(σ − λ) of the resolvent."""
    return -images.real / np.maximum(np.abs(images) ** 2, np.finfo(float).tiny)


def _is_among(values: np.ndarray, known: np.ndarray, errors: np.ndarray | float = 0) -> np.ndarray:
    """Return a mask of the `values` that match a `known` eigenvalue, within their `errors`."""
    gaps = (np.abs(values[:, None] - known) - 10 * RUNNER_UP * np.abs(known)).min(1, initial=np.inf)
    return gaps < np.minimum(errors, ROUGH * np.abs(values))


class _Search:
    """The state of an eigenvalue search across shifts: the pairs `found`, and what is ruled out."""

    def __init__(self, count: int, rivals: Sequence[float], scope: Scope) -> None:
        self._count, self._rivals, self._scope = count, rivals, scope
        self.found, self._earlier = list[Eigenpair](), list[_Evidence]()
        # Where earlier runs saw signs of a wanted eigenvalue, and where this one does.
        self._suspects = self._new_suspects = np.zeros(0, dtype=complex)

    def doubts(self, run: Run) -> np.ndarray:
        """Return the moduli of the complex points at which a rightmost eigenvalue may yet be found.

        The eigenvalue search is over when there are none.
        """
        found = np.array([pair.value for pair in self.found], dtype=complex)
        is_new = ~_is_among(run.values, found, run.errors)
        is_credible = is_new & run.is_within(ROUGH)
        rates = sorted([*run.values[is_credible].real, *found.real, *self._rivals], reverse=True)
        last = rates[self._count - 1] if len(rates) >= self._count else -np.inf
        is_open = is_credible & (run.values.real >= last) & ~run.has_converged
        self._is_good = is_new & ~is_open & run.is_within(RUNNER_UP)
        known = np.concatenate([found, run.values[self._is_good]])
        if np.isinf(last):
            # With too few in sight, the slow ones are next, once the fast ones are ruled out.
            is_fast = (np.abs(self._uncleared(run, 0.0, known)) > run.shift / FAR).any()
            slowest = np.abs(run.values[is_new & ~self._is_good]).min(initial=run.shift)
            return np.array([run.shift if is_fast else slowest])
        line = last + self._scope.margin * abs(last)
        points = np.concatenate([run.values[is_open], self._uncleared(run, line, known)])
        self._new_suspects = np.union1d(points[points.real > line], run.values[is_open])
        return np.abs(points)

    def _uncleared(self, run: Run, rate: float, known: np.ndarray) -> np.ndarray:
        """Return the points with Re λ ≥ `rate` where Arnoldi's method could miss an eigenvalue.

        The modulus of its filter polynomials is least on the line Re λ = `rate`, or else at an
        unconverged Ritz value, so only those are tried.
        """
        reach = self._scope.reach
        frequencies = np.geomspace(max(abs(rate) / 10, 1e-6 * reach), reach, _LINE_POINTS)
        rough = np.concatenate([run.values[~run.is_within(RUNNER_UP)], self._suspects])
        rough = rough[(rough.imag <= reach) & (rough.real <= reach) & ~_is_among(rough, known)]
        points = np.append(rate + 1j * frequencies, rough.real.clip(min=rate) + 1j * rough.imag)
        for evidence in (*self._earlier, _Evidence(run.shift, tuple(run.filters))):
            points = points[~evidence.clears(points, points.real - rate, known)]
        return points

    def keep(self, run: Run) -> None:
        """Store the converged eigenpairs and the filter polynomials of a finished Arnoldi run.

        Call `doubts` on the run first.
        """
        most = self._count + RUNNERS_UP
        found = self.found + run.pairs(np.flatnonzero(self._is_good)[:most])
        self.found = sorted(found, key=lambda pair: -pair.value.real)[:most]
        self._earlier.append(_Evidence(run.shift, tuple(run.filters)))
        self._suspects = self._new_suspects


def rightmost(
    operator: Resolvent, count: int = 1, rivals: Sequence[float] = (), scope: Scope = THOROUGH
) -> Spectrum:
    """Return the `count` rightmost eigenpairs of an operator, and a few runners-up.

    `rivals` are the real parts of other operators' eigenvalues, which count among them.
    """
    (shift, fastest), random = operator.rates(), np.random.default_rng(operator.comm.rank)
    search = _Search(count, rivals, scope._replace(reach=min(fastest, scope.reach)))
    shift, steps = min(shift, scope.reach), 0
    while True:
        noise = random.standard_normal(len(operator.weights)) * (operator.weights > 0)
        run = Run(operator, shift, noise)
        while True:
            run.advance(STEPS if run.arnoldi.steps else FIRST_STEPS)
            doubts = search.doubts(run)
            is_far = (doubts < shift / FAR) | (doubts > FAR * shift)
            is_spent = steps + run.arnoldi.steps >= MAX_STEPS or run.arnoldi.is_exhausted
            should_move = run.arnoldi.steps >= STEPS_AT_A_SHIFT and is_far.all()
            if is_spent or should_move or not len(doubts):
                break
        search.keep(run)
        steps += run.arnoldi.steps
        if is_spent or not len(doubts):
            return Spectrum(search.found, not len(doubts) or run.arnoldi.is_exhausted, steps)
        # Slow modes come first, since they may lead, and so leave less to be cleared.
        doubts = doubts[doubts < shift] if doubts.min() < shift else doubts
        shift = float(np.sqrt(doubts.max() * max(doubts.min(), doubts.max() / FAR**2)))
        # An eigenvalue at the shift itself would make the matrix singular.
        values = np.array([*run.values, *(pair.value for pair in search.found)])
        shift *= 2 if (np.abs(values - shift) < shift / FAR).any() else 1


def left_modes(
    operator: Resolvent, pairs: Sequence[Eigenpair], needed: int = 1
) -> list[np.ndarray | None]:
    """Return a rough left eigenvector w, with wᵀL = λwᵀ, for each eigenpair, or None if not found.

    Arnoldi's method runs to its step limit only for the first `needed` pairs, and gives up sooner
    on the rest.
    """
    lefts, size = dict[int, np.ndarray](), len(operator.weights)
    for shift in dict.fromkeys(pair.shift for pair in pairs):
        ours = [i for i, pair in enumerate(pairs) if pair.shift == shift]
        wanted = np.array([pairs[i].value for i in ours])
        start = operator.weights * np.sum([pairs[i].vector[:size] for i in ours], axis=0)
        run, is_found = Run(operator, shift, start.real + start.imag, True), np.array([False])
        while not (is_found.all() or run.arnoldi.is_exhausted or run.arnoldi.steps >= MAX_STEPS):
            run.advance(STEPS)
            gaps = np.abs(run.values - wanted[:, None]) + run.errors
            is_found = gaps.min(axis=1, initial=np.inf) <= ROUGH * np.abs(wanted)
            if run.arnoldi.steps >= STEPS_AT_A_SHIFT and is_found[np.array(ours) < needed].all():
                break
        if is_found.any():
            found = run.pairs(gaps.argmin(axis=1)[is_found])
            lefts |= {i: p.vector for i, p in zip(np.array(ours)[is_found], found, strict=True)}
    return [lefts.get(i) for i in range(len(pairs))]

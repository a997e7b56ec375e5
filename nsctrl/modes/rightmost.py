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

# The steps before the first look, between two looks, before a shift is given up, and in all.
FIRST_STEPS, STEPS, STEPS_AT_A_SHIFT, MAX_STEPS = 30, 10, 60, 1500
# A mode that was amplified by this much is missed only if the noise had less than its inverse.
GAIN = 100
# The search clears what lies right of the last wanted eigenvalue by this share of its real part.
MARGIN = 0.1
# Residuals, as errors in λ. That of a wanted pair is over its real part, or over a share of its
# modulus if that is more. Those of a runner-up, and of a pair worth waiting for, are over |λ|.
CONVERGED, LEAST_SHARE, RUNNER_UP, ROUGH = 1e-5, 0.03, 1e-4, 1e-2
# A shift is slow for eigenvalues whose moduli differ from it by more than this factor.
FAR = 3
# Below this share of the largest, an eigenvalue of the resolvent is that of a constraint.
NEGLIGIBLE = 1e-7
# So many modes are returned beyond the wanted ones, if they have converged.
RUNNERS_UP = 3
_LINE_POINTS, _FILTERS_KEPT = 200, 4


class Resolvent(Protocol):
    """What the search needs of an operator. `weights` is zero where a vector must be."""

    comm: parallel.Comm
    weights: np.ndarray

    def rates(self) -> tuple[float, float]: ...

    def shift_to(self, shift: float) -> None: ...

    def resolvent(self, weighted: np.ndarray, transposed: bool = False) -> np.ndarray: ...

    def response(self, weighted: np.ndarray, transposed: bool = False) -> np.ndarray: ...


class Eigenpair(NamedTuple):
    """An eigenvalue on or above the real axis, its whole mode, and the shift that found it."""

    value: complex
    vector: np.ndarray
    shift: float


class Spectrum(NamedTuple):
    """Eigenpairs from the right. It `is_complete` if none can have been missed beyond them."""

    pairs: list[Eigenpair]
    is_complete: bool
    steps: int


class Run:
    """Arnoldi's method at one shift. Its `values` are those of L, from the right."""

    def __init__(
        self, operator: Resolvent, shift: float, start: np.ndarray, transposed: bool = False
    ) -> None:
        operator.shift_to(shift)
        self.shift, S = shift, partial(operator.resolvent, transposed=transposed)
        self._whole = partial(operator.response, transposed=transposed)
        # One product takes out what is not free of divergence.
        self.arnoldi = Arnoldi(operator.comm, S, S(start), _growth_rates)
        self._filters = deque[Filter](maxlen=_FILTERS_KEPT)

    def advance(self, steps: int) -> None:
        """Take so many more steps, and update the values and their `errors`."""
        pairs = self.arnoldi.advance(steps)
        sizes = np.abs(pairs.values)
        kept = np.flatnonzero(
            (sizes > NEGLIGIBLE * sizes.max(initial=0)) & (pairs.values.imag >= 0)
        )
        kept = kept[np.argsort(-_growth_rates(pairs.values[kept]))]
        self._weights = pairs.weights[kept]
        self.values = self.shift - 1 / pairs.values[kept]
        self.errors = pairs.residuals[kept] / sizes[kept] ** 2
        self._filters.append(pairs.filter)

    def is_within(self, share: float) -> np.ndarray:
        """Return a mask of the values whose errors are below this share of their moduli."""
        return self.errors <= share * np.abs(self.values) + 1e-12 * self.shift

    @property
    def has_converged(self) -> np.ndarray:
        """A mask of the values that are as accurate as a wanted one must be."""
        sizes = np.maximum(np.abs(self.values.real), LEAST_SHARE * np.abs(self.values))
        return self.errors <= CONVERGED * sizes + 1e-12 * self.shift

    def pairs(self, chosen: np.ndarray) -> list[Eigenpair]:
        """Return the pairs at these indices."""
        found, vectors = [], self.arnoldi.vectors(self._weights[chosen])
        for value, vector in zip(self.values[chosen], vectors, strict=True):
            whole = self._whole(vector.real) + (1j * self._whole(vector.imag) if value.imag else 0j)
            found.append(Eigenpair(complex(value.real, abs(value.imag)), whole, self.shift))
        return found

    def evidence(self) -> "Evidence":
        """Return what the latest steps show."""
        return Evidence(self.shift, tuple(self._filters))


class Evidence(NamedTuple):
    """The polynomials that a run has applied to white noise."""

    shift: float
    filters: tuple[Filter, ...]

    def clears(self, points: np.ndarray) -> np.ndarray:
        """Return a mask of the points at which the run would have shown an eigenvalue."""
        images = 1 / (self.shift - points)
        gains = np.max([applied.log_gain(images) for applied in self.filters], axis=0)
        return gains + np.log(np.abs(images)) > np.log(GAIN)


def _growth_rates(images: np.ndarray) -> np.ndarray:
    """Re λ − σ, for eigenvalues 1/(σ − λ) of the resolvent."""
    return -images.real / np.maximum(np.abs(images) ** 2, np.finfo(float).tiny)


def _is_among(values: np.ndarray, pairs: list[Eigenpair]) -> np.ndarray:
    known = np.array([pair.value for pair in pairs])
    return (np.abs(values[:, None] - known) < ROUGH * np.abs(known)).any(axis=1)


def rightmost(
    operator: Resolvent, count: int = 1, rivals: Sequence[float] = (), reach: float = np.inf
) -> Spectrum:
    """Return the `count` rightmost eigenpairs of an operator, and a few runners-up.

    `rivals` are the real parts of other operators' eigenvalues, which count among them. A finite
    `reach` makes it a quick search, for modes that are known to lie within that frequency.
    """
    (shift, fastest), random = operator.rates(), np.random.default_rng(operator.comm.rank)
    shift, fastest = (min(shift, reach), min(fastest, reach)) if reach else (shift, fastest)
    margin = MARGIN if np.isinf(reach) else 1.0
    found, earlier, steps = list[Eigenpair](), list[Evidence](), 0
    while True:
        noise = random.standard_normal(len(operator.weights)) * (operator.weights > 0)
        run = Run(operator, shift, noise)
        while True:
            run.advance(STEPS if run.arnoldi.steps else FIRST_STEPS)
            is_new = ~_is_among(run.values, found)
            known = [*rivals, *(pair.value.real for pair in found)]
            is_open, doubts = _doubts(run, is_new, known, earlier, count, fastest, margin)
            is_far = (doubts < shift / FAR) | (doubts > FAR * shift)
            is_spent = steps + run.arnoldi.steps >= MAX_STEPS or run.arnoldi.is_exhausted
            should_move = run.arnoldi.steps >= STEPS_AT_A_SHIFT and is_far.all()
            if is_spent or should_move or not len(doubts):
                break
        is_good = is_new & ~is_open & run.is_within(RUNNER_UP)
        found += run.pairs(np.flatnonzero(is_good)[: count + RUNNERS_UP])
        found = sorted(found, key=lambda pair: -pair.value.real)[: count + RUNNERS_UP]
        steps += run.arnoldi.steps
        if is_spent or not len(doubts):
            return Spectrum(found, not len(doubts) or run.arnoldi.is_exhausted, steps)
        earlier.append(run.evidence())
        doubts = doubts[doubts > shift] if doubts.max() > shift else doubts
        shift = float(np.sqrt(doubts.max() * max(doubts.min(), doubts.max() / FAR**2)))
        # An eigenvalue at the shift itself would make the matrix singular.
        shift += 2 * max([0, *(pair.value.real for pair in found if not pair.value.imag)])


def left_modes(
    operator: Resolvent, pairs: Sequence[Eigenpair], needed: int = 1
) -> list[np.ndarray | None]:
    """Return for each pair a rough w with wᵀL = λwᵀ, or None if none was found.

    Only the first `needed` are waited for until the last step.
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


def _doubts(
    run: Run,
    is_new: np.ndarray,
    known: list[float],
    earlier: list[Evidence],
    count: int,
    fastest: float,
    margin: float,
) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the wanted values that have yet to converge, and the moduli of all open points."""
    is_credible = is_new & run.is_within(ROUGH)
    rates = sorted([*run.values[is_credible].real, *known], reverse=True)
    if len(rates) < count:
        slowest = np.abs(run.values[is_new]).min(initial=run.shift)
        is_clear = not len(_uncleared(run, earlier, 0.0, run.shift / FAR, fastest))
        return is_credible, np.array([slowest if is_clear else run.shift])
    last = rates[count - 1]
    is_open = is_credible & (run.values.real >= last) & ~run.has_converged
    points = _uncleared(run, earlier, last + margin * abs(last), 0.0, fastest)
    return is_open, np.abs(np.concatenate([run.values[is_open], points]))


def _uncleared(
    run: Run, earlier: list[Evidence], rate: float, slowest: float, fastest: float
) -> np.ndarray:
    """The points at which an eigenvalue could hide, with at least this real part.

    The gain is least on that line, or else at one of the run's own rough values.
    """
    frequencies = np.geomspace(max(slowest, abs(rate) / 10, 1e-6 * fastest), fastest, _LINE_POINTS)
    rough = run.values[~run.is_within(RUNNER_UP)]
    rough = rough[(slowest <= rough.imag) & (rough.imag <= fastest) & (rough.real <= fastest)]
    points = np.concatenate([rate + 1j * frequencies, rough.real.clip(min=rate) + 1j * rough.imag])
    for evidence in (*earlier, run.evidence()):
        points = points[~evidence.clears(points)]
    return points

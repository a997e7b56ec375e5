"""The error bars of eigenvalues, from the same flow and its modes at the next degree.

With v and w the right and the left mode, a change δA moves λ by −wᵀδA v / wᵀMv. So the mode's
residual is weighed by w, and the flow's residual by the adjoint flow that ∂(wᵀAv)/∂y drives.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .. import parallel
from ..errors import ConvergenceError
from ..estimators.bar import MARGIN, REMAINDER, decay_of
from ..fem import cells
from ..flow.loads import LinearForms
from ..flow.unknowns import Unknowns
from ..modes.damping import Damping
from ..modes.pencil import Pencil
from ..modes.perturbations import Mode, Perturbations, at_nodes, interpolation, motion_of, on_cells
from ..modes.rightmost import CONVERGED, left_modes
from ..physics.state import VELOCITY
from .steady_flow import SteadyFlow

# Two modes of different degrees are the same one if the cosine of their angle is above this.
ALIKE = 0.5
# A mode that only the higher degree has is examined if it decays by less than the first share of
# its frequency. With less than the second, there is no verdict without its bar.
WEAK_DECAY, NEAR_ONSET = 0.2, 0.03
# So many other modes are examined, if they could be the rightmost.
MAX_RIVALS = 2
DUAL_RTOL = 1e-3


@dataclass
class Eigenvalue:
    """An eigenmode with the error bars of its eigenvalue's real and imaginary part.

    `highest` is the largest growth rate that the exact `mode` may have. `parts` has each cell's
    error indicator, if a dual-weighted residual estimate was made.
    """

    mode: Mode
    growth_rate_bar: float = np.inf
    frequency_bar: float = np.inf
    highest: float = np.inf
    parts: np.ndarray | None = None


class _Parts(NamedTuple):
    """The dual-weighted residual estimate of one eigenvalue's error.

    Attributes:
        sizes: The absolute value of each cell's contribution.
        estimate: The size of the contributions' sum.
        scatter: An estimate of the error that the higher degree still has.
        delay: The least time in which the flow carries the left mode to the right one.
    """

    sizes: np.ndarray
    estimate: float
    scatter: float
    delay: float

    def beyond_first_order(self, change: float) -> float:
        """Return a first-order `change` of the eigenvalue, reduced to log(1 + change·T)/T.

        A wave that goes round a loop with the gain G and the delay T has λ = log G / T, so first
        order overstates its change.
        """
        return np.log1p(change * self.delay) / self.delay if self.delay else change


def with_bars(
    low: SteadyFlow, rich: SteadyFlow, ours: Perturbations, theirs: Perturbations, count: int
) -> list[Eigenvalue]:
    """Return the rightmost eigenvalues with error bars, from the eigenmodes at two element degrees.

    `ours` are the modes of the `low` flow, and `theirs` those of the `rich` one, which has the next
    degree. An eigenvalue that both have is given at the lower degree, one that only the rich flow
    has is given as it is there, and one that only the low flow has is dropped. The first `count`
    get a dual-weighted residual estimate, and so do a few others that could be the rightmost.
    """
    partners = _partners(ours.modes, theirs.modes)
    found = {mode: _from_drift(partner, mode) for mode, partner in partners.items()}
    rates = {mode: (partners.get(mode) or mode).value.real for mode in theirs.modes}
    reported = sorted(theirs.modes, key=lambda mode: -rates[mode])
    best, alone = rates[reported[0]], [mode for mode in reported if mode not in partners]
    needed = reported[:count] + [m for m in alone if _is_near(m, best, NEAR_ONSET)]
    rivals = [mode for mode in found if found[mode].highest > best]
    rivals += [mode for mode in alone if _is_near(mode, best, WEAK_DECAY)]
    examined = [*dict.fromkeys(needed), *[m for m in rivals if m not in needed][:MAX_RIVALS]]
    for pencil in dict.fromkeys(mode.pencil for mode in examined):
        modes = [mode for mode in examined if mode.pencil is pencil]
        weigher = _Weigher(low, rich, pencil)
        lefts = left_modes(pencil, [mode.pair for mode in modes], sum(m in needed for m in modes))
        for mode, left in zip(modes, lefts, strict=True):
            if left is not None:
                found[mode] = _with_parts(found.get(mode), mode, weigher(mode, left))
            elif mode in needed:
                found[mode] = Eigenvalue(partners.get(mode, mode))
        pencil.release()
    return [found[mode] for mode in reported if mode in found]


def _is_near(mode: Mode, best: float, share: float) -> bool:
    """Return whether an eigenvalue λ has Re λ > max(`best`, 0) − `share`·|Im λ|.

    `best` is the largest growth rate, so such a mode is nearly the rightmost and nearly unstable.
    """
    return mode.value.real > max(best, 0) - share * abs(mode.value.imag)


def _partners(ours: list[Mode], theirs: list[Mode]) -> dict[Mode, Mode]:
    """Match two lists of eigenmodes one to one by their cosines, as a map from `theirs` to `ours`.

    A mode with no close match is left out.
    """
    cosines = np.reshape([[a.likeness(b) for b in theirs] for a in ours], (len(ours), len(theirs)))
    rows, columns = linear_sum_assignment(cosines**4, maximize=True)
    return {theirs[j]: ours[i] for i, j in zip(rows, columns, strict=True) if cosines[i, j] > ALIKE}


def _from_drift(ours: Mode, theirs: Mode) -> Eigenvalue:
    """Return the eigenmode `ours` with error bars from its eigenvalue's change at the next degree.

    `theirs` is the same mode at that degree. Its remaining error can point in any direction, so the
    bars gain a share of the change's modulus. A mode that is real at both degrees has no frequency
    bar.
    """
    drift = theirs.value - ours.value
    rest = (MARGIN - 1) * abs(drift)
    frequency_bar = abs(drift.imag) + rest * bool(ours.value.imag or theirs.value.imag)
    # Modes of a convected train look alike, so the frequency's drift says little of a rival.
    highest = theirs.value.real + (MARGIN - 1) * abs(drift.real)
    return Eigenvalue(ours, abs(drift.real) + rest, frequency_bar, highest)


def _with_parts(found: Eigenvalue | None, mode: Mode, parts: _Parts) -> Eigenvalue:
    """Return the eigenvalue `found`, with bars widened by the error left at the higher degree.

    `parts` is the dual-weighted residual estimate. `found` is None for a `mode` that only the
    higher element degree has. That estimate then stands for the change between the degrees.
    """
    rest = parts.scatter
    if found is None:
        found = Eigenvalue(mode, 0.0, 0.0, mode.value.real)
        rest += (MARGIN - 1) * parts.estimate
    rest = parts.beyond_first_order(rest) + CONVERGED * abs(mode.value)
    return Eigenvalue(
        found.mode,
        found.growth_rate_bar + rest,
        found.frequency_bar + rest * bool(found.frequency_bar or mode.value.imag),
        found.highest + rest,
        parts.sizes,
    )


class _Beyond:
    """The split of coefficient vectors into their interpolant of one degree less and the rest."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._spaces = unknowns, unknowns.spaces
        self._smoothings = [cells.lower_interpolant(space) for space in self._spaces]
        count = unknowns.coordinates.mesh.cell_set.size
        ones = [np.ones((count, s.block_size, s.cell_node_map().arity)) for s in self._spaces]
        # The number of cells at each unknown.
        self._sharers = np.concatenate(list(map(cells.sum_over_cells, self._spaces, ones)))

    def on_cells(self, whole: np.ndarray) -> list[np.ndarray]:
        """Return the coefficients on each cell of each field in the vector `whole`."""
        return list(map(on_cells, self._spaces, self._unknowns.split(whole)))

    def lowered(self, whole: np.ndarray) -> np.ndarray:
        """Return a vector of all the unknowns, with each field interpolated at one degree less."""
        parts = zip(self._spaces, self.on_cells(whole), self._smoothings, strict=True)
        return np.concatenate([at_nodes(space, part @ matrix) for space, part, matrix in parts])

    def weighed(self, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return `residual` tested with `weight` less its lower-degree interpolant, by cell."""
        parts = self.on_cells(residual / self._sharers), self.on_cells(weight), self._smoothings
        shares = zip(*parts, strict=True)
        return np.sum([(r * (w - w @ matrix)).sum(axis=(1, 2)) for r, w, matrix in shares], axis=0)


class _Weigher:
    """The dual-weighted residual estimator for the eigenvalues of one pencil.

    It weighs the residuals of the lower degree's flow and mode with the parts of the adjoint flow
    and of the left mode that only the higher degree can represent.
    """

    def __init__(self, low: SteadyFlow, rich: SteadyFlow, pencil: Pencil) -> None:
        self._rich, self._pencil, self._degree = rich, pencil, low.flow.settings.degree
        self._damping, self._down = (
            Damping(low.flow, low.velocity),
            interpolation(rich.flow.V, low.flow.V),
        )
        ours, theirs = pencil.unknowns, rich.flow.unknowns
        self._of_modes, self._of_flow = _Beyond(ours), _Beyond(theirs)
        self._v, self._w = ours.functions(), ours.functions()
        v, w = (ours.harmonics(dict(zip(ours.names, f, strict=True))) for f in (self._v, self._w))
        curvature = partial(pencil.flow.physics.curvature, rich.state.symbolic)
        self._curvature = LinearForms(
            *(
                (
                    f.space,
                    sum(curvature(*pair, *theirs.tests(f.name)) for pair in zip(w, v, strict=True)),
                )
                for f in theirs.fields
            )
        )

    def __call__(self, mode: Mode, left: np.ndarray) -> _Parts:
        """Return an eigenvalue's dual-weighted residual estimate, given its `left` eigenvector."""
        pencil, right, comm = mode.pencil, mode.pair.vector, mode.pencil.comm
        left, size = left / pencil.pairing(left, right), pencil.unknowns[VELOCITY].space.block_size
        v, w = mode.motion, self._dual_motion(pencil.unknowns, left)
        of_mode = self._of_modes.weighed(
            pencil.residual(mode.value, self._of_modes.lowered(right)), left
        )
        of_mode += self._damping.products(w[:, :size] @ self._down, v[:, :size] @ self._down)
        dual = self._dual(right, left)
        of_flow = self._of_flow.weighed(self._rich.first_residual, dual)
        dual_decay = self._decay(self._dual_motion(self._rich.flow.unknowns, dual))
        kept = np.abs(of_mode) * np.sqrt(self._decay(v) * self._decay(w))
        kept += np.abs(of_flow) * np.sqrt(self._flow_decay * dual_decay)
        scatter = REMAINDER * self._degree * parallel.norm(comm, kept)
        estimate = abs(comm.allreduce(of_mode.sum())) + abs(comm.allreduce(of_flow.sum()))
        return _Parts(np.abs(of_mode) + np.abs(of_flow), estimate, scatter, self._delay(v, w))

    def _dual_motion(self, unknowns: Unknowns, whole: np.ndarray) -> np.ndarray:
        """Return an adjoint vector's velocity and scalars as coefficients cell by cell.

        Adjoint scalars have the inverse of the scalars' units, and are scaled to match the
        velocity.
        """
        units = [1, 1, *(field.unit**2 / self._rich.flow.density for field in unknowns.scalars)]
        return motion_of(unknowns, whole * unknowns.repeated(units))

    def _delay(self, right: np.ndarray, left: np.ndarray) -> float:
        """Return the least time in which the flow can carry a left eigenmode to the right one.

        It is the distance between their centres of energy, over the top speed.
        """
        flow, centres = self._rich.flow, []
        for mode in (right, left):
            energies = (np.abs(mode) ** 2).sum(axis=(1, 2)) * flow.maps.volumes
            moments = flow.comm.allreduce(energies @ flow.maps.corners.mean(axis=1))
            centres.append(moments / parallel.total(flow.comm, energies))
        speed = parallel.largest(flow.comm, (np.abs(self._flow_motion) ** 2).sum(axis=1)) ** 0.5
        return float(np.linalg.norm(centres[0] - centres[1])) / speed if speed else 0.0

    @cached_property
    def _flow_motion(self) -> np.ndarray:
        """The steady velocity's coefficients by cell, with active scalars as further components."""
        state, unknowns = self._rich.state, self._rich.flow.unknowns
        return motion_of(
            unknowns, state.values * state.jacobian.rows_of(self._pencil.unknowns.names)
        )

    @cached_property
    def _flow_decay(self) -> np.ndarray:
        return self._decay(self._flow_motion)

    def _decay(self, motion: np.ndarray) -> np.ndarray:
        """Return each cell's norm of a field's highest-degree part over that of the top two."""
        return decay_of(cells.scalar_element(self._rich.flow.V), motion)

    def _dual(self, right: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Solve for the adjoint flow that gives an eigenvalue's sensitivity to a steady body force.

        `right` and `left` are its eigenvectors.
        """
        state, adjoint = self._rich.state, self._rich.system.adjoint
        load, dual = np.zeros((2, state.unknowns.size), dtype=complex)
        for i, v in _parts(right, state.comm):
            for j, w in _parts(left, state.comm):
                for functions, values in ((self._v, v), (self._w, w)):
                    self._pencil.unknowns.assign(functions, values)
                load += i * j * self._curvature()
        state.linearise()
        for unit, part in _parts(load, state.comm):
            rhs = adjoint.constrain(part)
            solved = state.linear.solve_flow(rhs, adjoint.weights(), DUAL_RTOL, transposed=True)
            if solved is None:
                raise ConvergenceError("the eigenvalue's response to the flow could not be found")
            dual += unit * adjoint.admissible(solved, 0.0)
        return dual


def _parts(values: np.ndarray, comm: parallel.Comm) -> list[tuple[complex, np.ndarray]]:
    """Split a complex vector into (1, real part) and (1j, imaginary part), omitting a zero part."""
    parts = (1 + 0j, values.real), (1j, values.imag)
    return [(unit, part) for unit, part in parts if comm.allreduce(bool(part.any()))]

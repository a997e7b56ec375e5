"""The unknowns of the actuators and the boundary controls, as one short vector s."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import parallel
from ..controls.control import ParametrisedControl
from ..costs.term import CostTerm
from ..flow.discrete_flow import DiscreteFlow
from ..flow.guess import Guess
from ..physics.state import VELOCITY

# A guess this close to a bound, as a share of the largest parameter, was at it.
ROUNDING = 1e-9


class Parameters:
    """The layout of s, the vector of the unknowns of all the controls but the body force.

    Every rank holds the whole of s. These are not the free parameters of a geometry.

    Attributes:
        size: The length of s.
        lower: The lower bound of each entry.
        upper: The upper bound of each entry.
        is_amplitude: Whether each entry is an actuator's amplitude.
        lifting: The matrix from s to the change in the state's Dirichlet values.
        load: The matrix from s to the change in the state equation's right-hand side.
        penalty: The matrix P of the controls' penalty ½ sᵀPs.
        norm: The Gram matrix of the norm in which the diagnostics measure s.
    """

    def __init__(self, flow: DiscreteFlow, controls: Sequence[ParametrisedControl]) -> None:
        self.flow, self.controls = flow, controls
        self._ends = np.cumsum([0, *(control.unknowns for control in controls)])
        self.size = int(self._ends[-1])
        self.lower = self.joined([control.lower for control in controls])
        self.upper = self.joined([control.upper for control in controls])
        self.is_amplitude = np.repeat(
            [control.column is not None for control in controls], np.diff(self._ends)
        ).astype(bool)
        no_columns = sparse.csr_array((flow.unknowns.size, 0))
        self.lifting = sparse.hstack([no_columns, *(c.lifting for c in controls)], "csc")
        self.load = sparse.hstack([no_columns, *(c.load for c in controls)], "csc")
        self.penalty = _block_diagonal([control.penalty_matrix for control in controls])
        self.norm = _block_diagonal([control.norm_matrix for control in controls])
        self._traction_gradients: dict[CostTerm, np.ndarray] = {}

    @staticmethod
    def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
        """Concatenate the unknowns of each actuator and boundary control. Empty with none."""
        return np.concatenate([np.zeros(0), *parts])

    def split(self, s: np.ndarray) -> Iterator[tuple[ParametrisedControl, np.ndarray]]:
        """Return pairs of each actuator or boundary control and its slice of their unknowns `s`."""
        return zip(self.controls, np.split(s, self._ends[1:]), strict=False)

    def unit(self, column: str) -> np.ndarray:
        """Return the unit vector in the controls' unknowns that picks one actuator's amplitude.

        `column` is that amplitude's name in the history.
        """
        return self.joined([np.full(c.unknowns, float(c.column == column)) for c in self.controls])

    def beyond_lower_degree(self, s: np.ndarray) -> np.ndarray:
        """Return the part of the controls' unknowns `s` beyond elements of one degree less."""
        return self.joined([control.beyond_lower_degree(part) for control, part in self.split(s)])

    def by_cell(self, parts: np.ndarray) -> np.ndarray:
        """Share out a number for each of the controls' unknowns among cells, and sum it by cell."""
        nothing = np.zeros_like(self.flow.maps.volumes)
        return sum((control.by_cell(part) for control, part in self.split(parts)), nothing)

    def guessed(self, guess: Guess) -> np.ndarray:
        """Return the vector of an initial guess's amplitudes and boundary control values.

        An entry within rounding of a bound is put on it.
        """
        parts = []
        for control in self.controls:
            s = control.guessed(guess)
            for bound in (control.lower, control.upper):
                s = np.where(np.abs(s - bound) <= ROUNDING * np.abs(s).max(), bound, s)
            parts.append(s)
        return self.joined(parts)

    def cost(self, s: np.ndarray) -> float:
        """Return the controls' penalty ½ sᵀPs."""
        return float(s @ (self.penalty @ s)) / 2

    def is_held(self, s: np.ndarray) -> np.ndarray:
        """Return the active set: whether each of the controls' unknowns `s` is at a bound."""
        return (s <= self.lower) | (s >= self.upper)

    def active_fraction(self, s: np.ndarray) -> float:
        """Return the share of each control that is at a bound, averaged over the controls."""
        shares = [
            np.average(part, weights=control.shares)
            for control, part in self.split(self.is_held(s))
        ]
        return float(np.mean(shares)) if shares else 0.0

    def traction_gradient(self, term: CostTerm) -> np.ndarray:
        """Return a cost term's direct derivative in the controls' unknowns, by their tractions.

        Only tractions that the controls apply on the term's own boundary count.
        """
        if term not in self._traction_gradients:
            self._traction_gradients[term] = np.zeros(self.size)
            for weight in term.traction_weights:
                parts = [
                    c.traction_gradient(weight) if c.field == term.field else np.zeros(c.unknowns)
                    for c in self.controls
                ]
                self._traction_gradients[term] += self.joined(parts)
        return self._traction_gradients[term]

    @cached_property
    def fluxes(self) -> np.ndarray | None:
        """The net outflow added by a unit of each unknown of the actuators and boundary controls.

        It is None unless the domain is closed and a control can change the net flux, which must
        then be kept at zero.
        """
        if not self.flow.boundary.is_closed:
            return None
        carries = [control.carries_flux() for control in self.controls]
        if not any(carries):
            return None
        flux = self.flow.unknowns.placed(VELOCITY, self.flow.boundary.flux)
        fluxes = self.flow.comm.allreduce(self.lifting.T @ flux)
        return fluxes * np.repeat(carries, np.diff(self._ends))

    @cached_property
    def given_flux(self) -> float:
        """The net outflow of the prescribed velocities, without the controls."""
        boundary = self.flow.boundary
        return parallel.total(self.flow.comm, boundary.flux @ boundary.velocity.ravel())


def _block_diagonal(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag(blocks) if blocks else (0, 0))

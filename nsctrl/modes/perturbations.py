"""The leading modes of a flow on one mesh, of every parity."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import cells
from ..flow.discrete_flow import DiscreteFlow
from ..flow.unknowns import Unknowns
from ..physics.state import PRESSURE, State
from .mirrors import parities
from .pencil import Pencil
from .rightmost import THOROUGH, Eigenpair, Scope, rightmost

# The search is repeated for more modes, up to so often, while spurious ones take their places.
MAX_SEARCHES = 3
# A level with more unknowns than this is too large for a search, by dimension.
SEARCH_UP_TO = {2: 300_000, 3: 120_000}
FIRST_WAVENUMBERS, MAX_WAVENUMBER = (1, 0, 2), 12


def on_cells(space: cells.Space, values: np.ndarray) -> np.ndarray:
    """Return a complex field's coefficients cell by cell, from this rank's nodal values.

    Shape (cells, components, nodes of a cell). Collective.
    """
    function, parts = fd.Function(space), []
    for part in (values.real, values.imag):
        function.dat.data_wo[:] = part.reshape(function.dat.data_ro.shape)
        parts.append(cells.cell_coefficients(function))
    return parts[0] + 1j * parts[1]


def at_nodes(space: cells.Space, coefficients: np.ndarray) -> np.ndarray:
    """Return this rank's nodal values of a continuous complex field, from its cell coefficients."""
    real, imaginary = (
        cells.set_cell_coefficients(fd.Function(space), part).dat.data_ro.ravel()
        for part in (coefficients.real, coefficients.imag)
    )
    return real + 1j * imaginary


def interpolation(source: cells.Space, target: cells.Space) -> np.ndarray:
    """Return the matrix that takes a cell's coefficients in one space to those in another."""
    nodes = cells.reference_nodes(cells.scalar_element(target))
    return cells.tabulate(cells.scalar_element(source), nodes)


def motion_of(unknowns: Unknowns, whole: np.ndarray) -> np.ndarray:
    """Return the velocity in a vector of all the unknowns, as coefficients cell by cell.

    Each scalar follows as one more component, scaled to a speed. Collective.
    """
    parts = zip(unknowns.fields, unknowns.split(unknowns.as_speeds(whole)), strict=True)
    return np.hstack([on_cells(f.space, part) for f, part in parts if f.name != PRESSURE])


@dataclass(eq=False)
class Mode:
    """An eigenmode of a steady flow: an eigenpair, and the `Pencil` that it belongs to."""

    pair: Eigenpair
    pencil: Pencil

    @property
    def value(self) -> complex:
        """The eigenmode's eigenvalue λ: its growth rate plus i times its angular frequency."""
        return self.pair.value

    @cached_property
    def motion(self) -> np.ndarray:
        """The eigenmode's velocity and scaled scalars, as coefficients cell by cell. Collective."""
        return motion_of(self.pencil.unknowns, self.pair.vector)

    def likeness(self, other: "Mode") -> float:
        """Return the cosine of the angle between two modes of any degrees on the same cells.

        It is 0 if their parities or wavenumbers differ. Collective.
        """
        if (other.pencil.odd, other.pencil.wavenumber) != (self.pencil.odd, self.pencil.wavenumber):
            return 0.0
        flow = self.pencil.flow
        ours, theirs = self.motion, other.motion @ interpolation(other.pencil.flow.V, flow.V)
        pairs = (ours, theirs), (ours, ours), (theirs, theirs)
        products = [(a.conj() * b).sum(axis=(1, 2)) @ flow.maps.volumes for a, b in pairs]
        shared, *squares = np.abs(flow.comm.allreduce(np.array(products)))
        return float(shared / np.sqrt(np.prod(squares)))


class Perturbations:
    """The `count` rightmost eigenmodes of a steady flow and a few runners-up, the rightmost first.

    Making it runs the eigenvalue search, for perturbations even and odd about each mirror plane.
    The `modes` `are_complete` if the search has ruled out others within its `scope`. Only the last
    eigenproblem keeps its LU factors, until `release`. About an axis, it takes these azimuthal
    `wavenumbers`. By default they are the first few, and more while the last has the rightmost
    mode.
    """

    def __init__(
        self,
        flow: DiscreteFlow,
        state: State,
        count: int,
        scope: Scope = THOROUGH,
        wavenumbers: Sequence[int] = (),
    ) -> None:
        self._scope = scope
        self.modes, self.are_complete, self._pencils = list[Mode](), True, list[Pencil]()
        message = "searching for growing modes at degree %d, with %s unknowns"
        parallel.log(flow.comm, logging.DEBUG, message, flow.settings.degree, f"{flow.ndof:,}")
        try:
            # Odd modes tend to lead, and then the others need not converge.
            self.wavenumbers = list(
                wavenumbers or (FIRST_WAVENUMBERS if flow.coordinates.is_axisymmetric else [0])
            )
            for m in self.wavenumbers:
                for odd in reversed(parities(flow)):
                    self.release()
                    self._pencils.append(pencil := Pencil(flow, state, odd, m))
                    self.modes += self._search(pencil, count)
                self.modes.sort(key=lambda mode: -mode.value.real)
                leads = any(mode.pencil.wavenumber == m for mode in self.modes[:1])
                if leads and not wavenumbers and 1 < m == max(self.wavenumbers) < MAX_WAVENUMBER:
                    self.wavenumbers.append(m + 1)
        except BaseException:
            self.release()
            raise

    def _search(self, pencil: Pencil, count: int) -> list[Mode]:
        """Return one eigenproblem's rightmost eigenmodes, without those that are mesh artefacts.

        If artefacts take the places of wanted modes, the search is repeated for more.
        """
        rivals, wanted = [mode.value.real for mode in self.modes], count
        for _ in range(MAX_SEARCHES):
            spectrum = rightmost(pencil, wanted, rivals, self._scope)
            modes = [Mode(pair, pencil) for pair in spectrum.pairs]
            true = [m for m in modes if not pencil.damping.is_spurious(m.value, m.motion)]
            rates = sorted([*rivals, *(mode.value.real for mode in modes)], reverse=True)[:wanted]
            in_the_way = sum(m not in true and m.value.real >= rates[-1] for m in modes)
            if wanted - in_the_way >= count:
                break
            wanted = count + len(modes) - len(true)
        self.are_complete &= spectrum.is_complete
        return true

    def release(self) -> None:
        """Free the LU factors of the shifted matrix of each symmetry class's eigenproblem."""
        for pencil in self._pencils:
            pencil.release()

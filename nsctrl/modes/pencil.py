"""The eigenproblem λMv + Av = 0, with A the state's Jacobian and M the velocity's mass matrix."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import inner

from .. import parallel
from ..errors import ConvergenceError
from ..fem import cells, derived
from ..flow.discrete_flow import DiscreteFlow
from ..flow.slip_wall import slip_wall
from ..isolation import petsc_options
from ..linear.direct import Factorisation
from ..linear.krylov import Action, Preconditioner
from ..linear.masters import WithMasters, with_masters
from ..linear.presets import PRESETS
from ..matrices.blocks import FlowMatrix, VelocityBlock
from ..physics import equations
from .damping import Damping
from .mirrors import Parity, crossing

# Viscosity allows no instability much faster than speed²/ν over this.
FASTEST_OSCILLATION = 60
# A shift serves frequencies up to this many times itself.
REACH = 10
_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Pencil:
    """The perturbations of a velocity that are `odd` about these planes, and even about the rest.

    The eigensolver's vectors are velocities times `weights`, so that their length is about their
    norm in L². A whole mode has the velocity itself, and then the pressure.
    """

    def __init__(self, flow: DiscreteFlow, velocity: fd.Function, odd: Parity = ()) -> None:
        self.comm, self.odd, self.velocity, crossed = flow.comm, odd, velocity, 0
        dy, v = fd.TrialFunction(flow.V), fd.TestFunction(flow.V)
        if tags := tuple(sorted(tag for mirror in odd for tag in mirror.tags)):
            flow = crossing(flow, tags)
            wall = slip_wall(flow.maps, tags, flow.settings.degree)[0]
            crossed = equations.odd_momentum(flow.fluid, wall, dy, v) * flow.boundary.ds_exact(tags)
        self.flow, self.A, boundary = flow, FlowMatrix(flow, velocity, crossed), flow.boundary
        mass = VelocityBlock(flow.fluid.times_density(inner(dy, v)) * flow.dx, flow, 0.0)
        M = mass.keep_boundary() if boundary.developed.count else mass.matrix
        self.A.F.assemble()
        mass.assemble()
        self._pairs, self.damping = [(self.A.F.matrix, mass.matrix)], Damping(flow, velocity)
        self.damping.add_to(self.A.F.matrix, boundary.is_fixed)
        moves = mass.matrix.getDiagonal().array_r > 0
        if boundary.developed.count:
            self._pairs.append((self.A.F.keep_boundary(), M))
            self.damping.add_to(self.A.F.keep_boundary(), np.zeros_like(boundary.is_fixed))
            moves |= abs(boundary.developed.profiles).sum(axis=0) > 0
            moves |= abs(boundary.developed.plugs).sum(axis=0) > 0
        self._mass, self.split = Action(M.mult, M), len(moves)
        self.weights = moves * np.sqrt(M.getDiagonal().array_r)
        self._inverse_weights = moves / np.where(moves, self.weights, 1)
        self._shift, self._solves = 0.0, dict[bool, Preconditioner]()
        self._factors: Factorisation | None = None

    def rates(self) -> tuple[float, float]:
        """Return a first shift, and the highest frequency at which a mode could grow."""
        flow, comm, volumes = self.flow, self.comm, self.flow.maps.volumes
        spins, speeds = (
            cells.nodal_squares(f).mean(axis=1) ** 0.5
            for f in (derived.vorticity(self.velocity), self.velocity)
        )
        spin = parallel.total(comm, volumes * spins)
        shear = parallel.total(comm, volumes * spins**2) / (spin or 1)
        fastest = min(
            parallel.largest(comm, speeds) ** 2 / (FASTEST_OSCILLATION * flow.viscosity),
            parallel.largest(comm, speeds / flow.diameters.dat.data_ro),
        )
        shift = max(shear / 2, fastest / REACH) + 1 / flow.response_time(0)
        return shift, max(fastest, 2 * shift)

    def shift_to(self, shift: float) -> None:
        """Factor A + σM for this σ, unless that is done."""
        if self._factors is not None and shift == self._shift:
            return
        self.release()
        for F, M in self._pairs:
            F.axpy(shift - self._shift, M, _SAME_PATTERN)
        self._shift = shift
        with petsc_options({**PRESETS, **self.flow.settings.petsc_options}):
            self._factors = Factorisation("direct", self.A.regular(), self.flow.dimension)
        if self._factors.has_failed:
            raise ConvergenceError("the matrix of the flow's perturbations could not be factored")

    def release(self) -> None:
        """Free the factors."""
        if self._factors is not None:
            self._factors.destroy()
        self._factors, self._solves = None, {}

    def solve(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return (A + σM)⁻¹ times a load on both equations, or the same with the transpose."""
        assert self._factors is not None
        inverse = self._factors.apply_transposed if transposed else self._factors.apply
        if not self.flow.boundary.developed.count:
            return inverse(load)
        if transposed not in self._solves:
            whole = WithMasters(self.A, transposed)
            solve = with_masters(self.flow, whole, inverse)
            self._solves[transposed] = lambda r: whole.spread(solve(whole.collected(r)))
        return self._solves[transposed](load)

    def mass(self, whole: np.ndarray) -> np.ndarray:
        """Return M times a real velocity, as a load on both equations."""
        return np.pad(self._mass(whole[: self.split]), (0, self.flow.Q.node_set.size))

    def residual(self, value: complex, whole: np.ndarray) -> np.ndarray:
        """Return (λM + A) times a whole mode."""
        product, parts = Action(self.A.matrix.mult, self.A.matrix), (whole.real, whole.imag)
        real, imaginary = (product(x) + (value - self._shift) * self.mass(x) for x in parts)
        return real + 1j * imaginary

    def pairing(self, left: np.ndarray, right: np.ndarray) -> complex:
        """Return wᵀMv for two whole modes."""
        return self.comm.allreduce(left @ (self.mass(right.real) + 1j * self.mass(right.imag)))

    def response(self, weighted: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return (A + σM)⁻¹M times one of the eigensolver's real vectors, as a whole mode."""
        return self.solve(self.mass(self._inverse_weights * weighted), transposed)

    def resolvent(self, weighted: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the same as one of the eigensolver's vectors. Its eigenvalues are 1/(σ − λ)."""
        return self.weights * self.response(weighted, transposed)[: self.split]


@contextmanager
def pencil_of(flow: DiscreteFlow, velocity: fd.Function) -> Iterator[Pencil]:
    """Give a pencil, and free its factors afterwards."""
    pencil = Pencil(flow, velocity)
    try:
        yield pencil
    finally:
        pencil.release()

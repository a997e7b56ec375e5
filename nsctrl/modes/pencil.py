"""The eigenproblem λMv + Av = 0, with A the state's Jacobian and M the mass matrix."""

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
from ..flow.unknowns import Field, Unknowns
from ..isolation import petsc_options
from ..linear.direct import Factorisation
from ..linear.krylov import Action, Preconditioner
from ..linear.masters import WithMasters, with_masters
from ..linear.presets import PRESETS
from ..matrices.blocks import Block
from ..matrices.state_matrix import StateMatrix
from ..physics.state import VELOCITY, State
from .azimuthal import Azimuthal
from .damping import Damping
from .mirrors import Parity, crossing

# Viscosity allows no growing mode with a frequency much above speed²/ν divided by this.
FASTEST_OSCILLATION = 60
# A shift serves frequencies up to this many times itself.
REACH = 10
# A layer thinner than the flow's depth divided by this is too viscous to oscillate by buoyancy.
STEEPEST = 4
_SAME, _SUBSET = (
    PETSc.Mat.Structure.SAME_NONZERO_PATTERN,
    PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN,
)


class Pencil:
    """The eigenproblem λMv + Av = 0 of a steady state's perturbations in one symmetry class.

    They are `odd` about these mirror planes, and even about the rest. About an axis they have an
    azimuthal `wavenumber`.

    A whole mode is a vector of the `unknowns`, which leave out the scalars that do not act on the
    flow. The eigensolver's vectors are whole modes times `weights`, so that they have no pressure,
    and their length is about their norm in L².
    """

    def __init__(
        self, flow: DiscreteFlow, state: State, odd: Parity = (), wavenumber: int = 0
    ) -> None:
        self.comm, self.odd, self.wavenumber, self.state = flow.comm, odd, wavenumber, state
        if tags := tuple(sorted(tag for mirror in odd for tag in mirror.tags)):
            flow = crossing(flow, tags)
        own, acting = flow.unknowns, flow.physics.sources_of(VELOCITY)
        fields = [field for field in own.fields if field.name in acting]
        self.unknowns = unknowns = Unknowns(flow.coordinates, fields, own.has_level, own.developed)
        if wavenumber:
            self.unknowns = unknowns = Azimuthal(flow.coordinates, fields, wavenumber)
        self.flow, self.A = flow, StateMatrix(flow, state, unknowns)
        self.A.assemble()
        self.damping, developed = Damping(flow, self.A.velocity), unknowns.developed
        self.damping.add_to(self.A.F.matrix, flow.boundary.is_fixed)
        self._pairs: list[tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat.Structure]] = []
        self._masses, self.weights = dict[str, Action](), np.zeros(unknowns.size)
        for field in (unknowns[VELOCITY], *unknowns.scalars):
            self._add_mass(field)
        moves = ~unknowns.is_fixed
        if developed.count:
            self.damping.add_to(self.A.F.keep_boundary(), np.zeros_like(flow.boundary.is_fixed))
            moves[unknowns.slices[VELOCITY]] |= (
                abs(developed.profiles) + abs(developed.plugs)
            ).sum(axis=0) > 0
        self.weights *= moves
        self._inverse_weights = 1 / np.where(self.weights > 0, self.weights, np.inf)
        self._shift, self._solves = 0.0, dict[bool, Preconditioner]()
        self._factors: Factorisation | None = None

    def _add_mass(self, field: Field) -> None:
        """Assemble one field's mass matrix, and set its `weights` from the diagonal."""
        flow, block, is_velocity = (
            self.flow,
            self.A.varying[field.name, field.name],
            field.name == VELOCITY,
        )
        product = inner(fd.TrialFunction(field.space), fd.TestFunction(field.space))
        mass = Block(
            (flow.fluid.times_density(product) if is_velocity else product) * flow.dx, field, field
        )
        M, pattern = mass.matrix, _SAME if is_velocity else _SUBSET
        self._pairs.append((block.matrix, M, pattern))
        if self.unknowns.developed.count:
            self._pairs.append((block.keep_boundary(), M := mass.keep_boundary(), pattern))
        mass.assemble()
        self._masses[field.name], factor = Action(M.mult, M), 1.0 if is_velocity else flow.density
        self.weights[self.unknowns.slices[field.name]] = (
            np.sqrt(factor * M.getDiagonal().array_r) / field.unit
        )

    def rates(self) -> tuple[float, float]:
        """Return a first shift σ for shift-and-invert, and a bound on unstable frequencies."""
        flow, comm, volumes = self.flow, self.comm, self.flow.maps.volumes
        spins, speeds = (
            cells.nodal_squares(f).mean(axis=1) ** 0.5
            for f in (derived.vorticity(self.A.velocity, flow.coordinates), self.A.velocity)
        )
        spin = parallel.total(comm, volumes * spins)
        shear = parallel.total(comm, volumes * spins**2) / (spin or 1)
        fastest = min(
            parallel.largest(comm, speeds) ** 2 / (FASTEST_OSCILLATION * flow.viscosity),
            parallel.largest(comm, speeds / flow.diameters.dat.data_ro),
        )
        fastest = max(fastest, 2 * self._buoyancy_frequency())
        shift = max(shear / 2, fastest / REACH) + 1 / flow.response_time(0)
        return shift, max(fastest, 2 * shift)

    def _buoyancy_frequency(self) -> float:
        """Estimate the highest rate at which buoyancy makes the fluid oscillate or overturn."""
        flow, squares = self.flow, 0.0
        for field in self.unknowns.scalars:
            if (VELOCITY, field.name) in self.A.varying:
                forces = self.A.varying[VELOCITY, field.name].matrix
                pull = forces.norm(PETSc.NormType.INFINITY) / self._pairs[0][1].norm(
                    PETSc.NormType.INFINITY
                )
                steps = np.ptp(cells.cell_coefficients(self.state.fields[field.name])[:, 0], axis=1)
                slopes = np.minimum(
                    steps / flow.diameters.dat.data_ro,
                    STEEPEST * np.ptp(flow.scales.spans[field.name]) / flow.scales.depth,
                )
                squares += pull * parallel.largest(self.comm, slopes)
        return squares**0.5

    def shift_to(self, shift: float) -> None:
        """Factor A + σM for the shift σ, unless that is done, or raise ConvergenceError."""
        if self._factors is not None and shift == self._shift:
            return
        self.release()
        for F, M, pattern in self._pairs:
            F.axpy(shift - self._shift, M, pattern)
        self._shift = shift
        with petsc_options({**PRESETS, **self.flow.settings.petsc_options}):
            self._factors = Factorisation("direct", self.A.for_factoring(), self.flow.dimension)
        if self._factors.has_failed:
            raise ConvergenceError("the matrix of the flow's perturbations could not be factored")

    def release(self) -> None:
        """Free the LU factors of the shifted matrix."""
        if self._factors is not None:
            self._factors.destroy()
        self._factors, self._solves = None, {}

    def solve(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve (A + σM)x = load at the present shift σ, or the `transposed` system."""
        assert self._factors is not None
        inverse = self._factors.apply_transposed if transposed else self._factors.apply
        if not self.unknowns.developed.count:
            return inverse(load)
        if transposed not in self._solves:
            whole = WithMasters(self.A, transposed)
            solve = with_masters(self.unknowns, whole, inverse)
            self._solves[transposed] = lambda r: whole.spread(solve(whole.collected(r)))
        return self._solves[transposed](load)

    def mass(self, whole: np.ndarray) -> np.ndarray:
        """Return the mass matrix times a real vector of all the unknowns."""
        load = np.zeros_like(whole)
        for name, product in self._masses.items():
            load[self.unknowns.slices[name]] = product(whole[self.unknowns.slices[name]])
        return load

    def residual(self, value: complex, whole: np.ndarray) -> np.ndarray:
        """Return the residual (λM + A)v for the eigenvalue `value` and the vector `whole`."""
        product, parts = Action(self.A.matrix.mult, self.A.matrix), (whole.real, whole.imag)
        real, imaginary = (product(x) + (value - self._shift) * self.mass(x) for x in parts)
        return real + 1j * imaginary

    def pairing(self, left: np.ndarray, right: np.ndarray) -> complex:
        """Return wᵀMv, unconjugated, for eigenvectors w, v and the mass matrix M. Collective.

        `left` is the left eigenvector w, and `right` the right one v.
        """
        return self.comm.allreduce(left @ (self.mass(right.real) + 1j * self.mass(right.imag)))

    def response(self, weighted: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return (A + σM)⁻¹Mv in all the unknowns, for the Jacobian A, mass matrix M and shift σ.

        The argument is the real vector v times `weights`.
        """
        return self.solve(self.mass(self._inverse_weights * weighted), transposed)

    def resolvent(self, weighted: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the shift-and-invert operator (A + σM)⁻¹M to a real vector, scaled by `weights`.

        The result is scaled in the same way. The operator's eigenvalues are 1/(σ − λ).
        """
        return self.weights * self.response(weighted, transposed)


@contextmanager
def pencil_of(flow: DiscreteFlow, state: State) -> Iterator[Pencil]:
    """Yield the eigenproblem of a steady flow's symmetric perturbations, then free its LU factors.

    The perturbations are even about every mirror plane, and do not vary round an axis.
    """
    pencil = Pencil(flow, state)
    try:
        yield pencil
    finally:
        pencil.release()

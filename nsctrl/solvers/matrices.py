"""The blocks of the Jacobians."""

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl import inner

from .. import equations
from ..discretization import Discretization
from ..fem.sampling import restricted


class VelocityBlock:
    """A bilinear form on velocities, assembled again and again into one matrix."""

    def __init__(self, form: fd.Form, d: Discretization, diagonal: float) -> None:
        self._assembler = get_assembler(form, bcs=d.bc, mat_type="baij", weight=diagonal)
        self._tensor = self._assembler.allocate()
        self.matrix = self._tensor.petscmat

    def assemble(self) -> None:
        self._assembler.assemble(tensor=self._tensor)


def drop_columns(matrix: PETSc.Mat, bc: fd.DirichletBC) -> None:
    keep = fd.Function(bc.function_space())
    keep.dat.data_wo_with_halos[:] = 1
    keep.dat.data_wo_with_halos[bc.nodes] = 0
    with keep.dat.vec_ro as scaling:
        matrix.diagonalScale(R=scaling)


def _nest(blocks: list[list[PETSc.Mat | None]], d: Discretization) -> PETSc.Mat:
    matrix = PETSc.Mat().createNest(blocks, comm=d.comm)
    matrix.setVecType("standard")
    return matrix


class Unitless(NamedTuple):
    """`matrix`, with each of its blocks times a factor, is diag(rows) matrix diag(columns).

    The factors are powers of two, so a block can be scaled in place and restored exactly.
    """

    matrix: PETSc.Mat
    factors: list[tuple[PETSc.Mat, float]]
    rows: np.ndarray
    columns: np.ndarray


def _power_of_two(value: float) -> float:
    return 2.0 ** round(np.log2(value))


class FlowMatrix:
    """A = [F Bᵀ; B 0], the state equation linearised at a velocity."""

    def __init__(self, d: Discretization, velocity: fd.Function) -> None:
        self.d, self.velocity = d, velocity
        dy, v, q = fd.TrialFunction(d.V), fd.TestFunction(d.V), fd.TestFunction(d.Q)
        self._form = equations.linearised_momentum(d.fluid, velocity, dy, v) * d.dx
        # The diagonal of a prescribed velocity. It has the units of the other entries.
        self.diagonal = d.problem.viscosity * d.extent ** (d.V.block_size - 2)
        self.F = VelocityBlock(self._form, d, self.diagonal)
        self.B = fd.assemble(equations.continuity(dy, q) * d.dx, mat_type="aij").petscmat
        drop_columns(self.B, d.bc)
        self.Bt = self.B.transpose(PETSc.Mat())
        self.matrix = _nest(self.blocks(None), d)
        self.transposed = PETSc.Mat().createTranspose(self.matrix)

    def stored_transpose(self) -> PETSc.Mat:
        """Fᵀ. It is assembled, since PETSc takes minutes to transpose a parallel block matrix."""
        transpose = VelocityBlock(fd.adjoint(self._form), self.d, self.diagonal)
        transpose.assemble()
        return transpose.matrix

    def blocks(self, corner: PETSc.Mat | None, transposed: bool = False) -> list[list]:
        F = PETSc.Mat().createTranspose(self.F.matrix) if transposed else self.F.matrix
        return [[F, self.Bt], [self.B, corner]]

    @cached_property
    def pin(self) -> PETSc.Mat | None:
        """A pressure block with one entry, which makes A regular when there is no outflow.

        Only factorisations use it. It leaves the solution of a consistent system as it was.
        """
        if self.d.outflow:
            return None
        mass, comm = self.d.pressure_mass, self.d.comm
        heaviest, rank = comm.allreduce((mass.max(initial=0), comm.rank), op=MPI.MAXLOC)
        diagonal = self.B.createVecLeft()
        if rank == comm.rank:
            diagonal.array_w[np.argmax(mass)] = -heaviest / self.d.problem.viscosity
        pin = PETSc.Mat().createAIJ((diagonal.sizes, diagonal.sizes), nnz=(1, 0), comm=comm)
        pin.setDiagonal(diagonal)
        return pin

    def regular(self) -> Unitless:
        velocity = _power_of_two(self.diagonal**-0.5)
        pressure = _power_of_two(self.d.extent ** (1 - self.d.V.block_size) / velocity)
        factors = [(self.F.matrix, velocity**2)]
        factors += [(block, velocity * pressure) for block in (self.B, self.Bt)]
        factors += [] if self.pin is None else [(self.pin, pressure**2)]
        scales = np.repeat([velocity, pressure], self.Bt.getLocalSize())
        return Unitless(_nest(self.blocks(self.pin), self.d), factors, scales, scales)


class OptimalityMatrix:
    """[A M_I/α; H Aᵀ], with H minus the Lagrangian's second derivative in the state."""

    def __init__(self, flow: FlowMatrix, adjoint_velocity: fd.Function) -> None:
        self.flow, self.adjoint_velocity = flow, adjoint_velocity
        d = flow.d
        dy, w = fd.TrialFunction(d.V), fd.TestFunction(d.V)
        curvature = equations.adjoint_convection(dy, adjoint_velocity, w) * d.dx
        self.H = VelocityBlock(
            curvature - restricted(d.observed, inner(dy, w)) * d.dx_observed, d, 0.0
        )
        self.coupling = self.H.matrix.duplicate()
        self.matrix = self._with_corner(None)
        self.inactive = np.zeros(0)  # The inactive share of each cell.

    def assemble(self) -> None:
        d = self.flow.d
        self.H.assemble()
        self.inactive = d.scheme.assemble_coupling(self.adjoint_velocity, self.coupling, d.is_fixed)

    def regular(self) -> Unitless:
        flow, time = self.flow.regular(), _power_of_two(self.flow.d.scheme.law.alpha**0.5)
        momentum = flow.factors[0][1]
        return Unitless(
            self._with_corner(self.flow.pin),
            [*flow.factors, (self.coupling, momentum * time), (self.H.matrix, momentum / time)],
            np.concatenate([flow.rows, flow.rows / time]),
            np.concatenate([flow.columns, flow.columns * time]),
        )

    def _with_corner(self, corner: PETSc.Mat | None) -> PETSc.Mat:
        state, adjoint = self.flow.blocks(corner), self.flow.blocks(corner, transposed=True)
        blocks = [
            [*state[0], self.coupling, None],
            [*state[1], None, None],
            [self.H.matrix, None, *adjoint[0]],
            [None, None, *adjoint[1]],
        ]
        return _nest(blocks, self.flow.d)

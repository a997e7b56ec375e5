"""The blocks of the Jacobians."""

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..fem.internals import get_assembler
from ..flow.discrete_flow import DiscreteFlow
from ..physics import equations


class VelocityBlock:
    """A bilinear form on velocities, assembled again and again into one matrix.

    `matrix` has only a diagonal in the rows and columns of fixed nodes. After `keep_boundary`,
    `whole` has them all.
    """

    def __init__(self, form: fd.Form, flow: DiscreteFlow, diagonal: float) -> None:
        self._form, self._flow, self._diagonal = form, flow, diagonal
        self._assembler = get_assembler(
            form, bcs=flow.boundary.bc, mat_type="baij", weight=diagonal
        )
        self._tensor = self._assembler.allocate()
        self.matrix, self.whole = self._tensor.petscmat, None

    def keep_boundary(self) -> PETSc.Mat:
        if self.whole is None:
            self._assembler = get_assembler(self._form, mat_type="baij")
            self._own_tensor, self._tensor = self._tensor, self._assembler.allocate()
            self.whole = self._tensor.petscmat
        return self.whole

    def assemble(self) -> None:
        self._assembler.assemble(tensor=self._tensor)
        if self.whole is not None:
            without_boundary(self.whole, self.matrix, self._flow, self._diagonal)


class BlockLessMatrix:
    """The same for a form less a fixed matrix, which may couple nodes that share no cell."""

    def __init__(self, form: fd.Form, fixed: PETSc.Mat, flow: DiscreteFlow) -> None:
        self._assembler, self._fixed, self._flow = get_assembler(form, mat_type="aij"), fixed, flow
        self._tensor = self._assembler.assemble()
        self.whole = self._tensor.petscmat.copy()
        self.whole.axpy(-1, fixed, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.matrix = self.whole.duplicate()

    def keep_boundary(self) -> PETSc.Mat:
        return self.whole

    def assemble(self) -> None:
        self._assembler.assemble(tensor=self._tensor)
        self.whole.zeroEntries()
        for sign, part in ((1, self._tensor.petscmat), (-1, self._fixed)):
            self.whole.axpy(sign, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        without_boundary(self.whole, self.matrix, self._flow, 0.0)


def without_boundary(
    whole: PETSc.Mat, matrix: PETSc.Mat, flow: DiscreteFlow, diagonal: float
) -> None:
    is_fixed = np.repeat(flow.boundary.is_fixed[: flow.V.node_set.size], flow.dimension)
    whole.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    keep = matrix.createVecLeft()
    keep.array_w[:] = ~is_fixed
    matrix.diagonalScale(keep, keep)
    if diagonal:
        keep.array_w[:] = diagonal * is_fixed
        matrix.setDiagonal(keep, PETSc.InsertMode.ADD_VALUES)


def _assembled(form: fd.Form) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij").petscmat


def drop_columns(matrix: PETSc.Mat, bc: fd.DirichletBC) -> None:
    keep = fd.Function(bc.function_space())
    keep.dat.data_wo_with_halos[:] = 1
    keep.dat.data_wo_with_halos[bc.nodes] = 0
    with keep.dat.vec_ro as scaling:
        matrix.diagonalScale(R=scaling)


def nest(blocks: list[list[PETSc.Mat | None]], flow: DiscreteFlow) -> PETSc.Mat:
    matrix = PETSc.Mat().createNest(blocks, comm=flow.comm)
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


def power_of_two(value: float) -> float:
    return 2.0 ** round(np.log2(value))


class FlowMatrix:
    """A = [F Bᵀ; B 0], the state equation linearised at a velocity. F gains any `extra` form."""

    def __init__(self, flow: DiscreteFlow, velocity: fd.Function, extra: fd.Form | int = 0) -> None:
        self.flow, self.velocity = flow, velocity
        dy, v, q = fd.TrialFunction(flow.V), fd.TestFunction(flow.V), fd.TestFunction(flow.Q)
        self._form = equations.linearised_momentum(flow.fluid, velocity, dy, v) * flow.dx
        self._form += flow.boundary.slip_momentum(dy, 0, v) + extra
        # The diagonal of a prescribed velocity. It has the units of the other entries.
        self.diagonal = flow.dynamic_viscosity * flow.extent ** (flow.dimension - 2)
        self.F = VelocityBlock(self._form, flow, self.diagonal)
        self._continuity = flow.continuity(dy, q)
        self.B = _assembled(self._continuity)
        drop_columns(self.B, flow.boundary.bc)
        self.Bt = self.B.transpose(PETSc.Mat())
        self.matrix = nest(self.blocks(None), flow)
        self.transposed = PETSc.Mat().createTranspose(self.matrix)
        # A developed boundary's equation needs the rows of its fixed nodes.
        wholes = self.with_boundary() if flow.boundary.developed.count else ()
        self.wholes = [nest(blocks, flow) for blocks in wholes]

    def with_boundary(self) -> tuple[list[list], list[list]]:
        """The blocks of A and of Aᵀ, with the rows and columns of the fixed nodes."""
        F, B = self.F.keep_boundary(), _assembled(self._continuity)
        Bt = B.transpose(PETSc.Mat())
        return [[F, Bt], [B, None]], [[PETSc.Mat().createTranspose(F), Bt], [B, None]]

    def blocks(self, corner: PETSc.Mat | None, transposed: bool = False) -> list[list]:
        F = PETSc.Mat().createTranspose(self.F.matrix) if transposed else self.F.matrix
        return [[F, self.Bt], [self.B, corner]]

    @cached_property
    def pin(self) -> PETSc.Mat | None:
        """A pressure block with one entry, which makes A regular when there is no outflow.

        Only factorisations use it. It leaves the solution of a consistent system as it was.
        """
        if self.flow.boundary.open:
            return None
        mass, comm = self.flow.pressure_mass, self.flow.comm
        heaviest, rank = comm.allreduce((mass.max(initial=0), comm.rank), op=MPI.MAXLOC)
        diagonal = self.B.createVecLeft()
        if rank == comm.rank:
            diagonal.array_w[np.argmax(mass)] = -heaviest / self.flow.dynamic_viscosity
        pin = PETSc.Mat().createAIJ((diagonal.sizes, diagonal.sizes), nnz=(1, 0), comm=comm)
        pin.setDiagonal(diagonal)
        return pin

    def regular(self) -> Unitless:
        velocity = power_of_two(self.diagonal**-0.5)
        pressure = power_of_two(self.flow.extent ** (1 - self.flow.dimension) / velocity)
        factors = [(self.F.matrix, velocity**2)]
        factors += [(block, velocity * pressure) for block in (self.B, self.Bt)]
        factors += [] if self.pin is None else [(self.pin, pressure**2)]
        scales = np.repeat([velocity, pressure], self.Bt.getLocalSize())
        return Unitless(nest(self.blocks(self.pin), self.flow), factors, scales, scales)

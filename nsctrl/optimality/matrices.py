"""The blocks of the Jacobians."""

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .. import equations
from ..fem.internals import get_assembler
from .discrete_flow import DiscreteFlow
from .discrete_problem import DiscreteProblem


class VelocityBlock:
    """A bilinear form on velocities, assembled again and again into one matrix."""

    def __init__(self, form: fd.Form, flow: DiscreteFlow, diagonal: float) -> None:
        self._assembler = get_assembler(
            form, bcs=flow.boundary.bc, mat_type="baij", weight=diagonal
        )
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


def _nest(blocks: list[list[PETSc.Mat | None]], flow: DiscreteFlow) -> PETSc.Mat:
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


def _power_of_two(value: float) -> float:
    return 2.0 ** round(np.log2(value))


class FlowMatrix:
    """A = [F Bᵀ; B 0], the state equation linearised at a velocity."""

    def __init__(self, flow: DiscreteFlow, velocity: fd.Function) -> None:
        self.flow, self.velocity = flow, velocity
        dy, v, q = fd.TrialFunction(flow.V), fd.TestFunction(flow.V), fd.TestFunction(flow.Q)
        self._form = equations.linearised_momentum(flow.fluid, velocity, dy, v) * flow.dx
        # The diagonal of a prescribed velocity. It has the units of the other entries.
        self.diagonal = flow.viscosity * flow.extent ** (flow.dimension - 2)
        self.F = VelocityBlock(self._form, flow, self.diagonal)
        self.B = fd.assemble(equations.continuity(dy, q) * flow.dx, mat_type="aij").petscmat
        drop_columns(self.B, flow.boundary.bc)
        self.Bt = self.B.transpose(PETSc.Mat())
        self.matrix = _nest(self.blocks(None), flow)
        self.transposed = PETSc.Mat().createTranspose(self.matrix)

    def stored_transpose(self) -> PETSc.Mat:
        """Fᵀ. It is assembled, since PETSc takes minutes to transpose a parallel block matrix."""
        transpose = VelocityBlock(fd.adjoint(self._form), self.flow, self.diagonal)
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
        if self.flow.boundary.open:
            return None
        mass, comm = self.flow.pressure_mass, self.flow.comm
        heaviest, rank = comm.allreduce((mass.max(initial=0), comm.rank), op=MPI.MAXLOC)
        diagonal = self.B.createVecLeft()
        if rank == comm.rank:
            diagonal.array_w[np.argmax(mass)] = -heaviest / self.flow.viscosity
        pin = PETSc.Mat().createAIJ((diagonal.sizes, diagonal.sizes), nnz=(1, 0), comm=comm)
        pin.setDiagonal(diagonal)
        return pin

    def regular(self) -> Unitless:
        velocity = _power_of_two(self.diagonal**-0.5)
        pressure = _power_of_two(self.flow.extent ** (1 - self.flow.dimension) / velocity)
        factors = [(self.F.matrix, velocity**2)]
        factors += [(block, velocity * pressure) for block in (self.B, self.Bt)]
        factors += [] if self.pin is None else [(self.pin, pressure**2)]
        scales = np.repeat([velocity, pressure], self.Bt.getLocalSize())
        return Unitless(_nest(self.blocks(self.pin), self.flow), factors, scales, scales)


class OptimalityMatrix:
    """[A M_I/α; H Aᵀ], with H minus the Lagrangian's second derivative in the state."""

    def __init__(
        self, discrete: DiscreteProblem, A: FlowMatrix, p: fd.Function, z: fd.Function
    ) -> None:
        self.A, self.adjoint_velocity, self.terms = A, z, discrete.terms
        self.scheme, flow = discrete.body_force.scheme, discrete.flow
        dy, w = fd.TrialFunction(flow.V), fd.TestFunction(flow.V)
        curvature = equations.adjoint_convection(dy, z, w) * flow.dx - sum(
            term.second_derivative(A.velocity, p, dy, w) for term in self.terms
        )
        self.H = VelocityBlock(curvature, flow, 0.0)
        self.coupling = self.H.matrix.duplicate()
        self.matrix = self._with_corner(None)
        self.inactive = np.zeros(0)  # The inactive share of each cell.

    def assemble(self) -> None:
        self.H.assemble()
        self.inactive = self.scheme.assemble_coupling(
            self.adjoint_velocity, self.coupling, self.A.flow.boundary.is_fixed
        )

    def regular(self) -> Unitless:
        A, time = self.A.regular(), _power_of_two(self.scheme.law.alpha**0.5)
        momentum = A.factors[0][1]
        return Unitless(
            self._with_corner(self.A.pin),
            [*A.factors, (self.coupling, momentum * time), (self.H.matrix, momentum / time)],
            np.concatenate([A.rows, A.rows / time]),
            np.concatenate([A.columns, A.columns * time]),
        )

    def _with_corner(self, corner: PETSc.Mat | None) -> PETSc.Mat:
        state, adjoint = self.A.blocks(corner), self.A.blocks(corner, transposed=True)
        blocks = [
            [*state[0], self.coupling, None],
            [*state[1], None, None],
            [self.H.matrix, None, *adjoint[0]],
            [None, None, *adjoint[1]],
        ]
        return _nest(blocks, self.A.flow)

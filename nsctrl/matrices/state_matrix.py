"""The Jacobian of the state equation."""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import product

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..flow.discrete_flow import DiscreteFlow
from ..flow.unknowns import Unknowns
from ..physics.state import PRESSURE, VELOCITY, Form, State
from .blocks import Block, Blocks, ScaledMatrix, drop_fixed, nest, power_of_two, transposed

FLOW = VELOCITY, PRESSURE
# The names of some fields, in the order of the unknowns.
Group = tuple[str, ...]


class StateMatrix:
    """The Jacobian A = [F Bᵀ; B 0] of the state equation at `state`.

    F is the velocity's block and B the divergence's. Each scalar appends a row and a column of
    blocks. The vectors are those of `unknowns`, which by default are the flow's own. `matrix` is A,
    and `transposed` a view of Aᵀ. If there are developed boundaries, `wholes` has both with their
    Dirichlet rows and columns.
    """

    def __init__(self, flow: DiscreteFlow, state: State, unknowns: Unknowns | None = None) -> None:
        self.flow, self.state, self.velocity = flow, state, state.fields[VELOCITY]
        self.unknowns = unknowns = unknowns or flow.unknowns
        # The diagonal of a prescribed value has the units of the other entries.
        per_stiffness = flow.area / flow.extent
        self.diagonal = flow.dynamic_viscosity * per_stiffness
        self._diagonals = {f.name: f.diffusivity * per_stiffness for f in unknowns.scalars}
        self._diagonals[VELOCITY] = self.diagonal
        # The blocks that change with the state, by the names of their row and their column.
        self.varying = {
            (a, b): Block(form, unknowns[a], unknowns[b], self._diagonals[a] * (a == b))
            for a, b in product([name for name in unknowns.names if name != PRESSURE], repeat=2)
            if (form := self._form(a, b))
        }
        self.F, self._continuity = self.varying[VELOCITY, VELOCITY], self._form(PRESSURE, VELOCITY)
        self.B = fd.assemble(self._continuity, mat_type="aij").petscmat
        drop_fixed(self.B, unknowns[PRESSURE], unknowns[VELOCITY])
        self.Bt = self.B.transpose(PETSc.Mat())
        self.matrix = nest(self.blocks(None), flow.comm)
        self.transposed = PETSc.Mat().createTranspose(self.matrix)
        # A developed boundary's equation needs the rows of its fixed nodes.
        wholes = self.with_boundary() if unknowns.developed.count else ()
        self.wholes = [nest(blocks, flow.comm) for blocks in wholes]

    def _form(self, row: str, column: str) -> Form:
        """Return the form of the equation of field `row`, linearised in field `column`."""
        pairs = zip(self.unknowns.trials(column), self.unknowns.tests(row), strict=True)
        return sum(self.flow.physics.linearised(self.state, *pair) for pair in pairs)

    @cached_property
    def groups(self) -> list[Group]:
        """The groups of fields that must be solved together, with the flow's group first.

        Each depends only on those before it, so A is block triangular in them.
        """
        names, sources = self.unknowns.names, self.flow.physics.sources_of
        first = tuple(name for name in names if name in sources(VELOCITY))
        others = sorted((n for n in names if n not in first), key=lambda name: len(sources(name)))
        peers = (tuple(b for b in names if sources(b) == sources(a)) for a in others)
        return [first, *dict.fromkeys(peers)]

    def rows_of(self, names: Collection[str]) -> np.ndarray:
        """Return a mask of the entries of a vector that belong to the fields with these names."""
        return self.unknowns.repeated([name in names for name in self.unknowns.names])

    def assemble(self, group: Group | None = None) -> None:
        """Assemble the Jacobian at the present state, or only its blocks in a `group` of fields."""
        for pair, block in self.varying.items():
            if group is None or set(pair) <= set(group):
                block.assemble()

    def _laid_out(
        self, parts: dict[tuple[str, str], PETSc.Mat], names: Sequence[str], is_transposed: bool
    ) -> Blocks:
        """Arrange matrices, keyed by row and column field, as the Jacobian or its transpose.

        The pressure's blocks are symmetric, so they serve both.
        """

        def block(a: str, b: str) -> PETSc.Mat | None:
            if not is_transposed or PRESSURE in (a, b):
                return parts.get((a, b))
            return transposed(parts.get((b, a)))

        return [[block(a, b) for b in names] for a in names]

    def with_boundary(self) -> tuple[Blocks, Blocks]:
        """Return the blocks of the Jacobian and of its transpose, with no Dirichlet zeroing.

        Those that depend on the state are filled from the next assembly on.
        """
        B = fd.assemble(self._continuity, mat_type="aij").petscmat
        parts = {pair: block.keep_boundary() for pair, block in self.varying.items()}
        parts |= {(PRESSURE, VELOCITY): B, (VELOCITY, PRESSURE): B.transpose(PETSc.Mat())}
        names = self.unknowns.names
        return self._laid_out(parts, names, False), self._laid_out(parts, names, True)

    def _parts(self, corner: PETSc.Mat | None) -> dict[tuple[str, str], PETSc.Mat]:
        """Return the Jacobian's blocks, keyed by the names of their row's and column's fields.

        `corner` is the pressure–pressure block, or None for zero.
        """
        parts = {pair: block.matrix for pair, block in self.varying.items()}
        parts |= {(PRESSURE, VELOCITY): self.B, (VELOCITY, PRESSURE): self.Bt}
        return parts if corner is None else parts | {(PRESSURE, PRESSURE): corner}

    def blocks(
        self, corner: PETSc.Mat | None, is_transposed: bool = False, group: Group | None = None
    ) -> Blocks:
        """Return the blocks of the Jacobian or its transpose, for all fields or a `group` of them.

        `corner` is the pressure–pressure block, or None for zero.
        """
        return self._laid_out(self._parts(corner), group or self.unknowns.names, is_transposed)

    @cached_property
    def pin(self) -> PETSc.Mat | None:
        """A pressure–pressure block with one entry, which makes A regular with no open boundary.

        It is None if A is regular without it. Only factorisations use it. It leaves the solution of
        a consistent system as it was.
        """
        if self.unknowns.has_level:
            return None
        mass, comm = self.flow.pressure_mass, self.flow.comm
        heaviest, rank = comm.allreduce((mass.max(initial=0), comm.rank), op=MPI.MAXLOC)
        diagonal = self.B.createVecLeft()
        if rank == comm.rank:
            diagonal.array_w[np.argmax(mass)] = -heaviest / self.flow.dynamic_viscosity
        pin = PETSc.Mat().createAIJ((diagonal.sizes, diagonal.sizes), nnz=(1, 0), comm=comm)
        pin.setDiagonal(diagonal)
        return pin

    @cached_property
    def scales(self) -> tuple[dict[str, float], dict[str, float]]:
        """Each field's row and column factor: powers of two that nondimensionalise the Jacobian."""
        velocity = power_of_two(self.diagonal**-0.5)
        rows = {VELOCITY: velocity, PRESSURE: power_of_two(1 / (self.flow.area * velocity))}
        columns = dict(rows)
        for field in self.unknowns.scalars:
            columns[field.name] = power_of_two(velocity * field.unit)
            rows[field.name] = power_of_two(1 / (self._diagonals[field.name] * columns[field.name]))
        return rows, columns

    def for_factoring(self, group: Group | None = None) -> ScaledMatrix:
        """Return the state's Jacobian to factor, with its scaling and the pressure pinned.

        With a `group`, it has only the blocks within that group of fields.
        """
        names, (rows, columns) = group or tuple(self.unknowns.names), self.scales
        factors = [
            (block, rows[a] * columns[b])
            for (a, b), block in self._parts(self.pin).items()
            if a in names and b in names
        ]
        left, right = (
            self.unknowns.repeated([side[name] for name in self.unknowns.names])[
                self.rows_of(names)
            ]
            for side in (rows, columns)
        )
        return ScaledMatrix(
            nest(self.blocks(self.pin, group=names), self.flow.comm), factors, left, right
        )

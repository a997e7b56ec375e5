"""The cycle's smoother: incomplete factors of the whole matrix, node by node."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from .. import parallel
from ..fem.internals import get_assembler
from .krylov import Action
from .layout import Layout, flow_layout
from .presets import configured
from .rows import from_rows, index_set, own_rows, part_of, scaled, sequential_part
from .stabilisation import along_streamlines

# The streamline diffusion in the factors, as a share of the crossing time τ: at first and at most.
DIFFUSION, MOST_DIFFUSION = 0.1, 0.8
# A coupling's entries below this share of the diagonal are left out. On fine cells they all are.
WEAK = 1e-2
# A node's change comes back to it through the adjoint and the control. From this gain on, the
# factors must hold that loop.
STRONG_GAIN = 1.0


class _Part(NamedTuple):
    """A rank's subdomain: its own unknowns, and all velocities that its pressures constrain.

    A wider overlap saves no steps. `velocities` and `pressures` are sorted global indices, and `B`
    is the divergence block between them.
    """

    velocities: np.ndarray
    pressures: np.ndarray
    B: sparse.csr_array


def _part(layout: Layout) -> _Part:
    """Return this rank's overlapping subdomain."""
    B, rows, dimension = layout.A.B, own_rows(layout.A.B), layout.A.flow.dimension
    is_in = np.zeros(B.size[1], dtype=bool)
    is_in[slice(*B.getOwnershipRangeColumn())] = is_in[rows.indices] = True
    velocities = np.flatnonzero(np.repeat(is_in.reshape(-1, dimension).any(axis=1), dimension))
    return _Part(velocities, np.arange(*B.getOwnershipRange()), rows[:, velocities])


def _gathered(vector: PETSc.Vec, numbers: np.ndarray) -> tuple[PETSc.Scatter, PETSc.Vec]:
    """Return a scatter of a distributed vector's entries at these indices, and a local copy."""
    local = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(vector, index_set(numbers), local, None)
    scatter.scatter(vector, local)
    return scatter, local


def _values_at(own_values: np.ndarray, numbers: np.ndarray, comm: PETSc.Comm) -> np.ndarray:
    """Return a distributed array's entries at these global indices. Collective."""
    vector = PETSc.Vec().createMPI((len(own_values), None), comm=comm)
    vector.array_w[:] = own_values
    return _gathered(vector, numbers)[1].array_r.copy()


def _sequential(rows: sparse.sparray) -> PETSc.Mat:
    """Return a SciPy matrix as a PETSc matrix on this rank alone."""
    return from_rows(rows, rows.shape[1], PETSc.COMM_SELF)


def _stabilised_momentum(layout: Layout, part: _Part, share: float) -> PETSc.Mat:
    """Return the momentum block on a subdomain, plus `share` times the streamline diffusion."""
    flow, dimension = layout.A.flow, layout.A.flow.dimension
    nodes = part.velocities[::dimension] // dimension
    is_free = _values_at(~flow.boundary.is_fixed[: flow.V.node_set.size], nodes, flow.comm)
    whole = fd.assemble(along_streamlines(layout), mat_type="aij").petscmat
    scalar = scaled(sequential_part(whole, nodes, nodes), is_free, is_free)
    diffusion = scalar.kron(_sequential(sparse.eye_array(dimension)))
    for used in (whole, scalar):
        used.destroy()
    F = sequential_part(layout.A.F.matrix, part.velocities, part.velocities)
    F.axpy(share, diffusion, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    diffusion.destroy()
    return F


def _strong_part(coupling: PETSc.Mat, part: _Part, least: np.ndarray) -> PETSc.Mat:
    """Return a state–adjoint coupling block on a subdomain, without its small entries.

    `least` has the smallest magnitude that is kept in each row.
    """
    rows = own_rows(coupling)
    rows.data[np.abs(rows.data) < np.repeat(least, np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    strong = from_rows(rows, len(least), coupling.comm)
    rows = part_of(strong, part.velocities, part.velocities)
    strong.destroy()
    return _sequential(rows)


def _to_factor(layout: Layout, part: _Part, diffusion: float) -> PETSc.Mat:
    """Return the stabilised matrix of a subdomain that ILU factors, ordered field by field.

    Its pressure blocks are zero, but have room for what the elimination puts there.
    """
    flow, F = layout.A.flow, _stabilised_momentum(layout, part, diffusion)
    mass = fd.TrialFunction(flow.Q) * fd.TestFunction(flow.Q) * flow.dx
    zeros = get_assembler(mass, mat_type="aij").allocate().petscmat
    zeros.assemble()
    corner = part_of(zeros, part.pressures, part.pressures)
    others = [_sequential(block) for block in (part.B.T, part.B, corner)]
    blocks, made = np.full((len(layout.adjoints), 2) * 2, None), [F, zeros, *others]
    for i, is_adjoint in enumerate(layout.adjoints):
        made.append(F.transpose(PETSc.Mat()) if is_adjoint else F)
        for (row, column), block in zip(np.ndindex(2, 2), (made[-1], *others), strict=True):
            blocks[i, row, i, column] = block
    own = np.searchsorted(part.velocities, layout.A.B.getOwnershipRangeColumn())
    diagonal = np.abs(F.getDiagonal().array_r[slice(*own)])
    for i, coupling, _ in layout.couplings:
        least = WEAK * diagonal * layout.units[i] / layout.units[1 - i]
        made.append(_strong_part(coupling, part, least))
        blocks[i, 0, 1 - i, 0] = made[-1]
    nested = PETSc.Mat().createNest(blocks.reshape(2 * len(blocks), -1).tolist(), comm=F.comm)
    whole = nested.convert("aij", PETSc.Mat())
    for used in (nested, *made):
        used.destroy()
    return whole


def _order(layout: Layout, B: sparse.csr_array) -> np.ndarray:
    """Return the elimination order of a subdomain's unknowns, node by node.

    A pressure has no pivot of its own, so all its velocities come before it.
    """
    dimension = layout.A.flow.dimension
    last_velocities = np.maximum.reduceat(B.indices, B.indptr[:-1])
    places = [np.arange(B.shape[1]) // dimension, last_velocities // dimension + 0.5]
    return np.argsort(np.concatenate(places * len(layout.adjoints)), kind="stable")


def _numbers(layout: Layout, part: _Part) -> np.ndarray:
    """Return the indices of a subdomain's unknowns, field by field, in the whole system."""
    own, numbers = np.arange(*layout.matrix.getOwnershipRange()), []
    for fields in np.split(own, len(layout.adjoints)):
        velocities, pressures = np.split(fields, [layout.A.Bt.local_size[0]])
        numbers += [_values_at(velocities, part.velocities, layout.matrix.comm), pressures]
    return np.concatenate(numbers).astype(int)


class Smoother:
    """A restricted additive Schwarz smoother, with incomplete LU factors of all fields together.

    Each rank factors its overlapping subdomain, and keeps the result for its own unknowns.
    """

    def __init__(self, layout: Layout, stalls: int) -> None:
        """Compute the incomplete LU factors of this rank's subdomain, with streamline diffusion.

        They can be unstable without it. It doubles, up to a limit, for each of the `stalls`: the
        earlier Krylov solves that stalled.
        """
        part = _part(layout)
        by_field = _to_factor(layout, part, min(DIFFUSION * 2**stalls, MOST_DIFFUSION))
        order = _order(layout, part.B)
        (matrix,) = by_field.createSubMatrices([index_set(order)])
        by_field.destroy()
        self.solver = configured(PETSc.PC(), "smoother", matrix)
        self._solves = [Action(f, matrix) for f in (self.solver.apply, self.solver.applyTranspose)]
        if self.solver.getType() == "ilu":
            # The factors are all that is needed from now on.
            self.solver.setReusePreconditioner(True)
            self.solver.setOperators(
                PETSc.Mat().createConstantDiagonal(matrix.size, 1, matrix.comm)
            )
        matrix.destroy()

        numbers, self._residual = _numbers(layout, part)[order], layout.matrix.createVecLeft()
        self._scatter, self._local = _gathered(self._residual, numbers)
        start, end = self._residual.getOwnershipRange()
        own = np.flatnonzero((start <= numbers) & (numbers < end))
        self._own = own[np.argsort(numbers[own])]

    def __call__(self, residual: np.ndarray, transposed: bool = False) -> np.ndarray:
        self._residual.array_w[:] = residual
        self._scatter.scatter(self._residual, self._local)
        return self._solves[transposed](self._local.array_r)[self._own]


class SharedSmoother:
    """A smoother of the state and then the adjoint, with the same incomplete factors of A."""

    def __init__(self, layout: Layout, stalls: int) -> None:
        self._of_flow = Smoother(flow_layout(layout.A, transposed=False), stalls)
        (H,) = (coupling.matrix for coupling in layout.couplings if coupling.row == 1)
        self.solver, self._H, self._split = self._of_flow.solver, Action(H.mult, H), H.local_size[0]

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        of_state, of_adjoint = np.split(residual.copy(), 2)
        state = self._of_flow(of_state)
        of_adjoint[: self._split] -= self._H(state[: self._split])
        return np.concatenate([state, self._of_flow(of_adjoint, transposed=True)])


def smoother_for(layout: Layout, stalls: int) -> Smoother | SharedSmoother:
    """Return the multigrid smoother for a flow's Jacobian, or for the state–adjoint Jacobian.

    The latter gets the cheaper `SharedSmoother`, unless the state and the adjoint drive each other
    strongly within a cell.
    """
    if not layout.couplings:
        return Smoother(layout, stalls)
    gain = 0.0
    if len(layout.couplings) == 2:
        F, H, M = (
            m.getDiagonal().array
            for m in (layout.A.F.matrix, *(c.matrix for c in layout.couplings))
        )
        gain = parallel.largest(layout.A.flow.comm, np.abs(H / F * M / F))
    return (SharedSmoother if gain < STRONG_GAIN else Smoother)(layout, stalls)

"""The cycle's smoother: incomplete factors of the whole matrix, node by node."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...fem.internals import get_assembler
from ...optimality.matrices import nest
from .krylov import Action
from .layout import Layout
from .presets import configured
from .rows import assembled_rows, from_rows, own_rows, plain_copy, scaled
from .stabilisation import along_streamlines

# The share of τ with which the factors diffuse along the streamlines, at first and at most.
DIFFUSION, MOST_DIFFUSION = 0.1, 0.8
# A coupling's entries below this share of the diagonal are left out. On fine cells they all are.
WEAK = 1e-2


def _stabilised_momentum(layout: Layout, share: float) -> PETSc.Mat:
    flow, scalar = layout.A.flow, assembled_rows(along_streamlines(layout))
    rows = sparse.kron(scalar, sparse.eye_array(flow.dimension), "csr")
    is_free = ~np.repeat(flow.boundary.is_fixed[: scalar.shape[0]], flow.dimension)
    diffusion = scaled(from_rows(rows, len(is_free), flow.comm), is_free, is_free)
    F = plain_copy(layout.A.F.matrix)
    F.axpy(share, diffusion, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    diffusion.destroy()
    return F


def _strong_part(coupling: PETSc.Mat, least: np.ndarray) -> PETSc.Mat:
    rows = own_rows(coupling)
    rows.data[np.abs(rows.data) < np.repeat(least, np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    return from_rows(rows, len(least), coupling.comm)


def _to_factor(layout: Layout, diffusion: float) -> PETSc.Mat:
    """Its pressure blocks are zero, but have room for what the elimination puts there."""
    A, flow, F = layout.A, layout.A.flow, _stabilised_momentum(layout, diffusion)
    mass = fd.TrialFunction(flow.Q) * fd.TestFunction(flow.Q) * flow.dx
    corner = get_assembler(mass, mat_type="aij").allocate().petscmat
    corner.assemble()
    blocks, made = np.full((len(layout.adjoints), 2) * 2, None), [F, corner]
    for i, is_adjoint in enumerate(layout.adjoints):
        made.append(F.transpose(PETSc.Mat()) if is_adjoint else F)
        for (row, column), block in zip(
            np.ndindex(2, 2), (made[-1], A.Bt, A.B, corner), strict=True
        ):
            blocks[i, row, i, column] = block
    for i, coupling, _ in layout.couplings:
        least = WEAK * np.abs(F.getDiagonal().array_r) * layout.units[i] / layout.units[1 - i]
        made.append(_strong_part(coupling, least))
        blocks[i, 0, 1 - i, 0] = made[-1]
    nested = nest(blocks.reshape(2 * len(blocks), -1).tolist(), flow)
    whole = plain_copy(nested)
    for used in (nested, *made):
        used.destroy()
    return whole


def _gathered(vector: PETSc.Vec, numbers: np.ndarray) -> tuple[PETSc.Scatter, PETSc.Vec]:
    local = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(vector, _index_set(numbers), local, None)
    scatter.scatter(vector, local)
    return scatter, local


def _index_set(numbers: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), PETSc.COMM_SELF)


def _subdomain(layout: Layout, whole: PETSc.Mat) -> np.ndarray:
    """This rank's unknowns and some of its neighbours', in the order of elimination.

    A pressure has no pivot of its own, so all the velocities that it constrains come before it.
    """
    A = layout.A
    B, places = own_rows(A.B), whole.createVecLeft()
    last_velocities = np.maximum.reduceat(B.indices, B.indptr[:-1])
    places.array_w[:] = np.concatenate(
        [
            np.arange(*A.B.getOwnershipRangeColumn()) // A.flow.dimension,
            last_velocities // A.flow.dimension + 0.5,
        ]
        * len(layout.adjoints)
    )

    def places_of(numbers: np.ndarray) -> np.ndarray:
        return _gathered(places, numbers)[1].array_r.copy()

    def neighbours(numbers: np.ndarray, are_pressures: bool) -> np.ndarray:
        grown = _index_set(numbers)
        whole.increaseOverlap(grown, 1)
        found = grown.indices.copy()
        return found[(places_of(found) % 1 > 0) == are_pressures]

    numbers = np.arange(*whole.getOwnershipRange())
    if whole.comm.size > 1:
        pressures = neighbours(numbers, True)
        numbers = np.union1d(numbers, np.concatenate([pressures, neighbours(pressures, False)]))
    return numbers[np.argsort(places_of(numbers), kind="stable")]


class Smoother:
    """Each rank factors its part, with an overlap, and keeps the result for its own unknowns."""

    def __init__(self, layout: Layout, stalls: int) -> None:
        """Incomplete factors can be unstable, so each of the earlier `stalls` adds diffusion."""
        whole = _to_factor(layout, min(DIFFUSION * 2**stalls, MOST_DIFFUSION))
        numbers, self._residual = _subdomain(layout, whole), whole.createVecLeft()
        self._scatter, self._local = _gathered(self._residual, numbers)
        self._own = np.argsort(numbers)[
            np.searchsorted(np.sort(numbers), np.arange(*whole.getOwnershipRange()))
        ]
        (part,) = whole.createSubMatrices([_index_set(numbers)])
        whole.destroy()
        self.solver = configured(PETSc.PC(), "smoother", part)
        self._solve = Action(self.solver.apply, part)
        if self.solver.getType() == "ilu":
            # The factors are all that is needed from now on.
            self.solver.setReusePreconditioner(True)
            self.solver.setOperators(PETSc.Mat().createConstantDiagonal(part.size, 1, part.comm))
        part.destroy()

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        self._residual.array_w[:] = residual
        self._scatter.scatter(self._residual, self._local)
        return self._solve(self._local.array_r)[self._own]

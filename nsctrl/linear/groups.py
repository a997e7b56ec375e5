"""Block preconditioners that take the scalars apart from the flow, and the adjoint from the state.

A group is a set of fields that must be solved together. Each depends only on the groups before it,
so the state's Jacobian A is block triangular, and the flow's preconditioners stay as they are.
"""

from collections.abc import Mapping

import numpy as np
from firedrake.petsc import PETSc

from ..flow.unknowns import Unknowns
from ..matrices.optimality_matrix import OptimalityMatrix
from ..matrices.state_matrix import FLOW, Group, StateMatrix
from .direct import Factorisation
from .krylov import Action, Operator, Preconditioner
from .multigrid import Cycle


class SymmetricProduct:
    """The product with a symmetric block matrix, as a function of arrays.

    `lower` has the blocks of its lower triangle, by the names of their row's and column's fields.
    """

    def __init__(self, lower: Mapping[tuple[str, str], PETSc.Mat], unknowns: Unknowns) -> None:
        self._slices = unknowns.slices
        self._actions = [(a, b, Action(m.mult, m)) for (a, b), m in lower.items()]
        self._actions += [(b, a, Action.transposed(m)) for (a, b), m in lower.items() if a != b]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        product = np.zeros_like(x)
        for row, column, action in self._actions:
            product[self._slices[row]] += action(x[self._slices[column]])
        return product


class GroupFactors:
    """The inverse of the state's Jacobian A, by block triangular substitution with LU factors.

    Each diagonal block belongs to a group of fields that must be solved together. It is factored
    when `factor` first asks for it.
    """

    def __init__(self, A: StateMatrix) -> None:
        self._A, self._factors = A, dict[Group, Factorisation]()
        self._rows = {group: A.rows_of(group) for group in A.groups}
        place = {name: i for i, group in enumerate(A.groups) for name in group}
        self._links = [
            (a, b, Action(block.matrix.mult, block.matrix), Action.transposed(block.matrix))
            for (a, b), block in A.varying.items()
            if place[a] != place[b]
        ]

    def factor(self, group: Group | None = None) -> "GroupFactors":
        """Factor the Jacobian's diagonal block for one `group` of fields, or all; return self.

        A block that is already factored is left as it is.
        """
        for one in [group] if group else self._A.groups:
            if one not in self._factors:
                self._factors[one] = Factorisation(
                    "direct", self._A.for_factoring(one), self._A.flow.dimension
                )
        return self

    @property
    def has_failed(self) -> bool:
        """Whether the LU factorisation of any diagonal block of the Jacobian broke down."""
        return any(factors.has_failed for factors in self._factors.values())

    def within(self, group: Group, residual: np.ndarray) -> np.ndarray:
        """Solve with the Jacobian's diagonal block for a `group` of fields; the others get zero."""
        change, rows = np.zeros_like(residual), self._A.rows_of(group)
        change[rows] = self._factors[group].apply(residual[rows])
        return change

    def apply(self, residual: np.ndarray) -> np.ndarray:
        """Solve with the state's Jacobian for a residual, by block forward substitution."""
        if len(self._rows) == 1:
            return self._factors[self._A.groups[0]].apply(residual)
        change, slices = residual.copy(), self._A.unknowns.slices
        for group, rows in self._rows.items():
            for row, column, action, _ in self._links:
                if row in group:
                    change[slices[row]] -= action(change[slices[column]])
            change[rows] = self._factors[group].apply(change[rows])
        return change

    def apply_transposed(self, residual: np.ndarray) -> np.ndarray:
        """Solve with the state's transposed Jacobian for a residual, by block back substitution."""
        change, slices = residual.copy(), self._A.unknowns.slices
        for group, rows in reversed(self._rows.items()):
            for row, column, _, action in self._links:
                if column in group:
                    change[slices[column]] -= action(change[slices[row]])
            change[rows] = self._factors[group].apply_transposed(change[rows])
        return change

    def destroy(self) -> None:
        """Free the factors."""
        for factors in self._factors.values():
            factors.destroy()


def lower_triangle(flow: GroupFactors, system: OptimalityMatrix) -> Preconditioner:
    """Return the block triangular preconditioner [A 0; H Aᵀ]⁻¹ of an optimality matrix.

    `flow` has the factors of A, which serve both the state and the adjoint.
    """
    lower = {pair: block.matrix for pair, block in system.curvatures.items()}
    H = SymmetricProduct(lower, system.flow.unknowns)

    def apply(residual: np.ndarray) -> np.ndarray:
        state_residual, adjoint_residual = np.split(residual, 2)
        state = flow.apply(state_residual)
        return np.concatenate([state, flow.apply_transposed(adjoint_residual - H(state))])

    return apply


class CycleAndScalars:
    """A block Gauss–Seidel preconditioner: a cycle for the flow, then each scalar's LU factors.

    `matrix` is that of all the fields. It has a block row for each entry of `adjoints`, which says
    whether that row is the adjoint's. Fields outside the `group`, if one is given, stay as they
    are.
    """

    def __init__(
        self,
        cycle: Cycle | None,
        A: StateMatrix,
        matrix: PETSc.Mat,
        adjoints: tuple[bool, ...],
        group: Group | None = None,
    ) -> None:
        self.cycle, self._matrix, self._is_adjoint = (
            cycle,
            Action(matrix.mult, matrix),
            any(adjoints),
        )
        names = [
            name for one in A.groups for name in one if name in (group or one) and name not in FLOW
        ]
        self._factors = {
            n: Factorisation("direct", A.for_factoring((n,)), A.flow.dimension) for n in names
        }
        self._is_flow, self._sweep = np.tile(A.rows_of(FLOW), len(adjoints)), []
        for i, is_adjoint in enumerate(adjoints):
            for name in reversed(names) if is_adjoint else names:
                rows = np.kron(np.arange(len(adjoints)) == i, A.rows_of([name])).astype(bool)
                factors = self._factors[name]
                self._sweep.append(
                    (rows, factors.apply_transposed if is_adjoint else factors.apply)
                )

    def apply(self, residual: np.ndarray) -> np.ndarray:
        """Apply one block Gauss–Seidel sweep to a residual; return the approximate solution."""
        change, is_flow = np.zeros_like(residual), self._is_flow
        if self.cycle is not None:
            change[is_flow] = self.cycle.apply(residual[is_flow])
        for rows, inverse in self._sweep:
            change[rows] = inverse((residual - self._matrix(change))[rows])
        if self.cycle is not None and self._sweep and self._is_adjoint:
            # The scalars' adjoints drive the flow's.
            change[is_flow] += self.cycle.apply((residual - self._matrix(change))[is_flow])
        return change

    def destroy(self) -> None:
        """Free the flow's multigrid cycle and the scalars' LU factors."""
        for factors in self._factors.values():
            factors.destroy()
        if self.cycle is not None:
            self.cycle.destroy()


class Restricted:
    """A matrix restricted to the rows and columns in a Boolean mask, for a Krylov solve."""

    def __init__(self, matrix: Operator, rows: np.ndarray) -> None:
        self._matrix, self._rows, self.comm, self.getSizes = (
            matrix,
            rows,
            matrix.comm,
            matrix.getSizes,
        )

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set `y` to the matrix times `x`, zeroed outside the mask. `x` must be zero there too."""
        self._matrix.mult(x, y)
        y.array_w[:] *= self._rows

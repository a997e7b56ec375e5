"""The unknowns of developed boundaries, which the factorisations and the cycle take as fixed.

The velocity on a developed boundary is an unknown multiple of a profile. One of its nodes, the
master, holds that multiple, and the boundary's one equation.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..flow.unknowns import Unknowns
from ..matrices.state_matrix import StateMatrix
from ..physics.state import PRESSURE
from .krylov import Action, Preconditioner


class WithMasters:
    """The state's Jacobian A or its transpose, with a row and a column for each developed boundary.

    It is a `ShellMatrix`, and a call multiplies an array by it.
    """

    def __init__(self, A: StateMatrix, transposed: bool) -> None:
        self.comm, self._developed = A.flow.comm, A.unknowns.developed
        self._is_free, self._is_adjoint = ~A.unknowns.is_fixed, transposed
        whole, self._split = A.wholes[transposed], A.flow.boundary.velocity.size
        self._whole = Action(whole.mult, whole)

    def spread(self, change: np.ndarray) -> np.ndarray:
        """Return a change with each developed boundary's one unknown expanded into its profile.

        That unknown is stored at one node, the master. The other Dirichlet entries become zero.
        """
        result = change * self._is_free
        result[: self._split] += self._developed.spread(change[: self._split], self._is_adjoint)
        return result

    def collected(self, residual: np.ndarray) -> np.ndarray:
        """Return a residual with each developed boundary's rows reduced to its one equation.

        That equation is a weighted sum of them, and is stored at one node, the master.
        """
        result = residual * self._is_free
        result[: self._split] += self._developed.collected(
            residual[: self._split], self._is_adjoint
        )
        return result

    def __call__(self, change: np.ndarray) -> np.ndarray:
        return self.collected(self._whole(self.spread(change)))

    def getSizes(self) -> tuple[tuple[int, None], ...]:
        return ((len(self._is_free), None),) * 2

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self(x.array_r)


def with_masters(
    unknowns: Unknowns,
    operator: Callable[[np.ndarray], np.ndarray],
    precondition: Preconditioner,
    copies: int = 1,
    tail: int = 0,
) -> Preconditioner:
    """Extend a preconditioner to the developed boundaries' unknowns, by their Schur complement.

    `operator` is the product with the whole matrix. Its vectors hold the flow's unknowns `copies`
    times, and then `tail` further entries. If the preconditioner inverts the operator's other rows
    exactly, the result inverts all of them.
    """
    developed, comm, is_fixed = unknowns.developed, unknowns.developed.comm, unknowns.is_fixed
    if not developed.count:
        return precondition
    seeds = np.pad(developed.masters.toarray(), ((0, 0), (0, unknowns.size - unknowns.ends[1])))
    if not unknowns.has_level:
        # The preconditioner pins the pressure, whose level the developed boundaries set.
        seeds = np.vstack([seeds, unknowns.placed(PRESSURE, 1.0)])
    seeds = np.pad(np.kron(np.eye(copies), seeds), ((0, 0), (0, tail)))
    is_free = np.pad(np.tile(~is_fixed, copies), (0, tail), constant_values=True)
    responses = np.array([seed - precondition(is_free * operator(seed)) for seed in seeds])
    inverse = np.linalg.inv(comm.allreduce(seeds @ np.array([operator(r) for r in responses]).T))

    def apply(residual: np.ndarray) -> np.ndarray:
        change = precondition(is_free * residual)
        return change + inverse @ comm.allreduce(seeds @ (residual - operator(change))) @ responses

    return apply

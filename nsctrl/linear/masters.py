"""The unknowns of developed boundaries, which the factorisations and the cycle take as fixed."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..flow.discrete_flow import DiscreteFlow
from ..matrices.blocks import FlowMatrix
from .krylov import Action, Preconditioner


def _is_fixed(flow: DiscreteFlow) -> np.ndarray:
    velocities = np.repeat(flow.boundary.is_fixed[: flow.V.node_set.size], flow.dimension)
    return np.concatenate([velocities, np.zeros(flow.Q.node_set.size, dtype=bool)])


class WithMasters:
    """A or Aᵀ, with the row and the column of each developed boundary."""

    def __init__(self, A: FlowMatrix, transposed: bool) -> None:
        self.comm, self._developed = A.flow.comm, A.flow.boundary.developed
        self._is_free, self._is_adjoint = ~_is_fixed(A.flow), transposed
        whole, self._split = A.wholes[transposed], A.flow.boundary.velocity.size
        self._whole = Action(whole.mult, whole)

    def spread(self, change: np.ndarray) -> np.ndarray:
        """Return a change with its values at every node of the developed boundaries."""
        result = change * self._is_free
        result[: self._split] += self._developed.spread(change[: self._split], self._is_adjoint)
        return result

    def collected(self, residual: np.ndarray) -> np.ndarray:
        """Return a residual with the developed boundaries' rows summed at their masters."""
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
    flow: DiscreteFlow,
    operator: Callable[[np.ndarray], np.ndarray],
    precondition: Preconditioner,
    pairs: int = 1,
    tail: int = 0,
) -> Preconditioner:
    """Extend a preconditioner to the masters, by their Schur complement.

    The vectors have so many `pairs` of a velocity and a pressure, and then a `tail`. If the
    preconditioner inverts the operator's other rows exactly, the result inverts all of them.
    """
    developed, comm, is_fixed = flow.boundary.developed, flow.comm, _is_fixed(flow)
    if not developed.count:
        return precondition
    seeds = np.pad(developed.masters.toarray(), ((0, 0), (0, flow.Q.node_set.size)))
    if not flow.boundary.open:
        # The preconditioner pins the pressure, whose level the developed boundaries set.
        seeds = np.vstack([seeds, np.arange(len(is_fixed)) >= flow.boundary.velocity.size])
    seeds = np.pad(np.kron(np.eye(pairs), seeds), ((0, 0), (0, tail)))
    is_free = np.pad(np.tile(~is_fixed, pairs), (0, tail), constant_values=True)
    responses = np.array([seed - precondition(is_free * operator(seed)) for seed in seeds])
    inverse = np.linalg.inv(comm.allreduce(seeds @ np.array([operator(r) for r in responses]).T))

    def apply(residual: np.ndarray) -> np.ndarray:
        change = precondition(is_free * residual)
        return change + inverse @ comm.allreduce(seeds @ (residual - operator(change))) @ responses

    return apply

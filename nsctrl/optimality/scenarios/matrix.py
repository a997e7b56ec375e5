"""The Jacobian of several scenarios' optimality systems, which only their controls couple."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...controls.body_force.scheme import Scheme
from ...costs.term import CostTerm
from ...linear.krylov import Action
from ..border.matrix import BorderedMatrix
from ..system import Member


class Stack:
    """How the members' vectors lie in one. The first member's comes last, and is whole.

    The others leave out what they share with it: the controls' parameters, and the multiplier of a
    closed domain's net flux. In a residual, those rows are the members' weighted mean.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self.members, self.weights = members, np.array([weight for weight, _ in members])
        self.shares, self._is_shared = self.weights / self.weights.sum(), []
        for _, system in members:
            border, flows = system.border, np.zeros(2 * len(system.state.values), dtype=bool)
            is_shared = np.ones(border.size, dtype=bool)
            is_shared[border.multipliers] = False
            self._is_shared.append(np.concatenate([flows, border.local(is_shared)]))
        self._ends = np.cumsum([np.sum(~is_shared) for is_shared in self._is_shared[1:]], dtype=int)
        self.offset = int(self._ends[-1]) if len(self._ends) else 0

    def parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return each member's vector. There can be a row for each of several."""
        *others, first = np.split(vector, self._ends, -1)
        parts = [first]
        for own, is_shared in zip(others, self._is_shared[1:], strict=True):
            part = np.zeros((*vector.shape[:-1], len(is_shared)))
            part[..., ~is_shared], part[..., is_shared] = own, first[..., self._is_shared[0]]
            parts.append(part)
        return parts

    def of_values(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the vector of the members' values, or of changes in them."""
        pairs = zip(parts[1:], self._is_shared[1:], strict=True)
        return np.concatenate([*(part[..., ~shared] for part, shared in pairs), parts[0]], -1)

    def of_residuals(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the vector of the members' residuals, or of changes in them."""
        first, triples = parts[0].copy(), zip(self.shares, parts, self._is_shared, strict=True)
        first[..., self._is_shared[0]] = sum(a * part[..., shared] for a, part, shared in triples)
        return self.of_values([first, *parts[1:]])

    def of_one(self, index: int, residual: np.ndarray) -> np.ndarray:
        """Return how the residual changes if the weighted sum gains what gives one member this."""
        parts = [np.zeros(len(is_shared)) for is_shared in self._is_shared]
        parts[index] = residual / self.weights[index]
        return self.of_residuals(parts)


class ScenarioMatrix(BorderedMatrix):
    """It acts on the vectors of a stack. The body force follows the `driver` by the `scheme`.

    To `split`, all that comes before the first member's adjoint is the state.
    """

    def __init__(self, stack: Stack, scheme: Scheme | None, driver: fd.Function) -> None:
        self._scheme, self._driver = scheme, driver
        self.stack, self.matrices = stack, [system.bordered.matrix for _, system in stack.members]
        first = self.matrices[0]
        self.border, self.comm, self.state = first.border, first.comm, first.state
        self._length = len(self.state.values)
        self._ends = [stack.offset + self._length, stack.offset + 2 * self._length]

    @cached_property
    def _coupling(self) -> PETSc.Mat:
        return self.state.jacobian.F.matrix.duplicate()

    def assemble(self) -> None:
        """Assemble the coupling. Each member assembles its own matrix."""
        if self._scheme is not None:
            nowhere = self.state.flow.boundary.is_fixed & False
            self._scheme.assemble_coupling(self._driver, self._coupling, nowhere)
            self._coupled = Action(self._coupling.mult, self._coupling)

    def __matmul__(self, change: np.ndarray) -> np.ndarray:
        image = self.with_force_held(change)
        if self._scheme is not None:
            image -= self.of_load(self._coupled(self.mean_adjoint(change)))
        return image

    def with_force_held(self, change: np.ndarray) -> np.ndarray:
        """Return the product without the body force's response."""
        pairs = zip(self.matrices, self.stack.parts(change), strict=True)
        return self.stack.of_residuals([matrix @ part for matrix, part in pairs])

    def of_load(self, load: np.ndarray) -> np.ndarray:
        return self.stack.of_residuals([matrix.of_load(load) for matrix in self.matrices])

    def derivative_of(self, term: CostTerm) -> np.ndarray:
        index = [matrix.state.flow for matrix in self.matrices].index(term.flow)
        return self.stack.of_one(index, self.matrices[index].derivative_of(term))

    def pairing(self, residuals: np.ndarray, changes: np.ndarray) -> np.ndarray:
        parts = self.matrices, self.stack.parts(residuals), self.stack.parts(changes)
        pairings = [matrix.pairing(r, change) for matrix, r, change in zip(*parts, strict=True)]
        return np.tensordot(self.stack.weights, pairings, 1)

    def field_curvature(self) -> sparse.csr_array:
        pairs = zip(self.stack.shares, self.matrices, strict=True)
        return sparse.csr_array(sum(share * matrix.field_curvature() for share, matrix in pairs))

    def mean_adjoint(self, change: np.ndarray) -> np.ndarray:
        """Return a change's weighted mean of the adjoint velocities."""
        pairs = zip(self.matrices, self.stack.parts(change), strict=True)
        adjoints = [matrix.expanded(part)[1][: self.state.split] for matrix, part in pairs]
        return np.tensordot(self.stack.shares, adjoints, 1)

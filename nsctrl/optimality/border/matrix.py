"""The Jacobian of the whole optimality system, with the rows and columns of its border."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ... import parallel
from ...costs.term import CostTerm
from ...fem.trace_space import on_every_rank
from ...linear.groups import SymmetricProduct
from ...linear.krylov import Action
from ...matrices.optimality_matrix import OptimalityMatrix
from .unknowns import Border


def pairing(comm: parallel.Comm, length: int, residuals: np.ndarray, changes: np.ndarray) -> Any:
    """Return the Lagrangian's derivative along a change, from the optimality system's residual.

    It is a number, or an array if either has a row for each of several. The state's residual is
    minus the derivative in the adjoint, and the reverse. Each of the two has this `length`.
    Collective.
    """
    ends = [length, 2 * length]
    (state, adjoint, rows), (dx, dz, db) = (np.split(v, ends, -1) for v in (residuals, changes))
    return comm.allreduce(rows @ db.T - state @ dz.T - adjoint @ dx.T)


class BorderedMatrix:
    """The Jacobian of the whole optimality system, as a product with [state, adjoint, border].

    It ignores a vector's entries at Dirichlet nodes. `core` is its part without the border.
    """

    def __init__(self, core: OptimalityMatrix, border: Border) -> None:
        self.core, self.border, self.comm = core, border, border.comm
        self.state, self._length = border.state, len(border.state.values)
        self.whole = whole = core.with_boundary()
        self._whole = Action(whole.mult, whole)
        extras = {pair: block.keep_boundary() for pair, block in core.extras.items()}
        self._extras = SymmetricProduct(extras, self.state.unknowns)
        self._gradients = np.zeros((0, self._length))

    def assemble(self) -> None:
        """Assemble the Jacobian, and the gradients of the terms that have a target."""
        self.state.linearise()
        self.core.assemble()
        gradients = [self.state.gradient(term) for term in self.border.targeted]
        self._gradients = np.reshape(gradients, (len(gradients), self._length))

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split a vector into its state, its adjoint and its whole border. Collective."""
        state, adjoint, tail = np.split(vector, [self._length, 2 * self._length])
        return state, adjoint, self.border.shared(tail)

    def joined(self, state: np.ndarray, adjoint: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Join a state, an adjoint and all parameters and multipliers `b` into a local vector."""
        return np.concatenate([state, adjoint, self.border.local(b)])

    def on_border(self, b: np.ndarray) -> np.ndarray:
        """Return the vector with the parameters and multipliers `b`, and zero state and adjoint."""
        return self.joined(np.zeros(self._length), np.zeros(self._length), b)

    def expanded(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split a change of the unknowns into state, adjoint, and parameters with multipliers.

        The state and the adjoint get the Dirichlet values that the parameters and multipliers
        imply.
        """
        (dx, dz, db), border = self.split(change), self.border
        return (
            self.state.admissible(dx, border.lifting @ db),
            border.adjoint.admissible(dz, border.adjoint_lifting @ db),
            db,
        )

    def __matmul__(self, change: np.ndarray) -> np.ndarray:
        return self._response(*self.expanded(change))

    def _reactions(
        self, dx: np.ndarray, dz: np.ndarray, db: np.ndarray, source: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the state's and adjoint's linearised residuals, with their Dirichlet rows kept."""
        border = self.border
        state, adjoint = np.split(self._whole(np.concatenate([dx, dz])), 2)
        state -= border.load @ db
        if self.core.extras:
            adjoint += self._extras(dx)
        return state, adjoint - (db[border.multipliers] @ self._gradients + source)

    def _response(
        self, dx: np.ndarray, dz: np.ndarray, db: np.ndarray, source: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the optimality residual's linear change, for a change of the unknowns.

        `dx` and `dz` include their Dirichlet values. `source` is added to the cost's derivative in
        the state.
        """
        border, (state, adjoint) = self.border, self._reactions(dx, dz, db, source)
        mine = border.through_flow(state, adjoint, dz)
        mine[border.multipliers] += self._gradients @ dx
        rows = self.comm.allreduce(mine) + border.curvature @ db
        return self.joined(self.state.constrain(state), border.adjoint.constrain(adjoint), rows)

    def of_source(self, source: np.ndarray) -> np.ndarray:
        """Return how the residual changes if the cost's derivative in the state gains `source`."""
        nothing = np.zeros(self._length)
        return self._response(nothing, nothing, np.zeros(self.border.size), source)

    def of_load(self, load: np.ndarray) -> np.ndarray:
        """Return how the residual changes if the body force gains this load (δu, v)."""
        load, nothing = self.state.padded(load), np.zeros(self._length)
        rows = self.comm.allreduce(self.border.adjoint_lifting.T @ load)
        return self.joined(self.state.constrain(-load), nothing, rows)

    def of_boundary_values(self, values: np.ndarray) -> np.ndarray:
        """Return the optimality residual's change if the state's Dirichlet data gain `values`."""
        return self._response(values, np.zeros(self._length), np.zeros(self.border.size))

    def boundary_slopes(self, response: np.ndarray, term: CostTerm | None) -> np.ndarray:
        """Return the derivative of a result at the optimum in each Dirichlet value of the state.

        Args:
            response: How the optimum would move if the result, a number, were added to the cost.
            term: The result's cost term, or None if it is a parameter of the controls.
        """
        dx, dz, db = self.expanded(response)
        lifting, gradient = (0.0, 0.0) if term is None else (term.lifted, self.state.gradient(term))
        return -self._reactions(dx, dz + lifting, db, gradient)[1] * self.state.is_fixed

    def derivative_of(self, term: CostTerm) -> np.ndarray:
        """Return the derivative of a term's value in all the unknowns, laid out as a residual is.

        That is how the residual would change if the cost gained the term.
        """
        border, nothing = self.border, np.zeros(self._length)
        lifting, gradient = term.lifted, self.state.gradient(term)
        direct = border.padded(border.parameters.traction_gradient(term))
        return self._response(nothing, lifting, 0 * direct, gradient) + self.on_border(direct)

    def pairing(self, residuals: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the Lagrangian's derivative along each row of `changes`, for each residual."""
        return pairing(self.comm, self._length, residuals, changes)

    def field_curvature(self) -> sparse.csr_array:
        """Return a sparse, definite approximation to the reduced Hessian in the boundary controls.

        It has the penalty, and what the cost's terms add for a boundary value that varies at the
        mesh's scale. What it leaves out is a compact operator.
        """
        border = self.border
        chosen = np.flatnonzero(border.is_field)
        diagonal: PETSc.Vec = self.core.H.keep_boundary().getDiagonal()
        lifting = border.lifting[: self.state.split, chosen]
        local = lifting.T @ sparse.diags_array(np.abs(diagonal.array_r)) @ lifting
        return border.curvature[chosen][:, chosen] + on_every_rank(self.comm, local)

    def norm(self, weighted_residual: np.ndarray, b: np.ndarray) -> float:
        """Return a weighted residual's norm, with its gradient projected onto the bounds at `b`."""
        state, adjoint, rows = self.split(weighted_residual)
        return parallel.norm(self.comm, self.joined(state, adjoint, self.border.violation(rows, b)))

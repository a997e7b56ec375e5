"""The hand-written reduced Hessian: δu ↦ αδu + δz."""

import firedrake as fd
import numpy as np
from scipy.linalg import eigh_tridiagonal

from .. import parallel
from ..errors import ConvergenceError
from ..fem import cells
from ..optimality.system import OptimalitySystem
from ..solvers.linear.krylov import Action

LANCZOS_STEPS, LANCZOS_TOLERANCE = 100, 1e-7


class SecondOrder:
    """Responses to a change of the control, at the system's current state and adjoint."""

    def __init__(self, system: OptimalitySystem) -> None:
        self.state, self.space = system.state, system.flow.V
        self.state.linearise()
        system.jacobian.H.assemble()
        self._H = Action(system.jacobian.H.matrix.mult, system.jacobian.H.matrix)

    def _solve(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        state = self.state
        rhs = state.constrain(state.padded(load))
        change = state.linear.solve_flow(rhs, state.weights(), 1e-11, transposed)
        if change is None:
            raise ConvergenceError("the linearised flow equations could not be solved")
        return change[: state.split]

    def velocity_change(self, load: np.ndarray) -> np.ndarray:
        """δy, from A δy = (δu, v)."""
        return self._solve(load, transposed=False)

    def adjoint_change(self, load: np.ndarray) -> np.ndarray:
        """δz, from Aᵀδz = −H δy, cell by cell."""
        change = fd.Function(self.space)
        values = self._solve(-self._H(self.velocity_change(load)), transposed=True)
        change.dat.data_wo[:] = values.reshape(-1, self.space.block_size)
        return cells.cell_coefficients(change)


def smallest_eigenvalue(system: OptimalitySystem) -> float:
    """In L², over the controls that vanish on the active set. Infinite if there are none."""
    scheme, comm, second_order = system.scheme, system.comm, SecondOrder(system)
    size = scheme.element.space_dimension()
    mass = np.zeros((len(scheme.volumes), scheme.dimension, size, size))
    for patch_cells, blocks in scheme.inactive_mass(system.adjoint.velocity):
        mass[patch_cells] = blocks
    # With M_I = LLᵀ on each cell, the columns of L give an orthonormal basis of those controls.
    weights, directions = np.linalg.eigh(mass)
    in_basis = weights > 1e-12 * scheme.volumes[:, None, None]
    factor = directions * np.sqrt(weights * in_basis)[..., None, :]

    def act(x: np.ndarray) -> np.ndarray:
        moments = np.einsum("cdij,cdj->cdi", factor, x.reshape(in_basis.shape))
        dz = second_order.adjoint_change(cells.sum_over_cells(scheme.space, moments))
        return np.einsum("cdij,cdi->cdj", factor, dz).ravel()

    x = (np.random.default_rng(comm.rank).standard_normal(in_basis.shape) * in_basis).ravel()
    if (length := parallel.norm(comm, x)) == 0:
        return np.inf
    # Lanczos on the Hessian less α, with full reorthogonalisation.
    basis, diagonal = np.empty((LANCZOS_STEPS, len(x))), []
    beside: list[float] = []
    for step in range(LANCZOS_STEPS):
        basis[step] = x / length
        x, known = act(basis[step]), basis[: step + 1]
        diagonal.append(parallel.total(comm, basis[step] @ x))
        for _ in range(2):
            x -= comm.allreduce(known @ x) @ known
        length = parallel.norm(comm, x)
        values, vectors = eigh_tridiagonal(diagonal, beside)
        if length * abs(vectors[-1, 0]) <= LANCZOS_TOLERANCE * scheme.law.alpha:
            break
        beside.append(length)
    return scheme.law.alpha + float(values[0])

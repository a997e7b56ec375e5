"""The hand-written reduced Hessian: the cost's second derivative in the controls alone."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import splu

from .. import parallel
from ..errors import ConvergenceError
from ..fem import cells
from .system import OptimalitySystem

LANCZOS_STEPS, LANCZOS_TOLERANCE = 100, 1e-7


class ReducedHessian:
    """The action of the cost's Hessian in the controls, at the system's current state and adjoint.

    A change of the controls is a load (δu, v) of the body force, and δs of the parameters.
    """

    def __init__(self, system: OptimalitySystem, rtol: float = 1e-11) -> None:
        self.state, self.border, self.rtol = system.state, system.border, rtol
        self.matrix = system.bordered.matrix
        self.matrix.assemble()

    def _solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve with the state's Jacobian or its transpose, or raise ConvergenceError."""
        weights = self.state.norm.residual_weights(transposed)
        change = self.state.linear.solve_flow(rhs, weights, self.rtol, transposed)
        if change is None:
            raise ConvergenceError("the linearised flow equations could not be solved")
        return change

    def _rows(self, dx: np.ndarray, dz: np.ndarray, db: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the optimality Jacobian times a change, split by equation.

        The parts are the state's rows, the adjoint's, and those of the parameters and multipliers.
        """
        return self.matrix.split(self.matrix @ self.matrix.joined(dx, dz, db))

    def state_change(self, load: np.ndarray, ds: np.ndarray) -> np.ndarray:
        """Solve the linearised state equation for a force's `load` and a parameter change `ds`.

        That is A δy = (δu, v), with the parameters' load and boundary values.
        """
        rhs, db = self.state.constrain(self.state.padded(load)), self.border.padded(ds)
        if ds.any():
            rhs -= self._rows(0 * rhs, 0 * rhs, db)[0]
        return self.state.admissible(self._solve(rhs, transposed=False), self.border.lifting @ db)

    def __call__(self, load: np.ndarray, ds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply the reduced Hessian to a change of the controls, by a state and an adjoint solve.

        Returns the adjoint velocity's change δz, cell by cell, and the action on the parameters.
        The action on the body force is αδu + δz.
        """
        border, dx, db = self.border, self.state_change(load, ds), self.border.padded(ds)
        if border.targeted:
            changes = self._rows(dx, 0 * dx, db)[2]
            changes += self.state.comm.allreduce(border.adjoint_lifting.T @ self.state.padded(load))
            db[border.multipliers] = changes[border.multipliers] * [
                term.weight for term in border.targeted
            ]
        dz = self._solve(-self._rows(dx, 0 * dx, db)[1], transposed=True)
        change = fd.Function(self.state.flow.V)
        velocity = border.adjoint.admissible(dz, border.adjoint_lifting @ db)[: self.state.split]
        change.dat.data_wo[:] = velocity.reshape(change.dat.data_ro.shape)
        on_s = self._rows(dx, dz, db)[2][border.s] if len(ds) else ds
        return cells.cell_coefficients(change), on_s


class LeastCurvature(NamedTuple):
    """The reduced Hessian's least eigenvalue, and the parameters' part of its eigenvector."""

    eigenvalue: float
    direction: np.ndarray


class _FreeControls:
    """The space of control changes that vanish on the active set and keep the net flux.

    Its vectors are [u, s]. u holds this rank's coordinates of the body force in an orthonormal
    basis, and s all the free parameters.
    """

    def __init__(self, system: OptimalitySystem, norm: sparse.csr_array) -> None:
        self.system, self.scheme, border = system, system.scheme, system.border
        s = system.state.parameters
        self.free = np.flatnonzero(~border.parameters.is_held(s))
        self.norm = norm[self.free][:, self.free]
        self._factors = splu(self.norm.tocsc()) if len(self.free) else None
        fluxes = border.parameters.fluxes
        self._fluxes = np.zeros(len(self.free)) if fluxes is None else fluxes[self.free]
        self.alpha, self.in_basis = 0.0, np.zeros((0, 0, 0), dtype=bool)
        if self.scheme is not None:
            self.alpha, self._factor = self.scheme.law.alpha, self.scheme.roots(system.driver)
            self.in_basis = np.asarray(self._factor.any(axis=2))
        self.split = self.in_basis.size

    def inner(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the inner product of `x` with a vector, or with several rows. Collective."""
        on_force = self.system.comm.allreduce(rows[..., : self.split] @ x[: self.split])
        return on_force + rows[..., self.split :] @ (self.norm @ x[self.split :])

    def _from_dual(self, gradient: np.ndarray) -> np.ndarray:
        """Return the Riesz representative of a gradient in the free parameters."""
        return gradient if self._factors is None else self._factors.solve(gradient)

    def balanced(self, x: np.ndarray) -> np.ndarray:
        """Project a control change in place so that it leaves the net flux unchanged; return it."""
        if self._fluxes.any():
            direction, s = self._from_dual(self._fluxes), x[self.split :]
            s -= direction * (self._fluxes @ s) / (self._fluxes @ direction)
        return x

    def random(self) -> np.ndarray:
        """Return a reproducible random control change, with the same parameters on every rank."""
        u = np.random.default_rng(self.system.comm.rank).standard_normal(self.in_basis.shape)
        s = np.random.default_rng(0).standard_normal(len(self.free)) / self.norm.diagonal() ** 0.5
        return np.concatenate([(u * self.in_basis).ravel(), s])

    def parameters(self, x: np.ndarray) -> np.ndarray:
        """Return the parameters' part of a control change, with zeros at the active bounds."""
        ds = np.zeros(self.system.border.s.stop)
        ds[self.free] = x[self.split :]
        return ds

    def act(self, hessians: list[ReducedHessian], x: np.ndarray) -> np.ndarray:
        """Apply the operating points' mean Hessian, less the body force's α, to `x`."""
        load, u = np.zeros(self.system.state.split), x[: self.split]
        if self.scheme is not None:
            load = self.scheme.load_in_basis(self._factor, u)
        images = zip(*(hessian(load, self.parameters(x)) for hessian in hessians), strict=True)
        weights = np.array([weight for weight, _ in self.system.members])
        dz, on_s = (np.tensordot(weights / weights.sum(), parts, 1) for parts in images)
        if self.scheme is not None:
            u = np.einsum("cdij,cdi->cdj", self._factor, dz).ravel()
        return np.concatenate([u, self._from_dual(on_s[self.free]) - self.alpha * x[self.split :]])


def least_curvature(
    system: OptimalitySystem,
    norm: sparse.csr_array,
    steps: int = LANCZOS_STEPS,
    rtol: float = 1e-11,
) -> LeastCurvature:
    """Find the least eigenvalue of the reduced Hessian on the free controls, by Lanczos's method.

    The body force is measured in L², and the parameters by the matrix `norm`. The eigenvalue is
    infinite if nothing is free. `rtol` is that of the linear solves.
    """
    controls = _FreeControls(system, norm)
    hessians = [ReducedHessian(own, rtol) for _, own in system.members]
    x = controls.random()
    first = float(controls.inner(x, x)) ** 0.5
    if (length := float(controls.inner(controls.balanced(x), x)) ** 0.5) <= 1e-10 * first:
        return LeastCurvature(np.inf, controls.parameters(0 * x))
    # Lanczos, with full reorthogonalisation.
    basis, diagonal = np.empty((steps, len(x))), []
    beside: list[float] = []
    for step in range(steps):
        basis[step] = x / length
        x, known = controls.balanced(controls.act(hessians, basis[step])), basis[: step + 1]
        diagonal.append(float(controls.inner(basis[step], x)))
        for _ in range(2):
            x = controls.balanced(x - controls.inner(known, x) @ known)
        length = abs(float(controls.inner(x, x))) ** 0.5
        values, vectors = eigh_tridiagonal(diagonal, beside)
        scale = max(controls.alpha, abs(values[0]), 1e-6 * abs(values[-1]))
        if length * abs(vectors[-1, 0]) <= LANCZOS_TOLERANCE * scale:
            break
        beside.append(length)
    direction = controls.parameters(vectors[:, 0] @ known)
    eigenvalue = controls.alpha + float(values[0])
    # Controls that can make up for one another leave a zero, which rounding must not make negative.
    is_zero = abs(eigenvalue) <= 100 * rtol * abs(values[-1]) and not controls.alpha
    eigenvalue *= sum(weight for weight, _ in system.members)
    return LeastCurvature(0.0 if is_zero else parallel.largest(system.comm, eigenvalue), direction)

"""One multigrid cycle for A, for Aᵀ, or for the whole optimality system.

Each is block triangular, pressures first. The velocities are solved on P1 by algebraic
multigrid, then smoothed. In the optimality system, y and z/√α are coupled by mass matrices of
weight 1/√α. That matters for smooth modes only, so it enters the P1 problem and the Schur
complement, and not the smoother.
"""

from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import grad, inner

from ... import equations
from ...fem import cells
from ...optimality.discrete_flow import DiscreteFlow
from ...optimality.matrices import FlowMatrix, drop_columns
from ...optimality.optimality_matrix import OptimalityMatrix
from .direct import lower_triangle
from .krylov import Action, Preconditioner
from .presets import configured


def _matrix(form: fd.Form, **options: Any) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij", **options).petscmat


class FlowCycle:
    """For A or Aᵀ, whose Schur complement is close to −mass/(ν + γ)."""

    def __init__(self, A: FlowMatrix, transposes: tuple[bool, ...]) -> None:
        """`transposes` has an entry for each pair of velocity and pressure: is its block Aᵀ?"""
        self.A, self.flow, self.transposes = A, A.flow, transposes
        self._solvers: list[Any] = []
        flow, F = A.flow, A.F.matrix
        self._split = F.getLocalSize()[0]
        # SOR has no transposed sweep, so Fᵀ is stored.
        self._smoothers = [
            self._configured(PETSc.KSP(), "smoother", A.stored_transpose() if transposed else F)
            for transposed in transposes
        ]
        for smoother in self._smoothers:
            smoother.setInitialGuessNonzero(True)
        self._velocities = [F.createVecs() for _ in transposes]
        self._pressure = A.Bt.createVecRight()

        p1 = fd.VectorFunctionSpace(flow.mesh, "CG", 1)
        self._prolongation = _matrix(fd.interpolate(fd.TrialFunction(p1), flow.V))
        drop_columns(self._prolongation, flow.boundary.fixing(p1))
        self._on_p1 = self._prolongation.createVecRight()
        space = fd.TensorFunctionSpace(flow.mesh, "CG", 1, shape=(len(transposes), flow.dimension))
        trials, tests = fd.TrialFunction(space), fd.TestFunction(space)
        form = self._p1_integrand(trials, tests) * fd.dx(degree=flow.settings.degree + 1)
        for i in range(len(transposes)):
            form += flow.boundary.slip_momentum(trials[i, :], 0, tests[i, :])
        self._coarse = self._inverse(
            "coarse", _matrix(form, bcs=flow.boundary.fixing(space), weight=A.diagonal)
        )
        self._mass = self._inverse(
            "mass", _matrix(fd.TrialFunction(flow.Q) * fd.TestFunction(flow.Q) * flow.dx)
        )
        self._viscosity = float(flow.fluid.viscosity) + flow.settings.grad_div
        self._scales = np.ones((len(transposes), 1))

    def _configured(self, solver: Any, part: str, matrix: PETSc.Mat) -> Any:
        self._solvers.append(configured(solver, part, matrix))
        return solver

    def _inverse(self, part: str, matrix: PETSc.Mat) -> Preconditioner:
        """PETSc's thresholds are absolute, so it gets the matrix free of units."""
        unit = matrix.getDiagonal().norm(PETSc.NormType.INFINITY)
        matrix.scale(1 / unit)
        inverse = Action(self._configured(PETSc.PC(), part, matrix).apply, matrix)
        return lambda residual: inverse(residual) / unit

    def _p1_integrand(self, trials: Any, tests: Any) -> Any:
        pairs = [(trials[i, :], tests[i, :]) for i in range(len(self.transposes))]
        return sum(
            equations.linearised_momentum(
                self.flow.fluid, self.A.velocity, *(pair[::-1] if transposed else pair)
            )
            for pair, transposed in zip(pairs, self.transposes, strict=True)
        )

    def _solve_schur(self, residuals: np.ndarray) -> np.ndarray:
        return np.array([-self._viscosity * self._mass(residual) for residual in residuals])

    def apply(self, residual: np.ndarray) -> np.ndarray:
        residuals = residual.reshape(len(self.transposes), -1) * self._scales
        result, dimension = np.empty_like(residuals), self.flow.dimension
        result[:, self._split :] = self._solve_schur(residuals[:, self._split :])
        on_p1 = np.empty((self._on_p1.local_size // dimension, len(residuals), dimension))
        for i, (_, rhs) in enumerate(self._velocities):
            self._pressure.array_w[:] = result[i, self._split :]
            self.A.Bt.mult(self._pressure, rhs)
            np.subtract(residuals[i, : self._split], rhs.array_r, out=rhs.array_w)
            self._prolongation.multTranspose(rhs, self._on_p1)
            on_p1[:, i] = self._on_p1.array_r.reshape(-1, dimension)
        on_p1 = self._coarse(on_p1.ravel()).reshape(on_p1.shape)
        for i, (velocity, rhs) in enumerate(self._velocities):
            self._on_p1.array_w[:] = on_p1[:, i].ravel()
            self._prolongation.mult(self._on_p1, velocity)
            self._smoothers[i].solve(rhs, velocity)
            result[i, : self._split] = velocity.array_r
        return (result / self._scales).ravel()

    def leak(self) -> None:
        for solver in self._solvers:
            solver.incRef()

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.destroy()


class OptimalityCycle(FlowCycle):
    """The Schur complement's inverse gains the couplings, each between two inverse pressure
    Laplacians, as Cahouet and Chabard's does for a time derivative.
    """

    def __init__(self, system: OptimalityMatrix) -> None:
        flow = system.A.flow
        assert system.scheme is not None
        self.alpha, self.inactive = system.scheme.law.alpha, system.inactive
        balance = (self.alpha * system.weight_density) ** -0.5
        self._adjoint_velocity, self._weight = system.adjoint_velocity, fd.Constant(balance)
        observed = sum(term.mass_share() for term in system.terms)
        self._shares = cells.cellwise(flow.mesh, system.inactive * system.weight_density), observed
        super().__init__(system.A, (False, True))
        self._scales[1] = balance
        p, q = fd.TrialFunction(flow.Q), fd.TestFunction(flow.Q)
        couplings = [
            _matrix(share * self._weight * inner(grad(p), grad(q)) * flow.dx)
            for share in self._shares
        ]
        self._couplings = [Action(matrix.mult, matrix) for matrix in couplings]
        self._laplacian = self._inverse("laplacian", _matrix(_pressure_laplacian(flow, p, q)))

    def _p1_integrand(self, trials: Any, tests: Any) -> Any:
        (dy, dz), (v, w) = ((pair[0, :], pair[1, :]) for pair in (trials, tests))
        inactive, observed = self._shares
        curvature = equations.adjoint_convection(dy, self._adjoint_velocity, w)
        coupling = inactive * inner(dz, v) + curvature - observed * inner(dy, w)
        return super()._p1_integrand(trials, tests) + self._weight * coupling

    def _solve_schur(self, residuals: np.ndarray) -> np.ndarray:
        pressures = super()._solve_schur(residuals)
        for i, sign in enumerate((-1, 1)):
            pressures[i] += sign * self._laplacian(
                self._couplings[i](self._laplacian(residuals[1 - i]))
            )
        return pressures


class TriangularCycle:
    """Without a body force, nothing in the state equation depends on the adjoint."""

    def __init__(self, system: OptimalityMatrix) -> None:
        self._cycles = [FlowCycle(system.A, (transposed,)) for transposed in (False, True)]
        forward, backward = self._cycles
        inverses = SimpleNamespace(apply=forward.apply, apply_transposed=backward.apply)
        self.apply = lower_triangle(inverses, system)

    def leak(self) -> None:
        for cycle in self._cycles:
            cycle.leak()

    def destroy(self) -> None:
        for cycle in self._cycles:
            cycle.destroy()


def optimality_cycle(system: OptimalityMatrix) -> OptimalityCycle | TriangularCycle:
    return TriangularCycle(system) if system.scheme is None else OptimalityCycle(system)


def _pressure_laplacian(flow: DiscreteFlow, p: Any, q: Any) -> fd.Form:
    """Made definite by a small shift, and close to zero on an outflow."""
    form = (inner(grad(p), grad(q)) + fd.Constant(flow.extent**-2) * p * q) * flow.dx
    if flow.boundary.open:
        form += 10 / flow.diameters * p * q * fd.ds(flow.boundary.open)
    return form

"""Linear solves with A, with Aᵀ and with the optimality system, from one inverse of A."""

import logging
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from .. import parallel
from ..discretization import Discretization
from ..errors import ConvergenceError
from .krylov import Action, Preconditioner, fgmres
from .matrices import FlowMatrix, OptimalityMatrix
from .preconditioners import factorisation, schur_cycle

# In 3D the cycle beats MUMPS from about this many unknowns in the state.
ITERATIVE_FROM = 20_000
# The cycle's smoother cannot cope with a grad-div weight above this many viscosities.
ITERATIVE_MAX_GRAD_DIV = 10
ITERATIVE_MAX_STEPS = 600
# An inverse is rebuilt once the velocity has moved by this share, and by this Reynolds number.
STALE_SHARE, STALE_REYNOLDS = 0.2, 20


def _prefers_iterative(d: Discretization) -> bool:
    if d.settings.linear != "auto":
        return d.settings.linear == "iterative"
    return (
        d.mesh.geometric_dimension == 3
        and d.V.dim() + d.Q.dim() >= ITERATIVE_FROM
        and d.settings.grad_div <= ITERATIVE_MAX_GRAD_DIV * d.problem.viscosity
    )


class LinearSolver:
    """When a Krylov solve stalls, the next of these takes over: the multigrid cycle, an earlier
    factorisation of A, a fresh one, and a factorisation of the whole optimality system.
    """

    def __init__(self, flow: FlowMatrix) -> None:
        self.flow, self.d = flow, flow.d
        self.is_iterative = _prefers_iterative(self.d)
        self.iterations = 0
        self._inverses: dict[str, PETSc.PC] = {}
        self._is_coupled = False
        self._built_at = (np.zeros(0), 0.0)

    def release(self) -> None:
        while self._inverses:
            self._inverses.popitem()[1].destroy()

    def solve_flow(
        self, rhs: np.ndarray, weights: np.ndarray, rtol: float, transposed: bool = False
    ) -> np.ndarray | None:
        matrix = self.flow.transposed if transposed else self.flow.matrix
        return self._solve(matrix, lambda: self._flow_inverse(transposed), rhs, weights, rtol, 30)

    def solve_optimality(
        self, system: OptimalityMatrix, rhs: np.ndarray, weights: np.ndarray, rtol: float
    ) -> np.ndarray | None:
        if not self._is_coupled:
            step = self._solve(
                system.matrix,
                lambda: self._lower_triangle(system),
                rhs,
                weights,
                rtol,
                self._steps_worth_a_coupled_factorisation(),
            )
            if step is not None:
                return step
            # The triangle leaves out M_I/α, which matters more as α falls.
            self._is_coupled = True
            self.release()

        def whole() -> Preconditioner:
            if "coupled" not in self._inverses:
                self._keep("coupled", factorisation("coupled", system.regular()))
            return Action(self._inverses["coupled"].apply, system.matrix)

        return self._solve(system.matrix, whole, rhs, weights, rtol, 12)

    def _steps_worth_a_coupled_factorisation(self) -> int:
        steps = self.d.ndof ** (0.4 if self.d.mesh.geometric_dimension == 2 else 0.5)
        return int(np.clip(steps, 50, 300))

    def _solve(
        self,
        matrix: PETSc.Mat,
        preconditioner: Callable[[], Preconditioner],
        rhs: np.ndarray,
        weights: np.ndarray,
        rtol: float,
        direct_steps: int,
    ) -> np.ndarray | None:
        if self._inverses and self._has_moved(STALE_SHARE, STALE_REYNOLDS):
            self.release()
        while True:
            was_built = bool(self._inverses)
            precondition = preconditioner()
            if self.d.comm.allreduce(any(pc.getFailedReason() for pc in self._inverses.values())):
                self.release()
                return None
            max_steps = ITERATIVE_MAX_STEPS if self.is_iterative else direct_steps
            result = fgmres(matrix, precondition, rhs, weights, rtol, max_steps)
            self.iterations += result.iterations
            if result.converged or (self.is_iterative and result.reduction < min(1e-2, rtol**0.5)):
                return result.solution
            if self.is_iterative:
                self._give_up_iterating(result.iterations, result.reduction)
            elif not (was_built and (self._is_coupled or self._has_moved(1e-2, 1))):
                return None
            self.release()

    def _give_up_iterating(self, steps: int, reduction: float) -> None:
        stall = f"the iterative solver stalled (residual {reduction:.1e} after {steps} steps)"
        if self.d.settings.linear == "iterative":
            raise ConvergenceError(f"{stall}. Use linear = 'auto' or 'direct'.")
        parallel.log(self.d.comm, logging.WARNING, f"{stall}, so the direct solver takes over")
        self.is_iterative = False

    def _keep(self, name: str, pc: PETSc.PC) -> None:
        self._inverses[name] = pc
        self._built_at = (self.flow.velocity.dat.data_ro.copy(), float(self.d.fluid.viscosity))

    def _has_moved(self, share: float, reynolds: float) -> bool:
        velocity, viscosity = self._built_at
        now = self.flow.velocity.dat.data_ro
        change, speed = (parallel.largest(self.d.comm, np.abs(v)) for v in (now - velocity, now))
        return viscosity != float(self.d.fluid.viscosity) or (
            change > share * speed and change * self.d.extent > reynolds * viscosity
        )

    def _flow_inverse(self, transposed: bool) -> Preconditioner:
        if "flow" not in self._inverses:
            flow = self.flow
            self._keep(
                "flow",
                schur_cycle(flow) if self.is_iterative else factorisation("direct", flow.regular()),
            )
        pc = self._inverses["flow"]
        return Action(pc.applyTranspose if transposed else pc.apply, self.flow.matrix)

    def _lower_triangle(self, system: OptimalityMatrix) -> Preconditioner:
        """[A 0; H Aᵀ]⁻¹"""
        inverse, inverse_transposed = self._flow_inverse(False), self._flow_inverse(True)
        H = Action(system.H.matrix.mult, system.H.matrix)
        velocities = system.H.matrix.getLocalSize()[0]

        def apply(residual: np.ndarray) -> np.ndarray:
            state_residual, adjoint_residual = np.split(residual, 2)
            state = inverse(state_residual)
            adjoint_residual[:velocities] -= H(state[:velocities])
            return np.concatenate([state, inverse_transposed(adjoint_residual)])

        return apply

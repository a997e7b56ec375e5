"""Choose the preconditioner of each linear solve, and keep it for as long as it serves."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ... import parallel
from ...errors import ConvergenceError
from ...optimality.discrete_flow import DiscreteFlow
from ...optimality.matrices import FlowMatrix
from ...optimality.optimality_matrix import OptimalityMatrix
from .direct import Factorable, Factorisation, lower_triangle
from .krylov import Preconditioner, fgmres
from .multigrid import FlowCycle, OptimalityCycle, TriangularCycle, optimality_cycle

# In 3D the cycle beats MUMPS from about this many unknowns in the state. It needs more
# steps for degrees above 2, so there it pays only from five times as many.
ITERATIVE_FROM = 10_000
# The cycle's smoother cannot cope with a grad-div weight above this many viscosities.
ITERATIVE_MAX_GRAD_DIV = 10
# The Krylov steps after which each kind of preconditioner has stalled.
CYCLE_STEPS, FLOW_FACTOR_STEPS, COUPLED_FACTOR_STEPS = 300, 30, 15
FIELD_STEPS_BEFORE_FACTORING = 100
# A preconditioner is rebuilt once the velocity has moved by this share and Reynolds number,
# and a cycle also once this share of the domain has joined or left the inactive set.
STALE_SHARE, STALE_REYNOLDS, STALE_INACTIVE = 0.2, 20, 0.1


def iterative_from(flow: DiscreteFlow) -> float:
    """The number of state unknowns from which these settings use the cycle."""
    settings = flow.settings
    if settings.linear != "auto":
        return 0 if settings.linear == "iterative" else math.inf
    if flow.dimension == 2 or settings.grad_div > ITERATIVE_MAX_GRAD_DIV * flow.viscosity:
        return math.inf
    return ITERATIVE_FROM * (1 if settings.degree == 2 else 5)


class LinearSolver:
    """When a Krylov solve stalls, the next of these takes over: the multigrid cycle, an earlier
    factorisation of A, a fresh one, and a factorisation of the whole optimality system.

    A solve returns None when all have failed. One preconditioner is held at a time.
    """

    def __init__(self, A: FlowMatrix) -> None:
        self.A, self.flow = A, A.flow
        self.is_iterative = self.flow.ndof >= iterative_from(self.flow)
        self._is_coupled = False
        self.iterations = 0
        self._preconditioner: Any = None
        self._preconditioner_kind = ""
        self._built_at = (np.zeros(0), 0.0)

    def release(self) -> None:
        if self._preconditioner is not None:
            self._preconditioner.destroy()
        self._preconditioner, self._preconditioner_kind = None, ""

    def abandon(self) -> None:
        """After an error inside a multigrid cycle, PETSc crashes if the cycle is destroyed."""
        if isinstance(self._preconditioner, FlowCycle | TriangularCycle):
            self._preconditioner.leak()
            self._preconditioner = None

    def solve_flow(
        self, rhs: np.ndarray, weights: np.ndarray, rtol: float, transposed: bool = False
    ) -> np.ndarray | None:
        system = (self.A.transposed if transposed else self.A.matrix), rhs, weights, rtol
        if self.is_iterative:
            cycle = self._reused_or_built(
                f"cycle, {transposed=}", lambda: FlowCycle(self.A, (transposed,))
            )
            if (solution := self._iterate(cycle.apply, CYCLE_STEPS, *system)) is not None:
                return solution
        return self._factored(
            "direct",
            self.A,
            lambda lu: lu.apply_transposed if transposed else lu.apply,
            FLOW_FACTOR_STEPS,
            *system,
        )

    def solve_optimality(
        self,
        jacobian: OptimalityMatrix,
        rhs: np.ndarray,
        weights: np.ndarray,
        rtol: float,
        bordered: Any = None,
    ) -> np.ndarray | None:
        """`bordered` is a larger system around the Jacobian, to solve in its place."""
        system = (jacobian.matrix if bordered is None else bordered), rhs, weights, rtol
        around = (lambda core: core) if bordered is None else bordered.around
        extra = 0 if bordered is None else bordered.extra_steps
        if self.is_iterative:
            held = self._preconditioner
            if isinstance(held, OptimalityCycle) and self._control_has_moved(jacobian):
                self.release()
            cycle = self._reused_or_built("optimality cycle", lambda: optimality_cycle(jacobian))
            solution = self._iterate(around(cycle.apply), CYCLE_STEPS + extra, *system)
            if solution is not None:
                return solution
        has_fields = bordered is not None and bordered.fields.any()
        if (has_fields or jacobian.coupling is not None) and any(
            term.has_point_sources for term in jacobian.terms
        ):
            # A control that is worth fitting to noisy vectors is too strong for the triangle.
            self._is_coupled = True
        if not (self._is_coupled and (has_fields or jacobian.coupling is not None)):
            steps = self._steps_worth_a_coupled_factorisation()
            steps += bordered.response_steps + FIELD_STEPS_BEFORE_FACTORING if has_fields else extra
            solution = self._factored(
                "direct", self.A, lambda lu: around(lower_triangle(lu, jacobian)), steps, *system
            )
            if solution is not None or (jacobian.coupling is None and not has_fields):
                return solution
            # The triangle leaves out the controls, which matter more as α falls.
            self._is_coupled = True
        if not has_fields:
            steps = COUPLED_FACTOR_STEPS + extra
            return self._factored("coupled", jacobian, lambda lu: around(lu.apply), steps, *system)
        return self._factored(
            "coupled",
            bordered.with_fields(weights),
            lambda lu: bordered.around_fields(lu.apply),
            COUPLED_FACTOR_STEPS + bordered.response_steps,
            *system,
            variant=bordered.fields.tobytes(),
        )

    def _steps_worth_a_coupled_factorisation(self) -> int:
        steps = (2 * self.flow.ndof) ** (0.4 if self.flow.dimension == 2 else 0.5)
        return int(np.clip(steps, 50, 300))

    def _iterate(
        self,
        cycle: Preconditioner,
        max_steps: int,
        matrix: PETSc.Mat,
        rhs: np.ndarray,
        weights: np.ndarray,
        rtol: float,
    ) -> np.ndarray | None:
        result = fgmres(matrix, cycle, rhs, weights, rtol, max_steps)
        self.iterations += result.iterations
        # Slow progress is still a useful inexact Newton step.
        if result.converged or result.reduction < min(1e-2, rtol**0.5):
            return result.solution
        stall = (
            "the iterative solver stalled "
            f"(residual {result.reduction:.1e} after {result.iterations} steps)"
        )
        if self.flow.settings.linear == "iterative":
            raise ConvergenceError(f"{stall}. Use linear = 'auto' or 'direct'.")
        parallel.log(self.flow.comm, logging.WARNING, f"{stall}, so the direct solver takes over")
        self.is_iterative = False
        return None

    def _factored(
        self,
        part: str,
        factored: Factorable,
        preconditioner: Callable[[Factorisation], Preconditioner],
        max_steps: int,
        matrix: PETSc.Mat,
        rhs: np.ndarray,
        weights: np.ndarray,
        rtol: float,
        variant: bytes = b"",
    ) -> np.ndarray | None:
        while True:
            earlier = self._preconditioner
            lu = self._reused_or_built(
                part + variant.hex(), lambda: Factorisation(part, factored.regular())
            )
            if not lu.has_failed:
                result = fgmres(matrix, preconditioner(lu), rhs, weights, rtol, max_steps)
                self.iterations += result.iterations
                if result.converged:
                    return result.solution
            is_outdated = lu is earlier and (part == "coupled" or self._has_moved(1e-2, 1))
            self.release()
            if not is_outdated:
                return None

    def _reused_or_built(self, kind: str, build: Callable[[], Any]) -> Any:
        if kind != self._preconditioner_kind or self._has_moved(STALE_SHARE, STALE_REYNOLDS):
            self.release()
            parallel.log(self.flow.comm, logging.DEBUG, "setting up the linear solver")
            self._preconditioner, self._preconditioner_kind = build(), kind
            self._built_at = (self.A.velocity.dat.data_ro.copy(), float(self.flow.fluid.viscosity))
        return self._preconditioner

    def _has_moved(self, share: float, reynolds: float) -> bool:
        velocity, viscosity = self._built_at
        now = self.A.velocity.dat.data_ro
        change, speed = (parallel.largest(self.flow.comm, np.abs(v)) for v in (now - velocity, now))
        return viscosity != float(self.flow.fluid.viscosity) or (
            change > share * speed and change * self.flow.extent > reynolds * viscosity
        )

    def _control_has_moved(self, jacobian: OptimalityMatrix) -> bool:
        scheme = jacobian.scheme
        assert scheme is not None
        change = parallel.total(
            self.flow.comm,
            np.abs(jacobian.inactive - self._preconditioner.inactive) @ scheme.volumes,
        )
        return (
            scheme.law.alpha != self._preconditioner.alpha
            or change > STALE_INACTIVE * self.flow.volume
        )

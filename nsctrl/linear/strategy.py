"""Choose the preconditioner of each linear solve, and keep it for as long as it serves."""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
from firedrake.petsc import PETSc

from .. import parallel
from ..errors import ConvergenceError
from ..flow.discrete_flow import DiscreteFlow
from ..matrices.optimality_matrix import OptimalityMatrix
from ..matrices.state_matrix import Group, StateMatrix
from ..physics.state import VELOCITY
from .direct import Factorable, Factorisation
from .groups import CycleAndScalars, GroupFactors, Restricted, lower_triangle
from .krylov import Operator, Preconditioner, ShellMatrix, fgmres
from .layout import flow_layout, optimality_layout
from .masters import WithMasters, with_masters
from .memory import available_bytes
from .multigrid import Cycle

# In 3D the cycle beats MUMPS from about this many unknowns in the state. It needs more
# steps for degrees above 2, so there it pays only from five times as many.
ITERATIVE_FROM = 10_000
# Up to so many, MUMPS is cheap, and its factors take at most about these bytes for each unknown.
DIRECT_UP_TO, FACTOR_BYTES = 150_000, 40e3
# Then a few factorisations of A cost as many Krylov steps as this times the root of its size.
STEPS_PER_ROOT = 1.5
# The cycle's smoother cannot cope with a grad-div weight above this many viscosities.
ITERATIVE_MAX_GRAD_DIV = 10
# The Krylov steps after which each kind of preconditioner has stalled.
CYCLE_STEPS, FLOW_FACTOR_STEPS, COUPLED_FACTOR_STEPS = 600, 30, 15
# A cycle is given up after these steps, if at its pace all of them would not gain two digits.
TRIAL_STEPS, USEFUL_REDUCTION = {"auto": 50, "iterative": 150}, 1e-2
# A solve that leaves more than this has an unstable smoother, and not just a hard matrix.
NO_REDUCTION = 0.5
# After so many stalls in a row the cycle is not tried again. With no direct solver to turn to, each
# fails a Newton step, and continuation may find a way.
MAX_STALLS_IN_A_ROW = {"auto": 2, "iterative": 4}
# The Krylov steps that boundary controls may add before they are factored with the whole system.
FIELD_STEPS_BEFORE_FACTORING = 100
# A preconditioner is rebuilt once the velocity has moved by this share and Reynolds number,
# and a cycle also once the inactive set has changed by this share of itself.
STALE_SHARE, STALE_REYNOLDS, STALE_INACTIVE = 0.2, 20, 0.3
# Where more than the velocity changes the matrix, factors are renewed after a solve of this length.
STALE_STEPS = 8
_OPTIMALITY_CYCLE = "optimality cycle"
Factors = TypeVar("Factors", Factorisation, GroupFactors)
Held = TypeVar("Held", Factorisation, GroupFactors, CycleAndScalars)


class BorderedSystem(ShellMatrix, Protocol):
    """An optimality matrix with extra rows and columns for parameters and multipliers.

    `fields` is a mask of the extra unknowns that are free coefficients of boundary controls. A
    solve may take `extra_steps` more Krylov steps for the extra unknowns, or `response_steps` more
    if the preconditioner covers those coefficients.
    """

    fields: np.ndarray
    extra_steps: int
    response_steps: int

    def around(self, core: Preconditioner) -> Preconditioner:
        """Extend a preconditioner of one flow's state and adjoint to the bordered system."""

    def around_flows(self, core: Preconditioner) -> Preconditioner:
        """Extend a preconditioner of all scenarios' states and adjoints to the bordered system."""

    def with_fields(self, weights: np.ndarray) -> Factorable:
        """Return the state–adjoint Jacobian, bordered by boundary controls' free coefficients."""

    def around_fields(self, core: Preconditioner) -> Preconditioner:
        """Extend a preconditioner of the state, adjoint and boundary controls to all unknowns.

        `core` is for the matrix that `with_fields` returns.
        """


def iterative_from(flow: DiscreteFlow) -> float:
    """Return the number of state unknowns from which a flow's settings use the multigrid cycle."""
    settings = flow.settings
    if settings.linear != "auto":
        return 0 if settings.linear == "iterative" else math.inf
    if flow.dimension == 2 or settings.grad_div > ITERATIVE_MAX_GRAD_DIV * flow.viscosity:
        return math.inf
    return ITERATIVE_FROM * (1 if settings.degree == 2 else 5)


class LinearSolver:
    """The solver of one flow's linear systems, which chooses its preconditioner and reuses it.

    When a Krylov solve stalls, the next of these takes over: the multigrid cycle, an earlier
    factorisation of the state's Jacobian A, a fresh one, and a factorisation of the whole
    optimality system. A solve returns None when all have failed.

    One preconditioner is held at a time. It is stale once the velocity has moved far or the
    viscosity has changed. A stall is often due to a poor Newton iterate, so the cycle is tried
    again once the factors are stale.
    """

    def __init__(self, A: StateMatrix) -> None:
        self.A, self.flow = A, A.flow
        self.is_iterative = self.flow.ndof >= iterative_from(self.flow)
        self._is_coupled = False
        self.iterations = self._stalls = self._stalls_in_a_row = self._last_steps = 0
        # Its class follows from its kind, which no annotation can say.
        self._preconditioner: Any = None
        self._preconditioner_kind = ""
        self._built_at = (np.zeros(0), 0.0)
        self._control_then = (0.0, np.zeros(0))

    def release(self) -> None:
        """Free the preconditioner, so that the next solve builds a new one."""
        if self._preconditioner is not None:
            self._preconditioner.destroy()
        self._preconditioner, self._preconditioner_kind = None, ""

    def forget_stalls(self) -> None:
        """Reset the counts of stalled Krylov solves, which add diffusion to the smoother.

        An easier problem needs none of that diffusion.
        """
        self._stalls = self._stalls_in_a_row = 0

    def expect_many_solves(self) -> None:
        """Turn to the direct solver if its factors are cheap, for many solves with one matrix."""
        self.is_iterative = self.is_iterative and not self._has_cheap_factors()

    def _has_cheap_factors(self) -> bool:
        """Return whether the solver is "auto" and the Jacobian is small enough for LU factors.

        Both its number of unknowns and the free memory count.
        """
        flow = self.flow
        is_small = flow.settings.linear == "auto" and flow.ndof <= DIRECT_UP_TO
        return is_small and FACTOR_BYTES * flow.ndof <= available_bytes(flow.comm)

    def abandon(self) -> None:
        """Drop a multigrid cycle without destroying it, after an error inside it.

        PETSc would crash if that cycle were destroyed.
        """
        if isinstance(held := self._preconditioner, CycleAndScalars) and held.cycle is not None:
            held.cycle.leak()
            self._preconditioner = None

    def _holds_factors(self) -> bool:
        return isinstance(self._preconditioner, Factorisation | GroupFactors)

    def _suits_cycle(self) -> bool:
        """Return whether to try the multigrid cycle next. Up-to-date LU factors come first."""
        return self.is_iterative and (not self._holds_factors() or self._is_stale())

    def solve_flow(
        self,
        rhs: np.ndarray,
        weights: np.ndarray,
        rtol: float,
        transposed: bool = False,
        group: Group | None = None,
    ) -> np.ndarray | None:
        """Solve with the state's Jacobian A or its transpose, or with one `group` of its fields.

        `rtol` is the reduction of the residual times `weights`. The result is None if the solve
        fails.
        """
        A = self.A
        plain: PETSc.Mat = A.transposed if transposed else A.matrix
        matrix = WithMasters(A, transposed) if A.unknowns.developed.count else plain
        has_flow, rows = group is None or VELOCITY in group, A.rows_of(group or A.unknowns.names)
        system = (matrix if group is None else Restricted(matrix, rows)), rhs, weights, rtol

        def around(inner: Preconditioner) -> Preconditioner:
            return (
                with_masters(A.unknowns, lambda x: rows * matrix(x), inner) if has_flow else inner
            )

        def cycle() -> CycleAndScalars:
            of_flow = Cycle(flow_layout(A, transposed), self._stalls) if has_flow else None
            return CycleAndScalars(of_flow, A, plain, (transposed,), group)

        def factored(lu: GroupFactors) -> Preconditioner:
            if group is not None:
                return around(partial(lu.within, group))
            return around(lu.apply_transposed if transposed else lu.apply)

        if self._holds_factors() and not self.flow.is_plain and self._last_steps > STALE_STEPS:
            self.release()
        if self._suits_cycle():
            sweep = self._reused_or_built(f"cycle, {transposed=}, {group=}", cycle)
            steps = CYCLE_STEPS
            if self._has_cheap_factors():
                steps = max(int(STEPS_PER_ROOT * self.flow.ndof**0.5), TRIAL_STEPS["iterative"])
            solution = self._iterate(around(sweep.apply), steps, *system)
            if solution is not None or self.flow.settings.linear != "auto":
                return solution
        return self._factored(partial(self._of_state, group), factored, FLOW_FACTOR_STEPS, *system)

    def _of_state(self, group: Group | None = None) -> GroupFactors:
        """Return the LU factors of the state's Jacobian, or of its block for a `group` of fields.

        Earlier factors are reused unless they are out of date.
        """
        return self._reused_or_built("direct", lambda: GroupFactors(self.A)).factor(group)

    def _coupled(self, factored: Factorable, variant: bytes = b"") -> Factorisation:
        """Return the LU factors of a state–adjoint matrix, reusing earlier ones if up to date.

        `variant` tells different matrices apart, so that one's factors do not serve another.
        """
        return self._reused_or_built(
            f"coupled{variant.hex()}",
            lambda: Factorisation("coupled", factored.for_factoring(), self.flow.dimension),
        )

    def solve_optimality(
        self,
        jacobian: OptimalityMatrix,
        rhs: np.ndarray,
        weights: np.ndarray,
        rtol: float,
        bordered: BorderedSystem | None = None,
    ) -> np.ndarray | None:
        """Solve with the Jacobian of the state and the adjoint, or return None if that fails.

        The residual, times `weights`, falls by the factor `rtol`. `bordered` is a larger system
        around the Jacobian, to solve in its place.
        """
        system = (jacobian.matrix if bordered is None else bordered), rhs, weights, rtol
        around = (lambda core: core) if bordered is None else bordered.around
        extra = 0 if bordered is None else bordered.extra_steps
        response_steps = 0 if bordered is None else bordered.response_steps
        if self._suits_cycle():
            if self._control_has_moved(jacobian):
                self.release()
            cycle = self._reused_or_built(_OPTIMALITY_CYCLE, lambda: self._cycle_for(jacobian))
            solution = self._iterate(around(cycle.apply), CYCLE_STEPS + extra, *system)
            if solution is not None or self.flow.settings.linear != "auto":
                return solution
        has_fields = bordered is not None and bordered.fields.any()
        if (has_fields or jacobian.coupling is not None) and any(
            term.has_point_sources for term in jacobian.terms
        ):
            # A control that is worth fitting to noisy vectors is too strong for the triangular
            # preconditioner.
            self._is_coupled = True
        if not (self._is_coupled and (has_fields or jacobian.coupling is not None)):
            steps = self._steps_worth_a_coupled_factorisation()
            steps += response_steps + FIELD_STEPS_BEFORE_FACTORING if has_fields else extra
            solution = self._factored(
                self._of_state, lambda lu: around(lower_triangle(lu, jacobian)), steps, *system
            )
            if solution is not None or (jacobian.coupling is None and not has_fields):
                return solution
            # The triangular preconditioner leaves out the controls, which matter more as α falls.
            self._is_coupled = True
        if bordered is None or not has_fields:
            steps = COUPLED_FACTOR_STEPS + extra
            return self._factored(
                partial(self._coupled, jacobian), lambda lu: around(lu.apply), steps, *system
            )
        return self._factored(
            partial(self._coupled, bordered.with_fields(weights), bordered.fields.tobytes()),
            lambda lu: bordered.around_fields(lu.apply),
            COUPLED_FACTOR_STEPS + response_steps,
            *system,
        )

    def solve_by_factors(
        self,
        factored: Factorable,
        rhs: np.ndarray,
        weights: np.ndarray,
        rtol: float,
        bordered: BorderedSystem,
    ) -> np.ndarray | None:
        """Solve a `bordered` system of several flows, preconditioned by their joint factors.

        `factored` is the matrix of their states and adjoints. The result is None if the solve
        fails.
        """
        return self._factored(
            partial(self._coupled, factored, b"whole"),
            lambda lu: bordered.around_flows(lu.apply),
            COUPLED_FACTOR_STEPS + bordered.extra_steps,
            *(bordered, rhs, weights, rtol),
        )

    def uncoupled(self, jacobian: OptimalityMatrix, lead: "LinearSolver") -> Preconditioner:
        """Return a preconditioner for a state–adjoint Jacobian that has no body force block.

        It serves within a Krylov solve that `lead`, the solver of another scenario, runs.
        """
        if self.is_iterative and isinstance(lead._preconditioner, CycleAndScalars):
            return self._reused_or_built(_OPTIMALITY_CYCLE, lambda: self._cycle_for(jacobian)).apply
        if lead._last_steps > STALE_STEPS and self._has_moved(1e-2, 1):
            self.release()
        return lower_triangle(self._of_state(), jacobian)

    def _steps_worth_a_coupled_factorisation(self) -> int:
        steps = (2 * self.flow.ndof) ** (0.4 if self.flow.dimension == 2 else 0.5)
        return int(np.clip(steps, 50, 300))

    def _iterate(
        self,
        cycle: Preconditioner,
        max_steps: int,
        matrix: Operator,
        rhs: np.ndarray,
        weights: np.ndarray,
        rtol: float,
    ) -> np.ndarray | None:
        """Run FGMRES with the multigrid cycle. If it stalls, count that and return None.

        Too many stalls in a row turn the cycle off, or raise ConvergenceError if the settings allow
        no other solver.
        """

        def is_hopeless(steps: int, reduction: float) -> bool:
            is_slow = not reduction < USEFUL_REDUCTION ** (steps / max_steps)
            return steps >= TRIAL_STEPS[linear] and is_slow

        linear = self.flow.settings.linear
        result = fgmres(matrix, cycle, rhs, weights, rtol, max_steps, is_hopeless)
        self.iterations += result.iterations
        # Slow progress is still a useful inexact Newton step.
        if result.converged or result.reduction < min(USEFUL_REDUCTION, rtol**0.5):
            self._stalls_in_a_row = 0
            return result.solution
        self.release()
        self._stalls += not result.reduction < NO_REDUCTION
        self._stalls_in_a_row += 1
        is_given_up = self._stalls_in_a_row >= MAX_STALLS_IN_A_ROW[linear]
        stall = (
            "the iterative solver stalled "
            f"(residual {result.reduction:.1e} after {result.iterations} steps)"
        )
        if linear == "auto":
            stall, self.is_iterative = f"{stall}, so the direct solver takes over", not is_given_up
        elif is_given_up:
            raise ConvergenceError(f"{stall}. Use a finer mesh, or linear = 'auto' or 'direct'.")
        level = logging.DEBUG if self._has_cheap_factors() else logging.WARNING
        parallel.log(self.flow.comm, level, stall)
        return None

    def _factored(
        self,
        factors: Callable[[], Factors],
        preconditioner: Callable[[Factors], Preconditioner],
        max_steps: int,
        matrix: Operator,
        rhs: np.ndarray,
        weights: np.ndarray,
        rtol: float,
    ) -> np.ndarray | None:
        """Run FGMRES preconditioned by LU factors, and renew outdated ones if it fails.

        The result is None if it fails with factors that are up to date.
        """
        while True:
            earlier, lu = self._preconditioner, factors()
            if not lu.has_failed:
                result = fgmres(matrix, preconditioner(lu), rhs, weights, rtol, max_steps)
                self.iterations += result.iterations
                self._last_steps = result.iterations
                if result.converged:
                    return result.solution
            is_plain = self.flow.is_plain and isinstance(lu, GroupFactors)
            is_outdated = lu is earlier and (not is_plain or self._has_moved(1e-2, 1))
            self.release()
            if not is_outdated:
                return None

    def _reused_or_built(self, kind: str, build: Callable[[], Held]) -> Held:
        """Return the stored preconditioner if it is of this kind and up to date, or build one."""
        if kind != self._preconditioner_kind or self._is_stale():
            self.release()
            parallel.log(self.flow.comm, logging.DEBUG, "setting up the linear solver")
            self._preconditioner, self._preconditioner_kind = build(), kind
            self._built_at = (self.A.velocity.dat.data_ro.copy(), self.flow.viscosity)
        return self._preconditioner

    def _is_stale(self) -> bool:
        return self._has_moved(STALE_SHARE, STALE_REYNOLDS)

    def _has_moved(self, share: float, reynolds: float) -> bool:
        """Return whether the flow has changed since the preconditioner was built.

        A new viscosity always counts. The velocity's change must exceed both this `share` of the
        largest speed and this Reynolds number.
        """
        velocity, viscosity = self._built_at
        now = self.A.velocity.dat.data_ro
        change, speed = (parallel.largest(self.flow.comm, np.abs(v)) for v in (now - velocity, now))
        return viscosity != self.flow.viscosity or (
            change > share * speed and change * self.flow.extent > reynolds * viscosity
        )

    def _cycle_for(self, jacobian: OptimalityMatrix) -> CycleAndScalars:
        """Build the multigrid preconditioner of the state–adjoint Jacobian.

        It records the body force's α and inactive set, to tell later whether it is out of date.
        """
        if jacobian.scheme is not None:
            self._control_then = jacobian.scheme.law.alpha, jacobian.inactive
        cycle = Cycle(optimality_layout(jacobian), self._stalls)
        return CycleAndScalars(cycle, self.A, jacobian.matrix, (False, True))

    def _control_has_moved(self, jacobian: OptimalityMatrix) -> bool:
        """Return whether the body force's α or inactive set has outdated the multigrid cycle."""
        scheme, (alpha, inactive) = jacobian.scheme, self._control_then
        if scheme is None or self._preconditioner_kind != _OPTIMALITY_CYCLE:
            return False
        change, before = (
            parallel.total(self.flow.comm, shares @ scheme.volumes)
            for shares in (np.abs(jacobian.inactive - inactive), inactive)
        )
        return scheme.law.alpha != alpha or change > STALE_INACTIVE * before

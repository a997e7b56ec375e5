"""Linear solves for several scenarios, by eliminating each one's flow and adjoint.

What is left is the weighted mean of their reduced Hessians. So each scenario keeps the factors of
its own flow, and no matrix grows with their number.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...errors import ConvergenceError
from ...fem import cells
from ...linear.krylov import fgmres
from ..border.deflation import pseudo_inverse
from ..border.solver import BorderedSolver
from ..border.unknowns import Border
from ..reduced_hessian import FreeControls
from ..system import OptimalitySystem
from .matrix import ScenarioMatrix

# The elimination is a preconditioner, which is this accurate. A few outer steps mend the rest.
ELIMINATION_RTOL, OUTER_STEPS = 1e-6, 12
MAX_DIRECTIONS = 300


@contextmanager
def _with_shared_held(border: Border) -> Iterator[None]:
    bounds, b = (border.lower, border.upper), border.values
    border.lower, border.upper = b.copy(), b.copy()
    border.lower[border.multipliers], border.upper[border.multipliers] = -np.inf, np.inf
    try:
        yield
    finally:
        border.lower, border.upper = bounds


class ScenarioSolver(BorderedSolver):
    """The solver of a system whose members are coupled by their controls."""

    matrix: ScenarioMatrix

    def __init__(self, system: OptimalitySystem, matrix: ScenarioMatrix) -> None:
        super().__init__(matrix)
        self.system, self._is_amplitude = system, self.border.parameters.is_amplitude

    def _linearised(self, weights: np.ndarray) -> np.ndarray | None:
        for _, member in self.system.members:
            with _with_shared_held(member.border):
                if not member.bordered.linearise(member.weights()):
                    return None
        self.matrix.assemble()
        self._weights = weights
        self.__dict__.pop("_to_amplitudes", None)
        return self.border.sides

    def with_controls_held(self, rhs: np.ndarray, rtol: float) -> np.ndarray:
        """Return the solution for each member's flow, adjoint and multipliers."""
        pairs = zip(self.system.members, self.matrix.stack.parts(rhs), strict=True)
        changes = [member.bordered.solve(part, rtol) for (_, member), part in pairs]
        if any(change is None for change in changes):
            raise ConvergenceError("a scenario's linearised flow could not be solved")
        return self.matrix.stack.of_values([change for change in changes if change is not None])

    def _response(self, load: np.ndarray, ds: np.ndarray) -> np.ndarray:
        change = self.matrix.on_border(self.border.padded(ds))
        image = self.matrix.of_load(load) + (
            self.matrix.with_force_held(change) if ds.any() else 0.0
        )
        return change - self.with_controls_held(image, ELIMINATION_RTOL)

    @cached_property
    def _to_amplitudes(self) -> np.ndarray:
        units, load = np.eye(self.border.s.stop)[self._is_amplitude], self._no_load
        found = [self._response(load, unit) for unit in units]
        return np.reshape(found, (len(units), len(self._weights)))

    @property
    def _no_load(self) -> np.ndarray:
        return np.zeros(self.matrix.state.split)

    def response(self, load: np.ndarray, ds: np.ndarray) -> np.ndarray:
        """Return how all unknowns follow a load (δu, v) of the body force, and the parameters."""
        change, rest = ds[self._is_amplitude] @ self._to_amplitudes, ds * ~self._is_amplitude
        has_more = self.system.scheme is not None or rest.any()
        return change + self._response(load, rest) if has_more else change

    def seen_by_controls(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a change's mean adjoint cell by cell, and its part in the parameters' rows."""
        mean, rows = fd.Function(self.system.flow.V), np.zeros(0)
        if self.system.scheme is not None:
            mean.dat.data_wo[:] = self.matrix.mean_adjoint(change).reshape(mean.dat.data_ro.shape)
        if self.border.s.stop:
            rows = self.matrix.split(self.matrix.with_force_held(change))[2][self.border.s]
        return cells.cell_coefficients(mean), rows

    def reduced_hessian(self, load: np.ndarray, ds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what a `ReducedHessian` does, for the weighted mean of the costs."""
        return self.seen_by_controls(self.response(load, ds))

    def _set_free(self, is_free: np.ndarray) -> np.ndarray:
        self._free = _FreeScenarios(self, is_free)
        return self._free.keep

    def solve(self, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        free = self._free
        try:
            if free.controls is None:
                return self.with_controls_held(rhs, rtol)
            system = free.keep * rhs, self._weights, rtol, OUTER_STEPS
            result = fgmres(free, lambda r: free.eliminated(r, max(rtol / 10, 1e-6)), *system)
        except ConvergenceError:
            return None
        return free.keep * result.solution if result.converged else None

    def _reduced_model(
        self, residual: np.ndarray, sides: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        responses, total = self._to_amplitudes, self.matrix.stack.weights.sum()
        hessian = np.array([self.seen_by_controls(r)[1][self._is_amplitude] for r in responses])
        return hessian, self.matrix.pairing(residual, responses) / total


class _FreeScenarios:
    """The system on its free unknowns. It keeps every direction of the controls that it has tried,
    so later solves take few new ones.
    """

    def __init__(self, solver: ScenarioSolver, is_free: np.ndarray) -> None:
        self.solver, self.matrix, self.comm = solver, solver.matrix, solver.comm
        system, border = solver.system, solver.border
        self.keep, self.controls = 1 - self.matrix.on_border(1.0 - is_free), None
        if system.scheme is None and not is_free[border.s].any():
            return
        blocks = [self.matrix.field_curvature()] * bool(border.is_field.any())
        if border.parameters.is_amplitude.any():
            curvatures = solver._reduced_model(0 * self.keep, is_free)[0].diagonal()
            blocks.append(sparse.diags_array(np.where(curvatures == 0, 1.0, np.abs(curvatures))))
        norm = sparse.csr_array(sparse.block_diag(blocks) if blocks else (0, 0))
        norm /= 1.0 if system.scheme is None else system.scheme.law.alpha
        self.controls = FreeControls(system, norm, is_free[border.s])
        self._basis = self._images = np.zeros((0, len(self.controls.zero())))
        self._projected = np.zeros((0, 0))

    def getSizes(self) -> tuple[tuple[int, None], ...]:
        return ((len(self.keep), None),) * 2

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.keep * (self.matrix @ (self.keep * x.array_r))

    def _acted(self, x: np.ndarray) -> np.ndarray:
        assert self.controls is not None
        return self.controls.act(self.solver.reduced_hessian, x) + self.controls.alpha * x

    def eliminated(self, rhs: np.ndarray, rtol: float) -> np.ndarray:
        """Return a solution whose controls are right to this tolerance."""
        solver, controls, border = self.solver, self.controls, self.solver.border
        assert controls is not None
        held, rows = solver.with_controls_held(rhs, ELIMINATION_RTOL), self.matrix.split(rhs)[2]
        adjoint, on_s = solver.seen_by_controls(held)
        goal = controls.from_duals(-adjoint, rows[border.s] - on_s)
        x = controls.carrying(float(rows[border.flux].sum()))
        if x[controls.split :].any():
            goal -= self._acted(x)
        amounts = self._galerkin(controls.balanced(goal.copy()), rtol)
        x += amounts @ self._basis
        db = border.padded(0 * on_s)
        db[border.flux] = controls.flux_multiplier(goal - amounts @ self._images)
        response = solver.response(controls.load(x), controls.parameters(x))
        return held + response + self.matrix.on_border(db)

    def _galerkin(self, goal: np.ndarray, rtol: float) -> np.ndarray:
        """The amount of each direction, after as many have been added as this goal needs."""
        controls = self.controls
        assert controls is not None
        size = controls.length(goal)
        while True:
            amounts = pseudo_inverse(self._projected) @ controls.inner(self._basis, goal)
            left = controls.balanced(goal - amounts @ self._images)
            for _ in range(2):
                left = controls.balanced(left - controls.inner(self._basis, left) @ self._basis)
            if (length := controls.length(left)) <= rtol * size or len(amounts) >= MAX_DIRECTIONS:
                return amounts
            image = self._acted(left / length)
            self._basis = np.vstack([self._basis, left / length])
            self._images = np.vstack([self._images, image])
            self._projected = np.pad(self._projected, (0, 1))
            self._projected[-1] = self._projected[:, -1] = controls.inner(self._basis, image)

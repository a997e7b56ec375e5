"""A Newton step that keeps the parameters within their bounds.

It solves the linearised problem with its bounds, by active sets. So Newton's method itself takes no
more steps on a fine mesh, where the active set has further to move.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ... import parallel
from .active_set import Minimum, minimum_in_box, minimum_on_plane
from .coupled_model import CoupledModel
from .deflation import FreeSystem, pseudo_inverse
from .matrix import BorderedMatrix

MAX_ACTIVE_SETS = 12
# The responses only precondition. They are found roughly, and again once the flow has moved.
RESPONSE_RTOL, STALE_SHARE = 1e-2, 0.05
# Where the active sets cycle, a dense model takes over, for up to so many entries of the border.
DENSE_UP_TO, COLUMN_RTOL = 1500, 1e-6


class BorderedSolver:
    """The solver of the bordered Newton system, which keeps the parameters within their bounds.

    An active set is an array `sides` over the border: −1 at the lower bound, +1 at the upper one,
    and 0 where free.
    """

    free_system: Callable[..., FreeSystem] = FreeSystem

    def __init__(self, matrix: BorderedMatrix) -> None:
        self.matrix, self.border, self.comm = matrix, matrix.border, matrix.comm
        self._numbers = np.flatnonzero(~self.border.is_field)
        self._responses: np.ndarray | None = None
        self._found_at = np.zeros(0)

    def newton_step(
        self, residual: np.ndarray, weights: np.ndarray, rtol: float
    ) -> np.ndarray | None:
        """Return the Newton step within the bounds, to be subtracted from the unknowns.

        It is None if a linear solve fails.
        """
        matrix, border, b = self.matrix, self.border, self.border.values
        if (sides := self._linearised(weights)) is None:
            return None
        goal = rtol * matrix.norm(weights * residual, b)
        step, left, tried = np.zeros_like(residual), residual, set[bytes]()
        model: CoupledModel | None = None
        for attempt in range(2 * MAX_ACTIVE_SETS):
            db, last, flux_multiplier = matrix.split(step)[2], sides, 0.0
            if model is None:
                sides, flux_multiplier = self._predict(left, b - db, sides, is_first=not attempt)
            is_cycling = sides.tobytes() in tried and not flux_multiplier and (sides != last).any()
            if model is None and (is_cycling or attempt == MAX_ACTIVE_SETS):
                if (model := self._coupled_model()) is None:
                    break
                tried = set()
            if model is not None:
                sides = model.sides(matrix.split(left)[2], b - db)
            if sides.tobytes() in tried and not flux_multiplier:
                sides = last
                break
            tried.add(sides.tobytes())
            db = np.select([sides < 0, sides > 0], [b - border.lower, b - border.upper], db)
            db[border.flux] -= flux_multiplier
            step = matrix.joined(*matrix.split(step)[:2], db)
            self._system = self._free_system(sides == 0)
            left = self._system.keep * (residual - matrix @ step)
            if (size := parallel.norm(self.comm, weights * left)) > goal:
                if (correction := self.solve(left, goal / size)) is None:
                    return None
                step = step + correction
            left = residual - matrix @ step
            if matrix.norm(weights * left, b - matrix.split(step)[2]) <= 1.5 * goal:
                break
        return self._landing_on_bounds(step, b, sides)

    def _linearised(self, weights: np.ndarray) -> np.ndarray | None:
        """Assemble the Jacobian, update the deflation vectors, and return the current active set.

        The result is None if a linear solve fails.
        """
        border, b = self.border, self.border.values
        self.matrix.assemble()
        self._weights = weights
        sides = np.select([b <= border.lower, b >= border.upper], [-1, 1])
        return sides if self._find_responses(sides) else None

    def linearise(self, weights: np.ndarray) -> bool:
        """Linearise the optimality system for `solve`, at the current values and active set.

        Returns whether the linear solves that this needs all worked.
        """
        if (sides := self._linearised(weights)) is not None:
            self._system = self._free_system(sides == 0)
        return sides is not None

    def _landing_on_bounds(self, step: np.ndarray, b: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Shift a step by a rounding error, so that each active parameter reaches its bound."""
        dx, dz, db = self.matrix.split(step)
        return self.matrix.joined(dx, dz, db - sides * np.spacing(np.abs(b) + np.abs(db)))

    def solve(self, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        """Solve with the last linearisation's Jacobian and active set; return None on failure."""
        return self._solve(self._system, rhs, rtol)

    def _solve(self, system: FreeSystem, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        """Solve a linear `system` for its free unknowns, with zeros at the active bounds.

        The result is None if the solve fails.
        """
        solution = self.matrix.state.linear.solve_optimality(
            self.matrix.core, system.keep * rhs, self._weights, rtol, system
        )
        return None if solution is None else system.keep * solution

    def _free_system(self, is_free: np.ndarray) -> FreeSystem:
        """Return the deflated Newton system in which only the masked parameters may change.

        `is_free` covers the multipliers too.
        """
        assert self._responses is not None
        return self.free_system(self.matrix, is_free, self._responses[is_free[self._numbers]])

    def _find_responses(self, sides: np.ndarray) -> bool:
        """Find how the other unknowns follow each amplitude and multiplier, for the deflation.

        Earlier responses are kept until the flow has moved. Returns whether every solve worked.
        """
        matrix, border, velocity = self.matrix, self.border, self.matrix.state.velocity.dat.data_ro
        can_move = (border.lower < border.upper)[self._numbers]
        has_free_fields = (border.is_field & (border.lower < border.upper)).any()
        if self._responses is not None and (self._could_move >= [*can_move, has_free_fields]).all():
            moved = parallel.largest(self.comm, np.abs(velocity - self._found_at))
            if moved <= STALE_SHARE * parallel.largest(self.comm, np.abs(velocity)):
                return True
        units = [matrix.on_border(1.0 * (np.arange(border.size) == i)) for i in self._numbers]
        responses = np.reshape(units, (len(units), len(self._weights)))
        others = self.free_system(matrix, border.is_field & (sides == 0), responses[:0])
        for i in np.flatnonzero(can_move):
            if (change := self._solve(others, matrix @ responses[i], RESPONSE_RTOL)) is None:
                return False
            responses[i] -= change
        self._responses, self._found_at = responses, velocity.copy()
        self._could_move: np.ndarray = np.append(can_move, has_free_fields)
        return True

    def _coupled_model(self) -> CoupledModel | None:
        """Build a dense quadratic model of the cost in all parameters, for when active sets cycle.

        It needs a boundary control, and an amplitude or a multiplier. The result is None without
        those, if it would be too large, or if a linear solve fails.
        """
        matrix, border = self.matrix, self.border
        if not (border.is_field.any() and len(self._numbers) and border.size <= DENSE_UP_TO):
            return None
        held = self.free_system(
            matrix, np.zeros(border.size, bool), np.zeros((0, len(self._weights)))
        )
        columns = []
        for i in self._numbers:
            unit = matrix.on_border(1.0 * (np.arange(border.size) == i))
            if (change := self._solve(held, matrix @ unit, COLUMN_RTOL)) is None:
                return None
            columns.append(matrix.split(matrix @ (unit - change))[2])
        return CoupledModel(border, matrix.field_curvature().toarray(), np.array(columns))

    def _predict(
        self, residual: np.ndarray, b: np.ndarray, sides: np.ndarray, is_first: bool
    ) -> tuple[np.ndarray, float]:
        """Predict the active bounds by a cheap convex model of the cost in the parameters.

        It also returns the change in the multiplier of the constraint on the net flux.
        """
        border, s = self.border, self.border.s
        if not np.isfinite([border.lower, border.upper]).any():
            return sides, 0.0
        rows = self.matrix.split(residual)[2]
        gradient, blocks = rows[s].copy(), []
        if border.is_field.any():
            blocks.append(self.matrix.field_curvature())
            if is_first:
                # Before the flow is solved, a field's gradient is mostly noise.
                gradient *= sides[s] != 0
        if (is_amplitude := border.parameters.is_amplitude).any():
            hessian, gradient[is_amplitude] = self._amplitude_model(residual, sides)
            blocks.append(hessian)
        # The fields' parameters come first.
        model = sparse.csr_array(sparse.block_diag(blocks)), gradient
        box = (border.lower - b)[s], (border.upper - b)[s], sides[s]
        if (fluxes := border.parameters.fluxes) is None:
            found: Minimum = minimum_in_box(*model, *box)
        else:
            found = minimum_on_plane(*model, *box, fluxes, rows[-1])
            if (fluxes * (found.sides == 0)).any():
                # A free parameter determines the multiplier in the linear solve.
                found = found._replace(multiplier=0.0)
        return border.padded(found.sides).astype(int), found.multiplier

    def _amplitude_model(
        self, residual: np.ndarray, sides: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the reduced Hessian, made definite, and the gradient in the amplitudes."""
        border = self.border
        system = self._free_system(~border.is_field | (sides == 0))
        hessian, gradient = system.reduced_hessian, system.reduced(residual)
        count = int(border.parameters.is_amplitude.sum())
        c, targets = slice(count), slice(count, count + len(border.targeted))
        eliminated = hessian[c, targets] @ pseudo_inverse(hessian[targets, targets])
        hessian, gradient = (v[c] - eliminated @ v[targets] for v in (hessian[:, c], gradient))
        amplitudes = self._numbers[c]
        reach = border.reach[amplitudes]
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(reach, reach))
        typical = 1 / (self.matrix.split(self._weights)[2][amplitudes] * reach).max()
        values = np.maximum(np.abs(values), 1e-10 * max(np.abs(values).max(), typical))
        return (vectors * values) @ vectors.T * np.outer(reach, reach), gradient

"""Projected gradient with Barzilai–Borwein steps and a non-monotone line search."""

import logging

import firedrake as fd
import numpy as np

from .. import parallel
from ..errors import ConvergenceError
from ..fem.cells import cell_coefficients
from ..optimality.system import OptimalitySystem
from .continuation import solve_adjoint, solve_state
from .newton import newton

TOLERANCE = 1e-7
MAX_STEPS, MAX_HALVINGS = 5000, 40
# A step must lower the cost below the largest of this many earlier ones.
MEMORY = 10

Values = list[np.ndarray]


class ReducedProblem:
    """The cost as a function of the control's values on fixed patches."""

    def __init__(self, system: OptimalitySystem, near: fd.Function | None = None) -> None:
        """The patches suit controls `near` the one of this adjoint, or else every control."""
        assert system.scheme is not None
        self.system, self.scheme, self.law = system, system.scheme, system.scheme.law
        self.patches = list(self.scheme.patches(None if near is None else cell_coefficients(near)))

    def inner(self, u: Values, v: Values) -> float:
        return self.scheme.inner(self.patches, u, v)

    def following_adjoint(self) -> Values:
        z = cell_coefficients(self.system.adjoint.velocity)
        return [patch.follow(self.law, z) for patch in self.patches]

    def load(self, u: Values) -> None:
        self._control = list(zip(self.patches, u, strict=True))
        self.system.state.set_force_load(self.scheme.load(self._control))

    def merit(self) -> float:
        self.system.match_multipliers()
        return self.system.lagrangian(self._control)

    def gradient(self, u: Values) -> Values:
        """z + αu, once the state is solved for u."""
        self.system.match_multipliers()
        solve_adjoint(self.system.adjoint)
        z = cell_coefficients(self.system.adjoint.velocity)
        return [p.sample(z) + self.law.alpha * a for p, a in zip(self.patches, u, strict=True)]

    def descend(self, u: Values, gradient: Values, step: float) -> Values:
        parts = zip(self.patches, u, gradient, strict=True)
        return [patch.project(self.law, a - step * g, step) for patch, a, g in parts]

    def first_order_residual(self, u: Values, negligible: float = 0.0) -> float:
        """‖u − Π(−z/α)‖ over the largest of their norms and a negligible one."""
        follower = self.following_adjoint()
        gap = _difference(u, follower)
        size = max(self.inner(u, u), self.inner(follower, follower), negligible**2)
        return (self.inner(gap, gap) / size) ** 0.5 if size else 0.0


def _difference(u: Values, v: Values) -> Values:
    return [a - b for a, b in zip(u, v, strict=True)]


def projected_gradient(
    system: OptimalitySystem,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> None:
    reduced, state = ReducedProblem(system), system.state
    longest = step = 1 / reduced.law.alpha
    u = reduced.following_adjoint()
    reduced.load(u)
    solve_state(state)
    gradient, merits = reduced.gradient(u), [reduced.merit()]
    for iteration in range(max_steps):
        residual = reduced.first_order_residual(u)
        parallel.log(
            system.comm, logging.DEBUG, "gradient step %d, residual %.1e", iteration, residual
        )
        if residual <= tolerance:
            system.apply_control()
            solve_state(state)
            return
        start, ceiling = state.values, max(merits[-MEMORY:])
        ceiling += 1e-13 * abs(ceiling)  # Rounding error.
        for _ in range(MAX_HALVINGS):
            trial = reduced.descend(u, gradient, step)
            move = _difference(trial, u)
            length = reduced.inner(move, move)
            reduced.load(trial)
            if newton(state) and reduced.merit() <= ceiling - 1e-4 * length / step:
                break
            state.values, step = start, step / 2
        else:
            break
        u, previous = trial, gradient
        gradient = reduced.gradient(u)
        merits.append(reduced.merit())
        curvature = reduced.inner(move, _difference(gradient, previous))
        step = min(length / curvature, longest) if curvature > 0 else longest
    raise ConvergenceError(
        f"projected gradient stopped after {iteration + 1} steps, with a first-order residual of "
        f"{residual:.1e}. It is slow for small alpha: use method = 'newton'."
    )

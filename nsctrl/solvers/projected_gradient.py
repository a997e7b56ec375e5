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

# A body force, or a gradient, as one array for each patch.
Values = list[np.ndarray]


class ReducedProblem:
    """The reduced cost, as a function of the body force's values on a fixed list of patches.

    A `Patch` is a batch of cells on which the force is one array. The patches suit forces near the
    one of the adjoint velocity `near`, or every force if that is None.
    """

    def __init__(self, system: OptimalitySystem, near: fd.Function | None = None) -> None:
        assert system.scheme is not None
        self.system, self.scheme, self.law = system, system.scheme, system.scheme.law
        self.patches = list(self.scheme.patches(None if near is None else cell_coefficients(near)))

    def inner(self, u: Values, v: Values) -> float:
        """Return the L² inner product of two body forces."""
        return self.scheme.inner(self.patches, u, v)

    def following_adjoint(self) -> Values:
        """Return the body force Π(−z/α) that belongs to the present adjoint velocity z."""
        z = cell_coefficients(self.system.adjoint.velocity)
        return [patch.follow(self.law, z) for patch in self.patches]

    def load(self, u: Values) -> None:
        """Make `u` the body force in the state equation, without solving that."""
        self._control = list(zip(self.patches, u, strict=True))
        self.system.state.set_force_load(self.scheme.load(self._control))

    def merit(self) -> float:
        """Return the line search's merit function: the Lagrangian at the latest body force."""
        self.system.match_multipliers()
        return self.system.lagrangian(self._control)

    def gradient(self, u: Values) -> Values:
        """Solve the adjoint, and return the reduced gradient z + αu. The state must be u's."""
        self.system.match_multipliers()
        solve_adjoint(self.system.adjoint)
        z = cell_coefficients(self.system.adjoint.velocity)
        return [p.sample(z) + self.law.alpha * a for p, a in zip(self.patches, u, strict=True)]

    def descend(self, u: Values, gradient: Values, step: float) -> Values:
        """Return the projection of u − `step`·`gradient` onto the admissible forces."""
        parts = zip(self.patches, u, gradient, strict=True)
        return [patch.project(self.law, a - step * g, step) for patch, a, g in parts]

    def first_order_residual(self, u: Values, negligible: float = 0.0) -> float:
        """Return the relative residual of the optimality condition u = Π(−z/α).

        The L² norm of the difference is divided by the largest of both norms and `negligible`.
        """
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
    """Minimise the cost in the body force by projected gradient, and leave the system there.

    It starts from the force of the present adjoint, and stops at a relative first-order residual of
    `tolerance`. Raise ConvergenceError if the steps run out or the line search fails.
    """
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

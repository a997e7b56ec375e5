"""The optimal cost as a quadratic in the modes of a free wall, and its best step."""

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.linalg import eigh

from .. import parallel
from ..errors import InputError
from ..fem import cells
from ..geometry.free_form.basis import Detail
from ..geometry.free_form.clearance import Limits
from ..problem.discrete_problem import DiscreteProblem
from ..settings import DEFAULT_TOLERANCE
from ..transfer.free_reshaping import WallMover, basis_of
from .feasibility import attainable, free_directions, within_limits
from .shape_model import ShapeModel, Step, system_like
from .system import OptimalitySystem, flow_cost
from .wall_derivatives import WallDerivatives

# A gain below this share of the accuracy that was asked is not worth a step.
NEGLIGIBLE = 0.02
# In a step, a missed constraint is so many times as stiff as the stiffest mode.
HOLDING = 1e3
# A constraint on the flow is near if this share of a step could meet it.
NEAR = 0.3
MAX_BISECTIONS = 30
# The strain up to which the bars follow a mode that the cost hardly resists.
FAR = 4.0


def negligible_gain(discrete: DiscreteProblem, cost: float) -> float:
    """Return the decrease in the cost that is not worth a shape step: 2% of the allowed error."""
    return NEGLIGIBLE * (discrete.settings.accuracy or DEFAULT_TOLERANCE) * abs(cost)


def geometric_bounds(discrete: DiscreteProblem) -> dict[str, float]:
    """Return the bound of each active constraint on a volume or a centroid, by name."""
    holds = (discrete.holds or {}).items()
    return {name: hold.bound for name, hold in holds if discrete.quantities[name].is_geometric}


class HeldStep(NamedTuple):
    """A step of a free shape that keeps some active constraints satisfied.

    `multipliers` are theirs after the step, and `shift` is what the present cost rises by with
    those. `contacts` are the points at which the least allowed gap between walls stops it.
    """

    step: Step
    multipliers: dict[str, float]
    shift: float
    contacts: np.ndarray


class WallModel(ShapeModel):
    """The optimal cost as a quadratic in the coefficients of a free shape's basis functions.

    If it `is_richer`, those are the functions of the next finer basis.
    """

    def __init__(self, system: OptimalitySystem, rtol: float, is_richer: bool = False) -> None:
        self.system, discrete, self._own = (
            system,
            system.discrete,
            basis_of(system.discrete.problem),
        )
        basis = self._own.richer() if is_richer else self._own
        self.mover = mover = WallMover(discrete.problem, discrete.settings.degree, basis)
        self._walls = [WallDerivatives(own, mover, is_richer) for _, own in system.members]
        self._of_vertices = mover.of_vertices * self._can_follow()[:, None, None]
        self._directions = np.array([self._direction(i) for i in range(len(mover.energy))])
        self.units = np.ones(len(mover.energy))
        self.least_gain = 0.1 * negligible_gain(discrete, flow_cost(system))
        for state in system.states:
            state.linear.expect_many_solves()
        found = [wall.along(self._directions) for wall in self._walls]
        self.partial = self._summed([own.partial for own in found])
        curvature = self._summed([own.curvature for own in found])
        self.slopes = {name: slopes for own in found for name, slopes in own.slopes.items()}
        couplings = system.stacked([own.couplings for own in found])
        self._reduce(curvature, couplings, system.residual(), rtol)

    def _summed(self, parts: list[np.ndarray]) -> np.ndarray:
        """Return the sum of the operating points' arrays, each times its weight in the cost."""
        return np.tensordot([weight for weight, _ in self.system.members], parts, 1)

    def _can_follow(self) -> np.ndarray:
        """Return a mask of the mesh's vertices that may move with the free shape.

        Any motion of the inner vertices gives the same shape derivative, up to the mesh's error. So
        those around which the problem's data are discontinuous stay where they are.
        """
        wall, whole = self.mover.wall, self.mover.wall.whole
        spans = np.hstack([own.lagrangian.spans_of_jumps() for own in self._walls])
        spans = parallel.gather_all(self.system.comm, spans) * [-1, 1]
        widest = np.full((len(whole.points), *spans.shape[1:]), -np.inf)
        np.maximum.at(widest, whole.cells, spans[:, None])
        can_follow = (widest.sum(axis=2) < 1e-9).all(axis=1)
        can_follow[wall.facets.vertices] = True
        return can_follow

    def _direction(self, mode: int) -> np.ndarray:
        """Return the displacement of this rank's mesh nodes by one shape basis function, flat."""
        space, mover = self._walls[0].lagrangian.space, self.mover
        nodes = cells.reference_nodes(cells.scalar_element(space))
        move = mover.modes[..., mode], self._of_vertices[..., mode]
        values = mover.deformation.in_my_cells(*move, nodes)
        return cells.set_cell_coefficients(fd.Function(space), values).dat.data_ro.ravel()

    def moved(self, change: np.ndarray) -> OptimalitySystem:
        self._change, mover = change, self.mover
        if (problem := mover.after(mover.modes @ change, self._of_vertices @ change)) is None:
            raise InputError("the mesh cannot follow the wall so far")
        return system_like(self.system, problem)

    def partial_at(self, moved: OptimalitySystem) -> np.ndarray:
        pairs = zip(self._walls, moved.members, strict=True)
        return self._summed([wall.partial_at(own, self._change) for wall, (_, own) in pairs])

    @cached_property
    def _limits(self) -> Limits:
        return attainable(self.mover, 0 * self.units)

    @property
    def _least_damping(self) -> float:
        return float(self.least_gain / self.mover.energy.diagonal().mean())

    def _damped(
        self, hessian: np.ndarray, gradient: np.ndarray, radius: float
    ) -> tuple[Step, np.ndarray]:
        """Return the shape's Levenberg–Marquardt step, and a mask of its active inequalities.

        Its mesh strain is at most `radius`. The damping makes a unit of strain bring at least
        `least_gain`, or else a wall in dead water would follow the mesh's error. At most half the
        radius may go to mending inequalities that are violated.
        """
        mover, limits = self.mover, self._limits
        back = mover.length(within_limits(mover.energy, 0 * gradient, limits)[0])
        if back > radius / 2:
            limits = limits._replace(
                least=np.minimum(limits.least, limits.least * radius / (2 * back))
            )
        values, vectors = eigh(hessian, mover.energy)
        duals, values = mover.energy @ vectors, np.abs(values)
        damping = max(self._least_damping, 1e-12 * values.max()) or 1.0
        low, high = 0.0, np.inf
        for _ in range(MAX_BISECTIONS):
            self._convex = (duals * (values + damping)) @ duals.T
            change, is_active = within_limits(self._convex, gradient, limits)
            length = mover.length(change)
            if length <= radius and (not low or length > 0.9 * radius):
                break
            low, high = (damping, high) if length > radius else (low, damping)
            damping = 10 * damping if high == np.inf else (low * high) ** 0.5
        change *= min(1, radius / (length or 1))
        return Step(change, self._gain(change), free_directions(limits, is_active)), is_active

    def step(self, radius: float) -> Step:
        return self._damped(self.hessian, self.gradient, radius)[0]

    def further_gain(self, step: Step) -> float:
        convex, gain = self._convex, self.step(FAR).gain
        self._convex = convex
        return max(gain - step.gain, 0.0)

    def held_step(self, radius: float) -> HeldStep:
        """Return the best shape step that meets the active constraints, within a trust region.

        Its mesh strain is at most `radius`. A constraint on the flow is left to its penalty while
        it is far from met, or if there is a control.
        """
        system, energy = self.system, self.mover.energy
        holds, now = system.discrete.holds or {}, system.on_holds(system.values)
        responses = system.on_holds(self.responses)
        names = list(geometric_bounds(system.discrete))
        for chosen in (names if system.discrete.controls else list(holds), names):
            before, stiffness = np.reshape([holds[name][1:] for name in chosen], (-1, 2)).T
            # Each multiplier is the last estimate, plus the stiffness times the miss.
            misses = (np.array([now[name] for name in chosen]) - before) / stiffness
            slopes = (
                np.reshape([responses[n] for n in chosen], (-1, len(energy))) / stiffness[:, None]
            )
            gentlest = np.linalg.solve(energy, slopes.T)
            mending = gentlest @ np.linalg.lstsq(slopes @ gentlest, misses)[0]
            if self.mover.length(mending) < NEAR * radius:
                break
        stiffest = np.abs(eigh(self.hessian, energy)[0]).max() + self._least_damping
        weights = HOLDING * stiffest / (slopes.T * gentlest).sum(0).clip(1e-150)
        pulls = weights * slopes.T
        step, is_active = self._damped(
            self.hessian + pulls @ slopes, self.gradient + pulls @ misses, radius
        )
        rises = (stiffness + weights) * (misses + slopes @ step.change)
        step = step._replace(gain=step.gain - float(rises @ slopes @ step.change))
        gaps, multipliers = (
            self.mover.gaps,
            dict(zip(chosen, (before + rises).tolist(), strict=True)),
        )
        return HeldStep(
            step, multipliers, float(rises @ misses), gaps.places[is_active[: len(gaps.places)]]
        )

    @cached_property
    def _across(self) -> np.ndarray:
        """The normal displacement of each node of the free shape: a column per basis function."""
        return np.einsum("nd,ndm->nm", self.mover.wall.normals, self.mover.modes)

    def beyond(self, change: np.ndarray) -> np.ndarray:
        across = np.einsum("nd,ndm->nm", self.mover.wall.normals, self._own.modes().normal)
        own = np.linalg.lstsq(self._across, across)[0]
        return change - own @ np.linalg.solve(
            own.T @ self._convex @ own, own.T @ self._convex @ change
        )

    def finer_detail(self, beyond: np.ndarray) -> Detail:
        squares = (self._across[self.mover.wall.nodes] ** 2).sum(axis=1)
        gains = squares / squares.sum(axis=0) @ (self._convex.diagonal() * beyond**2)
        return self._own.enriched(gains)

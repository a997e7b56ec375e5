"""The derivatives of one flow's Lagrangian and residual in the modes of a free wall.

The gradient is the Lagrangian's derivative in the coordinates. A nudge, which is a tiny move of the
mesh along one mode, gives finite differences of that gradient and of the residual.
"""

from typing import NamedTuple

import numpy as np

from ..costs.term import CostTerm
from ..fem.tags import tags_of_boundaries
from ..transfer.free_reshaping import WallMover
from .shape_lagrangian import ShapeLagrangian, Values
from .system import OptimalitySystem

# The strain of a nudge. The Hessian's relative error is about as large.
NUDGE = 1e-7


class Derivatives(NamedTuple):
    """Partial derivatives in a free shape's coefficients, with the flow's unknowns held fixed.

    `partial` and `curvature` are the Lagrangian's gradient and Hessian. `couplings` has the
    residual's derivative in each coefficient as a row, and `slopes` has each term's gradient by
    name.
    """

    partial: np.ndarray
    curvature: np.ndarray
    couplings: np.ndarray
    slopes: dict[str, np.ndarray]


def _lagrangian_of(system: OptimalitySystem, terms: list[CostTerm]) -> ShapeLagrangian:
    """Return a system's `ShapeLagrangian` for its free wall, with the integrals of these terms."""
    problem = system.discrete.problem
    assert problem.shape is not None
    return ShapeLagrangian(system, tags_of_boundaries(problem.mesh, problem.shape.boundary), terms)


class WallDerivatives:
    """The derivatives of one operating point's optimality system in a free shape's coefficients.

    It finds the gradients of the terms with a target, and those of every quantity if it `has_all`.
    """

    def __init__(self, system: OptimalitySystem, mover: WallMover, has_all: bool) -> None:
        self.system, self.mover = system, mover
        self._terms = [
            *system.border.targeted,
            *list(system.discrete.quantities.values()) * has_all,
        ]
        self.lagrangian = _lagrangian_of(system, self._terms)

    def _partial(self, gradient: np.ndarray, adjoint_reaction: np.ndarray) -> np.ndarray:
        """Return the Lagrangian's gradient in a free shape's coefficients, by the chain rule.

        `gradient` is the one in the mesh's coordinates. The adjoint's reaction adds the part of
        Dirichlet values that change as the wall moves.
        """
        mine = self._directions @ gradient
        if np.ndim(self._wall_changes) == 2:
            mine -= self._wall_changes @ adjoint_reaction
        return self.system.comm.allreduce(mine)

    def _geometric_pull(self, system: OptimalitySystem, change: np.ndarray) -> np.ndarray:
        """Return the Lagrangian's shape gradient from volumes and centroids, after a `change`."""
        pairs = zip(system.adjoint.terms, system.adjoint.multipliers, strict=True)
        pulls = [
            m * self.mover.geometric(str(t.name), change)[1] for t, m in pairs if t.is_geometric
        ]
        return sum(pulls, 0 * change)

    def along(self, directions: np.ndarray) -> Derivatives:
        """Return the shape derivatives of the Lagrangian, the residual and the cost terms.

        `directions` has a row for each of the free shape's basis functions, with its displacement
        of the mesh's coordinates.
        """
        system, border, lagrangian = self.system, self.system.border, self.lagrangian
        here, changes, found = lagrangian.values(), [], list[Values]()
        for direction in directions:
            with lagrangian.nudged(NUDGE * direction) as change:
                pairs = zip(lagrangian.values(), here, strict=True)
                found.append(Values(*((there - centre) / NUDGE for there, centre in pairs)))
                changes.append(change / NUDGE)
        self._directions, self._wall_changes = directions, np.array(changes)
        axes, nothing = np.eye(len(found)), np.zeros(len(found))
        pull = self._geometric_pull(system, nothing)
        partial = self._partial(here.gradient, here.adjoint) + pull
        curvature = np.array([self._partial(d.gradient, d.adjoint) for d in found])
        curvature += [(self._geometric_pull(system, NUDGE * e) - pull) / NUDGE for e in axes]

        integrals, of_terms = np.array([d.integrals for d in found]), {}
        for term, slopes in zip(self._terms, integrals.T, strict=True):
            if term.is_geometric:
                slopes[:] = self.mover.geometric(str(term.name), nothing)[1]
            lifted = system.comm.allreduce(np.array([term.lifted @ d.state for d in found]))
            of_terms[str(term.name)] = slopes - lifted
        couplings = []
        for moved, own in zip(found, integrals, strict=True):
            rows = border.through_flow(moved.state, moved.adjoint, 0 * moved.state)
            rows = system.comm.allreduce(rows)
            rows[border.multipliers] += own[: len(border.targeted)]
            rows[np.flatnonzero(border.parameters.is_amplitude)] += moved.works
            parts = system.state.constrain(moved.state), system.adjoint.constrain(moved.adjoint)
            couplings.append(np.concatenate([*parts, border.local(rows)]))
        return Derivatives(partial, curvature, np.array(couplings), of_terms)

    def partial_at(self, moved: OptimalitySystem, change: np.ndarray) -> np.ndarray:
        """Return the Lagrangian's partial shape gradient, for a system reshaped by `change`.

        It is taken in the directions that `along` was given last.
        """
        partial = self._partial(_lagrangian_of(moved, []).gradient(), moved.adjoint.reaction())
        return partial + self._geometric_pull(moved, change)

"""The sizes that a flow's data lead one to expect, before it is solved.

They weigh residuals, scale matrices and round off a shear rate. No converged value depends on them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from .. import parallel
from ..fem.facets import FacetNodes
from ..fem.formula import Formula
from ..fem.sampling import refuse_at
from ..fem.tags import tagged_facets
from ..measurements.measured import MeasuredTarget, typical_speed
from ..model.flow import FlowProblem
from ..physics.written import Law
from .discrete_boundary import DiscreteBoundary
from .discrete_scalar import DiscreteScalar
from .spaces import FlowSpaces

# The shear rates among which the typical one is sought.
SHEAR_RATES = np.geomspace(1e-12, 1e12, 49)
# A viscosity law must be positive at these shares of the typical shear rate.
CHECKED_SHEARS = (1e-6, 0.1)


class Span(NamedTuple):
    """The estimated range of a scalar's values."""

    low: float
    high: float


class Scales(NamedTuple):
    """The typical sizes of a flow, estimated from its data.

    `depth` is the volume over the surface, and `viscosity` the kinematic one. `spans` has each
    scalar's range, by name.
    """

    speed: float
    depth: float
    viscosity: float
    spans: Mapping[str, Span]

    @property
    def shear_rate(self) -> float:
        """The typical shear rate, which is about that at a wall."""
        return 2 * self.speed / self.depth


class _InCells:
    """An evaluator of an expression at each cell's centre and corners, in NumPy with no kernel."""

    def __init__(self, expression: Expr, spaces: FlowSpaces) -> None:
        self._formula, self._maps = Formula(expression, spaces.maps), spaces.maps
        corners = np.eye(spaces.dimension + 1)[:, 1:]
        points = np.vstack([corners.mean(axis=0), corners])
        self._reference = np.broadcast_to(points, (len(spaces.maps.corners), *points.shape))

    def __call__(self) -> np.ndarray:
        """Return an expression at each cell's centre and corners: (cells, components, points).

        A value that is not finite becomes 0.
        """
        if not len(chosen := self._maps.everywhere):
            return np.zeros((0, 1, self._reference.shape[1]))
        sides = np.zeros((len(chosen), len(self._formula.switches)))
        return self._formula.values(chosen, self._reference, sides)

    def places(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return the coordinates of the points chosen by a mask with shape (cells, points)."""
        return self._maps.points(self._maps.everywhere, self._reference)[is_chosen]


def _largest(expression: Expr, spaces: FlowSpaces) -> float:
    """Return an expression's largest absolute entry at the cells' centres and corners."""
    return max(parallel.largest(spaces.comm, np.abs(_InCells(expression, spaces)())), 0.0)


class _Viscosity:
    """An evaluator of a viscosity law at any shear rate, in a still fluid with uniform scalars."""

    def __init__(self, law: Law | float, spaces: FlowSpaces) -> None:
        law_at = law.expression if isinstance(law, Law) else ufl.as_ufl(law)
        self._shear, self._spaces = fd.Constant(0.0), spaces
        self._scalars = {}
        if isinstance(law, Law):
            self._scalars = {
                name: fd.Constant(0.0) for name in law.reads if not law.values[name].ufl_shape
            }
            parts = {law.values[name]: value for name, value in self._scalars.items()}
            law_at = ufl.replace(law_at, {law.shear: self._shear, **parts})
        self._in_cells = _InCells(law_at, spaces)

    def at(self, shear_rate: float, spans: Mapping[str, Span], share: float = 0.5) -> np.ndarray:
        """Return the viscosity at this shear rate, at each cell's centre and corners.

        Each scalar lies `share` of the way from the low end of its range in `spans` to the high
        one. Shape (cells, points).
        """
        self._shear.assign(shear_rate)
        for name, value in self._scalars.items():
            value.assign(spans[name].low + share * (spans[name].high - spans[name].low))
        return self._in_cells()[:, 0]

    def mean(self, shear_rate: float, spans: Mapping[str, Span]) -> float:
        """Return the viscosity's geometric mean over the domain, with each scalar at mid-span."""
        logs = np.log(self.at(shear_rate, spans).clip(1e-300)).mean(axis=1)
        spaces = self._spaces
        return float(
            np.exp(parallel.total(spaces.comm, logs @ spaces.maps.volumes) / spaces.volume)
        )

    def check(self, shear_rate: float, spans: Mapping[str, Span], share: float) -> None:
        """Raise InputError if the viscosity that `at` gives is not positive somewhere."""
        found = self.at(shear_rate, spans, share)
        places = self._in_cells.places(found <= 0)[np.argsort(found[found <= 0])]
        values = [f"{name} = {float(value):.4g}" for name, value in self._scalars.items()]
        state = f"with {' and '.join([f'a shear rate of {shear_rate:.2g}', *values])}"
        refuse_at(self._spaces.mesh, places, f"{state}, the viscosity is not a positive number")


def scales_of(
    problem: FlowProblem,
    spaces: FlowSpaces,
    boundary: DiscreteBoundary,
    scalars: Mapping[str, DiscreteScalar],
) -> Scales:
    """Estimate a flow's typical speed, viscosity and scalar ranges from its data. Collective.

    The speed is the largest of the boundary's, the target's and the one that the forces would
    drive. Raise InputError if a viscosity law is not positive at these scales.
    """
    comm, viscosity = spaces.comm, _Viscosity(problem.viscosity, spaces)
    surface = FacetNodes(spaces.V, ~tagged_facets(spaces.mesh, spaces.coordinates.axis))
    depth = spaces.volume / parallel.total(comm, surface.weights(spaces.coordinates))
    speeds = [max(parallel.largest(comm, np.abs(boundary.velocity)), 0.0)]
    if isinstance(target := problem.target, MeasuredTarget):
        speeds.append(typical_speed(target))
    elif problem.exact is not None or target is not None:
        speeds.append(_largest(problem.exact.velocity if problem.exact else target, spaces))
    given = {name: _given_span(name, problem, scalar, spaces) for name, scalar in scalars.items()}
    spans = {n: _widened(given[n], s, spaces, max(speeds), depth) for n, s in scalars.items()}

    force = _largest(problem.force, spaces) + boundary.pressure_span / spaces.extent
    for name, (low, high) in spans.items():
        if (buoyancy := problem.scalars[name].buoyancy) is not None:
            force += _largest(buoyancy, spaces) * (high - low)
    if force or not max(speeds):
        viscosities = np.array([viscosity.mean(rate, given) for rate in SHEAR_RATES])
        # With nothing to drive it, the flow is taken to have the Reynolds number 1.
        stress = force * depth / problem.density or viscosities**2 / depth**2
        rate = SHEAR_RATES[np.argmin(np.abs(np.log(viscosities * SHEAR_RATES / stress + 1e-300)))]
        free_fall = (force * spaces.extent / problem.density) ** 0.5 or np.inf
        speeds.append(min(rate * depth / 2, free_fall))
    speed = max(speeds)
    if isinstance(problem.viscosity, Law):
        for share in CHECKED_SHEARS:
            for end in (0.0, 1.0):
                viscosity.check(share * 2 * speed / depth, given, end)
    spans = {n: _widened(given[n], s, spaces, speed, depth) for n, s in scalars.items()}
    typical = max(viscosity.mean(share * 2 * speed / depth, given) for share in (0.1, 1))
    return Scales(speed, depth, typical, spans)


def _given_span(
    name: str, problem: FlowProblem, scalar: DiscreteScalar, spaces: FlowSpaces
) -> Span:
    """Return the range of a scalar's Dirichlet and ambient values, or of its exact solution."""
    values = np.concatenate(scalar.ambients)
    if problem.exact is not None:
        values = _InCells(problem.exact.scalars[name], spaces)()
    low, high = -parallel.largest(spaces.comm, -values), parallel.largest(spaces.comm, values)
    return Span(low, high) if low <= high else Span(0.0, 0.0)


def _widened(
    span: Span, scalar: DiscreteScalar, spaces: FlowSpaces, speed: float, depth: float
) -> Span:
    """Return a scalar's range with its top raised by what its source and boundary fluxes add.

    They add until diffusion, or a flow of this speed, takes as much away.
    """
    flux = parallel.largest(spaces.comm, np.abs(np.concatenate([[0.0], *scalar.inflows])))
    flux += _largest(scalar.source, spaces) * depth
    removal = scalar.scalar.diffusivity / depth + speed * depth / spaces.extent
    return Span(span.low, span.high + flux / removal)

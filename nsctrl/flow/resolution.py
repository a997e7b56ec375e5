"""Whether a mesh resolves a discrete flow well enough for that flow to be believed.

Where convection outruns what a cell can hold, Galerkin's solution oscillates from node to node, and
the oscillations feed on themselves. They show in div y, which is zero in the true flow. A cell's
wiggle is h|div y|, and its roughness is that over the size from which a wiggle matters.
"""

from enum import IntEnum

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import cells, derived
from ..fem.facets import FacetNodes
from ..fem.tags import tagged_facets
from .discrete_flow import DiscreteFlow

# A wiggle matters above WIGGLE_SHARE of the top speed, unless its cell Reynolds number is below
# WIGGLE_REYNOLDS. Both are by dimension: a tetrahedron's diameter is further from its node spacing.
WIGGLE_SHARE, WIGGLE_REYNOLDS = {2: 0.1, 3: 0.3}, {2: 12.0, 3: 36.0}
# A flow whose roughness exceeds this is plainly false.
FALSE_ROUGHNESS = 2.0
# An inflow or a wall that is slower than this share of the top speed does not drive the flow.
WEAK_INFLOW = 0.05


class Resolution(IntEnum):
    """A grade of how well a mesh resolves a flow, by its oscillations: GOOD, ROUGH or FALSE.

    A ROUGH flow can be believed, but the mesh would not follow it to a lower viscosity. A FALSE one
    is an artefact of the mesh.
    """

    GOOD, ROUGH, FALSE = range(3)


def roughness(flow: DiscreteFlow, velocity: fd.Function) -> np.ndarray:
    """Return each cell's h|div y|, scaled so that above 1 it is under-resolved. Collective."""
    speeds, h = cells.nodal_squares(velocity).max(axis=1) ** 0.5, flow.diameters.dat.data_ro
    damped = WIGGLE_REYNOLDS[flow.dimension] * flow.viscosity / h
    # At a jump in the boundary data div y is large on every mesh, and harms nothing.
    chosen, sizes = np.flatnonzero(2 * speeds > damped), np.zeros_like(h)
    chosen = chosen[~cells.at_points(flow.maps.corners[chosen], flow.boundary.jumps).any(axis=1)]
    sizes[chosen] = h[chosen] * derived.divergence_sizes(velocity, flow.coordinates, chosen)
    top = parallel.largest(flow.comm, speeds)
    return sizes / np.maximum(damped, WIGGLE_SHARE[flow.dimension] * top)


def resolution_of(flow: DiscreteFlow, velocity: fd.Function) -> Resolution:
    """Grade a velocity as well resolved, rough or spurious, by its largest scaled h|div y|.

    Collective.
    """
    largest = parallel.largest(flow.comm, roughness(flow, velocity))
    return Resolution((largest > 1) + (largest > FALSE_ROUGHNESS))


def reynolds_number(flow: DiscreteFlow, velocity: fd.Function, viscosity: float) -> float:
    """Return a flow's Reynolds number at this viscosity, for messages. Collective.

    It is by the inflow's mean speed and its diameter, which in 2D is twice its width. With no
    inflow it is by the speed of a moving wall, or else the top speed, and by four times the volume
    over the surface.
    """
    facets = FacetNodes(flow.V, ~tagged_facets(flow.mesh, []))
    weights, top = (
        facets.weights(flow.coordinates),
        parallel.largest(flow.comm, np.abs(velocity.dat.data_ro)),
    )
    areas, rates = weights.sum(axis=1), (weights * facets.inward(velocity)).sum(axis=1)
    is_inlet = rates > 1e-3 * top * areas
    rate, area, surface = (
        parallel.total(flow.comm, part) for part in (rates[is_inlet], areas[is_inlet], areas)
    )
    if rate <= WEAK_INFLOW * top * area:
        lid = parallel.largest(flow.comm, np.linalg.norm(flow.boundary.velocity, axis=1))
        speed = lid if lid > WEAK_INFLOW * top else top
        return speed * 4 * flow.volume / surface / viscosity
    diameter = 2 * area if flow.coordinates.space_dimension == 2 else (4 * area / np.pi) ** 0.5
    return float(rate / area * diameter / viscosity)

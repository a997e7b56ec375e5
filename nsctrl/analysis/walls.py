"""The walls at rest, and the fluid's force on each."""

import numpy as np

from .. import parallel
from ..costs.force import Force
from ..fem.facets import Tags
from ..fem.tags import facet_tags, names_of, overlap
from ..results.solution import Solution, discrete_of, system_at

MAX_WALLS = 8


def walls_of(solution: Solution) -> dict[str, Tags]:
    """By name, or else by tag."""
    mesh, boundary = solution.mesh, discrete_of(solution).flow.boundary
    outside, names = facet_tags(mesh)[0], names_of(mesh).facets
    groups = {name: tuple(tags) for name, tags in names.items() if set(tags) <= set(outside)}
    groups |= {str(tag): (tag,) for tag in sorted(set(outside).difference(*names.values()))}
    groups = {
        name: tags
        for name, tags in groups.items()
        if parallel.total(mesh.comm, boundary.nodes_on(tags))
    }
    velocity, walls = solution.velocity.dat.data_ro, dict[str, Tags]()
    for name, tags in groups.items():
        if len(walls) < MAX_WALLS and not (set(tags) & set(boundary.free) or overlap(mesh, tags)):
            if not parallel.total(
                mesh.comm, velocity[boundary.nodes_on(tags)[: len(velocity)]] != 0
            ):
                walls[name] = tags
    return walls


def wall_forces(solution: Solution) -> dict[str, list[float]]:
    if not (walls := walls_of(solution)):
        return {}
    system = system_at(solution)
    # The force on a body of revolution lies along its axis.
    coordinates = system.flow.coordinates
    axes = np.eye(coordinates.components)[: 1 if coordinates.is_axisymmetric else None]
    return {
        name: system.state.values_of([Force(list(tags), e)._term(name, system.flow) for e in axes])
        + [0.0] * (coordinates.dimension - len(axes))
        for name, tags in walls.items()
    }

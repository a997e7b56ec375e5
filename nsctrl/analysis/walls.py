"""The walls at rest, and the fluid's force on each."""

import numpy as np

from .. import parallel
from ..costs.force import Force
from ..costs.term import CostTerm
from ..fem.facets import Tags
from ..fem.tags import facet_tags, names_of, overlap
from ..results.solution import Solution, discrete_of, system_at

MAX_WALLS = 8


def walls_of(solution: Solution) -> dict[str, Tags]:
    """Return the tags of each wall at rest, up to `MAX_WALLS`, by its name or else its tag."""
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


def force_terms(solution: Solution) -> dict[str, list[CostTerm]]:
    """Return, for each wall at rest, a cost term for each component of the fluid's force on it.

    An axisymmetric flow has the axial component alone.
    """
    flow = discrete_of(solution).flow
    axes = np.eye(flow.coordinates.components)[: 1 if flow.coordinates.is_axisymmetric else None]
    return {
        name: [Force(list(tags), e)._term(name, flow) for e in axes]
        for name, tags in walls_of(solution).items()
    }


def as_vector(solution: Solution, components: list[float]) -> list[float]:
    """Return the values of a wall's `force_terms`, padded with zeros to the mesh's dimension."""
    return components + [0.0] * (solution.mesh.geometric_dimension - len(components))


def wall_forces(solution: Solution) -> dict[str, list[float]]:
    """Return the fluid's force on each wall at rest, as a vector by the wall's name."""
    if not (terms := force_terms(solution)):
        return {}
    state = system_at(solution).state
    return {name: as_vector(solution, state.values_of(own)) for name, own in terms.items()}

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


def force_terms(solution: Solution) -> dict[str, list[CostTerm]]:
    """Return the components of the force on each wall. About an axis it has the axial one alone."""
    flow = discrete_of(solution).flow
    axes = np.eye(flow.coordinates.components)[: 1 if flow.coordinates.is_axisymmetric else None]
    return {
        name: [Force(list(tags), e)._term(name, flow) for e in axes]
        for name, tags in walls_of(solution).items()
    }


def as_vector(solution: Solution, components: list[float]) -> list[float]:
    """Return a figure for each axis, from those of a wall's `force_terms`."""
    return components + [0.0] * (solution.mesh.geometric_dimension - len(components))


def wall_forces(solution: Solution) -> dict[str, list[float]]:
    if not (terms := force_terms(solution)):
        return {}
    state = system_at(solution).state
    return {name: as_vector(solution, state.values_of(own)) for name, own in terms.items()}

"""How the cost would change if a wall moved."""

import firedrake as fd
import numpy as np

from ..fem import bernstein, cells
from ..fem.dirichlet import nodes_on
from ..fem.facets import FacetNodes, nodal_normals
from ..fem.internals import summed_over_ranks
from ..fem.tags import tagged_facets
from ..optimality.shape_lagrangian import ShapeLagrangian
from ..results.solution import Solution, discrete_of, members_of, system_at
from .walls import walls_of


def has_wall_sensitivity(solution: Solution) -> bool:
    """Return whether a solution gets a map of its cost's sensitivity to moving the walls.

    Its cost must have a quantity of the flow, and it must not be a fit to noisy vectors.
    """
    terms = discrete_of(solution).terms
    return solution.fit is None and any(term.name and not term.is_geometric for term in terms)


def wall_sensitivity(solution: Solution) -> fd.Function | None:
    """Return the cost's change for each unit of volume that the fluid gains by moving a wall.

    It is a P1 Function, which is zero except at the inner vertices of the walls at rest. Return
    None if there is no such wall, or if a value that is prescribed on one varies with position.
    """
    walls = [
        [t for tags in walls_of(own).values() for t in tags] for _, own in members_of(solution)
    ]
    if not (tags := tuple(tag for tag in walls[0] if all(tag in own for own in walls))):
        return None
    members, flow = system_at(solution).members, discrete_of(solution).flow
    lagrangians = [(weight, ShapeLagrangian(system, tags, [])) for weight, system in members]
    if any(lagrangian.has_varying_values for _, lagrangian in lagrangians):
        return None
    gradient = np.sum([weight * lagrangian.gradient() for weight, lagrangian in lagrangians], 0)
    space, linear = lagrangians[0][1].space, fd.FunctionSpace(flow.mesh, "CG", 1)
    facets, pulls = FacetNodes(space, tags), fd.Function(space)
    pulls.dat.data_wo[:] = gradient.reshape(-1, flow.dimension)
    across = pulls.dat.data_ro_with_halos * nodal_normals(space, tags).dat.data_ro_with_halos
    counts = np.bincount(facets.nodes.ravel(), minlength=len(across)).astype(float)
    counts = summed_over_ranks(space, counts[:, None], with_halo=True)[:, 0]
    # Each vertex takes its share of the nodes around it, whose own weights can vanish.
    hats = bernstein.barycentric(cells.reference_nodes(cells.scalar_element(space)))[facets.in_cell]
    shares = np.einsum("fn,fnv->fv", (across.sum(axis=1) / counts.clip(1))[facets.nodes], hats)
    corners = FacetNodes(linear, tags)
    parts = np.take_along_axis(shares, corners.in_cell, 1), corners.weights(flow.coordinates)
    sums, areas = corners.summed(np.stack(parts, axis=2)).T
    field = fd.Function(linear, name="wall_sensitivity")
    # A wall's end cannot move without the boundary beside it.
    is_end = nodes_on(linear, ~tagged_facets(flow.mesh, tags))
    is_shown = (areas > 1e-9 * flow.area) & ~is_end[: len(areas)] & np.isfinite(sums)
    field.dat.data_wo[:] = np.divide(sums, areas, out=np.zeros_like(sums), where=is_shown)
    return field

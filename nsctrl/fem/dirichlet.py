"""The nodes at which the velocity is prescribed, and its values there."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from .. import parallel
from .cells import Space, cell_coefficients, nodes_at, sum_over_cells, vertices
from .internals import summed_over_ranks
from .sampling import refuse_at
from .tags import AXIS, facet_nodes, tagged_facets

# Boundary values that differ by more than this share of the top speed are a jump.
JUMP = 1e-3


def nodes_on(space: Space, facets: np.ndarray) -> np.ndarray:
    """Return a mask of the local nodes, with the halo's, that lie on these boundary facets.

    `facets` is a mask. A node also counts if only another rank has its facet. Collective.
    """
    count = np.zeros((space.node_set.total_size, 1))
    count[facet_nodes(space, facets)] = 1
    return summed_over_ranks(space, count, with_halo=True)[:, 0] > 0


class EverywhereBut(fd.DirichletBC):
    """A Dirichlet condition on all boundary facets, tagged or not, except those of `sub_domain`."""

    @cached_property
    def nodes(self) -> np.ndarray:
        space = self.function_space()
        prescribed = ~tagged_facets(space.mesh(), list(self.sub_domain))
        return np.flatnonzero(nodes_on(space, prescribed)).astype(PETSc.IntType)


class OnTags(fd.DirichletBC):
    """A Dirichlet condition on the facets tagged `sub_domain`.

    If `AXIS` is among the tags, the facets on the axis are left out.
    """

    @cached_property
    def nodes(self) -> np.ndarray:
        space, tags = self.function_space(), set(self.sub_domain)
        facets = tagged_facets(space.mesh(), list(tags - {AXIS}))
        facets &= ~tagged_facets(space.mesh(), list(tags & {AXIS}))
        return np.flatnonzero(nodes_on(space, facets)).astype(PETSc.IntType)


def node_coordinates(space: Space) -> np.ndarray:
    """Return the coordinates of the nodes that this rank owns in a Lagrange space. Collective."""
    places = fd.VectorFunctionSpace(space.mesh(), "CG", space.ufl_element().degree())
    return fd.Function(places).interpolate(fd.SpatialCoordinate(space.mesh())).dat.data_ro


def values_on(name: str, expression: Expr, space: Space, nodes: np.ndarray) -> np.ndarray:
    """Return an expression's values at the owned nodes, with zero outside the mask `nodes`.

    Raise InputError, which calls it by `name`, if one of them is not finite. Collective.
    """
    if isinstance(expression, fd.Constant):
        values = expression.values()
    else:
        values = (
            fd.Function(space).interpolate(expression).dat.data_ro.reshape(-1, space.block_size)
        )
    values = np.where(nodes[: space.node_set.size, None], values, 0.0)
    is_bad = ~np.isfinite(values).all(axis=1)
    if space.comm.allreduce(is_bad.any()):
        refuse_at(space.mesh(), node_coordinates(space)[is_bad], f"{name} is not finite")
    return values


def boundary_values(
    space: Space, parts: Sequence[tuple[str, Sequence[int], Expr]], is_fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Dirichlet values at the owned nodes, and their jumps where boundaries meet.

    Each of the `parts` is (name, tags, value). The mask `is_fixed` has the facets with a prescribed
    value, which is zero on those of no part. At a shared node that zero wins, and then the part
    that comes first. The jump is the largest difference of a losing value from the winner, or zero
    if that is slight. Collective.
    """
    mesh, owned = space.mesh(), space.node_set.size
    values = np.zeros((owned, space.block_size))
    if not parts:
        return values, values.copy()
    named = [tag for _, tags, _ in parts for tag in tags]
    is_set = nodes_on(space, is_fixed & ~tagged_facets(mesh, named))[:owned].copy()
    mismatch = np.zeros_like(values)
    for name, tags, value in parts:
        nodes = nodes_on(space, is_fixed & tagged_facets(mesh, tags))[:owned]
        wanted = values_on(name, value, space, nodes)
        values[nodes & ~is_set] = wanted[nodes & ~is_set]
        is_worse = nodes & (np.abs(wanted - values).max(axis=1) > np.abs(mismatch).max(axis=1))
        mismatch[is_worse] = (wanted - values)[is_worse]
        is_set |= nodes

    least = JUMP * parallel.largest(mesh.comm, np.abs(values))
    return values, mismatch * (np.abs(mismatch).max(axis=1, keepdims=True) > least)


def vertices_among(space: Space, chosen: np.ndarray) -> np.ndarray:
    """Return the coordinates of the vertices among the owned nodes in the mask `chosen`.

    Every rank gets all of them. The other nodes of a curved rim lie off the curve, so a mismatch of
    boundary values there is no jump. Collective.
    """
    places = np.zeros((space.node_set.total_size, space.mesh().geometric_dimension))
    is_vertex = np.zeros(len(places), dtype=bool)
    vertex_nodes = space.cell_node_map().values[:, nodes_at(space, 0)]
    places[vertex_nodes], is_vertex[vertex_nodes] = vertices(space.mesh()), True
    owned = len(chosen)
    return parallel.gather_all(space.comm, places[:owned][is_vertex[:owned] & chosen])


def locked_cells(space: Space, is_fixed: np.ndarray) -> np.ndarray:
    """Return a mask of the cells round a vertex whose pressure meets no free velocity node.

    `is_fixed` is the mask of the Dirichlet nodes. Taylor–Hood elements are singular there.
    Collective.
    """
    mesh = space.mesh()
    can_move = ~is_fixed[space.cell_node_map().values].all(axis=1)
    touched = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    per_vertex = np.repeat(can_move[:, None, None], mesh.geometric_dimension + 1, axis=2)
    touched.dat.data_wo[:] = sum_over_cells(touched.function_space(), per_vertex)
    return (cell_coefficients(touched) == 0).any(axis=(1, 2))

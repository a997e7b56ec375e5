"""Data on parts of the boundary, and the boundary's normal at nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from . import bernstein, cells
from .cells import Space
from .coordinates import Coordinates
from .internals import boundary_facets
from .maps import bernstein_coefficients
from .quadrature import gauss_rule
from .tags import tagged_facets

Tags = tuple[int, ...]


class OnFacets(NamedTuple):
    """A UFL expression that applies on the boundary facets that have these tags."""

    tags: Tags
    value: Expr


def common(first: Tags, second: Tags) -> Tags:
    """Return the tags that are in both tuples, in ascending order."""
    return tuple(sorted(set(first) & set(second)))


def summed_on(tags: Tags, parts: Sequence[OnFacets], start: Expr) -> list[OnFacets]:
    """Sum expressions on overlapping sets of boundary tags into expressions on disjoint sets.

    The sets partition `tags`. Each has `start` plus those of the `parts` that cover it.
    """
    groups: dict[tuple[int, ...], list[int]] = {}
    covered = [set(part.tags) for part in parts]
    for tag in tags:
        covering = tuple(i for i, part in enumerate(covered) if tag in part)
        groups.setdefault(covering, []).append(tag)
    return [
        OnFacets(tuple(group), sum((parts[i].value for i in covering), start))
        for covering, group in groups.items()
    ]


class FacetNodes:
    """A space's nodes on some boundary facets of the cells that this rank owns.

    The `facets` are given by their tags, or as a mask. For each one, `numbers` has its place among
    the rank's boundary facets, `cells` its cell, and `sides` its number in that cell.
    """

    def __init__(self, space: Space, facets: Tags | np.ndarray) -> None:
        self.space, self.mesh = space, space.mesh()
        mask = facets if isinstance(facets, np.ndarray) else tagged_facets(self.mesh, facets)
        owners, sides = boundary_facets(self.mesh)
        chosen = mask & (owners < self.mesh.cell_set.size)
        self.numbers, self.cells, self.sides = np.flatnonzero(chosen), owners[chosen], sides[chosen]
        on_side = space.finat_element.entity_closure_dofs()[self.mesh.topological_dimension - 1]
        # Shape (facets, nodes of a facet): their numbers in the cell, and on this rank.
        self.in_cell = np.array([on_side[side] for side in sorted(on_side)])[self.sides]
        self.nodes = np.take_along_axis(space.cell_node_map().values[self.cells], self.in_cell, 1)

    def normals(self) -> np.ndarray:
        """Return each facet's outward unit normal at its Lagrange nodes. Collective."""
        degree, shapes = bernstein_coefficients(self.mesh.coordinates)
        dimension = self.mesh.geometric_dimension
        points = cells.reference_nodes(cells.scalar_element(self.space))[self.in_cell]
        jacobians = bernstein.gradient(degree, shapes[self.cells], points)
        outward = np.vstack([np.ones(dimension), -np.eye(dimension)])[self.sides]
        return _unit((outward[:, None, None] @ np.linalg.inv(jacobians))[:, :, 0])

    def corners(self) -> np.ndarray:
        """Return each facet's vertices, with shape (facets, d, d). Collective."""
        dimension = self.mesh.geometric_dimension
        on_side = np.arange(dimension + 1) != self.sides[:, None]
        return cells.vertices(self.mesh)[self.cells][on_side].reshape(-1, dimension, dimension)

    def areas(self) -> np.ndarray:
        """Return each facet's area, taken as flat between its vertices. Collective."""
        edges = np.diff(self.corners(), axis=1)
        return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / edges.shape[1]

    def weights(self, coordinates: Coordinates) -> np.ndarray:
        """Return the integral of each node's basis function over each flat facet. Collective."""
        element, dimension = cells.scalar_element(self.space), self.mesh.geometric_dimension
        rule, corners = (
            gauss_rule(dimension - 1, element.degree()),
            cells.reference_corners(dimension),
        )
        sides = np.array([np.delete(corners, side, axis=0) for side in range(dimension + 1)])
        points = cells.physical_points(sides, rule.points)
        weights = np.array([cells.tabulate(element, on_side) @ rule.weights for on_side in points])
        nodes = cells.reference_nodes(element)[self.in_cell]
        places = cells.physical_points(cells.vertices(self.mesh)[self.cells], nodes)
        areas = self.areas()[:, None] * coordinates.weights(places)
        return areas * weights[self.sides[:, None], self.in_cell]

    def inward(self, velocity: fd.Function) -> np.ndarray:
        """Return a velocity's part along each facet's inward normal, at its nodes. Collective."""
        in_plane = velocity.dat.data_ro_with_halos[self.nodes, : self.mesh.geometric_dimension]
        return -(in_plane * self.normals()).sum(axis=2)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Add up values on the facets at the nodes that this rank owns. Collective.

        `values` has shape (facets, nodes of a facet, components), and the result (nodes,
        components).
        """
        contributions = np.zeros(
            (self.mesh.cell_set.size, self.space.cell_node_map().arity, values.shape[2])
        )
        np.add.at(contributions, (self.cells[:, None], self.in_cell), values)
        return cells.sum_over_cells(self.space, contributions.swapaxes(1, 2)).reshape(
            -1, values.shape[2]
        )


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors scaled to length 1 along the last axis. Zero vectors stay zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 1e-300, lengths, 1)


def nodal_normals(space: Space, tags: Tags | np.ndarray) -> fd.Function:
    """Return a Function with the mean unit normal of some boundary facets at each of their nodes.

    The facets are given by their tags, or as a mask. It is zero at the other nodes. Collective.
    """
    facets, normals = FacetNodes(space, tags), fd.Function(space)
    normals.dat.data[:, : facets.mesh.geometric_dimension] = _unit(facets.summed(facets.normals()))
    return normals

"""Cell-by-cell views of meshes and Functions, as arrays over the cells that a rank owns."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from math import factorial
from typing import TypeAlias

import FIAT
import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from .. import parallel
from ..nearest import kd_tree
from . import internals

Mesh: TypeAlias = fd.MeshGeometry
Space: TypeAlias = WithGeometry


def cell_coefficients(function: fd.Function) -> np.ndarray:
    """Return a Function's coefficients cell by cell. Collective.

    Shape (cells, components, nodes of a cell).
    """
    space = function.function_space()
    data = function.dat.data_ro_with_halos.reshape(-1, space.block_size)
    return data[space.cell_node_map().values].transpose(0, 2, 1)


def set_cell_coefficients(function: fd.Function, coefficients: np.ndarray) -> fd.Function:
    """Fill a Function from an array (cells, components, nodes of a cell), and return it."""
    space = function.function_space()
    data = np.zeros((space.node_set.total_size, space.block_size))
    data[space.cell_node_map().values] = coefficients.transpose(0, 2, 1)
    owned = function.dat.data_wo
    owned[...] = data[: len(owned)].reshape(owned.shape)
    return function


def sum_over_cells(space: Space, contributions: np.ndarray) -> np.ndarray:
    """Assemble element vectors into this rank's part of a global vector. Collective.

    `contributions` has shape (cells, components, nodes of a cell).
    """
    nodes, count = space.cell_node_map().values.ravel(), space.node_set.total_size
    local = [np.bincount(nodes, part.ravel(), count) for part in contributions.swapaxes(0, 1)]
    return internals.summed_over_ranks(space, np.column_stack(local)).ravel()


def nodal_squares(function: fd.Function) -> np.ndarray:
    """Return a Function's squared magnitude at each node of each cell. Collective.

    Shape (cells, nodes of a cell).
    """
    space = function.function_space()
    values = function.dat.data_ro_with_halos.reshape(-1, space.block_size)
    return np.einsum("ni,ni->n", values, values)[space.cell_node_map().values]


def batches(chosen: np.ndarray, values_per_cell: int, size: int = 200_000) -> Iterator[np.ndarray]:
    """Yield the indices of the cells in the mask `chosen`, in batches that fit the CPU's cache.

    A batch covers about `size` values.
    """
    indices, count = np.flatnonzero(chosen), 1 + size // values_per_cell
    for start in range(0, len(indices), count):
        yield indices[start : start + count]


def geometry_degree(mesh: Mesh) -> int:
    """Return the polynomial degree of a mesh's coordinates, which is 1 for straight cells."""
    return mesh.ufl_coordinate_element().degree()


def vertices(mesh: Mesh) -> np.ndarray:
    """Return the coordinates of each cell's vertices. Collective.

    Shape (cells, vertices of a cell, dimension).
    """
    corners = nodes_at(mesh.coordinates.function_space(), 0)
    return cell_coefficients(mesh.coordinates)[..., corners].transpose(0, 2, 1)


def nodes_at(space: Space, dimension: int) -> list[int]:
    """Return the number within a cell of the first node on each entity of this `dimension`.

    The entities are the vertices for 0, and the edges for 1.
    """
    nodes = space.finat_element.entity_dofs()[dimension]
    return [nodes[entity][0] for entity in sorted(nodes)]


def reference_corners(dimension: int) -> np.ndarray:
    """Return the vertices of the reference simplex as rows, with the origin first."""
    return np.eye(dimension + 1)[:, 1:]


def volumes(corners: np.ndarray) -> np.ndarray:
    """Return the volume of each straight cell, from its vertices `corners`."""
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / factorial(corners.shape[2])


def diameters(corners: np.ndarray) -> np.ndarray:
    """Return the length of each cell's longest edge, from its vertices `corners`."""
    edges = [corners[:, i] - corners[:, j] for i, j in combinations(range(corners.shape[1]), 2)]
    return np.linalg.norm(edges, axis=2).max(axis=0)


def at_points(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return a mask of each cell's vertices `corners` that coincide with one of the `points`."""
    if not len(points):
        return np.zeros(corners.shape[:2], dtype=bool)
    return kd_tree(points).query(corners)[0] < 1e-6 * diameters(corners)[:, None]


def physical_points(corners: np.ndarray, reference_points: np.ndarray) -> np.ndarray:
    """Map reference points into the straight cells that have the vertices `corners`.

    Shape (cells, points, dimension).
    """
    return corners[:, :1] + reference_points @ (corners[:, 1:] - corners[:, :1])


def reference_points(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the reference coordinates of physical points, a row of them in each straight cell."""
    return (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest corner of the box round a mesh's nodes. Collective."""
    columns = mesh.coordinates.dat.data_ro.T
    low = [-parallel.largest(mesh.comm, -column) for column in columns]
    return np.array(low), np.array([parallel.largest(mesh.comm, column) for column in columns])


def extent(mesh: Mesh) -> float:
    """Return the length of the diagonal of a mesh's bounding box. Collective."""
    low, high = bounding_box(mesh)
    return float(np.linalg.norm(high - low))


def owned_cells(mesh: Mesh) -> np.ndarray:
    """Return the DMPlex point number of each cell that this rank owns."""
    return internals.closures(mesh)[: mesh.cell_set.size, -1]


def cell_count(mesh: Mesh) -> int:
    """Return the number of a mesh's cells on all ranks together. Collective."""
    return mesh.comm.allreduce(int(mesh.cell_set.size))


def scalar_element(space: Space) -> FIAT.FiniteElement:
    """Return the FIAT element of one component of a function space."""
    element = space.finat_element
    return getattr(element, "base_element", element).fiat_equivalent


def tabulate(element: FIAT.FiniteElement, points: np.ndarray) -> np.ndarray:
    """Return the values of a FIAT element's basis at reference points.

    Shape (basis functions, points).
    """
    if len(points) == 0:
        return np.zeros((element.space_dimension(), 0))
    return element.tabulate(0, points)[(0,) * points.shape[1]]


def reference_nodes(element: FIAT.FiniteElement) -> np.ndarray:
    """Return the reference coordinates of the nodes of a FIAT Lagrange element."""
    return np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])


def lower_interpolant(space: Space) -> np.ndarray:
    """Return the matrix that replaces a cell's polynomial by its interpolant of one degree less.

    It multiplies the cell's coefficients from the right, and gives coefficients in the same space.
    """
    element = scalar_element(space)
    lower = scalar_element(fd.FunctionSpace(space.mesh(), "CG", element.degree() - 1))
    return tabulate(element, reference_nodes(lower)) @ tabulate(lower, reference_nodes(element))


def beyond_lower_degree(function: fd.Function) -> np.ndarray:
    """Return a Lagrange Function minus its interpolant of one degree less. Collective.

    Shape (cells, components, nodes of a cell).
    """
    interpolant = lower_interpolant(function.function_space())
    return np.tensordot(cell_coefficients(function), np.eye(len(interpolant)) - interpolant, 1)


def integrate_by_cell(mesh: Mesh, forms: Sequence[Callable[[Expr], fd.Form]]) -> np.ndarray:
    """Return the integral of each form over each cell, with shape (forms, cells). Collective.

    Each of the `forms` takes a cell's indicator, a DG0 test function. All are assembled in one
    pass.
    """
    return cell_integrals(mesh, forms)()


def cell_integrals(
    mesh: Mesh, forms: Sequence[Callable[[Expr], fd.Form]]
) -> Callable[[], np.ndarray]:
    """Return a function that assembles each form over each cell, into an array (forms, cells).

    Each of the `forms` takes a cell's indicator, a DG0 test function. Call the result again after
    the forms' Functions have changed.
    """
    indicator = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(forms)))
    assembler = internals.get_assembler(sum(form(indicator[i]) for i, form in enumerate(forms)))
    return lambda: assembler.assemble().dat.data_ro.reshape(-1, len(forms)).T.copy()


def cellwise(mesh: Mesh, values: np.ndarray, name: str | None = None) -> fd.Function:
    """Return a DG0 Function with these values, one for each cell that this rank owns."""
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name=name)
    function.dat.data_wo[:] = values
    return function

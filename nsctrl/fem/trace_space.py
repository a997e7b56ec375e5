"""Continuous piecewise polynomials on a part of the boundary, as short vectors on every rank."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from .. import parallel
from . import cells, dirichlet
from .cells import Mesh, Space
from .facets import FacetNodes, Tags
from .internals import global_nodes
from .tags import tagged_facets


def on_every_rank(comm: parallel.Comm, part: sparse.sparray) -> sparse.csr_array:
    """Return the sum of the ranks' parts of a small sparse matrix, on every rank. Collective."""
    return sparse.csr_array(comm.allreduce(sparse.csr_array(part)))


class TraceSpace:
    """Continuous scalar polynomials on tagged boundary facets, as vectors that every rank holds.

    A vector has `size` Bernstein coefficients, whose least and greatest bound the field. The fields
    vanish on the facets of the mask `zero_on`. The matrix `to_nodes` gives their values at this
    rank's nodes of the space `lagrange`.
    """

    def __init__(self, mesh: Mesh, degree: int, tags: Tags, zero_on: np.ndarray) -> None:
        self.comm, self.tags = mesh.comm, tags
        self.lagrange = fd.FunctionSpace(mesh, "CG", degree)
        self.bernstein = fd.FunctionSpace(mesh, "Bernstein", degree)
        self._owned = self.bernstein.node_set.size
        is_kept = dirichlet.nodes_on(self.bernstein, tagged_facets(mesh, tags))
        is_kept &= ~dirichlet.nodes_on(self.bernstein, zero_on)
        self._mine, numbers = np.flatnonzero(is_kept[: self._owned]), global_nodes(self.bernstein)
        self._numbers = parallel.gather_all(self.comm, numbers[self._mine])
        self.size = len(self._numbers)
        self._first = self.comm.exscan(len(self._mine)) or 0
        self.to_nodes = self._evaluation(np.where(is_kept, self._places(numbers), -1))

    def _places(self, numbers: np.ndarray) -> np.ndarray:
        """Return the indices, among a boundary field's coefficients, of these global nodes.

        The nodes are those of the Bernstein space on the whole mesh.
        """
        return np.searchsorted(self._numbers, numbers)

    def _evaluation(self, places: np.ndarray) -> sparse.csr_array:
        """Return the matrix from a boundary field's Bernstein coefficients to its nodal values.

        Those are at this rank's Lagrange nodes. `places` has each local Bernstein node's place
        among the coefficients, or −1.
        """
        ours, theirs = (FacetNodes(space, self.tags) for space in (self.lagrange, self.bernstein))
        nodes = cells.reference_nodes(cells.scalar_element(self.lagrange))
        table = cells.tabulate(cells.scalar_element(self.bernstein), nodes).T
        values = table[ours.in_cell[:, :, None], theirs.in_cell[:, None]]
        rows, columns = np.broadcast_arrays(
            global_nodes(self.lagrange)[ours.nodes][:, :, None], places[theirs.nodes][:, None]
        )
        # A rank can own a node and none of the facets at it.
        kept = (columns >= 0) & (np.abs(values) > 1e-14)
        rows, columns, values = (
            parallel.gather_all(self.comm, array[kept]) for array in (rows, columns, values)
        )
        owned = self.lagrange.node_set.size
        rows = rows - (self.comm.exscan(owned) or 0)
        once = np.unique(np.column_stack([rows, columns]), axis=0, return_index=True)[1]
        once = once[(rows[once] >= 0) & (rows[once] < owned)]
        return sparse.csr_array((values[once], (rows[once], columns[once])), (owned, self.size))

    @cached_property
    def _normal_equations(self) -> sparse.linalg.SuperLU:
        """The LU factors of the normal equations that fit a boundary field to nodal values."""
        return splu(on_every_rank(self.comm, self.to_nodes.T @ self.to_nodes).tocsc())

    def from_nodes(self, values: np.ndarray) -> np.ndarray:
        """Fit a boundary field's Bernstein coefficients to nodal values, by least squares.

        The values are at the owned Lagrange nodes. Return shape (size, components). Collective.
        """
        moments = self.to_nodes.T @ values.reshape(self.to_nodes.shape[0], *values.shape[1:] or [1])
        return self._normal_equations.solve(self.comm.allreduce(moments))

    def gathered(self, owned: np.ndarray) -> np.ndarray:
        """Restrict a Bernstein vector on the mesh to the boundary's nodes, whole on every rank.

        `owned` is this rank's part of that vector. Collective.
        """
        return parallel.gather_all(self.comm, owned[self._mine])

    def scattered(self, coefficients: np.ndarray, space: Space) -> fd.Function:
        """Extend a boundary field's Bernstein coefficients by zeros to a Function on the mesh.

        `space` is a Bernstein space with as many components.
        """
        function = fd.Function(space)
        mine = coefficients[self._first : self._first + len(self._mine)]
        function.dat.data[self._mine] = mine.reshape(len(mine), *function.ufl_shape)
        return function

    def matrix(self, form: fd.Form) -> sparse.csr_array:
        """Assemble a bilinear form in the Bernstein basis, and return its boundary block.

        That has the rows and columns of this trace space. Every rank gets the whole block.
        Collective.
        """
        whole: PETSc.Mat = fd.assemble(form, mat_type="aij").petscmat
        starts, columns, values = whole.getValuesCSR()
        rows = sparse.csr_array((values, columns, starts), (self._owned, whole.size[1]))
        parts = self.comm.allgather(rows[self._mine][:, self._numbers])
        return sparse.csr_array(sparse.vstack(parts))

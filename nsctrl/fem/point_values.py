"""A field's values at points, or its means over a box around each, as a sparse matrix."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from . import bernstein, cells, internals
from .cells import Space
from .expressions import CheckedRegion
from .formula import Formula
from .locating import Located, located
from .maps import CellMaps, to_bernstein
from .quadrature import gauss_rule
from .sampling import indicator
from .trace_space import on_every_rank

# Gauss points across a box, in each direction. The middle one is its centre.
BOX_POINTS = 3
_POINTS_AT_ONCE = 100_000


def _box_rule(widths: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """Return the (offset, weight) pairs of a Gauss rule for the mean over a box, centre first."""
    nodes, weights = np.polynomial.legendre.leggauss(BOX_POINTS)
    axes = [zip(w / 2 * nodes, weights / 2, strict=True) if w else [(0.0, 1.0)] for w in widths]
    rule = [
        (np.array(pairs)[:, 0], float(np.array(pairs)[:, 1].prod())) for pairs in product(*axes)
    ]
    return sorted(rule, key=lambda point: -point[1])


class PointValues:
    """The linear map from a vector field to its values at points, or its means over boxes there.

    The boxes have these `widths`, which are zero for plain values. Every rank has all the points,
    and gets all the values. The mask `counts` has the points that lie in the domain and the region.
    A box that reaches out of the domain takes the mean over the rest. A point beyond the axis of an
    axisymmetric flow is reflected in it.
    """

    def __init__(
        self,
        space: Space,
        maps: CellMaps,
        points: np.ndarray,
        widths: np.ndarray,
        region: CheckedRegion,
    ) -> None:
        self.space, self.maps, self.comm = space, maps, maps.mesh.comm
        rule, self._signs = _box_rule(widths), np.ones_like(points)
        if maps.coordinates.is_axisymmetric:
            self._signs[points[:, 1] < 0, 1] = -1
            points = points * self._signs
        self.centres = located(maps, points)
        self.is_inside = self._summed(self.centres.numbers, len(points)) > 0
        self.counts = self.is_inside
        if region is not None:
            self.counts = self._summed(self._within(region), len(points)) > 0
        self._parts = [(self.centres, rule[0][1])]
        self._parts += [(located(maps, points + offset), weight) for offset, weight in rule[1:]]
        covered = sum(w * self._summed(part.numbers, len(points)) for part, w in self._parts)
        self._shares = self.is_inside / np.where(self.is_inside, covered, 1)

    def _summed(self, numbers: np.ndarray, count: int) -> np.ndarray:
        """Return how often each index below `count` occurs in all ranks' `numbers`. Collective."""
        return self._over_ranks(np.bincount(numbers, minlength=count))

    def _over_ranks(self, values: np.ndarray) -> np.ndarray:
        """Sum an array over the ranks, in place if it is contiguous, and return it. Collective."""
        values = np.ascontiguousarray(values)
        self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def _within(self, region: CheckedRegion) -> np.ndarray:
        """Return the numbers of this rank's points that lie in a region. Collective."""
        numbers, chosen, reference = self.centres
        formula = Formula(indicator(region, self.maps.mesh), self.maps)
        sides = np.zeros((len(chosen), len(formula.switches)))
        if not len(numbers):
            return numbers
        return numbers[formula.values(chosen, reference[:, None], sides).ravel() > 0.5]

    def _batches(self) -> Iterator[tuple[Located, np.ndarray]]:
        """Yield in batches this rank's Gauss points for means over boxes, with their weights.

        Each box is the averaging window round one evaluation point.
        """
        for part, weight in self._parts:
            for start in range(0, len(part.numbers), _POINTS_AT_ONCE):
                batch = Located(*(array[start : start + _POINTS_AT_ONCE] for array in part))
                yield batch, weight * self._shares[batch.numbers]

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        """This rank's part of the matrix from a field's nodal values to its values at points.

        With boxes round the points, it gives the means over those. It has a row for each point, and
        a column for each node, the halo's included.
        """
        element, nodes = cells.scalar_element(self.space), self.space.cell_node_map().values
        shape = len(self._shares), self.space.node_set.total_size
        pending, matrix = [], sparse.csr_array(shape)
        for batch, weights in self._batches():
            table = to_bernstein(element) @ bernstein.basis(element.degree(), batch.reference)
            rows = np.repeat(batch.numbers.astype(np.int32), len(table))
            pending.append(((table * weights).T.ravel(), rows, nodes[batch.cells].ravel()))
            if sum(len(part[0]) for part in pending) > matrix.nnz:
                matrix, pending = matrix + _csr(pending, shape), []
        return matrix + _csr(pending, shape) if pending else matrix

    def __call__(self, field: fd.Function) -> np.ndarray:
        """Return a field's values at the points, with zero outside the domain. Collective.

        Shape (points, components).
        """
        return self._signs * self._over_ranks(self._matrix @ field.dat.data_ro_with_halos)

    def load(self, forces: np.ndarray) -> np.ndarray:
        """Return this rank's part of the load vector Σ forceᵢ·v(xᵢ) of point forces. Collective.

        It is the transpose of the evaluation.
        """
        return internals.summed_over_ranks(
            self.space, self._matrix.T @ (self._signs * forces)
        ).ravel()

    def products(self, weights: np.ndarray) -> PETSc.Mat:
        """Assemble the matrix of Σ weightᵢ v(xᵢ)·w(xᵢ), with a weight for each point and component.

        Collective.
        """
        local, components = self._matrix, self.space.block_size
        rows = sparse.csr_array(
            (local.data, internals.global_nodes(self.space)[local.indices], local.indptr),
            (local.shape[0], self.space.dim() // components),
        )
        if self.comm.size > 1:
            # The first rank takes the boxes that reach over several.
            is_shared = self._over_ranks(1 * (np.diff(rows.indptr) > 0)) > 1
            shared = on_every_rank(self.comm, rows[is_shared]) * (self.comm.rank == 0)
            rows = sparse.vstack([rows[~is_shared], shared], format="csr")
            weights = np.concatenate([weights[~is_shared], weights[is_shared]])
        blocks: list[sparse.coo_array] = []
        for i, column in enumerate(weights.T):
            is_as_before = i and np.array_equal(column, weights[:, i - 1])
            blocks.append(
                blocks[-1]
                if is_as_before
                else (rows.T @ (sparse.diags_array(column) @ rows)).tocoo()
            )
        sizes = self.space.dof_dset.size * components, self.space.dim()
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes((sizes, sizes), components)
        matrix.setType("aij")
        matrix.setPreallocationCOO(
            *(
                np.concatenate([components * b.coords[axis] + i for i, b in enumerate(blocks)])
                for axis in (0, 1)
            )
        )
        matrix.setValuesCOO(np.concatenate([block.data for block in blocks]))
        return matrix

    def spread(self, forces: np.ndarray, degree: int) -> fd.Function:
        """Return a discontinuous force field of this degree that stands for forces at the points.

        It does the same work as they do on each cell's polynomials, though only roughly on a curved
        cell.
        """
        dimension, count = self.maps.dimension, len(self.maps.volumes)
        rule = gauss_rule(dimension, 2 * degree)
        table = bernstein.basis(degree, rule.points)
        moments = np.zeros((count, len(table), forces.shape[1]))
        for batch, weights in self._batches():
            by_cell = sparse.csr_array(
                (weights, (batch.cells, np.arange(len(weights)))), (count, len(weights))
            )
            values = bernstein.basis(degree, batch.reference).T
            for i, component in enumerate((self._signs * forces)[batch.numbers].T):
                moments[..., i] += by_cell @ (values * component[:, None])
        space = fd.VectorFunctionSpace(self.maps.mesh, "DG", degree)
        at_nodes = bernstein.basis(degree, cells.reference_nodes(cells.scalar_element(space)))
        to_values = np.linalg.solve((table * rule.weights) @ table.T, at_nodes)
        values = moments.swapaxes(1, 2) @ to_values / self.maps.volumes[:, None, None]
        return cells.set_cell_coefficients(fd.Function(space), values)


def _csr(
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the sparse matrix that is the sum of these (values, rows, columns) parts."""
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)

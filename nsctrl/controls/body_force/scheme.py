"""The base of the body force's schemes: its values on batches of cells, and their assembly.

u is the force, z the adjoint velocity and v a velocity test function. M_I is the mass matrix on the
inactive set, where u follows z. An array z has the shape (cells, components, nodes of a cell).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ... import parallel
from ...fem import cells
from ...fem.cells import Space
from ...fem.fitting import Region
from ...fem.internals import global_nodes
from ...fem.maps import CellMaps, to_bernstein
from ...settings import Settings
from .law import ControlLaw


def apply(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return `values @ table`, as one matrix product in place of one for each cell."""
    return (values.reshape(-1, values.shape[-1]) @ table).reshape(*values.shape[:-1], -1)


class Patch(ABC):
    """A batch of cells on which the body force is one array of shape (cells, components, values).

    The values are those at quadrature points, or Bernstein coefficients.
    """

    cells: np.ndarray
    table: np.ndarray  # From a velocity's coefficients on a cell to these values.

    def sample(self, coefficients: np.ndarray) -> np.ndarray:
        """Return a velocity's values on this patch, from its coefficients on all the cells."""
        return apply(coefficients[self.cells], self.table)

    def follow(self, law: ControlLaw, z: np.ndarray) -> np.ndarray:
        """Return the control law's force on this patch, for the adjoint velocity's coefficients."""
        return self.project(law, self.sample(z) / -law.alpha, 1 / law.alpha)

    def by_cell(self, by_row: np.ndarray) -> np.ndarray:
        """Sum an array's rows cell by cell, where a cell integrated in pieces has a row each."""
        return by_row

    def moments(self, u: np.ndarray) -> np.ndarray:
        """Return each cell's load vector: the integrals of `u` against the velocity's basis."""
        return apply(self.weigh(u), self.table.T)

    @abstractmethod
    def weigh(self, u: np.ndarray) -> np.ndarray:
        """Return a force's values `u` times these cells' mass matrices or quadrature weights."""

    @abstractmethod
    def project(self, law: ControlLaw, g: np.ndarray, step: float) -> np.ndarray:
        """Return `g` soft-thresholded and projected onto the bounds, in the body force's space.

        The arguments are those of `ControlLaw.project`.
        """

    @abstractmethod
    def inactive_mass(self, is_free: np.ndarray) -> np.ndarray:
        """Return the mass matrix on the inactive set `is_free`, in the velocity's basis.

        Shape (cells, components, nodes of a cell, nodes of a cell).
        """


# A body force, as each patch with the values on it.
PatchValues = Iterable[tuple[Patch, np.ndarray]]


class Scheme(ABC):
    """A discretisation of the body force, which gives it from the adjoint velocity on one mesh.

    `is_inside` and `is_cut` mask the cells that lie wholly and partly in the control region.
    """

    def __init__(
        self,
        space: Space,
        maps: CellMaps,
        law: ControlLaw,
        region: Region | None,
        settings: Settings,
    ) -> None:
        self.space, self.law, self.settings = space, law, settings
        self.shift: np.ndarray | None = None  # A proximal stage adds it to z's coefficients.
        self._last_load: tuple[ControlLaw, np.ndarray, np.ndarray] | None = None
        self.element = cells.scalar_element(space)
        self.dimension, self.components = maps.dimension, space.block_size
        self.maps, self.volumes, self.region = maps, maps.volumes, region
        self.to_bernstein = to_bernstein(self.element)
        shares = np.ones((len(self.volumes), 1, 1))
        if region is not None:
            shares = cells.cell_coefficients(region.weights)
        self.is_inside = np.asarray((shares == 1).all(axis=(1, 2)))
        self.is_cut = np.asarray(shares.any(axis=(1, 2))) & ~self.is_inside

    def shares(self, chosen: np.ndarray) -> np.ndarray | float:
        """Return the control region's indicator at the data's quadrature points in some cells.

        It is the region's fitted `weights`, or 1 if the region is everywhere.
        """
        if self.region is None:
            return 1.0
        weights = self.region.weights
        return weights.dat.data_ro[weights.cell_node_map().values[chosen]][:, None]

    @abstractmethod
    def patches(self, z: np.ndarray | None = None) -> Iterator[Patch]:
        """Yield batches of cells that cover the control region, to integrate the body force on.

        They suit the force for the adjoint velocity `z`, or any force if that is None.
        """

    @abstractmethod
    def field(self, z: fd.Function) -> Expr:
        """Return the force for the adjoint velocity `z` in UFL, not cut off outside its region."""

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """The degrees of freedom that the body force adds to the problem's count."""

    def may_have_kink(self, z: np.ndarray) -> np.ndarray:
        """Return a mask of the cells in which −z/α may cross a kink of the control law.

        A polynomial lies between its least and its greatest Bernstein coefficient.
        """
        g = np.tensordot(self.to_bernstein, z / -self.law.alpha, axes=(0, 2))
        least, greatest, kinks = (
            g.min(axis=0)[..., None],
            g.max(axis=0)[..., None],
            self.law.kinks(),
        )
        return ((least < kinks) & (kinks < greatest)).any(axis=(1, 2))

    def _driving(self, z: fd.Function) -> np.ndarray:
        """Return the adjoint velocity's coefficients on each cell, plus any proximal shift."""
        coefficients = cells.cell_coefficients(z)
        return coefficients if self.shift is None else coefficients + self.shift

    def _following(self, z: np.ndarray) -> PatchValues:
        return ((patch, patch.follow(self.law, z)) for patch in self.patches(z))

    def following(self, z: fd.Function) -> PatchValues:
        """Return the body force for the adjoint velocity `z`, one patch after another."""
        return self._following(self._driving(z))

    def _no_moments(self) -> np.ndarray:
        return np.zeros((len(self.volumes), self.components, self.element.space_dimension()))

    def _moments(self, control: PatchValues) -> np.ndarray:
        moments = self._no_moments()
        for patch, u in control:
            moments[patch.cells] = patch.moments(u)
        return moments

    def load(self, control: PatchValues) -> np.ndarray:
        """Assemble a body force's load vector (u, v)."""
        return cells.sum_over_cells(self.space, self._moments(control))

    def load_following(self, z: fd.Function) -> np.ndarray:
        """Assemble the load vector of the body force for the adjoint velocity `z`.

        The last call's element vectors are kept, since the same load is often asked for again.
        """
        coefficients, last = self._driving(z), self._last_load
        if last is None or last[0] != self.law or not np.array_equal(last[1], coefficients):
            last = self.law, coefficients, self._moments(self._following(coefficients))
            self._last_load = last
        return cells.sum_over_cells(self.space, last[2])

    def load_and_cost(self, control: PatchValues) -> tuple[np.ndarray, float]:
        """Return a body force's load vector and its penalty.

        Both come from one pass, since all the patches at once could fill the memory.
        """
        moments = self._no_moments()

        def loading() -> PatchValues:
            for patch, u in control:
                moments[patch.cells] = patch.moments(u)
                yield patch, u

        cost = self.measure(loading())[0]
        return cells.sum_over_cells(self.space, moments), cost

    def measure(self, control: PatchValues) -> tuple[float, float]:
        """Return a body force's penalty, and the share of its region in which it is at a bound.

        The penalty is (α/2)‖u‖² + β Σᵢ‖uᵢ‖₁. Collective.
        """
        sums = np.zeros(3)
        for patch, u in control:
            weights = patch.weigh(np.ones_like(u[:, :1]))
            sums[0] += self.law.alpha / 2 * np.vdot(u, patch.weigh(u))
            if self.law.sparsity:
                sums[0] += self.law.sparsity * np.sum(np.abs(u) * weights)
            sums[1] += np.vdot(self.law.at_bound(u).any(axis=1), weights)
            sums[2] += weights.sum()
        cost, active, volume = self.space.comm.allreduce(sums)
        return float(cost), float(np.clip(active / volume, 0, 1))

    def mean_lagrangian(self, z: fd.Function) -> np.ndarray:
        """Return each cell's mean of the body force's part in the Lagrangian.

        That is (α/2)|u|² + β Σᵢ|uᵢ| + z·u, with the force u for the adjoint velocity `z`.
        """
        coefficients, integrals = cells.cell_coefficients(z), np.zeros_like(self.volumes)
        for patch, u in self.following(z):
            factor = self.law.alpha / 2 * u + self.law.sparsity * np.sign(u)
            factor += patch.sample(coefficients)
            integrals[patch.cells] = patch.by_cell((patch.weigh(u) * factor).sum(axis=(1, 2)))
        return integrals / self.volumes

    def inactive_mass(self, z: fd.Function) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of cells that are not wholly active, with their inactive mass matrices.

        Those are M_I = −α d(u, v)/dz, for each cell and component.
        """
        for patch, u in self.following(z):
            blocks = patch.inactive_mass(self.law.is_free(u))
            matters = blocks.any(axis=(1, 2, 3))
            yield patch.cells[matters], blocks[matters]

    def roots(self, z: fd.Function) -> np.ndarray:
        """Return a square root L of the inactive mass matrix M_I = LLᵀ, on each cell and component.

        Its columns that are not zero are the moments of an orthonormal basis of the free controls.
        """
        size = self.element.space_dimension()
        mass = np.zeros((len(self.volumes), self.components, size, size))
        for patch_cells, blocks in self.inactive_mass(z):
            mass[patch_cells] = blocks
        weights, directions = np.linalg.eigh(mass)
        weights *= weights > 1e-12 * self.volumes[:, None, None]
        return directions * np.sqrt(weights)[..., None, :]

    def load_in_basis(self, roots: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Assemble a body force's load vector from its coordinates `u` in an orthonormal basis.

        `roots` gives that basis, as square roots of the cells' mass matrices on the inactive set.
        """
        moments = np.einsum("cdij,cdj->cdi", roots, u.reshape(roots.shape[:3]))
        return cells.sum_over_cells(self.space, moments)

    def assemble_coupling(self, z: fd.Function, matrix: PETSc.Mat, fixed: np.ndarray) -> np.ndarray:
        """Assemble the Newton block M_I/α into `matrix`, and return each cell's inactive share.

        The rows and columns of the `fixed` nodes are left out.
        """
        numbers = global_nodes(self.space)
        numbers[fixed] = -1
        cell_nodes, d = self.space.cell_node_map().values, self.components
        size = cell_nodes.shape[1]
        matrix.zeroEntries()
        inactive = np.zeros_like(self.volumes)
        for patch_cells, blocks in self.inactive_mass(z):
            inactive[patch_cells] = blocks.sum(axis=(1, 2, 3)) / d
            entries = np.zeros((len(patch_cells), size, d, size, d))
            for i in range(d):
                entries[:, :, i, :, i] = blocks[:, i] / self.law.alpha
            if len(patch_cells):
                rows = numbers[cell_nodes[patch_cells]]
                matrix.setValuesBlockedRCV(rows, rows, entries.reshape(len(rows), -1), addv=True)
        matrix.assemble()
        return (inactive / self.volumes).clip(0)

    def inner(
        self, patches: Iterable[Patch], u: Iterable[np.ndarray], v: Iterable[np.ndarray]
    ) -> float:
        """Return the L² product of two body forces, each given by its values on these patches."""
        parts = [np.vdot(patch.weigh(a), b) for patch, a, b in zip(patches, u, v, strict=True)]
        return parallel.total(self.space.comm, parts)

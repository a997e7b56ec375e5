"""What the schemes share: the control as values on patches of cells, and sums over them."""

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
    """values @ table, as one matrix product in place of one for each cell."""
    return (values.reshape(-1, values.shape[-1]) @ table).reshape(*values.shape[:-1], -1)


class Patch(ABC):
    """Cells on which the control is stored alike, with shape (cells, components, values)."""

    cells: np.ndarray
    table: np.ndarray  # From a velocity's coefficients on a cell to these values.

    def sample(self, coefficients: np.ndarray) -> np.ndarray:
        return apply(coefficients[self.cells], self.table)

    def follow(self, law: ControlLaw, z: np.ndarray) -> np.ndarray:
        """The control that belongs to an adjoint velocity with coefficients z."""
        return self.project(law, self.sample(z) / -law.alpha, 1 / law.alpha)

    def by_cell(self, by_row: np.ndarray) -> np.ndarray:
        """Sum the rows of values that belong to one cell."""
        return by_row

    def moments(self, u: np.ndarray) -> np.ndarray:
        """(u, v) on each cell, for the velocity's basis."""
        return apply(self.weigh(u), self.table.T)

    @abstractmethod
    def weigh(self, u: np.ndarray) -> np.ndarray:
        """The mass matrix times u."""

    @abstractmethod
    def project(self, law: ControlLaw, g: np.ndarray, step: float) -> np.ndarray:
        """`law.project`, within this scheme's control space."""

    @abstractmethod
    def inactive_mass(self, is_free: np.ndarray) -> np.ndarray:
        """M_I on each cell and component, in the velocity's basis."""


PatchValues = Iterable[tuple[Patch, np.ndarray]]


class Scheme(ABC):
    """How the control follows from the adjoint velocity on one mesh."""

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
        """The control region's fitted indicator in these cells, at the data rule's points."""
        if self.region is None:
            return 1.0
        weights = self.region.weights
        return weights.dat.data_ro[weights.cell_node_map().values[chosen]][:, None]

    @abstractmethod
    def patches(self, z: np.ndarray | None = None) -> Iterator[Patch]:
        """Patches that cover the control region, suited to z, or to any control if it is None."""

    @abstractmethod
    def field(self, z: fd.Function) -> Expr:
        """The control that belongs to z, not yet cut off outside the control region."""

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """What the control adds to ndof."""

    def may_have_kink(self, z: np.ndarray) -> np.ndarray:
        """A polynomial lies between its least and its greatest Bernstein coefficient."""
        g = np.tensordot(self.to_bernstein, z / -self.law.alpha, axes=(0, 2))
        least, greatest, kinks = (
            g.min(axis=0)[..., None],
            g.max(axis=0)[..., None],
            self.law.kinks(),
        )
        return ((least < kinks) & (kinks < greatest)).any(axis=(1, 2))

    def _driving(self, z: fd.Function) -> np.ndarray:
        coefficients = cells.cell_coefficients(z)
        return coefficients if self.shift is None else coefficients + self.shift

    def _following(self, z: np.ndarray) -> PatchValues:
        return ((patch, patch.follow(self.law, z)) for patch in self.patches(z))

    def following(self, z: fd.Function) -> PatchValues:
        """Return the control that belongs to an adjoint velocity, one patch after another."""
        return self._following(self._driving(z))

    def _no_moments(self) -> np.ndarray:
        return np.zeros((len(self.volumes), self.components, self.element.space_dimension()))

    def _moments(self, control: PatchValues) -> np.ndarray:
        moments = self._no_moments()
        for patch, u in control:
            moments[patch.cells] = patch.moments(u)
        return moments

    def load(self, control: PatchValues) -> np.ndarray:
        """Return a control's load (u, v)."""
        return cells.sum_over_cells(self.space, self._moments(control))

    def load_following(self, z: fd.Function) -> np.ndarray:
        """Return the load of the control that belongs to z. The same one is often asked again."""
        coefficients, last = self._driving(z), self._last_load
        if last is None or last[0] != self.law or not np.array_equal(last[1], coefficients):
            last = self.law, coefficients, self._moments(self._following(coefficients))
            self._last_load = last
        return cells.sum_over_cells(self.space, last[2])

    def load_and_cost(self, control: PatchValues) -> tuple[np.ndarray, float]:
        """Return both in one pass, since all the patches at once could fill the memory."""
        moments = self._no_moments()

        def loading() -> PatchValues:
            for patch, u in control:
                moments[patch.cells] = patch.moments(u)
                yield patch, u

        cost = self.measure(loading())[0]
        return cells.sum_over_cells(self.space, moments), cost

    def measure(self, control: PatchValues) -> tuple[float, float]:
        """The cost (α/2)‖u‖² + β Σᵢ‖uᵢ‖₁, and the share of the region that is at a bound."""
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
        """Each cell's mean of (α/2)|u|² + β Σᵢ|uᵢ| + z·u, for the control that belongs to z."""
        coefficients, integrals = cells.cell_coefficients(z), np.zeros_like(self.volumes)
        for patch, u in self.following(z):
            factor = self.law.alpha / 2 * u + self.law.sparsity * np.sign(u)
            factor += patch.sample(coefficients)
            integrals[patch.cells] = patch.by_cell((patch.weigh(u) * factor).sum(axis=(1, 2)))
        return integrals / self.volumes

    def inactive_mass(self, z: fd.Function) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Cells that are not wholly active, and their M_I = −α d(u, v)/dz."""
        for patch, u in self.following(z):
            blocks = patch.inactive_mass(self.law.is_free(u))
            matters = blocks.any(axis=(1, 2, 3))
            yield patch.cells[matters], blocks[matters]

    def roots(self, z: fd.Function) -> np.ndarray:
        """Return L with M_I = LLᵀ, on each cell and component.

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
        """Return (u, v) for the control that has these coordinates in the basis of the `roots`."""
        moments = np.einsum("cdij,cdj->cdi", roots, u.reshape(roots.shape[:3]))
        return cells.sum_over_cells(self.space, moments)

    def assemble_coupling(self, z: fd.Function, matrix: PETSc.Mat, fixed: np.ndarray) -> np.ndarray:
        """M_I/α, without the rows and columns of the `fixed` nodes.

        Returns the inactive share of each cell.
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

    def inner(self, patches: Iterable[Patch], u: Iterable, v: Iterable) -> float:
        """The L² product of two controls, each a list of values by patch."""
        parts = [np.vdot(patch.weigh(a), b) for patch, a, b in zip(patches, u, v, strict=True)]
        return parallel.total(self.space.comm, parts)

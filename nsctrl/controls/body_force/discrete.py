"""The fully discrete scheme: a discontinuous control with bounded Bernstein coefficients.

Those bounds hold at every point. On each cell, u is the L² projection of −z/α onto their box.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np

from ...fem import bernstein, cells
from ...fem.quadrature import data_rule
from .box_projection import project_on_box, solve_on
from .law import ControlLaw
from .scheme import Patch, Scheme, apply

# In the projection, this share of the whole cell's mass matrix keeps a cut cell's definite.
OUTSIDE_WEIGHT = 1e-9


class BernsteinPatch(Patch):
    """A batch of cells on which the body force is stored as Bernstein coefficients.

    `mass` is per unit volume: one matrix for all the cells, or one for each. `padding` is added to
    it in projections, to keep a cut cell's definite.
    """

    def __init__(
        self,
        cells: np.ndarray,
        table: np.ndarray,
        mass: np.ndarray,
        volumes: np.ndarray,
        padding: np.ndarray | float = 0.0,
    ) -> None:
        self.cells, self.table, self.mass, self.padding = cells, table, mass, padding
        self.volumes = volumes[:, None, None]

    def weigh(self, u: np.ndarray) -> np.ndarray:
        return self.volumes * (apply(u, self.mass) if self.mass.ndim == 2 else u @ self.mass)

    def _mass_on(self, cell: np.ndarray) -> np.ndarray:
        """Return the mass matrices of the batch's cells `cell`, padded to be definite."""
        return (
            np.broadcast_to(self.mass, (len(self.cells), *self.mass.shape[-2:]))[cell]
            + self.padding
        )

    def project(self, law: ControlLaw, g: np.ndarray, step: float) -> np.ndarray:
        u = law.project(g, step)
        lower, upper = law.box
        # Clipping is the projection where it changes nothing, or puts the whole cell at one bound.
        is_done = (u == g).all(axis=2) | (g <= lower).all(axis=2) | (g >= upper).all(axis=2)
        cell, component = np.nonzero(~is_done)
        u[cell, component] = project_on_box(
            self._mass_on(cell), g[cell, component], lower[component], upper[component]
        )
        return u

    def inactive_mass(self, is_free: np.ndarray) -> np.ndarray:
        whole = (self.table @ self.mass @ self.table.T)[..., None, :, :]
        blocks = whole * is_free.all(axis=2).reshape(*is_free.shape[:2], 1, 1)
        cell, component = np.nonzero(is_free.any(axis=2) & ~is_free.all(axis=2))
        mass = self._mass_on(cell)
        moments = mass @ self.table.T
        blocks[cell, component] = moments.swapaxes(1, 2) @ solve_on(
            mass, is_free[cell, component], moments
        )
        return self.volumes[..., None] * blocks


class DiscreteScheme(Scheme):
    """The body force as a discontinuous polynomial of the velocity's degree, on each cell."""

    @property
    def unknowns(self) -> int:
        per_cell = self.components * self.element.space_dimension()
        return per_cell * cells.cell_count(self.space.mesh())

    def patches(self, z: np.ndarray | None = None) -> Iterator[Patch]:
        rule = data_rule(self.dimension)
        basis = bernstein.basis(self.element.degree(), rule.points)
        weighted, size = basis * rule.weights, self.components * len(basis) ** 2
        is_plain = self.is_inside & ~self.maps.is_uneven
        for batch in cells.batches(is_plain, size):
            yield BernsteinPatch(batch, self.to_bernstein, weighted @ basis.T, self.volumes[batch])
        for batch in cells.batches((self.is_inside | self.is_cut) & ~is_plain, basis.size):
            weights = self.shares(batch) * self.maps.weights(batch, rule)
            mass = (basis * weights) @ basis.T / self.volumes[batch, None, None]
            padding = OUTSIDE_WEIGHT * weighted @ basis.T
            yield BernsteinPatch(batch, self.to_bernstein, mass, self.volumes[batch], padding)

    def field(self, z: fd.Function) -> fd.Function:
        space = fd.VectorFunctionSpace(
            self.space.mesh(), "DG", self.element.degree(), dim=self.components
        )
        to_nodal = bernstein.basis(
            self.element.degree(), cells.reference_nodes(cells.scalar_element(space))
        )
        coefficients = np.zeros((len(self.volumes), self.components, len(to_nodal)))
        for patch, u in self.following(z):
            coefficients[patch.cells] = apply(u, to_nodal)
        return cells.set_cell_coefficients(fd.Function(space, name="control"), coefficients)

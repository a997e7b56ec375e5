"""Damp what the cells cannot resolve, so that their own modes lie far from the imaginary axis.

Where convection rules a cell, Galerkin's method lets waves of the cell's size run upstream almost
undamped. So a perturbation's part of the top degree decays there at about the rate at which the
flow crosses the cell. A smooth mode has almost no such part, and a fine cell gets no damping.
"""

from functools import cache

import firedrake as fd
import numpy as np
from FIAT import FiniteElement
from firedrake.petsc import PETSc

from ..fem import bernstein, cells
from ..fem.quadrature import basis_at, gauss_rule
from ..flow.discrete_flow import DiscreteFlow

# A mode that the cells resolve has less than this share of its energy in the top degree.
ROUGH_SHARE = 0.1


@cache
def _masses(element: FiniteElement, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a unit-volume cell's mass matrices, of an element and of its highest-degree part."""
    rule = gauss_rule(dimension, 2 * element.degree())
    root = np.sqrt(rule.weights / rule.weights.sum())
    values = basis_at(element, rule) * root
    lower = bernstein.basis(element.degree() - 1, rule.points) * root
    top = values - values @ np.linalg.pinv(lower) @ lower
    return values @ values.T, top @ top.T


class Damping:
    """An artificial damping of the top-degree part of perturbations, where convection rules a cell.

    `velocity` is that of the steady flow.
    """

    def __init__(self, flow: DiscreteFlow, velocity: fd.Function) -> None:
        self._flow, degree, h = flow, flow.settings.degree, flow.diameters.dat.data_ro
        speeds = cells.nodal_squares(velocity).mean(axis=1) ** 0.5
        self._rates = degree * np.maximum(speeds - 2 * degree**2 * flow.viscosity / h, 0) / h
        self._mass, self._top_mass = _masses(cells.scalar_element(flow.V), flow.dimension)

    def add_to(self, matrix: PETSc.Mat, is_left_out: np.ndarray) -> None:
        """Add the artificial damping to a velocity matrix, but not at the nodes `is_left_out`."""
        flow, nodes = self._flow, self._flow.V.cell_node_map().values
        block = np.kron(self._top_mass, np.eye(matrix.getBlockSize())).ravel()
        factors = flow.density * self._rates * flow.maps.volumes
        for batch in cells.batches(factors > 0, block.size):
            rows = np.where(is_left_out[nodes[batch]], -1, nodes[batch]).astype(PETSc.IntType)
            matrix.setValuesBlockedLocalRCV(rows, rows, factors[batch, None] * block, addv=True)
        matrix.assemble()

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the artificial damping's bilinear form on each cell, for two velocities.

        `left` and `right` are their coefficients cell by cell.
        """
        factors = self._flow.density * self._rates * self._flow.maps.volumes
        return factors * (left @ self._top_mass * right).sum(axis=(1, 2))

    def is_spurious(self, value: complex, velocity: np.ndarray) -> bool:
        """Return whether an eigenmode is an artefact of the mesh.

        Such a mode varies on the scale of the cells, and decays at half or more of the rate that
        the artificial damping gives it. `value` is its eigenvalue, and `velocity` its coefficients
        on the cells. Collective.
        """
        whole, top = (
            (velocity.conj() @ mass * velocity).sum(axis=(1, 2)).real * self._flow.maps.volumes
            for mass in (self._mass, self._top_mass)
        )
        sums = np.array([whole.sum(), top @ (self._rates > 0), top @ self._rates])
        energy, rough, lost = self._flow.comm.allreduce(sums)
        return rough > ROUGH_SHARE * energy and value.real * energy < -lost / 2

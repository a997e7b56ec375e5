"""The maps from the reference simplex to a mesh's cells, straight or curved."""

from functools import cache, cached_property
from math import factorial

import FIAT
import firedrake as fd
import numpy as np

from . import bernstein, cells
from .cells import Mesh
from .coordinates import Coordinates
from .quadrature import Rule, basis_at, gauss_rule

# A node closer than this share of the cell's diameter to its straight place has not moved.
STRAIGHT = 1e-10


@cache
def to_bernstein(element: FIAT.FiniteElement) -> np.ndarray:
    """Return the matrix from a FIAT element's coefficients to those in the Bernstein basis.

    It multiplies from the right.
    """
    degree, dimension = element.degree(), element.get_reference_element().get_spatial_dimension()
    at_lattice = cells.tabulate(element, bernstein.lattice(dimension, degree))
    return at_lattice @ bernstein.from_values(dimension, degree)


def bernstein_coefficients(function: fd.Function) -> tuple[int, np.ndarray]:
    """Return a Lagrange Function's degree, and its Bernstein coefficients on each cell.

    Their shape is (cells, components, basis functions). Collective.
    """
    element = cells.scalar_element(function.function_space())
    return element.degree(), cells.cell_coefficients(function) @ to_bernstein(element)


def is_displaced(corners: np.ndarray, displacements: np.ndarray) -> np.ndarray:
    """Return a mask of the cells whose nodes' `displacements` are above rounding error."""
    rounding = STRAIGHT * cells.diameters(corners) + 1e-13 * np.abs(corners).max(axis=(1, 2))
    return np.abs(displacements).max(axis=(1, 2)) > rounding


def determinants(matrices: np.ndarray) -> np.ndarray:
    """Return the determinants of many 2×2 or 3×3 matrices, on which LAPACK would be slow."""
    first, *others = np.moveaxis(matrices, -2, 0)
    if len(others) == 1:
        return first[..., 0] * others[0][..., 1] - first[..., 1] * others[0][..., 0]
    return (first * np.cross(*others)).sum(axis=-1)


class CellMaps:
    """The maps from the reference simplex to the cells that this rank owns, as NumPy arrays.

    `chosen` has the numbers of some cells, and `everywhere` those of all. Reference points have
    shape (points, d) if the chosen cells share them, and else a row for each cell. Volumes and
    weights are those of the `coordinates`, which are Cartesian by default.
    """

    def __init__(self, mesh: Mesh, coordinates: Coordinates | None = None) -> None:
        self.coordinates = coordinates or Coordinates(mesh)
        self.mesh, self.dimension = mesh, mesh.geometric_dimension
        self.corners, self.degree = cells.vertices(mesh), cells.geometry_degree(mesh)
        self.everywhere = np.arange(len(self.corners))
        self.is_curved = np.zeros(len(self.corners), dtype=bool)
        if self.degree > 1:
            self._coefficients = bernstein_coefficients(mesh.coordinates)[1]
            nodes = bernstein.lattice(self.dimension, self.degree)
            straight = cells.physical_points(self.corners, nodes).swapaxes(1, 2)
            self.is_curved = is_displaced(self.corners, self._coefficients - straight)
        # The cells in which `densities` is not constant.
        self.is_uneven = self.is_curved | self.coordinates.is_axisymmetric

    def points(self, chosen: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Map reference points into the `chosen` cells. Shape (cells, points, d)."""
        points = cells.physical_points(self.corners[chosen], reference)
        if (curved := self.is_curved[chosen]).any():
            table = bernstein.basis(self.degree, _rows(reference, curved))
            points[curved] = (self._coefficients[chosen[curved]] @ table).swapaxes(1, 2)
        return points

    def jacobians(self, chosen: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return the Jacobians of the `chosen` cells' maps at reference points, on a curved mesh.

        Shape (cells, points, d, d).
        """
        return bernstein.gradient(self.degree, self._coefficients[chosen], reference)

    def densities(self, chosen: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return the volume element |det J|/d! at reference points, times the coordinates' weight.

        Shape (cells, points). Its mean over the reference simplex is the cell's volume.
        """
        densities = np.repeat(self._straight_volumes[chosen, None], reference.shape[-2], axis=1)
        if (curved := self.is_curved[chosen]).any():
            jacobians = self.jacobians(chosen[curved], _rows(reference, curved))
            densities[curved] = np.abs(determinants(jacobians)) / factorial(self.dimension)
        if self.coordinates.is_axisymmetric:
            densities *= self.coordinates.weights(self.points(chosen, reference))
        return densities

    def weights(self, chosen: np.ndarray, rule: Rule) -> np.ndarray:
        """Return a rule's physical quadrature weights on the `chosen` cells: (cells, 1, points)."""
        return (self.densities(chosen, rule.points) * rule.weights)[:, None]

    @property
    def density_degree(self) -> int:
        """The polynomial degree of the volume element that `densities` gives."""
        return self.dimension * (self.degree - 1) + self.coordinates.weight_degree * self.degree

    @cached_property
    def _straight_volumes(self) -> np.ndarray:
        return cells.volumes(self.corners)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The cells' volumes. About an axis they are those of the rings that they sweep out."""
        rule = gauss_rule(self.dimension, max(self.density_degree, 1))
        return self.densities(self.everywhere, rule.points) @ rule.weights

    @cached_property
    def sizes(self) -> np.ndarray:
        """The cells' areas or volumes in the mesh, without the coordinates' weight."""
        return CellMaps(self.mesh).volumes if self.coordinates.is_axisymmetric else self.volumes

    def integrals(self, element: FIAT.FiniteElement) -> np.ndarray:
        """Return the integral of each basis function of a FIAT element over each cell.

        Shape (cells, basis functions).
        """
        rule = gauss_rule(self.dimension, element.degree() + self.density_degree)
        weighted = basis_at(element, rule) * rule.weights
        return self.densities(self.everywhere, rule.points) @ weighted.T


def _rows(reference: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the reference points of the `chosen` cells, whether or not the cells share them."""
    return reference if reference.ndim == 2 else reference[chosen]

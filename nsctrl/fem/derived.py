"""Fields that follow from a velocity's gradient. NumPy finds them, so no kernel is compiled."""

import firedrake as fd
import numpy as np

from .. import parallel
from . import bernstein, cells
from .coordinates import Coordinates
from .expressions import pointwise_space
from .facets import FacetNodes
from .maps import bernstein_coefficients
from .quadrature import gauss_rule

# A facet is a wall if the flow through it is below this share of the top speed.
THROUGH_FLOW = 1e-3


def _gradients(
    y: fd.Function, coordinates: Coordinates, chosen: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """Return the velocity's gradient in physical space at reference points of the `chosen` cells.

    Shape (cells, points, components, components). Collective.
    """
    fields = [bernstein_coefficients(f) for f in (y, y.function_space().mesh().coordinates)]
    of_field, jacobians = (bernstein.gradient(k, c[chosen], reference) for k, c in fields)
    plain = of_field @ np.linalg.inv(jacobians)
    if not coordinates.is_axisymmetric:
        return plain
    values, points = ((c[chosen] @ bernstein.basis(k, reference)).swapaxes(1, 2) for k, c in fields)
    return coordinates.gradients(plain, values, points)


def divergence_sizes(y: fd.Function, coordinates: Coordinates, chosen: np.ndarray) -> np.ndarray:
    """Return the root mean square of div y on each of the chosen cells. Collective."""
    rule = gauss_rule(coordinates.dimension, 2 * y.ufl_element().degree() - 2)
    divergences = np.trace(_gradients(y, coordinates, chosen, rule.points), axis1=2, axis2=3)
    return np.sqrt(divergences**2 @ rule.weights)


def vorticity(y: fd.Function, coordinates: Coordinates) -> fd.Function:
    """Return curl y as a discontinuous Function: a scalar if y has two components, else a vector.

    Collective.
    """
    mesh, is_plane = y.function_space().mesh(), len(y) == 2
    is_polynomial = cells.geometry_degree(mesh) == 1 and len(y) == coordinates.dimension
    space = pointwise_space(mesh, y.ufl_element().degree() - is_polynomial, (3,) * (not is_plane))
    nodes = cells.reference_nodes(cells.scalar_element(space))
    gradients = _gradients(y, coordinates, np.arange(mesh.cell_set.size), nodes)
    pairs = [(1, 0)] if is_plane else [(2, 1), (0, 2), (1, 0)]
    curl = np.stack([gradients[..., i, j] - gradients[..., j, i] for i, j in pairs], axis=1)
    return cells.set_cell_coefficients(fd.Function(space, name="vorticity"), curl)


def wall_shear(
    y: fd.Function, coordinates: Coordinates, viscosity: np.ndarray, candidates: np.ndarray
) -> fd.Function:
    """Return the fluid's tangential stress on the walls, as a Function in the velocity's space.

    The walls are those boundary facets in the mask `candidates` that no flow passes through.
    `viscosity` has μ at each node of each cell. At a node the stress is the mean over its wall
    facets. It is zero at every other node. Collective.
    """
    space, size = y.function_space(), len(y)
    facets = FacetNodes(space, candidates)
    n = np.pad(facets.normals(), ((0, 0), (0, 0), (0, size - coordinates.dimension)))
    nodes = cells.reference_nodes(cells.scalar_element(space))
    gradients = _gradients(y, coordinates, facets.cells, nodes[facets.in_cell])[..., :size, :size]
    stress = -((gradients + gradients.swapaxes(2, 3)) @ n[..., None])[..., 0]
    stress *= viscosity[facets.cells[:, None], facets.in_cell, None]
    shear = stress - (stress * n).sum(axis=2, keepdims=True) * n
    values = y.dat.data_ro_with_halos
    through = np.abs((values[facets.nodes] * n).sum(axis=2)).max(axis=1, initial=0)
    is_wall = through <= THROUGH_FLOW * parallel.largest(space.comm, np.abs(values))
    with_counts = np.concatenate([shear, np.ones_like(shear[..., :1])], axis=2)
    sums = facets.summed(with_counts * is_wall[:, None, None])
    field = fd.Function(space, name="wall_shear")
    field.dat.data_wo[:] = sums[:, :-1] / sums[:, -1:].clip(1)
    return field

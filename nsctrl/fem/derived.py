"""Fields that follow from a velocity's gradient. NumPy finds them, so no kernel is compiled."""

import firedrake as fd
import numpy as np

from .. import parallel
from . import bernstein, cells
from .expressions import pointwise_space
from .facets import FacetNodes
from .maps import bernstein_coefficients
from .quadrature import gauss_rule

# No flow passes through a wall: less than this share of the top speed.
THROUGH_FLOW = 1e-3


def _gradients(y: fd.Function, chosen: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Shape (cells, points, components, d). Collective."""
    of_field, jacobians = (
        bernstein.gradient(degree, coefficients[chosen], reference)
        for degree, coefficients in map(
            bernstein_coefficients, (y, y.function_space().mesh().coordinates)
        )
    )
    return of_field @ np.linalg.inv(jacobians)


def divergence_sizes(y: fd.Function, chosen: np.ndarray) -> np.ndarray:
    """Return the root mean square of div y on each of the chosen cells. Collective."""
    rule = gauss_rule(len(y), 2 * y.ufl_element().degree() - 2)
    divergences = np.trace(_gradients(y, chosen, rule.points), axis1=2, axis2=3)
    return np.sqrt(divergences**2 @ rule.weights)


def vorticity(y: fd.Function) -> fd.Function:
    """curl y on each cell: a number in 2D, and a vector in 3D."""
    mesh, dimension = y.function_space().mesh(), len(y)
    degree = y.ufl_element().degree() - (cells.geometry_degree(mesh) == 1)
    space = pointwise_space(mesh, degree, (3,) * (dimension == 3))
    nodes = cells.reference_nodes(cells.scalar_element(space))
    gradients = _gradients(y, np.arange(mesh.cell_set.size), nodes)
    pairs = [(1, 0)] if dimension == 2 else [(2, 1), (0, 2), (1, 0)]
    curl = np.stack([gradients[..., i, j] - gradients[..., j, i] for i, j in pairs], axis=1)
    return cells.set_cell_coefficients(fd.Function(space, name="vorticity"), curl)


def wall_shear(y: fd.Function, viscosity: float, candidates: np.ndarray) -> fd.Function:
    """The fluid's tangential stress on those of the boundary facets that no flow passes through.

    At a node it is the mean over its facets. It is zero at every other node.
    """
    space = y.function_space()
    facets = FacetNodes(space, candidates)
    n, nodes = facets.normals(), cells.reference_nodes(cells.scalar_element(space))
    gradients = _gradients(y, facets.cells, nodes[facets.in_cell])
    stress = -viscosity * ((gradients + gradients.swapaxes(2, 3)) @ n[..., None])[..., 0]
    shear = stress - (stress * n).sum(axis=2, keepdims=True) * n
    values = y.dat.data_ro_with_halos
    through = np.abs((values[facets.nodes] * n).sum(axis=2)).max(axis=1, initial=0)
    is_wall = through <= THROUGH_FLOW * parallel.largest(space.comm, np.abs(values))
    with_counts = np.concatenate([shear, np.ones_like(shear[..., :1])], axis=2)
    sums = facets.summed(with_counts * is_wall[:, None, None])
    field = fd.Function(space, name="wall_shear")
    field.dat.data_wo[:] = sums[:, :-1] / sums[:, -1:].clip(1)
    return field

"""Integrals over the exact curved domain, whatever the degree of the mesh's cells."""

from collections.abc import Callable

import numpy as np

from .. import parallel
from ..fem import bernstein, cells
from ..fem.cells import Mesh
from ..fem.maps import determinants
from ..fem.quadrature import gauss_rule
from .chart import chart_of


def integral(mesh: Mesh, integrand: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the integral of a polynomial of degree at most 3 over a mesh's exact curved domain.

    `integrand` takes an array of points, with the coordinates along its last axis. Collective.
    """
    chart, dimension = chart_of(mesh), mesh.geometric_dimension
    corners = cells.vertices(mesh) if chart is None else chart.corners
    rule = gauss_rule(dimension, 3)
    on_flat = integrand(cells.physical_points(corners, rule.points)) @ rule.weights
    total = parallel.total(mesh.comm, on_flat @ cells.volumes(corners))
    if chart is None:
        return total
    shape, rule = chart.shape, gauss_rule(dimension, 14)
    flat = (shape.corners[:, 1:] - shape.corners[:, :1]).swapaxes(1, 2)[:, None]
    jacobians = flat + bernstein.gradient(shape.degree, shape.displacements, rule.points)
    points = cells.physical_points(shape.corners, rule.points)
    moves = (shape.displacements @ bernstein.basis(shape.degree, rule.points)).swapaxes(1, 2)
    gains = integrand(points + moves) * determinants(jacobians) / determinants(flat)
    return total + float((gains - integrand(points)) @ rule.weights @ cells.volumes(shape.corners))

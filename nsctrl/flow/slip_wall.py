"""The normal, the curvature and the penalty with which Nitsche's method imposes slip."""

import firedrake as fd
import numpy as np
from ufl import FacetNormal, SpatialCoordinate, as_matrix, dot, grad, sqrt, sym, zero
from ufl.core.expr import Expr

from .. import parallel
from ..fem import cells
from ..fem.facets import FacetNodes, Tags, nodal_normals
from ..fem.maps import CellMaps
from ..physics.slip import Wall
from ..physics.surfaces import tangential_projector

# The penalty is this many times the least that the trace inequality asks for.
PENALTY_MARGIN = 4
# Angles in degrees between a facet's normal and the mean nodal normal. Below the first the wall is
# flat, and above the second the facet is at a corner.
GENTLE_TURN = (1e-4, 16)


def slip_wall(maps: CellMaps, tags: Tags, degree: int) -> tuple[Wall, bool]:
    """Return the slip `Wall` on these tags, and whether its straight facets were rounded off.

    Straight facets that turn gently are taken for a smooth curve, and get the mean nodal normal.
    """
    mesh, n, corners = maps.mesh, FacetNormal(maps.mesh), maps.corners
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([slopes, slopes.sum(axis=2, keepdims=True)], axis=2)
    inverse_heights = np.linalg.norm(slopes, axis=1).max(axis=1)
    trace_constant = degree * (degree + maps.dimension - 1)
    penalty = cells.cellwise(mesh, PENALTY_MARGIN * trace_constant * inverse_heights)
    is_straight, coordinates = maps.degree == 1, maps.coordinates

    def wall(normal: Expr, curvature: Expr | None) -> Wall:
        """Return a slip wall's geometry for Nitsche's terms, from its normal and its curvature.

        `curvature` is None if the wall is flat in the mesh. About an axis, the curvature round that
        axis is added.
        """
        if coordinates.is_axisymmetric:
            # A wall of revolution also curves round the axis.
            along = zero((2, 2)) + (0 if curvature is None else curvature)
            rows = [[along[i, j] for j in (0, 1)] for i in (0, 1)]
            round_it = normal[1] / SpatialCoordinate(mesh)[1]
            curvature = as_matrix([[*rows[0], 0], [*rows[1], 0], [0, 0, round_it]])
        ds, in_space = coordinates.ds(tags, 3 * degree), coordinates.lifted(normal)
        return Wall(tags, ds, coordinates.normal, in_space, curvature, penalty)

    # The mean normal's gradient counts the kinks between facets, which their own curvature lacks.
    mean = nodal_normals(fd.VectorFunctionSpace(mesh, "CG", 1 if is_straight else degree), tags)
    turns, (flattest, sharpest) = _turns(mean, tags), np.radians(GENTLE_TURN)
    is_smooth = turns < sharpest
    if is_straight and not parallel.total(mesh.comm, is_smooth & (turns > flattest)):
        return wall(n, None), False
    smooth = cells.cellwise(mesh, is_smooth)
    curvature = smooth * _shape_operator(mean, n)
    if not is_straight:
        if parallel.total(mesh.comm, ~is_smooth):
            curvature += (1 - smooth) * _shape_operator(n, n)
        return wall(n, curvature), False
    # With each facet's own normal, the flow would feel friction at every vertex.
    normal = smooth * mean + (1 - smooth) * n
    return wall(normal / sqrt(dot(normal, normal)), curvature), True


def _shape_operator(normal: Expr, n: FacetNormal) -> Expr:
    """Return the curvature tensor ∇_Γ `normal`, on facets whose own normal is `n`."""
    along = tangential_projector(n)
    return along * sym(grad(normal)) * along


def _turns(mean: fd.Function, tags: Tags) -> np.ndarray:
    """Return, for each cell, about the largest angle between its tagged facets' normals and `mean`.

    The angle is in radians, and zero for a cell with no such facet.
    """
    facets = FacetNodes(mean.function_space(), tags)
    chords = np.linalg.norm(mean.dat.data_ro_with_halos[facets.nodes] - facets.normals(), axis=2)
    turns = np.zeros(facets.mesh.cell_set.size)
    np.maximum.at(turns, facets.cells, chords.max(axis=1, initial=0))
    return turns

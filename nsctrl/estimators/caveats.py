"""The sources of error that no estimate can see."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..errors import format_point
from ..fem import cells
from ..fem.cells import Mesh
from ..fem.tags import facet_nodes, tagged_facets
from ..geometry.chart import chart_of
from ..measurements.measured import is_pointwise
from ..problem.control_problem import ControlProblem, chooses_alpha, fits_viscosity

# A boundary may stand for a curve if it turns by angles between these, in degrees, and takes
# this many directions in doing so.
GENTLE_TURN, CURVE_DIRECTIONS = (0.01, 61), 4


def unestimated_sources(problem: ControlProblem) -> tuple[str, ...]:
    """Return, in words, each known source of error that the error bars leave out. Collective."""
    sources = _of_the_geometry(problem.mesh)
    if is_pointwise(problem.target):
        sources += (
            "what the noise and the gaps in the measured vectors leave uncertain, which only a "
            "standard deviation counts",
        )
    if problem.shape is not None:
        sources += ("a better shape that is far from this one, as with a fin or a fold",)
    if chooses_alpha(problem):
        sources += ("the change of the chosen alpha on finer meshes, which can move the cost far",)
    if fits_viscosity(problem):
        sources += ("the change of the fitted viscosity on finer meshes",)
    return sources


def _of_the_geometry(mesh: Mesh) -> tuple[str, ...]:
    """Return words on how the mesh may differ from the true domain, or () if it seems not to."""
    if (chart := chart_of(mesh)) is not None:
        return (chart.shape.caveat,) if chart.shape.caveat else ()
    places, directions = _gentle_turns(mesh)
    if len(_distinct(directions)) < CURVE_DIRECTIONS:
        return ()
    return (
        "the gap between the mesh's straight facets and a curved wall, if they stand for one, "
        f"as they seem to at {format_point(min(map(tuple, places)))}",
    )


def _distinct(directions: np.ndarray) -> np.ndarray:
    """Return the unit vectors without repeats, counting opposite ones as the same."""
    products = (directions[:, :, None] * directions[:, None]).round(4) + 0.0
    return directions[np.unique(products, axis=0, return_index=True)[1]]


def _gentle_turns(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return some vertices at which the boundary bends a little, and some of its directions there.

    A direction is a facet's tangent in 2D, and its normal in 3D. Collective.
    """
    dimension = mesh.geometric_dimension
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    points = cells.set_cell_coefficients(fd.Function(space), cells.vertices(mesh).swapaxes(1, 2))
    points = points.dat.data_ro_with_halos
    facets = facet_nodes(space, ~tagged_facets(mesh, [])).reshape(-1, dimension)
    sides = points[facets[:, 1:]] - points[facets[:, :1]]
    directions = sides[:, 0] if dimension == 2 else np.cross(sides[:, 0], sides[:, 1])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    one_at_vertex = np.zeros_like(points)
    one_at_vertex[facets] = directions[:, None]
    cosines = np.abs((one_at_vertex[facets] * directions[:, None]).sum(axis=2))
    flattest, sharpest = np.cos(np.radians(GENTLE_TURN))
    turns = (sharpest < cosines) & (cosines < flattest)
    places = points[facets[turns]]
    found = np.concatenate([directions[turns.any(axis=1)], one_at_vertex[facets[turns]]])
    return (
        parallel.gather_all(mesh.comm, places[np.lexsort(places.T[::-1])[:1]]),
        parallel.gather_all(mesh.comm, _distinct(found)[:CURVE_DIRECTIONS]),
    )

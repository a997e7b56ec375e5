"""Put a problem on cells that follow its geometry, and keep them free of folds.

A curved cell folds if its map from the reference simplex is not one to one.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import cells
from ..fem.cells import Mesh
from ..fem.dirichlet import nodes_on
from ..fem.expressions import with_same_values
from ..fem.sampling import refuse_at
from ..fem.tags import tagged_facets
from ..geometry.chart import Chart, chart_of, repaired_again
from ..model.boundaries import Slip
from ..problem.control_problem import ControlProblem
from ..refinement.refinement import Refinement
from .mending import mended
from .moving import Prolongation, bent_with, problem_on

MAX_UNFOLDINGS = 8
# A cell that is repaired, and still keeps less than this share of its volume somewhere, is split.
PINCHED = 0.05
_FOLDED = "make the first mesh finer: the curved wall folds a cell that cannot be repaired,"
Fields = Sequence[fd.Function]


def curved_to(mesh: Mesh, degree: int) -> Mesh:
    """Return a mesh with the same cells, curved to follow the geometry at this degree.

    It is the mesh itself if that does so already, or has no curved geometry.
    """
    chart = chart_of(mesh)
    if chart is None:
        return mesh
    curved = chart.mesh(degree)
    if curved.ufl_coordinate_element() != mesh.ufl_coordinate_element():
        return curved
    moves = np.abs(curved.coordinates.dat.data_ro - mesh.coordinates.dat.data_ro)
    return mesh if parallel.largest(mesh.comm, moves) < 1e-11 * cells.extent(mesh) else curved


def cell_degree(problem: ControlProblem, degree: int) -> int:
    """Return the degree to which a problem's cells are curved, for elements of this degree.

    It is one more if the normal matters: with a slip wall, or a boundary control along the normal.
    """
    uses_normal = any(
        isinstance(condition, Slip)
        or (condition.control and condition.control.direction == "normal")
        for condition in problem.boundaries.values()
    )
    return degree + uses_normal


def with_richer_cells(problem: ControlProblem, degree: int) -> ControlProblem:
    """Return a problem on the same cells, curved as elements of `degree` + 1 need."""
    mesh = curved_to(problem.mesh, cell_degree(problem, degree + 1))
    if mesh is problem.mesh:
        return problem
    return problem_on(problem, mesh, lambda function: with_same_values(function, mesh))


def following_geometry(
    problem: ControlProblem, degree: int, fields: Fields = ()
) -> tuple[ControlProblem, Fields]:
    """Return a problem on a mesh that is curved for elements of this degree and free of folds.

    Cells on which Taylor–Hood elements are singular are split first. The `fields` come with it, on
    a mesh of the same topology. Raise InputError if a fold cannot be repaired. Collective.
    """
    problem, fields = mended(problem, degree, fields, needs_halo=True)
    chart, curvature = chart_of(problem.mesh), cell_degree(problem, degree) if problem.curved else 1
    if chart is not None and not chart.shape.is_final and chart.shape.stretches.min() < PINCHED:
        problem, fields = _split(problem, fields, _inner_edges_of_pinched_cells(chart))
        chart = repaired_again(chart_of(problem.mesh) or chart)
        centres = chart.shape.corners[chart.shape.stretches <= 0].mean(axis=1)
        refuse_at(problem.mesh, centres, _FOLDED)
        mesh = chart.mesh(curvature)
    else:
        mesh = curved_to(problem.mesh, curvature)
    if mesh is not problem.mesh:
        problem = problem_on(problem, mesh, lambda function: bent_with(function, mesh))
    return refined(problem, degree, fields, _folds(mesh, cell_degree(problem, degree)))


def refined(
    problem: ControlProblem, degree: int, fields: Fields, marked: np.ndarray
) -> tuple[ControlProblem, Fields]:
    """Return a problem and `fields` after refining the `marked` cells, and then any that fold.

    Small enough cells never fold. Raise InputError if some still do after `MAX_UNFOLDINGS` rounds.
    Collective.
    """
    for _ in range(MAX_UNFOLDINGS):
        if not parallel.total(problem.mesh.comm, marked):
            break
        problem, fields = _split(problem, fields, marked)
        marked = _folds(problem.mesh, cell_degree(problem, degree))
    refuse_at(problem.mesh, cells.vertices(problem.mesh)[marked].mean(axis=1), _FOLDED)
    return problem, fields


def _split(
    problem: ControlProblem, fields: Fields, marked: np.ndarray
) -> tuple[ControlProblem, Fields]:
    """Refine the `marked` cells or edges once, and prolong the problem and the fields."""
    refinement = Refinement(problem.mesh, marked)
    prolong = Prolongation(problem.mesh, refinement)
    return problem_on(problem, refinement.mesh, prolong), [prolong(field) for field in fields]


def _inner_edges_of_pinched_cells(chart: Chart) -> np.ndarray:
    """Return a mask (cells, edges) of the interior edges of the cells that curving nearly flattens.

    A cell with two facets on one smooth wall is flat where they meet, however it is bent.
    """
    space = fd.FunctionSpace(chart.flat, "CG", 2)
    on_boundary = nodes_on(space, ~tagged_facets(chart.flat, []))
    is_pinched = (chart.roots >= 0) & (chart.shape.stretches[chart.roots] < PINCHED)
    return (
        is_pinched[:, None]
        & ~on_boundary[space.cell_node_map().values[:, cells.nodes_at(space, 1)]]
    )


def has_folds(problem: ControlProblem, degree: int) -> bool:
    """Return whether a curved wall folds a cell of a problem with elements of this degree."""
    return bool(
        parallel.total(problem.mesh.comm, _folds(problem.mesh, cell_degree(problem, degree)))
    )


def _folds(mesh: Mesh, degree: int) -> np.ndarray:
    """Return a mask of the cells that fold as they are, or when curved to `degree` + 1.

    The cost's error estimate curves the same cells to that higher degree.
    """
    chart = chart_of(mesh)
    if chart is None:
        return np.zeros(mesh.cell_set.size, dtype=bool)
    return chart.folds(cells.geometry_degree(mesh)) | chart.folds(degree + 1)

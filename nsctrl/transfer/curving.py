"""Put a problem on cells that follow its geometry, and keep them free of folds."""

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
    """The mesh itself if its cells follow the geometry at this degree already."""
    chart = chart_of(mesh)
    if chart is None:
        return mesh
    curved = chart.mesh(degree)
    if curved.ufl_coordinate_element() != mesh.ufl_coordinate_element():
        return curved
    moves = np.abs(curved.coordinates.dat.data_ro - mesh.coordinates.dat.data_ro)
    return mesh if parallel.largest(mesh.comm, moves) < 1e-11 * cells.extent(mesh) else curved


def cell_degree(problem: ControlProblem, degree: int) -> int:
    """For elements of this degree. Where the normal matters, it needs one degree more."""
    uses_normal = any(
        isinstance(condition, Slip)
        or (condition.control and condition.control.direction == "normal")
        for condition in problem.boundaries.values()
    )
    return degree + uses_normal


def with_richer_cells(problem: ControlProblem, degree: int) -> ControlProblem:
    """Return a problem of this degree on its own cells, curved as the next degree needs."""
    mesh = curved_to(problem.mesh, cell_degree(problem, degree + 1))
    if mesh is problem.mesh:
        return problem
    return problem_on(problem, mesh, lambda function: with_same_values(function, mesh))


def following_geometry(
    problem: ControlProblem, degree: int, fields: Fields = ()
) -> tuple[ControlProblem, Fields]:
    """The problem on cells that suit elements of this degree, and the fields on its topology."""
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
    """Refine the marked cells, and then any that fold. Small enough ones never do."""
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
    refinement = Refinement(problem.mesh, marked)
    prolong = Prolongation(problem.mesh, refinement)
    return problem_on(problem, refinement.mesh, prolong), [prolong(field) for field in fields]


def _inner_edges_of_pinched_cells(chart: Chart) -> np.ndarray:
    """A cell with two facets on one smooth wall is flat where they meet, however it is bent."""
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
    """The cost's estimate curves the same cells to one degree more."""
    chart = chart_of(mesh)
    if chart is None:
        return np.zeros(mesh.cell_set.size, dtype=bool)
    return chart.folds(cells.geometry_degree(mesh)) | chart.folds(degree + 1)

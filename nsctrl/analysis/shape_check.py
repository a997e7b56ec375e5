"""Check the derivative in a free shape against pyadjoint's, on a mesh that the tape moves."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem.dirichlet import nodes_on
from ..fem.tags import tagged_facets, tags_of_boundaries
from ..optimality.shape_lagrangian import ShapeLagrangian
from ..optimality.system import OptimalitySystem
from ..problem.control_problem import ControlProblem
from ..problem.discrete_problem import DiscreteProblem
from ..problem.first_design import first_design
from ..settings import Settings
from ..solvers.continuation import solve_state
from ..solvers.newton import newton
from ..solvers.scope import solving
from ..transfer.free_reshaping import ready_to_move
from .taped import record


def shape_difference(problem: ControlProblem, settings: Settings) -> float:
    """Return the relative difference of the hand-written shape gradient from pyadjoint's.

    It is taken over all the mesh nodes that can move, for the flow without control.
    """
    assert problem.shape is not None
    boundary = problem.shape.boundary
    # This mesh is a copy, so the tape leaves the user's own alone.
    problem = first_design(ready_to_move(problem, settings.degree)[0])
    system = OptimalitySystem(DiscreteProblem(problem, settings))
    with solving(system.state):
        solve_state(system.state, tolerance=1e-13)
        system.match_multipliers()
        newton(system.adjoint, tolerance=1e-13)
    mesh, tags = problem.mesh, tags_of_boundaries(problem.mesh, boundary)
    lagrangian = ShapeLagrangian(system, tags, [])
    ours, space = lagrangian.gradient().reshape(-1, mesh.geometric_dimension), lagrangian.space
    theirs = record(system.discrete, [], system.state, fd.Function(space))[0].derivative()
    can_move = ~nodes_on(space, ~tagged_facets(mesh, tags))[: len(ours)]
    ours, theirs = ours[can_move], np.asarray(theirs.dat.data_ro)[can_move]
    return parallel.norm(mesh.comm, ours - theirs) / (parallel.norm(mesh.comm, theirs) or 1)

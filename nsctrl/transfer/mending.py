"""Mend a user's mesh on which a problem could not be solved as it is."""

import logging
from collections.abc import Sequence
from typing import TypeVar

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import internals
from ..fem.dirichlet import locked_cells, nodes_on
from ..fem.tags import tagged_facets
from ..model.boundaries import free_tags
from ..problem.control_problem import ControlProblem, coordinates_of, problems_of
from ..refinement.refinement import Refinement
from .moving import Prolongation, mover, problem_on

Datum = TypeVar("Datum")

MAX_REPAIRS = 3


def mended(
    problem: ControlProblem, degree: int, data: Sequence[Datum] = (), needs_halo: bool = False
) -> tuple[ControlProblem, list[Datum]]:
    """Return a problem and further `data` after splitting cells on which Taylor–Hood is singular.

    Those lie round a vertex whose pressure meets only Dirichlet velocity nodes, and mesh generators
    leave them in corners. A mesh with no overlap between ranks gains one if the problem has
    scalars, or with `needs_halo`. If nothing needs mending, the mesh stays the same. Collective.
    """
    # A scalar's stabilisation integrates between cells.
    data, needs_halo = list(data), needs_halo or bool(problem.scalars)
    for _ in range(MAX_REPAIRS):
        mesh = problem.mesh
        space = fd.FunctionSpace(mesh, "CG", degree)
        frees = [
            free_tags(coordinates_of(p), p.boundaries)
            for p in problems_of(problem).values() or [problem]
        ]
        fixed = [nodes_on(space, ~tagged_facets(mesh, free)) for free in dict.fromkeys(frees)]
        marked = np.any([locked_cells(space, nodes) for nodes in fixed], axis=0)
        if count := parallel.total(mesh.comm, marked):
            parallel.log(
                mesh.comm, logging.INFO, "splitting %d cells too coarse for Taylor–Hood", count
            )
        elif not (needs_halo and internals.lacks_halo(mesh)):
            break
        refinement = Refinement(mesh, np.asarray(marked))
        prolong = Prolongation(mesh, refinement)
        problem = problem_on(problem, refinement.mesh, prolong)
        data = list(map(mover(refinement.mesh, prolong), data))
    return problem, data

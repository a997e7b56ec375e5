"""A flow's boundary conditions on one mesh."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl import FacetNormal
from ufl.core.expr import Expr

from .. import equations
from ..fem import dirichlet
from ..fem.cells import Space
from ..fem.quadrature import facet_measure
from ..fem.tags import boundary_tags
from ..problem.boundaries import Outflow, Velocity
from ..problem.flow import FlowProblem


class OnFacets(NamedTuple):
    """A vector on the facets that have these tags."""

    tags: tuple[int, ...]
    value: Expr


class DiscreteBoundary:
    """`open` has the tags on which a traction is prescribed. Elsewhere the nodes are fixed.

    `velocity` and `adjoint_velocity` are the values at the fixed nodes, and `jumps` the vertices
    at which the first jumps.
    """

    def __init__(self, problem: FlowProblem, space: Space) -> None:
        self.mesh = mesh = problem.mesh
        conditions = [
            (key, tuple(boundary_tags(mesh, key)), condition)
            for key, condition in problem.boundaries.items()
        ]
        self.open = tuple(
            sorted(tag for _, tags, c in conditions if isinstance(c, Outflow) for tag in tags)
        )
        self.inflows = [
            (key, tags, c.value) for key, tags, c in conditions if isinstance(c, Velocity)
        ]
        self.bc = self.fixing(space)
        self.is_fixed = np.zeros(space.node_set.total_size, dtype=bool)
        self.is_fixed[self.bc.nodes] = True

        self.velocity, self.jumps = dirichlet.boundary_velocity(space, self.inflows, self.open)
        self.adjoint_velocity = np.zeros_like(self.velocity)
        self.tractions: list[OnFacets] = []
        self.adjoint_tractions: list[OnFacets] = []
        if problem.exact is not None:
            self._manufacture(problem, space)

    def fixing(self, space: Space, value: Any = 0) -> fd.DirichletBC:
        return dirichlet.EverywhereBut(space, value, self.open)

    def ds(self, tags: Any = "everywhere") -> Any:
        return facet_measure(self.mesh, tags)

    def _manufacture(self, problem: FlowProblem, space: Space) -> None:
        y, p, z, r = vars(problem.exact).values()
        self.velocity = dirichlet.values_on("exact.velocity", y, space, self.is_fixed)
        self.adjoint_velocity = dirichlet.values_on(
            "exact.adjoint_velocity", z, space, self.is_fixed
        )
        fluid, n = equations.Fluid(fd.Constant(problem.viscosity)), FacetNormal(self.mesh)
        if self.open:
            self.tractions.append(OnFacets(self.open, equations.state_traction(fluid, y, p, n)))
            self.adjoint_tractions.append(
                OnFacets(self.open, equations.adjoint_traction(fluid, y, z, r, n))
            )

"""A flow's boundary conditions on one mesh."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import FacetNormal, dot
from ufl.core.expr import Expr

from .. import equations
from ..equations import Fluid
from ..fem import dirichlet
from ..fem.cells import Space
from ..fem.facets import OnFacets, Tags
from ..fem.maps import CellMaps
from ..fem.quadrature import facet_measure
from ..fem.tags import boundary_tags, tagged_facets
from ..problem.boundaries import Outflow, Pressure, Slip, Velocity, tags_of
from ..problem.flow import FlowProblem
from .slip_wall import slip_wall


class DiscreteBoundary:
    """The velocity is `free` on the `open` and the `slip` tags, and fixed on all other facets.

    `velocity` and `adjoint_velocity` are the values at the fixed nodes, and `jumps` the vertices
    at which the first jumps. `tractions` are what is prescribed on the free facets.
    """

    def __init__(self, problem: FlowProblem, space: Space, maps: CellMaps, fluid: Fluid) -> None:
        self.space, self.fluid, self.mesh = space, fluid, (mesh := problem.mesh)
        self.normal, self._degree = FacetNormal(mesh), space.ufl_element().degree()
        self.open = tags_of(mesh, problem.boundaries, Outflow | Pressure)
        self.slip = tags_of(mesh, problem.boundaries, Slip)
        self.free = tuple(sorted(self.open + self.slip))
        self.is_rounded = False
        if self.slip:
            self.wall, self.is_rounded = slip_wall(maps, self.slip, self._degree)
        self.bc = self.fixing(space)
        self.is_fixed = np.zeros(space.node_set.total_size, dtype=bool)
        self.is_fixed[self.bc.nodes] = True

        self.inflows, self.tractions = [], []
        self.adjoint_tractions: list[OnFacets] = []
        for key, condition in problem.boundaries.items():
            tags = tuple(boundary_tags(mesh, key))
            if isinstance(condition, Velocity):
                self.inflows.append((key, tags, condition.value))
            elif isinstance(condition, Pressure):
                self.check_finite(f"the pressure on boundary {key!r}", tags, condition.value)
                self.tractions.append(OnFacets(tags, -condition.value * self.normal))
        self.velocity, self.jumps = dirichlet.boundary_velocity(space, self.inflows, self.free)
        self.adjoint_velocity = np.zeros_like(self.velocity)
        if problem.exact is not None:
            self._manufacture(problem)

    def fixing(self, space: Space, value: Any = 0) -> fd.DirichletBC:
        return dirichlet.EverywhereBut(space, value, self.free)

    def ds(self, tags: Any = "everywhere") -> Any:
        """For data."""
        return facet_measure(self.mesh, tags)

    def ds_exact(self, tags: Any = "everywhere") -> Any:
        """For products of two fields. On curved facets too it gives a flux exactly."""
        return fd.ds(tags, domain=self.mesh, degree=3 * self._degree)

    def where_fixed(self, integrand: Expr) -> fd.Form:
        """Its integral over the facets with a prescribed velocity, which need have no tag."""
        form = integrand * self.ds_exact()
        return form - integrand * self.ds_exact(self.free) if self.free else form

    def slip_momentum(self, y: Expr, p: Expr, v: Expr) -> Any:
        """The same in the adjoint equation, since the terms are symmetric. 0 without slip."""
        if not self.slip:
            return 0
        return equations.slip_momentum(self.fluid, self.wall, y, p, v) * self.ds_exact(self.slip)

    def slip_continuity(self, y: Expr, q: Expr) -> Any:
        return q * dot(y, self.normal) * self.ds_exact(self.slip) if self.slip else 0

    def slip_traction(self, y: Expr, p: Expr) -> list[OnFacets]:
        if not self.slip:
            return []
        return [OnFacets(self.slip, equations.slip_traction(self.fluid, self.wall, y, p))]

    def nodes_on(self, tags: Sequence[int], space: Space = None) -> np.ndarray:
        """A mask of the local nodes."""
        return dirichlet.nodes_on(space or self.space, tagged_facets(self.mesh, tags))

    def fixed_elsewhere(self, tags: Tags, space: Space = None) -> np.ndarray:
        """The local nodes on other facets with a prescribed velocity."""
        others = ~tagged_facets(self.mesh, [*tags, *self.free])
        return dirichlet.nodes_on(space or self.space, others)

    def rim(self, tags: Tags) -> np.ndarray:
        """The owned nodes at which these facets meet others with a prescribed velocity."""
        return (self.nodes_on(tags) & self.fixed_elsewhere(tags))[: len(self.velocity)]

    def check_finite(self, name: str, tags: Tags, value: Expr) -> None:
        vector = value if value.ufl_shape else fd.as_vector([value] * self.space.block_size)
        if not isinstance(value, fd.Constant):
            dirichlet.values_on(name, vector, self.space, self.nodes_on(tags))

    @cached_property
    def flux(self) -> np.ndarray:
        """Of each basis function, out through the facets with a prescribed velocity."""
        form = self.where_fixed(dot(fd.TestFunction(self.space), self.normal))
        return fd.assemble(form).dat.data_ro.ravel()

    def _manufacture(self, problem: FlowProblem) -> None:
        y, p, z, r = vars(problem.exact).values()
        self.velocity = dirichlet.values_on("exact.velocity", y, self.space, self.is_fixed)
        self.adjoint_velocity = dirichlet.values_on(
            "exact.adjoint_velocity", z, self.space, self.is_fixed
        )
        fluid, n = Fluid(fd.Constant(problem.viscosity)), self.normal
        if self.open:
            self.tractions.append(OnFacets(self.open, equations.state_traction(fluid, y, p, n)))
            self.adjoint_tractions.append(
                OnFacets(self.open, equations.adjoint_traction(fluid, y, z, r, n))
            )
        if self.slip:
            self.tractions.append(OnFacets(self.slip, equations.shear_stress(fluid, y, n)))
            self.adjoint_tractions.append(OnFacets(self.slip, equations.shear_stress(fluid, z, n)))

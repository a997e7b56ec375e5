"""A flow's boundary conditions on one mesh."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import FacetNormal, Measure, dot
from ufl.core.expr import Expr

from .. import parallel
from ..fem import dirichlet
from ..fem.cells import Space, bounding_box
from ..fem.facets import OnFacets, Tags
from ..fem.maps import CellMaps
from ..fem.quadrature import facet_measure
from ..fem.sampling import refuse_at
from ..fem.tags import boundary_tags, tagged_facets
from ..model.boundaries import (
    FlowRate,
    Pressure,
    Slip,
    Velocity,
    is_developed,
    is_measured,
    is_open,
    tags_of,
)
from ..model.flow import FlowProblem, fluid_of
from ..physics import equations
from ..physics.equations import Fluid
from .developed import DevelopedBoundaries
from .measured_boundary import MeasuredVelocity, bent_to_rim
from .profiles import CrossSection
from .slip_wall import slip_wall


class DiscreteBoundary:
    """The velocity is `free` on the `open` and the `slip` tags, and fixed on all other facets.

    `velocity` and `adjoint_velocity` are the values at the fixed nodes. The first has a `jump` at
    some, and `jumps` are the vertices among those. `tractions` are what is prescribed on the free
    facets, and in the mean on the `developed` ones. A domain `is_closed` if nothing sets the
    pressure's level.
    """

    def __init__(self, problem: FlowProblem, space: Space, maps: CellMaps, fluid: Fluid) -> None:
        self.space, self.fluid, self.mesh = space, fluid, (mesh := problem.mesh)
        self.normal, self._degree = FacetNormal(mesh), space.ufl_element().degree()
        self.open = tags_of(mesh, problem.boundaries, is_open)
        self.conditions = problem.boundaries
        self.developed_tags = tags_of(mesh, problem.boundaries, is_developed)
        self.is_closed = not (self.open or self.developed_tags)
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
            if isinstance(condition, Velocity) and not is_measured(condition):
                self.inflows.append((key, tags, condition.value))
            elif isinstance(condition, Pressure):
                self.check_finite(f"the pressure on boundary {key!r}", tags, condition.value)
                self.tractions.append(OnFacets(tags, -condition.value * self.normal))
        sections = {
            key: self.cross_section(f"boundary {key!r}", tuple(boundary_tags(mesh, key)))
            for key, condition in problem.boundaries.items()
            if isinstance(condition, FlowRate) or is_developed(condition)
        }
        self.developed = DevelopedBoundaries(
            mesh.comm,
            [section for key, section in sections.items() if is_developed(self.conditions[key])],
            space.node_set.size * space.block_size,
        )
        metered = self._metered(sections)
        measured = {key: c for key, c in problem.boundaries.items() if is_measured(c)}
        self.measured = tags_of(mesh, measured, Velocity)
        if measured:
            field = self._measured_field(problem.target, measured)
            self.inflows += [(key, tuple(boundary_tags(mesh, key)), field) for key in measured]
        self.velocity, self.jump = dirichlet.boundary_velocity(
            space, self.inflows, self.free + self.developed_tags
        )
        self.jumps = dirichlet.vertices_among(space, np.asarray(self.jump.any(axis=1)))
        for key, values in metered.items():
            self.velocity[sections[key].on_it] = values[sections[key].on_it]
        self.adjoint_velocity = np.zeros_like(self.velocity)
        if problem.exact is not None:
            self._manufacture(problem)

    def cross_section(self, name: str, tags: Tags) -> CrossSection:
        """Return these facets as a section that a flow crosses. `name` is for messages."""
        on_it = self.nodes_on(tags)[: self.space.node_set.size]
        return CrossSection(name, self.space, tags, on_it, self.rim(tags))

    def as_function(self, values: np.ndarray) -> fd.Function:
        """Return the velocity that has these values at this rank's nodes."""
        function = fd.Function(self.space)
        function.dat.data_wo[:] = values.reshape(-1, self.space.block_size)
        return function

    def before_the_rim(
        self, section: CrossSection, values: np.ndarray, profile: str
    ) -> fd.Function:
        """Return what a profile's nodal values stand for. A uniform one reaches up to the rim."""
        if profile == "uniform":
            values = section.inflow_of(values) / section.inflow_of(section.inward) * section.inward
        return self.as_function(values)

    def _metered(self, sections: dict[str | int, CrossSection]) -> dict[str | int, np.ndarray]:
        """The given nodal values of these boundaries. Those with a flow rate join the inflows."""
        if not sections:
            return {}
        unset = [*self.free, *(tag for section in sections.values() for tag in section.tags)]
        walls, metered = dirichlet.boundary_velocity(self.space, self.inflows, unset)[0], {}
        for key, section in sections.items():
            if isinstance(condition := self.conditions[key], FlowRate):
                metered[key] = section.carrying(condition.value, condition.profile, walls)
                given = self.before_the_rim(section, metered[key], condition.profile)
                self.inflows.append((key, section.tags, given))
            elif self.mesh.comm.allreduce(walls[section.rim].any()):
                # What a sliding wall drags along, less the part that the master stands for.
                dragged = section.carrying(0.0, "developed", walls).ravel()
                metered[key] = (dragged - self.developed.spread(dragged, False)).reshape(
                    walls.shape
                )
        return metered

    def fixing(self, space: Space, value: Any = 0) -> fd.DirichletBC:
        return dirichlet.EverywhereBut(space, value, self.free)

    def ds(self, tags: Tags | None = None) -> Measure:
        """For data."""
        return facet_measure(self.mesh, tags)

    def ds_exact(self, tags: Tags | None = None) -> Measure:
        """For products of two fields. On curved facets too it gives a flux exactly."""
        return facet_measure(self.mesh, tags, 3 * self._degree)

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
        return (self.nodes_on(tags) & self.fixed_elsewhere(tags))[: self.space.node_set.size]

    def check_finite(self, name: str, tags: Tags, value: Expr) -> None:
        vector = value if value.ufl_shape else fd.as_vector([value] * self.space.block_size)
        if not isinstance(value, fd.Constant):
            dirichlet.values_on(name, vector, self.space, self.nodes_on(tags))

    @cached_property
    def flux(self) -> np.ndarray:
        """Of each basis function, out through the facets with a prescribed velocity."""
        form = self.where_fixed(dot(fd.TestFunction(self.space), self.normal))
        return fd.assemble(form).dat.data_ro.ravel()

    def _measured_field(self, target: Any, conditions: dict[Any, Any]) -> fd.Function:
        """One for all the measured boundaries, so that they agree where they meet."""
        owned, comm, field = self.space.node_set.size, self.mesh.comm, fd.Function(self.space)
        nodes, rim = (
            self.nodes_on(self.measured)[:owned],
            self.fixed_elsewhere(self.measured)[:owned],
        )
        places = dirichlet.node_coordinates(self.space)[nodes]
        is_first_guess = all(condition.control for condition in conditions.values())
        values, radii, is_far = MeasuredVelocity(target, is_first_guess)(places)
        for key in (key for key, condition in conditions.items() if not condition.control):
            refuse_at(
                self.mesh,
                places[is_far & self.nodes_on(boundary_tags(self.mesh, key))[:owned][nodes]],
                f"the velocity on boundary {key!r} is 'measured', and has no control, but there "
                "are no vectors near it",
            )
        given = dirichlet.boundary_velocity(
            self.space, self.inflows, self.free + self.developed_tags + self.measured
        )[0]
        field.dat.data[nodes] = bent_to_rim(comm, places, values, radii, rim[nodes], given[nodes])
        if self.is_closed:
            # Noise leaves a net flux. A source takes it out, since the normal jumps at corners.
            outward, radial = (
                np.zeros_like(given),
                places - np.mean(bounding_box(self.mesh), axis=0),
            )
            outward[nodes] = bent_to_rim(comm, places, radial, radii, rim[nodes], 0 * radial)
            whole = np.where(nodes[:, None], field.dat.data_ro, given)
            net, unit = (parallel.total(comm, self.flux @ v.ravel()) for v in (whole, outward))
            field.dat.data[:] -= net / (unit or np.inf) * outward
        return field

    def _manufacture(self, problem: FlowProblem) -> None:
        y, p, z, r = vars(problem.exact).values()
        self.velocity = dirichlet.values_on("exact.velocity", y, self.space, self.is_fixed)
        self.adjoint_velocity = dirichlet.values_on(
            "exact.adjoint_velocity", z, self.space, self.is_fixed
        )
        fluid, n = fluid_of(problem.viscosity, problem.density), self.normal
        if self.open:
            self.tractions.append(OnFacets(self.open, equations.state_traction(fluid, y, p, n)))
            self.adjoint_tractions.append(
                OnFacets(self.open, equations.adjoint_traction(fluid, y, z, r, n))
            )
        if self.slip:
            self.tractions.append(OnFacets(self.slip, equations.shear_stress(fluid, y, n)))
            self.adjoint_tractions.append(OnFacets(self.slip, equations.shear_stress(fluid, z, n)))

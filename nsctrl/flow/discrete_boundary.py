"""A flow's boundary conditions on one mesh."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from ufl import dot
from ufl.core.expr import Expr

from .. import parallel
from ..fem import dirichlet
from ..fem.cells import Space, bounding_box
from ..fem.coordinates import Measure
from ..fem.facets import OnFacets, Tags
from ..fem.sampling import refuse_at
from ..fem.tags import boundary_tags, tagged_facets
from ..measurements.measured import MeasuredTarget, mirrored
from ..model.boundaries import (
    Condition,
    FlowRate,
    Outflow,
    Pressure,
    Slip,
    Velocity,
    control_on,
    free_tags,
    is_developed,
    is_measured,
    is_open,
    tags_of,
)
from ..model.flow import FlowProblem
from .developed import DevelopedBoundaries
from .measured_boundary import MeasuredBoundary, MeasuredVelocity
from .profiles import CrossSection
from .slip_wall import slip_wall
from .spaces import FlowSpaces

# A function that gives the viscosity on some tags, from a velocity and its tangential gradient.
SectionViscosity = Callable[[Tags, Expr, Expr], Expr]
# A developed profile is kept while its flow rate changes by less than this share. Its error is of
# second order in that change.
SAME_RATE = 1e-5


class DiscreteBoundary:
    """The velocity's boundary conditions on one mesh, as nodal values, tractions and tags.

    A facet is fixed if it has a Dirichlet condition, and free otherwise. The rim of a boundary is
    where it meets other fixed facets. Nodal arrays have a row for each node that this rank owns.
    With a `viscosity` that varies, the developed boundaries begin with the profile of a flow at the
    mean `speed`.

    Attributes:
        open: The tags of the outflows, and of the pressure boundaries with a free profile.
        slip: The tags of the slip walls. If there are any, `wall` has their geometry.
        free: The tags of the open boundaries, the slip walls and the axis.
        developed_tags: The tags with a mean pressure and a developed profile. They count as fixed,
            and `developed` has their unknowns.
        measured: The tags whose velocity `from_vectors` fits to the measured vectors.
        is_closed: Whether no boundary sets the pressure's level.
        is_rounded: Whether a slip wall's straight facets are taken for a smooth curve.
        is_fixed: A mask of the Dirichlet nodes, with those of the halo.
        velocity: The state's Dirichlet values.
        adjoint_velocity: The adjoint's, which are zero without a manufactured solution.
        jump: By how much the given velocities disagree at each node where boundaries meet.
        jumps: The coordinates of the vertices among those nodes, on every rank.
        inflows: The name or tag, the tags and the velocity of each boundary that is given one.
        tractions: The prescribed tractions. On a developed boundary they hold in the mean.
        sections: The `CrossSection` of each boundary with a flow rate or a developed profile.
        rates: The flow rates that the developed profiles were found for, if the viscosity varies.
    """

    def __init__(
        self,
        problem: FlowProblem,
        spaces: FlowSpaces,
        viscosity: SectionViscosity | None = None,
        speed: float = 0.0,
    ) -> None:
        space, mesh, self.coordinates = spaces.V, spaces.mesh, spaces.coordinates
        self.space, self.mesh, self.viscosity, self.speed = space, mesh, viscosity, speed
        self.normal = self.coordinates.lowered(self.coordinates.normal)
        self._degree = spaces.settings.degree
        self.open = tags_of(mesh, problem.boundaries, is_open)
        self.conditions = problem.boundaries
        self.developed_tags = tags_of(mesh, problem.boundaries, is_developed)
        self.is_closed = not (self.open or self.developed_tags)
        self.slip = tags_of(mesh, problem.boundaries, Slip)
        self.free = tuple(sorted(free_tags(self.coordinates, problem.boundaries)))
        self.is_rounded = False
        if self.slip:
            self.wall, self.is_rounded = slip_wall(spaces.maps, self.slip, self._degree)
        self.is_fixed = np.zeros(space.node_set.total_size, dtype=bool)
        self.is_fixed[self.fixing(space).nodes] = True

        self.inflows, self.tractions = [], []
        for key, condition in problem.boundaries.items():
            tags = tuple(boundary_tags(mesh, key))
            if isinstance(condition, Velocity) and not is_measured(condition):
                self.inflows.append((key, tags, condition.value))
            elif isinstance(condition, Pressure):
                self.check_finite(f"the pressure on boundary {key!r}", tags, condition.value)
                self.tractions.append(OnFacets(tags, -condition.value * self.normal))
        self.sections = sections = {
            key: self.cross_section(f"boundary {key!r}", tuple(boundary_tags(mesh, key)))
            for key, condition in problem.boundaries.items()
            if isinstance(condition, FlowRate) or is_developed(condition)
        }
        self.developed = DevelopedBoundaries(
            mesh.comm,
            [section for key, section in sections.items() if is_developed(self.conditions[key])],
            space.node_set.size * space.block_size,
        )
        metered = self._section_values(sections)
        measured = {key: c for key, c in problem.boundaries.items() if is_measured(c)}
        self.measured = tags_of(mesh, measured, Velocity)
        self.from_vectors: MeasuredBoundary | None = None
        if measured:
            assert isinstance(problem.target, MeasuredTarget)
            self.from_vectors = self._measured_boundary(problem.target, measured)
            given = self._dirichlet_values(self.developed_tags + self.measured)[0]
            field = self.as_function(self.from_vectors.values(given))
            self.inflows += [(key, tuple(boundary_tags(mesh, key)), field) for key in measured]
        self.velocity, self.jump = self._dirichlet_values(self.developed_tags)
        self.jumps = dirichlet.vertices_among(space, np.asarray(self.jump.any(axis=1)))
        for key, values in metered.items():
            self.velocity[sections[key].on_it] = values[sections[key].on_it]
        self.adjoint_velocity = np.zeros_like(self.velocity)
        if (exact := problem.exact) is not None:
            self.velocity, self.adjoint_velocity = (
                dirichlet.values_on(f"exact.{name}", getattr(exact, name), space, self.is_fixed)
                for name in ("velocity", "adjoint_velocity")
            )
        self._undeveloped = self.velocity
        self.rates: tuple[float, ...] | None = None
        if viscosity is not None and self.developed.count:
            self.develop([speed * s.inflow_of(s.plug) for s in self.developed.sections])

    def _dirichlet_values(self, unset: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the velocity's nodal Dirichlet values, and their jumps where boundaries meet.

        The facets with no Dirichlet condition and those with the `unset` tags are left out.
        """
        parts = [(f"the velocity on boundary {key!r}", tags, y) for key, tags, y in self.inflows]
        is_fixed = ~tagged_facets(self.mesh, [*self.free, *unset])
        return dirichlet.boundary_values(self.space, parts, is_fixed)

    def develop(self, rates: Sequence[float]) -> None:
        """Linearise each developed boundary's profile about its flow rate in `rates`.

        This is for a viscosity that varies, where the profile's form depends on the rate. Systems
        that were built before are void.
        """
        sections, self.rates = self.developed.sections, tuple(rates)
        found = [s.developed(q, self._undeveloped) for s, q in zip(sections, rates, strict=True)]
        self.developed.set_profiles([tangent for _, tangent in found])
        self.velocity = self._undeveloped.copy()
        for section, (profile, _) in zip(sections, found, strict=True):
            self.velocity[section.on_it] = self._without_developed_part(profile)[section.on_it]

    def other_rates(self, velocity: fd.Function) -> tuple[float, ...] | None:
        """Return the flow rates through the developed boundaries, if their profiles are stale.

        With a viscosity that varies, a profile's form depends on the rate. The result is None if
        the present profiles suit this velocity, or do not depend on the rate.
        """
        if self.rates is None:
            return None
        rates = tuple(s.inflow_of(velocity.dat.data_ro) for s in self.developed.sections)
        change = np.abs(np.subtract(rates, self.rates)).max()
        return rates if change > SAME_RATE * np.abs(rates).max() > 0 else None

    def _without_developed_part(self, values: np.ndarray) -> np.ndarray:
        """Return nodal velocities less their multiple of each developed boundary's profile.

        That multiple is the boundary's unknown, which is read at one node.
        """
        return values - np.reshape(self.developed.spread(values.ravel(), False), values.shape)

    @property
    def pressure_span(self) -> float:
        """The highest prescribed boundary pressure less the lowest. An outflow counts as zero."""
        values = [np.zeros(int(any(isinstance(c, Outflow) for c in self.conditions.values())))]
        for key, condition in self.conditions.items():
            if isinstance(condition, Pressure):
                tags = tuple(boundary_tags(self.mesh, key))
                values.append(self.check_finite("the pressure", tags, condition.value))
        ends = (parallel.largest(self.mesh.comm, s * np.concatenate(values)) for s in (1, -1))
        return max(sum(ends), 0.0)

    def cross_section(self, name: str, tags: Tags) -> CrossSection:
        """Return the facets with these tags as a `CrossSection`. `name` is for messages."""
        on_it = self.nodes_on(tags)[: self.space.node_set.size]
        viscosity = self.viscosity and partial(self.viscosity, tags)
        return CrossSection(
            name, self.space, self.coordinates, tags, on_it, self.rim(tags), viscosity
        )

    def as_function(self, values: np.ndarray) -> fd.Function:
        """Return a velocity Function with these values at the nodes that this rank owns."""
        function = fd.Function(self.space)
        function.dat.data_wo[:] = values.reshape(-1, self.space.block_size)
        return function

    def nominal_inflow(
        self, section: CrossSection, values: np.ndarray, profile: str
    ) -> fd.Function:
        """Return the inflow that a profile's nodal `values` approximate, as a Function.

        A uniform profile's values drop to zero at the rim. Its Function has the same flow rate, and
        is uniform up to the rim. Other profiles keep their values.
        """
        if profile == "uniform":
            values = section.inflow_of(values) / section.inflow_of(section.inward) * section.inward
        return self.as_function(values)

    def _section_values(
        self, sections: dict[str | int, CrossSection]
    ) -> dict[str | int, np.ndarray]:
        """Return the nodal Dirichlet velocities of flow-rate and developed boundaries, by key.

        A boundary with a flow rate gets its profile, and is added to `inflows`. A developed
        pressure boundary gets values only if a wall at its rim moves.
        """
        if not sections:
            return {}
        unset = [tag for section in sections.values() for tag in section.tags]
        walls, metered = self._dirichlet_values(unset)[0], {}
        for key, section in sections.items():
            if isinstance(condition := self.conditions[key], FlowRate):
                metered[key] = section.carrying(condition.value, condition.profile, walls)
                given = self.nominal_inflow(section, metered[key], condition.profile)
                self.inflows.append((key, section.tags, given))
            elif self.mesh.comm.allreduce(walls[section.rim].any()):
                # The flow that a sliding wall drags along, less the multiple held by the master.
                metered[key] = self._without_developed_part(
                    section.carrying(0.0, "developed", walls)
                )
        return metered

    def fixing(self, space: Space, value: Expr | int = 0) -> fd.DirichletBC:
        """Return the DirichletBC on `space` for all the facets whose velocity is prescribed."""
        return dirichlet.EverywhereBut(space, value, self.free)

    def ds(self, tags: Tags | None = None) -> Measure:
        """Return the boundary measure for integrals of data, on these tags or on all facets."""
        return self.coordinates.ds(tags)

    def ds_exact(self, tags: Tags | None = None) -> Measure:
        """Return the boundary measure for products of two fields, on these tags or on all facets.

        It gives a flux exactly, also on curved facets.
        """
        return self.coordinates.ds(tags, 3 * self._degree)

    def where_fixed(self, integrand: Expr) -> fd.Form:
        """Return the integral over all facets with a prescribed velocity, tagged or not."""
        return integrand * self.coordinates.ds(None, 3 * self._degree, but=self.free)

    def nodes_on(self, tags: Sequence[int], space: Space | None = None) -> np.ndarray:
        """Return a mask of the nodes on the facets with these tags, less the facets on the axis.

        The mask includes the halo. `space` is the velocity's by default. Collective.
        """
        facets = tagged_facets(self.mesh, tags) & ~tagged_facets(self.mesh, self.coordinates.axis)
        return dirichlet.nodes_on(space or self.space, facets)

    def fixed_elsewhere(self, tags: Tags, space: Space | None = None) -> np.ndarray:
        """Return a mask of the nodes on Dirichlet facets that have none of these tags.

        The mask includes the halo. `space` is the velocity's by default. Collective.
        """
        others = ~tagged_facets(self.mesh, [*tags, *self.free])
        return dirichlet.nodes_on(space or self.space, others)

    def rim(self, tags: Tags) -> np.ndarray:
        """Return a mask of owned velocity nodes where these tags meet other Dirichlet facets."""
        return (self.nodes_on(tags) & self.fixed_elsewhere(tags))[: self.space.node_set.size]

    def check_finite(self, name: str, tags: Tags, value: Expr) -> np.ndarray:
        """Return a scalar expression's values at the owned nodes on these boundary tags.

        Raise InputError, with `name` in its message, if one is not finite.
        """
        space = fd.FunctionSpace(self.mesh, "CG", self._degree)
        nodes = self.nodes_on(tags, space)[: space.node_set.size]
        return dirichlet.values_on(name, value, space, nodes)[nodes, 0]

    @cached_property
    def flux(self) -> np.ndarray:
        """The outward flux of each velocity basis function through the Dirichlet facets."""
        form = self.where_fixed(dot(fd.TestFunction(self.space), self.normal))
        return fd.assemble(form).dat.data_ro.ravel()

    def _measured_boundary(
        self, target: MeasuredTarget, conditions: dict[str | int, Condition]
    ) -> MeasuredBoundary:
        """Return one `MeasuredBoundary` for all the measured boundaries, so that they join up.

        Raise InputError if one that has no control lies far from the vectors.
        """
        owned, about_axis = self.space.node_set.size, self.coordinates.is_axisymmetric
        nodes = self.nodes_on(self.measured)[:owned]
        rim = self.fixed_elsewhere(self.measured)[:owned]
        places = dirichlet.node_coordinates(self.space)
        is_first_guess = all(map(control_on, conditions.values()))
        velocity = MeasuredVelocity(mirrored(target) if about_axis else target, is_first_guess)
        boundary = MeasuredBoundary(self.mesh.comm, velocity, places, nodes, rim, about_axis)
        for key in (key for key, condition in conditions.items() if not control_on(condition)):
            is_its_own = self.nodes_on(boundary_tags(self.mesh, key))[:owned][nodes]
            refuse_at(
                self.mesh,
                places[nodes][boundary.fit.is_far & is_its_own],
                f"the velocity on boundary {key!r} is 'measured', and has no control, but there "
                "are no vectors near it",
            )
        if self.is_closed:
            centre = np.mean(bounding_box(self.mesh), axis=0)
            boundary.close(self.flux, places - (centre * (1, 0) if about_axis else centre))
        return boundary

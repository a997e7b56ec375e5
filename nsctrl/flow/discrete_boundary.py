"""A flow's boundary conditions on one mesh."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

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

# The viscosity on some tags, from a velocity and its gradient along them.
SectionViscosity = Callable[[Tags, Expr, Expr], Expr]
# A profile's error is of second order in this share, by which its flow rate may be off.
SAME_RATE = 1e-5


class DiscreteBoundary:
    """The velocity is `free` on the `open` and the `slip` tags, and fixed on all other facets.

    `velocity` and `adjoint_velocity` are the values at the fixed nodes. The first has a `jump` at
    some, and `jumps` are the vertices among those. `tractions` are what is prescribed on the free
    facets, and in the mean on the `developed` ones. A domain `is_closed` if nothing sets the
    pressure's level. The axis is free too. The `measured` tags take their values `from_vectors`.

    With a `viscosity` that varies, the developed boundaries begin with the profile of a flow at
    the mean `speed`.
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
        metered = self._metered(sections)
        measured = {key: c for key, c in problem.boundaries.items() if is_measured(c)}
        self.measured = tags_of(mesh, measured, Velocity)
        self.from_vectors: MeasuredBoundary | None = None
        if measured:
            assert isinstance(problem.target, MeasuredTarget)
            self.from_vectors = self._measured_boundary(problem.target, measured)
            given = self._given(self.developed_tags + self.measured)[0]
            field = self.as_function(self.from_vectors.values(given))
            self.inflows += [(key, tuple(boundary_tags(mesh, key)), field) for key in measured]
        self.velocity, self.jump = self._given(self.developed_tags)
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

    def _given(self, unset: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The inflows' nodal values and their jumps, where neither these tags nor the free lie."""
        parts = [(f"the velocity on boundary {key!r}", tags, y) for key, tags, y in self.inflows]
        is_fixed = ~tagged_facets(self.mesh, [*self.free, *unset])
        return dirichlet.boundary_values(self.space, parts, is_fixed)

    def develop(self, rates: Sequence[float]) -> None:
        """Give each developed boundary the profile of its flow rate, and that profile's tangent.

        This is for a viscosity that varies. Systems that were built before are void.
        """
        sections, self.rates = self.developed.sections, tuple(rates)
        found = [s.developed(q, self._undeveloped) for s, q in zip(sections, rates, strict=True)]
        self.developed.set_profiles([tangent for _, tangent in found])
        self.velocity = self._undeveloped.copy()
        for section, (profile, _) in zip(sections, found, strict=True):
            self.velocity[section.on_it] = self._less_the_masters(profile)[section.on_it]

    def other_rates(self, velocity: fd.Function) -> tuple[float, ...] | None:
        """Return a flow's rates through the developed boundaries, unless their profiles suit it."""
        if self.rates is None:
            return None
        rates = tuple(s.inflow_of(velocity.dat.data_ro) for s in self.developed.sections)
        change = np.abs(np.subtract(rates, self.rates)).max()
        return rates if change > SAME_RATE * np.abs(rates).max() > 0 else None

    def _less_the_masters(self, values: np.ndarray) -> np.ndarray:
        return values - np.reshape(self.developed.spread(values.ravel(), False), values.shape)

    @property
    def pressure_span(self) -> float:
        """The difference between the highest and the lowest pressure that it prescribes."""
        values = [np.zeros(int(any(isinstance(c, Outflow) for c in self.conditions.values())))]
        for key, condition in self.conditions.items():
            if isinstance(condition, Pressure):
                tags = tuple(boundary_tags(self.mesh, key))
                values.append(self.check_finite("the pressure", tags, condition.value))
        ends = (parallel.largest(self.mesh.comm, s * np.concatenate(values)) for s in (1, -1))
        return max(sum(ends), 0.0)

    def cross_section(self, name: str, tags: Tags) -> CrossSection:
        """Return these facets as a section that a flow crosses. `name` is for messages."""
        on_it = self.nodes_on(tags)[: self.space.node_set.size]
        viscosity = self.viscosity and partial(self.viscosity, tags)
        return CrossSection(
            name, self.space, self.coordinates, tags, on_it, self.rim(tags), viscosity
        )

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
        unset = [tag for section in sections.values() for tag in section.tags]
        walls, metered = self._given(unset)[0], {}
        for key, section in sections.items():
            if isinstance(condition := self.conditions[key], FlowRate):
                metered[key] = section.carrying(condition.value, condition.profile, walls)
                given = self.before_the_rim(section, metered[key], condition.profile)
                self.inflows.append((key, section.tags, given))
            elif self.mesh.comm.allreduce(walls[section.rim].any()):
                # What a sliding wall drags along, less the part that the master stands for.
                metered[key] = self._less_the_masters(section.carrying(0.0, "developed", walls))
        return metered

    def fixing(self, space: Space, value: Any = 0) -> fd.DirichletBC:
        return dirichlet.EverywhereBut(space, value, self.free)

    def ds(self, tags: Tags | None = None) -> Measure:
        """For data."""
        return self.coordinates.ds(tags)

    def ds_exact(self, tags: Tags | None = None) -> Measure:
        """For products of two fields. On curved facets too it gives a flux exactly."""
        return self.coordinates.ds(tags, 3 * self._degree)

    def where_fixed(self, integrand: Expr) -> fd.Form:
        """Its integral over the facets with a prescribed velocity, which need have no tag."""
        return integrand * self.coordinates.ds(None, 3 * self._degree, but=self.free)

    def nodes_on(self, tags: Sequence[int], space: Space = None) -> np.ndarray:
        """A mask of the local nodes on these tags, where those do not lie on the axis."""
        facets = tagged_facets(self.mesh, tags) & ~tagged_facets(self.mesh, self.coordinates.axis)
        return dirichlet.nodes_on(space or self.space, facets)

    def fixed_elsewhere(self, tags: Tags, space: Space = None) -> np.ndarray:
        """The local nodes on other facets with a prescribed velocity."""
        others = ~tagged_facets(self.mesh, [*tags, *self.free])
        return dirichlet.nodes_on(space or self.space, others)

    def rim(self, tags: Tags) -> np.ndarray:
        """The owned nodes at which these facets meet others with a prescribed velocity."""
        return (self.nodes_on(tags) & self.fixed_elsewhere(tags))[: self.space.node_set.size]

    def check_finite(self, name: str, tags: Tags, value: Expr) -> np.ndarray:
        """Return a scalar at the owned nodes on these tags, or refuse it by its name."""
        space = fd.FunctionSpace(self.mesh, "CG", self._degree)
        nodes = self.nodes_on(tags, space)[: space.node_set.size]
        return dirichlet.values_on(name, value, space, nodes)[nodes, 0]

    @cached_property
    def flux(self) -> np.ndarray:
        """Of each basis function, out through the facets with a prescribed velocity."""
        form = self.where_fixed(dot(fd.TestFunction(self.space), self.normal))
        return fd.assemble(form).dat.data_ro.ravel()

    def _measured_boundary(
        self, target: MeasuredTarget, conditions: dict[str | int, Condition]
    ) -> MeasuredBoundary:
        """One for all the measured boundaries, so that they agree where they meet."""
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

"""A flow on one mesh: its fields, its physical terms and its data."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..fem import cells
from ..fem.facets import OnFacets, Tags, common
from ..fem.sampling import refuse_at
from ..model.boundaries import Condition
from ..model.flow import FlowProblem, fluid_of
from ..physics.slip import SlipWall, ThroughWall
from ..physics.state import PRESSURE, VELOCITY, State
from ..physics.term import DerivedTerm
from ..physics.viscosity import Viscosity
from ..physics.weak import Physics
from ..physics.written import Law, WrittenTerm
from ..settings import Settings
from . import terms
from .discrete_boundary import DiscreteBoundary
from .discrete_scalar import DiscreteScalar
from .manufactured import Manufactured
from .scales import Scales, scales_of
from .spaces import FlowSpaces
from .unknowns import Field, Unknowns

# About the lowest eigenvalue of the Stokes operator on a domain of unit volume.
STOKES_EIGENVALUE = 50
# In the solver's norm, a scalar's Péclet number counts as no more than this.
NORM_PECLET = 100


class DiscreteFlow(FlowSpaces):
    """A flow problem on one mesh: its spaces, weak form, boundary conditions and sources.

    It holds no solution.

    Attributes:
        physics: The terms of the weak form.
        unknowns: The fields that are solved for, and the layout of their vector.
        boundary: The velocity's boundary conditions.
        scalars: The data of each transported scalar, by name.
        fluid: The constants of the fluid, with the viscosity or its typical value.
        viscous: The viscous term, which gives the dynamic viscosity of a state.
        is_plain: Whether the viscosity is constant, and there is no scalar and no user's term.
        sources: Each field's source for integrals, fitted where it jumps inside a cell.
        sampled_sources: Each field's source with its true values at the quadrature points.
        tractions: What the boundary adds to each field's equation.
        manufactured: The data that come from an exact solution, or None.
    """

    def __init__(self, problem: FlowProblem, settings: Settings) -> None:
        super().__init__(problem.coordinates, settings)
        self.problem, self.exact, self.density = problem, problem.exact, float(problem.density)
        self.boundary = DiscreteBoundary(problem, self)
        self.scalars = {
            name: DiscreteScalar(name, scalar, self, self.exact and self.exact.scalars[name])
            for name, scalar in problem.scalars.items()
        }
        law, self._own_terms = problem.viscosity, [*problem.terms, *self._reactions()]
        # Plain Navier–Stokes flow needs no scales, and the linear solver can tell from the velocity
        # alone when its matrix has changed.
        self.is_plain = not (isinstance(law, Law) or self.scalars or self._own_terms)
        self._least_shear = None if self.is_plain else terms.least_shear(self, self.scales)
        typical = self.scales.viscosity if isinstance(law, Law) else law
        self.fluid = fluid_of(typical, problem.density, settings.grad_div)
        self.viscous = terms.viscosity_of(self.fluid, law, self._least_shear)
        if self.viscous.is_variable:
            self.boundary = DiscreteBoundary(
                problem, self, self._section_viscosity, self.scales.speed
            )
        self._set_up(self.boundary)

        sources = {VELOCITY: problem.force} | {n: s.source for n, s in self.scalars.items()}
        self.tractions = {VELOCITY: self.boundary.tractions}
        self.tractions |= {name: scalar.fluxes for name, scalar in self.scalars.items()}
        self.manufactured, origin = None, ""
        if self.exact is not None:
            self.manufactured, origin = self._manufactured(), " derived from exact"
            sources = {
                name: self.manufactured.source(name, given) for name, given in sources.items()
            }
            self.tractions[VELOCITY] = self.manufactured.tractions
        self.sampled_sources, self.sources = {}, {}
        for name, source in sources.items():
            what = "the force" if name == VELOCITY else f"the source of {name!r}"
            self.sampled_sources[name], self.sources[name] = self.sampled_and_fitted(
                what + origin, source
            )

    def _reactions(self) -> list[WrittenTerm]:
        """Return a term for each scalar whose source depends on the state."""
        sources = {name: scalar.source for name, scalar in self.problem.scalars.items()}
        return [WrittenTerm(repr(n), n, None, s) for n, s in sources.items() if isinstance(s, Law)]

    @cached_property
    def scales(self) -> Scales:
        """The typical speed, viscosity and scalar ranges, estimated from the data."""
        return scales_of(self.problem, self, self.boundary, self.scalars)

    def _physics(self, viscosity: Viscosity, least_shear: Expr | None, odd: Tags = ()) -> Physics:
        """Return the weak form of the flow, the scalars and a user's terms, with this viscosity."""
        return Physics(
            [
                *terms.flow_terms(self, viscosity, self.boundary, odd),
                *terms.scalar_terms(self, self.scalars),
                *terms.users_terms(self, self._own_terms, self.boundary, least_shear),
            ]
        )

    def _set_up(self, boundary: DiscreteBoundary, odd: Tags = ()) -> None:
        """Set the boundary conditions, and build the weak form and the unknowns for them.

        `odd` has the tags of the mirror planes about which the fields are antisymmetric.
        """
        self.boundary = boundary
        self.physics = self._physics(self.viscous, self._least_shear, odd)
        fields = [Field(VELOCITY, self.V, boundary.fixing), Field(PRESSURE, self.Q)]
        for name, scalar in self.scalars.items():
            (low, high), speed = self.scales.spans[name], self.scales.speed
            size = max(abs(low), abs(high)) or 1.0
            unit = (size * (high - low or size)) ** 0.5 / speed
            diffusivity = scalar.scalar.diffusivity + speed * self.scales.depth / NORM_PECLET
            fields.append(Field(name, self.S, partial(scalar.fixing, also=odd), unit, diffusivity))
        self.unknowns = Unknowns(self.coordinates, fields, bool(boundary.open), boundary.developed)

    def _manufactured(self) -> Manufactured:
        """Derive the sources and the tractions of the exact solution.

        The exact velocities are free of divergence, so these data do not depend on grad-div.
        """
        assert self.exact is not None
        least = None if self.is_plain else fd.Constant(terms.LEAST_SHEAR * self.scales.shear_rate)
        fluid = fluid_of(self.viscosity, self.density)
        viscosity = terms.viscosity_of(fluid, self.problem.viscosity, least)
        return Manufactured(self.exact, self._physics(viscosity, least), viscosity, self.boundary)

    def _section_viscosity(self, tags: Tags, velocity: Expr, gradient: Expr) -> Expr:
        """Return the viscosity in a developed inlet or outlet, for this velocity and gradient.

        A scalar takes its Dirichlet values if it has them on all of `tags`, and else a typical
        value.
        """
        fields = {VELOCITY: velocity}
        for name, scalar in self.scalars.items():
            fields[name] = fd.Function(self.S).assign(float(np.mean(self.scales.spans[name])))
            if scalar.fixed is not None and common(tags, scalar.fixed) == tags:
                fields[name].dat.data_wo[:] = scalar.values[:, 0]
        state = State.of(self.coordinates, fields)
        size, (rows, columns) = range(self.coordinates.space_dimension), gradient.ufl_shape
        in_space = [[gradient[i, j] if i < rows and j < columns else 0 for j in size] for i in size]
        return self.viscous(
            replace(state, gradients={**state.gradients, VELOCITY: fd.as_tensor(in_space)})
        )

    def crossed(self, conditions: Mapping[str | int, Condition], odd: Tags) -> "DiscreteFlow":
        """Return a copy of the flow for perturbations that are antisymmetric about mirror planes.

        `odd` has those planes' tags, and `conditions` the perturbations' boundary conditions.
        """
        flow, problem = copy(self), replace(self.problem, boundaries=conditions, exact=None)
        boundary = DiscreteBoundary(problem, self, self.boundary.viscosity, self.boundary.speed)
        flow._set_up(boundary, odd)
        return flow

    @property
    def viscosity(self) -> float:
        """The kinematic viscosity, or its typical value. Continuation changes it."""
        return float(self.fluid.viscosity.dat.data_ro[0])

    def set_viscosity(self, viscosity: float) -> None:
        """Change the kinematic viscosity in the equations, and not the one in any data.

        A viscosity law is scaled so that this is its typical value.
        """
        self.fluid.viscosity.assign(viscosity)

    @contextmanager
    def rounding_shear(self, share: float) -> Iterator[None]:
        """Regularise shear-dependent terms more strongly in this context, to ease Newton's method.

        They, and a shear-dependent viscosity, round off every shear rate below `share` times the
        typical one.
        """
        assert self._least_shear is not None
        least = self._least_shear.dat.data_ro.copy()
        self._least_shear.dat.data_wo[:] = least.clip(min=share * self.scales.shear_rate)
        try:
            yield
        finally:
            self._least_shear.dat.data_wo[:] = least

    @property
    def uses_shear(self) -> bool:
        """Whether the flow's viscosity or any user's term depends on the shear rate."""
        laws = [self.problem.viscosity, *(law for term in self._own_terms for law in term.laws)]
        return any(isinstance(law, Law) and law.uses_shear for law in laws)

    @property
    def dynamic_viscosity(self) -> float:
        """The dynamic viscosity μ = ρν, or its typical value if it varies."""
        return self.density * self.viscosity

    def mobility(self, speed: float) -> float:
        """Estimate the velocity that a unit of body force adds to a flow of this speed."""
        return self.response_time(speed) / self.density

    def response_time(self, speed: float) -> float:
        """Estimate the time in which a flow of this speed settles after a change."""
        return self.length**2 / (STOKES_EIGENVALUE * self.viscosity + speed * self.length)

    @cached_property
    def ndof(self) -> int:
        """The number of the state's degrees of freedom, on all ranks together."""
        return int(sum(space.dim() for space in self.unknowns.spaces))

    def state_of(self, fields: Sequence[Expr]) -> State:
        """Return the `State` of these expressions, one for each field in the unknowns' order."""
        return State.of(self.coordinates, dict(zip(self.unknowns.names, fields, strict=True)))

    def boundary_values(self, is_adjoint: bool = False) -> np.ndarray:
        """Return the Dirichlet values of the state, or of the adjoint, as one vector.

        The adjoint's are zero without a manufactured solution.
        """
        if is_adjoint and self.exact is None:
            return np.zeros(self.unknowns.size)
        parts = [self.boundary.adjoint_velocity if is_adjoint else self.boundary.velocity]
        parts.append(np.zeros(self.Q.node_set.size))
        for name, scalar in self.scalars.items():
            parts.append(scalar.values)
            if is_adjoint and self.exact is not None:
                exact = self.exact.adjoint_scalars[name]
                parts[-1] = scalar.prescribed(f"exact.adjoint_scalars.{name}", exact)
        return np.concatenate([part.ravel() for part in parts])

    def slip_tractions(self, state: State) -> list[OnFacets]:
        """Return each Nitsche term's contribution to the traction σn on the slip walls."""
        return [
            OnFacets(self.boundary.slip, self.coordinates.lowered(term.traction(state)))
            for term in self.physics.terms
            if isinstance(term, SlipWall | ThroughWall)
        ]

    def users_stresses(self, state: State) -> list[Expr]:
        """Return the stresses that a user's terms add to the momentum equation, at a state."""
        terms = [t.term for t in self.physics.terms if isinstance(t, DerivedTerm)]
        own = [t for t in terms if isinstance(t, WrittenTerm) and t.field == VELOCITY]
        return [stress for term in own if (stress := term.flux(state)) is not None]

    def hidden_tractions(self, state: State, tags: Tags) -> list[OnFacets]:
        """Return the part μ(∇y)ᵀn of the true traction that the weak form lacks on these tags.

        If the viscosity varies, the weak form lacks it on the open boundaries only.
        """
        where = common(tags, self.boundary.open) if self.viscous.is_variable else tags
        traction = self.coordinates.lowered(self.viscous.transposed_traction(state, state))
        return [OnFacets(where, traction)] if where else []

    def viscosities(self, state: State) -> np.ndarray:
        """Return the dynamic viscosity of a state at the velocity's nodes, cell by cell.

        The shape is (cells, nodes of a cell). Nodes on the axis get the typical value.
        """
        shape = self.V.cell_node_map().values.shape
        if not self.viscous.is_variable:
            return np.broadcast_to(self.dynamic_viscosity, shape)
        space = fd.FunctionSpace(self.mesh, fd.BrokenElement(self.S.ufl_element()))
        values = cells.cell_coefficients(fd.Function(space).interpolate(self.viscous(state)))[:, 0]
        if self.coordinates.is_axisymmetric:
            values[self._node_places()[..., 1] < 1e-9 * self.extent] = self.dynamic_viscosity
        return values

    def _node_places(self) -> np.ndarray:
        """Return the coordinates of the velocity's nodes, with shape (cells, nodes, dimension)."""
        nodes = cells.reference_nodes(cells.scalar_element(self.V))
        return self.maps.points(self.maps.everywhere, nodes)

    def check_viscosity(self, state: State) -> None:
        """Raise InputError if a solved flow's viscosity is not positive at some node."""
        if self.viscous.reads:
            places = self._node_places()[~(self.viscosities(state) > 0)]
            refuse_at(self.mesh, places, "in this flow, the viscosity is not a positive number")

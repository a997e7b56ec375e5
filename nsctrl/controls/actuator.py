"""An actuator: one bounded amplitude of a given shape."""

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse
from ufl import dot, inner, sqrt
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError, non_negative, number
from ..fem import dirichlet, expressions, sampling
from ..fem.expressions import GivenGroups, GivenRegion, GivenScalar, GivenVector
from ..fem.facets import OnFacets, common
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..flow.guess import Guess
from ..flow.loads import load_of, work_of
from ..model.boundaries import Condition, FlowRate, Outflow, Pressure, Slip, tags_of
from ..model.bounds import box
from ..model.flow import Setting
from ..physics.state import VELOCITY, Form
from ..settings import actuator_shape
from .control import ParametrisedControl, Profile

# A shape whose net flux is below this share of its speed's integral has none.
NO_FLUX = 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Actuator:
    """A control with one unknown number: the amplitude c of a shape that you give.

    Give exactly one shape: `velocity`, `flow_rate`, `pressure` or `force` for the flow, or else
    `scalar` with one of `value`, `flux` and `source`. The cost gains `(alpha/2)c²`. Actuators go in
    the `actuators` of a :class:`ControlProblem`, by name, and a solution has each c in its
    `amplitudes`. All arguments are keywords.

    Args:
        boundary: Where the shape acts: a boundary's name or tag, or a list of them. Every shape
            but `force` and `source` needs it.
        velocity: A vector, as a tuple or in UFL. The velocity of a wall or an inflow gains c
            times this, except where it meets another boundary with a prescribed velocity.
        pressure: A number or scalar UFL. The pressure of an open or a developed boundary gains
            c times this.
        force: A vector, as a tuple or in UFL. The body force gains c times this.
        region: Where a `force` or a `source` acts: a UFL condition, a scalar that is positive
            inside it, or cell groups by name or tag. The default is everywhere.
        alpha: The weight of the amplitude's penalty, at least 0. The default is 0.
        lower: The lower bound on c. The default is none.
        upper: The upper bound on c. The default is none. Equal bounds fix c.
        flow_rate: A volume in unit time. Through a wall or an inflow, c times this enters with
            the developed profile, or with a uniform one on a uniform :class:`FlowRate` inlet.
        scalar: The name of the :class:`Scalar` that `value`, `flux` or `source` acts on.
        value: A number or scalar UFL. The scalar's prescribed value gains c times this, except
            where the boundary meets another with a value.
        flux: A number or scalar UFL. The scalar's flux into the fluid gains c times this, on a
            boundary where it has no value.
        source: A number or scalar UFL. The scalar's source gains c times this.

    Raises:
        InputError: From :class:`ControlProblem`, if there is not exactly one shape, if the
            shape does not suit its boundary or region, if `alpha` is negative, or if `lower` is
            above `upper`. From a solve, if the shape is zero or too narrow for the mesh.

    Example:
        Find the inflow that must be added for an outflow of 1.5.

        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right", weight=1, target=1.5)},
        ...     actuators={"pump": nsctrl.Actuator(boundary="left", flow_rate=1, upper=2)},
        ... )
        >>> round(nsctrl.solve(problem).amplitudes["pump"], 6)
        0.5
    """

    boundary: GivenGroups | None = None
    velocity: GivenVector | None = None
    pressure: GivenScalar | None = None
    force: GivenVector | None = None
    region: GivenRegion = None
    alpha: float = 0.0
    # Each bound is a number or None as given, and always a float once it is checked.
    lower: Any = None
    upper: Any = None
    flow_rate: float | None = None
    scalar: str | None = None
    value: GivenScalar | None = None
    flux: GivenScalar | None = None
    source: GivenScalar | None = None


def checked_actuator(actuator: Actuator, setting: Setting) -> Actuator:
    """Return a copy of an actuator with its shape and region in UFL, and its bounds as numbers.

    Raises InputError if it is not valid in this setting.
    """
    mesh, shape = (
        setting.mesh,
        actuator_shape([k for k, v in vars(actuator).items() if v is not None]),
    )
    if actuator.scalar is not None:
        setting.check_scalar(actuator.scalar)
    if shape in ("force", "source"):
        if actuator.boundary is not None:
            raise InputError(f"a {shape} acts in a region, and takes no boundary")
    elif actuator.boundary is None or actuator.region is not None:
        raise InputError(f"a {shape} needs a boundary, and takes no region")
    else:
        _check_boundary(actuator, shape, setting)
    value = vars(actuator)[shape]
    if shape in ("velocity", "force"):
        value = expressions.vector(shape, value, mesh, setting.coordinates.components)
    else:
        value = (
            number(shape, value) if shape == "flow_rate" else expressions.scalar(shape, value, mesh)
        )
    (lower,), (upper,) = box(actuator.lower, actuator.upper, 1)
    return replace(
        actuator,
        **{shape: value},
        region=expressions.region("region", actuator.region, mesh),
        alpha=non_negative("alpha", actuator.alpha),
        lower=lower,
        upper=upper,
    )


def _check_boundary(actuator: Actuator, shape: str, setting: Setting) -> None:
    """Raise InputError if the conditions on an actuator's boundary do not allow its shape."""
    mesh, tags, key = setting.mesh, setting.tags_of(actuator.boundary), actuator.boundary
    if (name := actuator.scalar) is not None:
        given = [k for k, c in setting.scalars[name].boundaries.items() if c.value is not None]
        fixed = common(tags, tags_of_boundaries(mesh, given) if given else ())
        if shape == "value" and fixed != tags:
            raise InputError(f"it adds to a value, so give {name!r} one on all of {key!r}")
        if shape == "flux" and fixed:
            raise InputError(f"a flux needs a boundary where {name!r} has no value, unlike {key!r}")
        return
    opened = common(tags, tags_of(mesh, setting.boundaries, Outflow | Pressure))
    if shape == "pressure" and opened != tags:
        raise InputError(f"a pressure needs an open boundary, and {key!r} is not")
    if shape != "pressure" and (opened or common(tags, tags_of(mesh, setting.boundaries, Slip))):
        raise InputError(f"a {shape} needs a wall or an inflow, and {key!r} is open or slips")


def _is_uniform(condition: Condition) -> bool:
    return isinstance(condition, FlowRate) and condition.profile == "uniform"


class DiscreteActuator(ParametrisedControl):
    """An actuator on one mesh: a control whose only parameter is its amplitude."""

    unknowns = 1

    def __init__(self, name: str, actuator: Actuator, flow: DiscreteFlow) -> None:
        self.name, self.actuator, self.flow = name, actuator, flow
        self.description, self.column = f"actuator {name!r}", f"amplitude_{name}"
        self.lower, self.upper = np.array([actuator.lower]), np.array([actuator.upper])
        self.penalty_matrix = sparse.csr_array([[actuator.alpha]])
        self.norm_matrix, self.shares = sparse.csr_array([[1.0]]), np.ones(1)
        self.field, self._sampled_force, self._force = actuator.scalar or VELOCITY, None, None
        self._lifted: fd.Function | None = None
        # What it prescribes, and how a velocity jumps at each node to that of the walls around it.
        self._shape, self.jump = actuator.velocity, np.zeros_like(flow.boundary.velocity)
        self._tractions: list[OnFacets] = []
        if actuator.boundary is None:
            shape = actuator.force if actuator.source is None else actuator.source
            shape = sampling.indicator(actuator.region, flow.mesh) * shape
            self._sampled_force, self._force = flow.sampled_and_fitted(self.description, shape)
        else:
            self.tags = tags_of_boundaries(flow.mesh, actuator.boundary)
            self._on_boundary()
        load = load_of(flow, self._force, self._tractions, self.field)
        values = 0.0 if self._lifted is None else self._lifted.dat.data_ro
        lifting = flow.unknowns.placed(self.field, values)
        if not flow.comm.allreduce(lifting.any() or load.any()):
            raise InputError(
                f"{self.description} does nothing: its shape is zero, or too narrow for this mesh"
            )
        self.lifting, self.load = (sparse.csr_array(v[:, None]) for v in (lifting, load))

    def _on_boundary(self) -> None:
        """Set up the traction or the Dirichlet lifting of a shape that acts on a boundary.

        A velocity is zero where its boundary meets another with a prescribed one.
        """
        flow, boundary = self.flow, self.flow.boundary
        if (pressure := self.actuator.pressure) is not None:
            boundary.check_finite(self.description, self.tags, pressure)
            self._tractions = [OnFacets(self.tags, -pressure * boundary.normal)]
            return
        if self.actuator.flow_rate is not None:
            section = boundary.cross_section(f"the boundary of {self.description}", self.tags)
            uniform = tags_of(flow.mesh, boundary.conditions, _is_uniform)
            profile = "uniform" if common(self.tags, uniform) == self.tags else "developed"
            metered = section.carrying(self.actuator.flow_rate, profile)
            if profile == "developed" and (rate := section.inflow_of(boundary.velocity)):
                # If the viscosity varies, the profile changes with the rate.
                metered = self.actuator.flow_rate * section.developed(rate, None)[1]
            self._shape = boundary.nominal_inflow(section, metered, profile)
        values = dirichlet.values_on(
            self.description, self._shape, flow.V, boundary.nodes_on(self.tags)
        )
        speeds, rim = np.abs(values).max(axis=1), boundary.rim(self.tags)
        is_jump = rim & (speeds > dirichlet.JUMP * parallel.largest(flow.comm, speeds))
        self.jump = values * is_jump[:, None]
        self._lifted = boundary.as_function(
            values * ~rim[:, None] if self.actuator.flow_rate is None else metered
        )

    def value(self, parameters: np.ndarray) -> fd.Constant:
        return fd.Constant(parameters[0])

    def parameters(self, value: GivenScalar) -> np.ndarray:
        return np.array([float(value)])

    def zero(self) -> fd.Function:
        return fd.Function(fd.FunctionSpace(self.flow.mesh, "R", 0), name=self.column)

    def taped(self, parameters: np.ndarray) -> fd.Function:
        return self.zero().assign(parameters[0])

    def from_dual(self, dual: fd.Cofunction) -> np.ndarray:
        return np.array(dual.dat.data_ro, dtype=float)

    def guessed(self, guess: Guess) -> np.ndarray:
        return np.array([guess.amplitudes.get(self.name, 0.0)])

    def sample(self, phase: float) -> np.ndarray:
        return np.array([1.3 + np.sin(3 * phase)])

    def penalty(self, value: Expr) -> fd.Form:
        factor = fd.Constant(self.actuator.alpha / (2 * self.flow.volume))
        return factor * value**2 * self.flow.dx_data

    def work(self, value: Expr, v: Expr) -> Form:
        force = None if self._force is None else value * self._force
        return work_of(self.flow, v, force, self.tractions(value))

    def force(self, value: Expr) -> Expr | None:
        return None if self._sampled_force is None else value * self._sampled_force

    def tractions(self, value: Expr) -> list[OnFacets]:
        return [OnFacets(tags, value * traction) for tags, traction in self._tractions]

    def traction_gradient(self, weight: OnFacets) -> np.ndarray:
        integrals = [
            fd.assemble(inner(traction, weight.value) * self.flow.boundary.ds(shared))
            for tags, traction in self._tractions
            if (shared := common(tags, weight.tags))
        ]
        return np.array([sum(integrals)], dtype=float)

    def lifted(self, value: Expr) -> Expr | None:
        return None if self._lifted is None else value * self._lifted

    def prescribed(self, value: Expr) -> list[OnFacets]:
        return [] if self._shape is None else [OnFacets(self.tags, value * self._shape)]

    def carries_flux(self) -> bool:
        if (shape := self._shape) is None:
            return False
        ds, n = self.flow.boundary.ds(self.tags), self.flow.boundary.normal
        net, speed = (fd.assemble(f * ds) for f in (dot(shape, n), sqrt(dot(shape, shape))))
        return abs(net) > NO_FLUX * speed

    def jumps(self) -> np.ndarray:
        if self._lifted is None:
            return super().jumps()
        return dirichlet.vertices_among(self.flow.V, np.asarray(self.jump.any(axis=1)))

    def profile(self) -> Profile | None:
        if self._lifted is None:
            return None
        keys = np.atleast_1d(np.asarray(self.actuator.boundary))
        return Profile(f"Velocity on {', '.join(map(str, keys))}", "velocity", self.tags)

"""An actuator: one bounded amplitude of a given shape."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse
from ufl import dot, sqrt
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError, non_negative, number
from ..fem import dirichlet, expressions, sampling
from ..fem.cells import Mesh
from ..fem.facets import OnFacets, common
from ..fem.tags import tags_of_boundaries
from ..flow.discrete_flow import DiscreteFlow
from ..flow.guess import Guess
from ..flow.loads import load_of, work_of
from ..model.boundaries import Condition, FlowRate, Outflow, Pressure, Slip, tags_of
from ..model.bounds import box
from ..settings import ACTUATOR_SHAPES
from .control import ParametrisedControl, Profile

# A shape whose net flux is below this share of its speed's integral has none.
NO_FLUX = 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Actuator:
    """An amplitude c. It adds c·velocity or c·flow_rate to a wall or an inflow, c·pressure to a
    boundary's pressure, or c·force to the body force in a region. The cost gains (alpha/2)c².
    """

    boundary: Any = None
    velocity: Any = None
    pressure: Any = None
    force: Any = None
    region: Any = None
    alpha: float = 0.0
    lower: Any = None
    upper: Any = None
    flow_rate: float | None = None


def checked_actuator(
    actuator: Actuator, mesh: Mesh, boundaries: Mapping[Any, Condition]
) -> Actuator:
    shapes = [key for key in ACTUATOR_SHAPES if vars(actuator)[key] is not None]
    if len(shapes) != 1:
        raise InputError("it needs exactly one of velocity, pressure and force, or a flow_rate")
    (shape,) = shapes
    if shape == "force":
        if actuator.boundary is not None:
            raise InputError("a force acts in a region, and takes no boundary")
    elif actuator.boundary is None or actuator.region is not None:
        raise InputError(f"a {shape} needs a boundary, and takes no region")
    else:
        tags = tags_of_boundaries(mesh, actuator.boundary)
        opened = common(tags, tags_of(mesh, boundaries, Outflow | Pressure))
        if shape == "pressure" and opened != tags:
            raise InputError(f"a pressure needs an open boundary, and {actuator.boundary!r} is not")
        if shape != "pressure" and (opened or common(tags, tags_of(mesh, boundaries, Slip))):
            raise InputError(
                f"a {shape} needs a wall or an inflow, and {actuator.boundary!r} is open or slips"
            )
    convert = expressions.scalar if shape == "pressure" else expressions.vector
    given = vars(actuator)[shape]
    value = number(shape, given) if shape == "flow_rate" else convert(shape, given, mesh)
    (lower,), (upper,) = box(actuator.lower, actuator.upper, 1)
    return replace(
        actuator,
        **{shape: value},
        region=expressions.region("region", actuator.region, mesh),
        alpha=non_negative("alpha", actuator.alpha),
        lower=lower,
        upper=upper,
    )


def _is_uniform(condition: Condition) -> bool:
    return isinstance(condition, FlowRate) and condition.profile == "uniform"


class DiscreteActuator(ParametrisedControl):
    unknowns = 1

    def __init__(self, name: str, actuator: Actuator, flow: DiscreteFlow) -> None:
        self.name, self.actuator, self.flow = name, actuator, flow
        self.description, self.column = f"actuator {name!r}", f"amplitude_{name}"
        self.lower, self.upper = np.array([actuator.lower]), np.array([actuator.upper])
        self.penalty_matrix = sparse.csr_array([[actuator.alpha]])
        self.norm_matrix, self.shares = sparse.csr_array([[1.0]]), np.ones(1)
        self._sampled_force = self._force = None
        self._velocity: fd.Function | None = None
        # Its velocity, and how that jumps at each node to that of the walls around it.
        self._shape, self.jump = actuator.velocity, np.zeros_like(flow.boundary.velocity)
        self._tractions: list[OnFacets] = []
        lifting, load = np.zeros((2, flow.boundary.velocity.size))
        if actuator.force is not None:
            force = sampling.indicator(actuator.region, flow.mesh) * actuator.force
            self._sampled_force = sampling.sample(self.description, force, flow.mesh)
            self._force = flow.fitter.force(force, self._sampled_force)
            load = load_of(flow, self._force)
        else:
            self.tags = tags_of_boundaries(flow.mesh, actuator.boundary)
            if actuator.pressure is not None:
                flow.boundary.check_finite(self.description, self.tags, actuator.pressure)
                self._tractions = [OnFacets(self.tags, -actuator.pressure * flow.boundary.normal)]
                load = load_of(flow, None, self._tractions)
            else:
                lifting = self._interpolate_velocity()
        if not flow.comm.allreduce(lifting.any() or load.any()):
            raise InputError(
                f"{self.description} does nothing: its shape is zero, or too narrow for this mesh"
            )
        self.lifting, self.load = (sparse.csr_array(v[:, None]) for v in (lifting, load))

    def _interpolate_velocity(self) -> np.ndarray:
        """It is zero where its boundary meets another with a prescribed velocity."""
        flow, boundary = self.flow, self.flow.boundary
        if self.actuator.flow_rate is not None:
            section = boundary.cross_section(f"the boundary of {self.description}", self.tags)
            uniform = tags_of(flow.mesh, boundary.conditions, _is_uniform)
            profile = "uniform" if common(self.tags, uniform) == self.tags else "developed"
            metered = section.carrying(self.actuator.flow_rate, profile)
            self._shape = boundary.before_the_rim(section, metered, profile)
        values = dirichlet.values_on(
            self.description, self._shape, flow.V, boundary.nodes_on(self.tags)
        )
        speeds, rim = np.abs(values).max(axis=1), boundary.rim(self.tags)
        is_jump = rim & (speeds > dirichlet.JUMP * parallel.largest(flow.comm, speeds))
        self.jump = values * is_jump[:, None]
        self._velocity = boundary.as_function(
            values * ~rim[:, None] if self.actuator.flow_rate is None else metered
        )
        return self._velocity.dat.data_ro.ravel()

    def value(self, parameters: np.ndarray) -> fd.Constant:
        return fd.Constant(parameters[0])

    def parameters(self, value: Any) -> np.ndarray:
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

    def work(self, value: Expr, v: Expr) -> Any:
        force = None if self._force is None else value * self._force
        return work_of(self.flow, v, force, self.tractions(value))

    def force(self, value: Expr) -> Expr | None:
        return None if self._sampled_force is None else value * self._sampled_force

    def tractions(self, value: Expr) -> list[OnFacets]:
        return [OnFacets(tags, value * traction) for tags, traction in self._tractions]

    def traction_gradient(self, weight: OnFacets) -> np.ndarray:
        integrals = [
            fd.assemble(dot(traction, weight.value) * self.flow.boundary.ds(shared))
            for tags, traction in self._tractions
            if (shared := common(tags, weight.tags))
        ]
        return np.array([sum(integrals)], dtype=float)

    def lifted(self, value: Expr) -> Expr | None:
        return None if self._velocity is None else value * self._velocity

    def velocities(self, value: Expr) -> list[OnFacets]:
        return [] if self._shape is None else [OnFacets(self.tags, value * self._shape)]

    def carries_flux(self) -> bool:
        if (shape := self._shape) is None:
            return False
        ds, n = self.flow.boundary.ds(self.tags), self.flow.boundary.normal
        net, speed = (fd.assemble(f * ds) for f in (dot(shape, n), sqrt(dot(shape, shape))))
        return abs(net) > NO_FLUX * speed

    def jumps(self) -> np.ndarray:
        if self._velocity is None:
            return super().jumps()
        return dirichlet.vertices_among(self.flow.V, np.asarray(self.jump.any(axis=1)))

    def profile(self) -> Profile | None:
        if self._velocity is None:
            return None
        keys = np.atleast_1d(self.actuator.boundary)
        return Profile(f"Velocity on {', '.join(map(str, keys))}", "velocity", self.tags)

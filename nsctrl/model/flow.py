"""The flow of a problem, without its cost and its controls."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import firedrake as fd
from ufl.core.expr import Expr

from ..errors import InputError, unknown_name
from ..fem import expressions
from ..fem.coordinates import Coordinates
from ..fem.expressions import on_mesh
from ..fem.facets import Tags
from ..fem.tags import tags_of_boundaries
from ..measurements.measured import MeasuredTarget
from ..physics.equations import Fluid
from ..physics.state import PRESSURE, VELOCITY, State
from ..physics.written import Law, WrittenTerm
from .boundaries import Condition, check_off_the_axis
from .scalars import Scalar


@dataclass(frozen=True, eq=False)
class ExactSolution:
    """A manufactured optimum, from which the force, target and boundary data are derived.

    Args:
        velocity: The state's, which must be free of divergence.
        pressure: The state's.
        adjoint_velocity: The adjoint's, which must be free of divergence too.
        adjoint_pressure: The adjoint's.
        scalars: Each of the problem's scalars, by name.
        adjoint_scalars: Their adjoints, by name.
    """

    velocity: Any
    pressure: Any
    adjoint_velocity: Any
    adjoint_pressure: Any
    _: KW_ONLY
    scalars: Mapping[str, Expr] = field(default_factory=dict)
    adjoint_scalars: Mapping[str, Expr] = field(default_factory=dict)


def exact_states(exact: ExactSolution, coordinates: Coordinates) -> tuple[State, State]:
    """Return a manufactured state and its adjoint."""
    state = {VELOCITY: exact.velocity, PRESSURE: exact.pressure, **exact.scalars}
    adjoint = {VELOCITY: exact.adjoint_velocity, PRESSURE: exact.adjoint_pressure}
    return State.of(coordinates, state), State.of(
        coordinates, adjoint | dict(exact.adjoint_scalars)
    )


class Setting(NamedTuple):
    """What a quantity or an actuator is checked against."""

    coordinates: Coordinates
    boundaries: Mapping[str | int, Condition]
    scalars: Mapping[str, Scalar]

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The problem's mesh."""
        return self.coordinates.mesh

    def tags_of(self, keys: object) -> Tags:
        """Return the tags of a boundary or of a list of them, none of which may be the axis."""
        tags = tags_of_boundaries(self.mesh, keys)
        check_off_the_axis(self.coordinates, keys)
        return tags

    def check_scalar(self, name: object) -> None:
        """Refuse a name that no scalar has."""
        if not isinstance(name, str) or name not in self.scalars:
            raise unknown_name("scalar", name, self.scalars)


def checked_exact(exact: ExactSolution, setting: Setting) -> ExactSolution:
    """Return a manufactured solution whose fields are UFL on the problem's mesh."""
    mesh, components = setting.mesh, setting.coordinates.components

    def checked(name: str, value: object) -> Expr:
        if name in ("velocity", "adjoint_velocity"):
            return on_mesh(expressions.vector(f"exact.{name}", value, mesh, components), mesh)
        return on_mesh(expressions.scalar(f"exact.{name}", value, mesh), mesh)

    fields = {name: checked(name, v) for name, v in vars(exact).items() if "scalars" not in name}
    for key in ("scalars", "adjoint_scalars"):
        if not isinstance(given := getattr(exact, key), Mapping) or set(given) != set(
            setting.scalars
        ):
            names = ", ".join(setting.scalars) or "none"
            raise InputError(f"exact.{key} must have a field for each scalar, by name: {names}")
        fields[key] = {name: checked(f"{key}.{name}", given[name]) for name in setting.scalars}
    for name, scalar in setting.scalars.items():
        has_source = isinstance(scalar.source, Expr) and not expressions.is_zero(scalar.source)
        if scalar.boundaries or has_source:
            raise InputError(
                f"the source and the boundaries of scalar {name!r} cannot be combined with exact, "
                "which determines them"
            )
    return ExactSolution(**fields)


def fluid_of(viscosity: float, density: float, grad_div: float = 0.0) -> Fluid:
    """Return a fluid in UFL. A unit density and a zero weight stay out of the kernels."""
    weight = fd.Constant(grad_div) if grad_div else None
    return Fluid(fd.Constant(viscosity), weight, None if density == 1 else fd.Constant(density))


@dataclass(frozen=True, eq=False)
class FlowProblem:
    """With an `exact` solution, the `force` is what remains once the equations' terms are met."""

    coordinates: Coordinates
    viscosity: float | Law
    density: float
    force: Expr
    boundaries: Mapping[str | int, Condition]
    scalars: Mapping[str, Scalar]
    terms: Sequence[WrittenTerm]
    exact: ExactSolution | None
    # A measured one can give boundary velocities.
    target: Expr | MeasuredTarget | None

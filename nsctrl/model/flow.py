"""The checked data of a problem's flow, without cost or controls, and manufactured solutions."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import firedrake as fd
from ufl.core.expr import Expr

from ..errors import InputError, unknown_name
from ..fem import expressions
from ..fem.coordinates import Coordinates
from ..fem.expressions import GivenScalar, GivenVector, on_mesh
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
    """A manufactured optimum, from which the force, the target and the boundary data are derived.

    Give it as the `exact` of a :class:`ControlProblem`, in place of those data. Each level of
    :func:`solve_adaptive` then reports its true errors. It goes with outflows, slip walls, the body
    force with its bounds and region, and quantities that are only reported. `goal="cost"` needs an
    adjoint velocity that is zero on the walls and meets the adjoint's do-nothing condition.

    Args:
        velocity: The velocity y, as a tuple or UFL of the position. It must be free of divergence.
        pressure: The pressure p, as a number or UFL of the position.
        adjoint_velocity: The adjoint velocity z, which must be free of divergence too. With no
            bounds and no sparsity, the exact body force is `−z/alpha`.
        adjoint_pressure: The adjoint pressure r.
        scalars: A field for each of the problem's scalars, by name. Each is then prescribed on the
            whole boundary. The default is none.
        adjoint_scalars: Their adjoints, by name. The cost gains the linear term that makes them so.

    Raises:
        InputError: From :class:`ControlProblem`, if a field has the wrong shape or a scalar lacks
            one. Also if the problem has a force, a target, boundary data, a scalar's own boundary
            conditions, or any other cost term, control, constraint or shape that can change.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> mesh = fd.UnitSquareMesh(4, 4)
        >>> x, y = fd.SpatialCoordinate(mesh)
        >>> velocity = fd.as_vector([y**2, x**2])  # The elements hold this exactly.
        >>> exact = nsctrl.ExactSolution(velocity, x - y, (y, x), 0)
        >>> solution = nsctrl.solve(nsctrl.ControlProblem(mesh, viscosity=1, alpha=1, exact=exact))
        >>> bool(fd.errornorm(velocity, solution.velocity) < 1e-6)
        True
    """

    velocity: GivenVector
    pressure: GivenScalar
    adjoint_velocity: GivenVector
    adjoint_pressure: GivenScalar
    _: KW_ONLY
    scalars: Mapping[str, Expr] = field(default_factory=dict)
    adjoint_scalars: Mapping[str, Expr] = field(default_factory=dict)


def exact_states(exact: ExactSolution, coordinates: Coordinates) -> tuple[State, State]:
    """Return a manufactured solution's state and its adjoint, each as a `State`."""
    state = {VELOCITY: exact.velocity, PRESSURE: exact.pressure, **exact.scalars}
    adjoint = {VELOCITY: exact.adjoint_velocity, PRESSURE: exact.adjoint_pressure}
    return State.of(coordinates, state), State.of(
        coordinates, adjoint | dict(exact.adjoint_scalars)
    )


class Setting(NamedTuple):
    """The coordinates, boundary conditions and scalars of a problem, already checked.

    Its quantities, actuators, free shape and exact solution are checked against these.
    """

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
        """Raise InputError unless the problem has a scalar with this name."""
        if not isinstance(name, str) or name not in self.scalars:
            raise unknown_name("scalar", name, self.scalars)


def checked_exact(exact: ExactSolution, setting: Setting) -> ExactSolution:
    """Return a manufactured solution with its fields checked, as UFL on the problem's mesh.

    Raises InputError if a scalar lacks its exact field, or has its own boundary conditions or a
    source that does not depend on the state.
    """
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
    """Return a `Fluid` of Constants for a kinematic viscosity, a density and a grad-div weight.

    A unit density and a zero weight become None, so that they stay out of the kernels.
    """
    weight = fd.Constant(grad_div) if grad_div else None
    return Fluid(fd.Constant(viscosity), weight, None if density == 1 else fd.Constant(density))


@dataclass(frozen=True, eq=False)
class FlowProblem:
    """The checked data that determine a flow, without the problem's cost and controls.

    `viscosity` is the kinematic one. With an `exact` solution, `force` holds only what is added to
    the force derived from the equations, which is minus the exact control.
    """

    coordinates: Coordinates
    viscosity: float | Law
    density: float
    force: Expr
    boundaries: Mapping[str | int, Condition]
    scalars: Mapping[str, Scalar]
    terms: Sequence[WrittenTerm]
    exact: ExactSolution | None
    # The flow needs the target only where a boundary's velocity is "measured", and for its scales.
    target: Expr | MeasuredTarget | None

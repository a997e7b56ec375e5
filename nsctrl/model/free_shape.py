"""A boundary whose form is optimised, and the region that it must stay in."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError
from ..fem import expressions
from ..fem.expressions import GivenGroups
from ..fem.facets import common
from ..fem.tags import boundary_tags, names_of, tagged_facets
from .boundaries import Condition, Velocity, is_measured
from .flow import Setting


@dataclass(frozen=True, eq=False)
class FreeShape:
    """A wall whose form is optimised, together with the controls.

    Give it as the `shape` of a :class:`ControlProblem`. :func:`solve` and :func:`solve_adaptive`
    then move the mesh, and the solution's `mesh` has the best wall that they reach from the first
    one. The wall's ends stay where they are, or slide along a mirror plane or the axis. No hole
    opens or closes. A fixed :class:`Volume` keeps a body from shrinking away.

    The wall must be at rest or have a given :class:`Velocity`. It can have actuators, any condition
    on the scalars, and a :class:`BoundaryControl` with `direction="any"`.

    Args:
        boundary: The wall's name or tag, or a list of them.
        region: A UFL condition, made of inequalities in the coordinates, that says where the wall
            must stay. The first shape must lie there too. The default is everywhere.

    Raises:
        InputError: From :class:`ControlProblem`, if the boundary is no such wall, the region is no
            such condition, or there is nothing to minimise. Also with free parameters, a
            :class:`MeasuredTarget`, a wall of no thickness, `curved=False`, or a
            :class:`MeanPressure` or an actuator's `flow_rate` on the same wall.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     shape=nsctrl.FreeShape("top"),
        ...     quantities={
        ...         "loss": nsctrl.PowerLoss(weight=1),
        ...         "area": nsctrl.Volume(upper=2.2),
        ...     },
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["loss"], 6)  # With the first shape.
        2.4
        >>> best = nsctrl.solve(problem)  # Its `mesh` has the best shape.
        >>> round(best.quantities["loss"], 1), round(best.quantities["area"], 6)
        (1.9, 2.2)
    """

    boundary: GivenGroups
    _: KW_ONLY
    region: Expr | None = None


def checked_free_shape(shape: object, setting: Setting) -> FreeShape:
    """Return a free shape with its region as a UFL condition, or raise InputError. Collective."""
    if not isinstance(shape, FreeShape):
        raise InputError(f"shape must be an nsctrl.FreeShape(...), not {shape!r}")
    mesh, tags = setting.mesh, setting.tags_of(shape.boundary)
    if shape.region is not None and not isinstance(shape.region, Expr):
        raise InputError(f"the shape's region must be a condition, not {shape.region!r}")
    region = expressions.region("the shape's region", shape.region, mesh)
    if isinstance(region, Expr):
        if extract_coefficients(region):
            raise InputError("the shape's region must be a condition on the coordinates alone")
        margins(region)
    if names_of(mesh).slit:
        raise InputError("a free shape cannot be combined with a wall that has no thickness")
    off_axis = tagged_facets(mesh, tags) & ~tagged_facets(mesh, setting.coordinates.axis)
    if not parallel.total(mesh.comm, off_axis):
        raise InputError(f"boundary {shape.boundary!r} lies on the axis, so it cannot move")
    _check_is_wall(setting, tags, setting.boundaries)
    return replace(shape, region=region)


def _check_is_wall(
    setting: Setting, tags: tuple[int, ...], conditions: Mapping[str | int, Condition]
) -> None:
    """Raise InputError unless the boundaries on these tags are walls that a free shape can move.

    Such a wall has a zero or given velocity, and no control along its normal.
    """
    for key, condition in conditions.items():
        if not common(tags, tuple(boundary_tags(setting.mesh, key))):
            continue
        if not isinstance(condition, Velocity) or is_measured(condition):
            raise InputError(
                f"boundary {key!r} has a {condition.key} condition, and a free shape needs a wall "
                "whose velocity is zero or given"
            )
        if condition.control and condition.control.direction == "normal":
            raise InputError(
                f"the control on boundary {key!r} is along its normal, which a free shape would "
                "turn. Give it direction = 'any'."
            )


def margins(condition: Expr, sign: int = 1) -> list[Expr]:
    """Return UFL expressions that are all positive exactly where a UFL condition holds.

    With `sign` = −1, they are so where it does not hold. Raises InputError unless the condition is
    made of inequalities.
    """
    first, *others = condition.ufl_operands
    if isinstance(condition, classes.NotCondition):
        return margins(first, -sign)
    if isinstance(condition, classes.LT | classes.LE | classes.GT | classes.GE):
        return [
            (first - others[0]) * sign * (1 - 2 * isinstance(condition, classes.LT | classes.LE))
        ]
    if not isinstance(condition, classes.AndCondition | classes.OrCondition):
        raise InputError("the shape's region must be made of inequalities")
    left, right = margins(first, sign), margins(others[0], sign)
    if isinstance(condition, classes.AndCondition) == (sign > 0):
        return left + right
    return [ufl.max_value(a, b) for a in left for b in right]

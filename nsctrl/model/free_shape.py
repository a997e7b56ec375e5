"""A boundary whose form is optimised, and the region that it must stay in."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError
from ..fem import expressions
from ..fem.facets import common
from ..fem.tags import boundary_tags, names_of, tagged_facets
from .boundaries import Condition, Velocity, is_measured
from .flow import Setting


@dataclass(frozen=True, eq=False)
class FreeShape:
    """A wall that may take any form. Its ends stay, or slide along a mirror plane or the axis.

    Args:
        boundary: Its name or its tag, or a list of them.
        region: A UFL condition on the coordinates, which says where it must stay.
    """

    boundary: str | int | Sequence[str | int]
    _: KW_ONLY
    region: Expr | None = None


def checked_free_shape(shape: object, setting: Setting) -> FreeShape:
    """Return a free shape with its region as a condition, or refuse it."""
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
    """Return expressions that are all positive where a condition holds, or with −1 where not."""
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

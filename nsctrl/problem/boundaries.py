"""The kinds of boundary condition, and the control that can free one."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..errors import MEASURED, InputError, one_of, positive_or_auto
from ..fem import expressions
from ..fem.cells import Mesh
from ..fem.tags import boundary_tags, names_of, overlap
from .bounds import box
from .settings import NotGiven, non_negative_or_default


@dataclass(frozen=True, eq=False)
class BoundaryControl:
    """A field g that is added to a boundary's velocity, or to an open boundary's traction.

    The cost gains (alpha/2) ∫ |g|² + smoothing² |∇_Γ g|². With direction "normal", g is a number
    at each point, along the outward normal. An alpha of "auto" is chosen from the measured vectors,
    and the smoothing is then a quarter of the boundary's width unless it is given.
    """

    alpha: Any
    _: KW_ONLY
    smoothing: float = NotGiven(0.0)
    direction: str = "any"
    lower: Any = None
    upper: Any = None


@dataclass(frozen=True, eq=False)
class Velocity:
    """A prescribed velocity on a boundary. "measured" takes it from the measured target."""

    value: Any = 0
    _: KW_ONLY
    control: BoundaryControl | None = None


@dataclass(frozen=True)
class Outflow:
    """The do-nothing condition ν∂ₙy − pn = 0."""

    _: KW_ONLY
    control: BoundaryControl | None = None


@dataclass(frozen=True, eq=False)
class Pressure:
    """An open boundary, on which ν∂ₙy − pn = −value·n."""

    value: Any
    _: KW_ONLY
    control: BoundaryControl | None = None


@dataclass(frozen=True)
class Slip:
    """No flow through the boundary, and no tangential stress on it."""


Condition = Velocity | Outflow | Pressure | Slip


def is_measured(condition: Condition) -> bool:
    return (
        isinstance(condition, Velocity)
        and isinstance(condition.value, str)
        and condition.value == MEASURED
    )


def control_on(condition: Condition) -> BoundaryControl | None:
    return None if isinstance(condition, Slip) else condition.control


def tags_of(mesh: Mesh, boundaries: Mapping[Any, Condition], kind: Any) -> tuple[int, ...]:
    """Of the boundaries with this kind of condition."""
    keys = [key for key, condition in boundaries.items() if isinstance(condition, kind)]
    return tuple(sorted(tag for key in keys for tag in boundary_tags(mesh, key)))


def checked_boundaries(boundaries: Any, mesh: Mesh) -> dict[Any, Condition]:
    if not isinstance(boundaries, Mapping | None):
        raise InputError(f"boundaries must map names or tags to conditions, not {boundaries!r}")
    checked: dict[Any, Condition] = {}
    owners: dict[int, Any] = {}
    for key, condition in (boundaries or {}).items():
        for tag in boundary_tags(mesh, key):
            if owners.setdefault(tag, key) != key:
                raise InputError(f"{owners[tag]!r} and {key!r} are the same boundary")
        checked[key] = _checked(f"boundary {key!r}", condition, mesh)
    has_overlap = overlap(mesh, list(owners))
    for key, condition in checked.items():
        tags = boundary_tags(mesh, key)
        if isinstance(condition, Outflow | Pressure) and set(tags) & set(names_of(mesh).slit):
            raise InputError(f"boundary {key!r} has facets inside the domain, so it cannot be open")
        if has_overlap and (isinstance(condition, Pressure | Slip) or control_on(condition)):
            for tag, other in owners.items():
                if any(overlap(mesh, [tag, own]) for own in tags if own != tag):
                    raise InputError(f"boundaries {key!r} and {other!r} share facets")
    return checked


def _checked(name: str, condition: Any, mesh: Mesh) -> Condition:
    if not isinstance(condition, Condition):
        raise InputError(
            f"{name} needs an nsctrl.Velocity(...), Outflow(), Pressure(...) or Slip(), "
            f"not {condition!r}"
        )
    if isinstance(condition, Slip):
        return condition
    changes: dict[str, Any] = {
        "control": checked_control(f"the control on {name}", condition.control, mesh)
    }
    if is_measured(condition):
        changes["value"] = MEASURED
    elif isinstance(condition, Velocity):
        changes["value"] = expressions.vector(f"the velocity on {name}", condition.value, mesh)
    elif isinstance(condition, Pressure):
        changes["value"] = expressions.scalar(f"the pressure on {name}", condition.value, mesh)
    return type(condition)(**changes)


def checked_control(name: str, control: Any, mesh: Mesh) -> BoundaryControl | None:
    if control is None:
        return None
    if not isinstance(control, BoundaryControl):
        raise InputError(f"{name} must be an nsctrl.BoundaryControl, not {control!r}")
    try:
        direction = one_of("direction", control.direction, ("any", "normal"))
        components = 1 if direction == "normal" else mesh.geometric_dimension
        lower, upper = box(control.lower, control.upper, components)
        return BoundaryControl(
            positive_or_auto("alpha", control.alpha),
            smoothing=non_negative_or_default("smoothing", control.smoothing),
            direction=direction,
            lower=lower,
            upper=upper,
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None

"""The kinds of boundary condition, and the control that can free one."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from types import UnionType
from typing import Any, ClassVar

from ..errors import MEASURED, InputError, flag, number, one_of, positive_or_auto
from ..fem import expressions
from ..fem.cells import Mesh
from ..fem.coordinates import Coordinates
from ..fem.facets import Tags
from ..fem.tags import boundary_tags, names_of, overlap, tagged_facets
from ..settings import PROFILES, NotGiven, non_negative_or_default
from .bounds import box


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

    key: ClassVar = "velocity"  # In a case file.
    value: Any = 0
    _: KW_ONLY
    control: BoundaryControl | None = None


@dataclass(frozen=True, eq=False)
class FlowRate:
    """A boundary through which a given volume enters in unit time.

    Args:
        value: That volume. It leaves if the value is negative.
        profile: "developed", for that of a long duct with this flat cross-section, or "uniform".
        control: A field that is added to the velocity.
    """

    key: ClassVar = "flow_rate"
    value: float
    _: KW_ONLY
    profile: str = "developed"
    control: BoundaryControl | None = None


@dataclass(frozen=True)
class Outflow:
    """The do-nothing condition ν∂ₙy − pn = 0."""

    key: ClassVar = "outflow"
    _: KW_ONLY
    control: BoundaryControl | None = None


@dataclass(frozen=True, eq=False)
class Pressure:
    """An open boundary, on which ν∂ₙy − pn = −value·n.

    Args:
        value: The pressure.
        control: A field that is added to the traction.
        developed: If true, the boundary must be flat, and its velocity is the multiple of the
            developed profile that gives it this mean pressure. This suits an inlet.
    """

    key: ClassVar = "pressure"
    value: Any
    _: KW_ONLY
    control: BoundaryControl | None = None
    developed: bool = False


@dataclass(frozen=True)
class Slip:
    """No flow through the boundary, and no tangential stress on it."""

    key: ClassVar = "slip"


@dataclass(frozen=True)
class Symmetry(Slip):
    """A flat mirror plane. The flow slips along it, and perturbations may also cross it."""

    key: ClassVar = "symmetry"


Condition = Velocity | FlowRate | Outflow | Pressure | Slip


def is_developed(condition: Condition) -> bool:
    """Whether it gives the mean pressure of a developed profile."""
    return isinstance(condition, Pressure) and condition.developed


def is_open(condition: Condition) -> bool:
    """Whether it gives a traction, and leaves every velocity free."""
    return isinstance(condition, Outflow | Pressure) and not is_developed(condition)


def is_measured(condition: Condition) -> bool:
    return (
        isinstance(condition, Velocity)
        and isinstance(condition.value, str)
        and condition.value == MEASURED
    )


def control_on(condition: Condition) -> BoundaryControl | None:
    return None if isinstance(condition, Slip) else condition.control


def tags_of(
    mesh: Mesh,
    boundaries: Mapping[Any, Condition],
    kind: type | UnionType | Callable[[Condition], bool],
) -> tuple[int, ...]:
    """Return the tags of the boundaries whose condition is of this class, or passes this test."""
    test = (lambda c: isinstance(c, kind)) if isinstance(kind, type | UnionType) else kind
    keys = [key for key, condition in boundaries.items() if test(condition)]
    return tuple(sorted(tag for key in keys for tag in boundary_tags(mesh, key)))


def free_tags(coordinates: Coordinates, boundaries: Mapping[str | int, Condition]) -> Tags:
    """Return the tags of the facets on which the velocity is not prescribed."""
    kinds = tags_of(coordinates.mesh, boundaries, lambda c: is_open(c) or isinstance(c, Slip))
    return coordinates.axis + kinds


def _is_axis(coordinates: Coordinates, key: object) -> bool:
    mesh = coordinates.mesh
    if not coordinates.is_axisymmetric:
        return False
    off_it = tagged_facets(mesh, boundary_tags(mesh, key)) & ~tagged_facets(mesh, coordinates.axis)
    return not mesh.comm.allreduce(bool(off_it.any()))


def check_off_the_axis(coordinates: Coordinates, keys: object) -> None:
    """Refuse a boundary, or any in a list, that lies wholly on the axis."""
    for key in keys if isinstance(keys, list | tuple) else [keys]:
        if _is_axis(coordinates, key):
            raise InputError(f"boundary {key!r} lies on the axis, which has no area. Leave it out.")


def checked_boundaries(boundaries: Any, coordinates: Coordinates) -> dict[Any, Condition]:
    mesh = coordinates.mesh
    if not isinstance(boundaries, Mapping | None):
        raise InputError(f"boundaries must map names or tags to conditions, not {boundaries!r}")
    checked: dict[Any, Condition] = {}
    owners: dict[int, Any] = {}
    for key, condition in (boundaries or {}).items():
        for tag in boundary_tags(mesh, key):
            if owners.setdefault(tag, key) != key:
                raise InputError(f"{owners[tag]!r} and {key!r} are the same boundary")
        # The flow slips along the axis anyway.
        if not (isinstance(condition, Slip) and _is_axis(coordinates, key)):
            check_off_the_axis(coordinates, key)
            checked[key] = _checked(f"boundary {key!r}", condition, coordinates)
    has_overlap = overlap(mesh, list(owners))
    for key, condition in checked.items():
        tags = boundary_tags(mesh, key)
        if isinstance(condition, Outflow | Pressure | FlowRate) and set(tags) & set(
            names_of(mesh).slit
        ):
            raise InputError(f"boundary {key!r} has facets inside the domain, so it cannot be open")
        if has_overlap and (
            isinstance(condition, Pressure | FlowRate | Slip) or control_on(condition)
        ):
            for other in checked:
                if overlap(mesh, sorted({*tags, *boundary_tags(mesh, other)})):
                    raise InputError(f"boundaries {key!r} and {other!r} share facets")
    return checked


def _checked(name: str, condition: Any, coordinates: Coordinates) -> Condition:
    mesh, components = coordinates.mesh, coordinates.components
    if not isinstance(condition, Condition):
        raise InputError(
            f"{name} needs an nsctrl.Velocity(...), FlowRate(...), Outflow(), Pressure(...), "
            f"Slip() or Symmetry(), not {condition!r}"
        )
    if isinstance(condition, Slip):
        return condition
    changes: dict[str, Any] = {
        "control": checked_control(f"the control on {name}", condition.control, components)
    }
    if is_measured(condition):
        changes["value"] = MEASURED
    elif isinstance(condition, Velocity):
        changes["value"] = expressions.vector(
            f"the velocity on {name}", condition.value, mesh, components
        )
    elif isinstance(condition, Pressure):
        changes["value"] = expressions.scalar(f"the pressure on {name}", condition.value, mesh)
        changes["developed"] = flag(f"developed on {name}", condition.developed)
        if condition.developed and condition.control is not None:
            raise InputError(f"{name} is developed, so it can have an actuator, but no control")
    elif isinstance(condition, FlowRate):
        changes["value"] = number(f"the flow rate on {name}", condition.value)
        changes["profile"] = one_of("profile", condition.profile, PROFILES)
    return type(condition)(**changes)


def checked_control(name: str, control: Any, components: int) -> BoundaryControl | None:
    if control is None:
        return None
    if not isinstance(control, BoundaryControl):
        raise InputError(f"{name} must be an nsctrl.BoundaryControl, not {control!r}")
    try:
        direction = one_of("direction", control.direction, ("any", "normal"))
        lower, upper = box(control.lower, control.upper, 1 if direction == "normal" else components)
        return BoundaryControl(
            positive_or_auto("alpha", control.alpha),
            smoothing=non_negative_or_default("smoothing", control.smoothing),
            direction=direction,
            lower=lower,
            upper=upper,
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None

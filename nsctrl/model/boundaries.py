"""The flow's boundary conditions, the control that can be added to one, and their checks."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from types import UnionType
from typing import Any, ClassVar

from ..errors import MEASURED, InputError, flag, number, one_of, positive_or_auto
from ..fem import expressions
from ..fem.cells import Mesh
from ..fem.coordinates import Coordinates
from ..fem.expressions import GivenScalar, GivenVector
from ..fem.facets import Tags
from ..fem.tags import boundary_tags, names_of, overlap, tagged_facets
from ..settings import PROFILES, NotGiven, non_negative_or_default
from .bounds import box


@dataclass(frozen=True, eq=False)
class BoundaryControl:
    """A control field g that is added to a boundary's velocity, or to an open one's traction.

    Give it as the `control` of a :class:`Velocity`, :class:`FlowRate`, :class:`Outflow` or
    :class:`Pressure`. The cost gains `(alpha/2) ∫ (|g|² + smoothing² |∇_Γ g|²)` over that boundary,
    where `∇_Γ` is the gradient along it. An added velocity is zero where its boundary meets a wall
    or an inflow. A solution has the best g in `boundary_controls`.

    Args:
        alpha: The positive weight of the control's cost. `"auto"` chooses it from the vectors of a
            :class:`MeasuredTarget` that has a `noise`.
        smoothing: A length, below which variation in g costs more than its size. The default is 0,
            or with `alpha="auto"` a quarter of the boundary's width.
        direction: With `"any"`, the default, g is a vector. With `"normal"`, g is a number at each
            point, along the normal out of the fluid, so that a positive velocity sucks.
        lower: A bound that g keeps at every point: a number, or for a vector one for each
            component. The default is no bound.
        upper: The upper bound, in the same form.

    Raises:
        InputError: From :class:`ControlProblem`, if `alpha` is not positive, `smoothing` is
            negative, the direction is unknown, `lower` exceeds `upper`, or there is nothing to
            minimise.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> blowing = nsctrl.BoundaryControl(1e-6, direction="normal")
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.Velocity(control=blowing), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right", weight=1, target=1)},
        ... )
        >>> round(nsctrl.solve(problem).quantities["outflow"], 3)
        1.0
    """

    alpha: Any
    _: KW_ONLY
    smoothing: float = NotGiven(0.0)
    direction: str = "any"
    lower: Any = None
    upper: Any = None


@dataclass(frozen=True, eq=False)
class Velocity:
    """A boundary on which the velocity is prescribed, `y = value`: an inlet or a moving wall.

    A boundary that has no condition is a wall at rest. Where two conditions meet, such a wall wins,
    and then the velocity that comes first in `boundaries`. With no open boundary and no developed
    :class:`Pressure`, the prescribed velocities must have no net flux, unless a control can balance
    it.

    Args:
        value: The velocity, as a tuple, a UFL expression or a Function on the problem's mesh. The
            default, 0, is the zero vector. `"measured"` takes it from the problem's
            :class:`MeasuredTarget`.
        control: A :class:`BoundaryControl` that is added to the velocity. The default is none.

    Raises:
        InputError: From :class:`ControlProblem`, if the value has the wrong number of components,
            lies on another mesh, uses `FacetNormal`, or is `"measured"` without a measured target.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={
        ...         "top": nsctrl.Velocity((1, 0)),  # A sliding lid drives Couette flow.
        ...         "left": nsctrl.Outflow(),
        ...         "right": nsctrl.Outflow(),
        ...     },
        ...     quantities={"outflow": nsctrl.Flux("right")},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["outflow"], 6)
        0.5
    """

    key: ClassVar = "velocity"  # Each condition has the key that selects it in a case file.
    value: GivenVector | str = 0
    _: KW_ONLY
    control: BoundaryControl | None = None


@dataclass(frozen=True, eq=False)
class FlowRate:
    """A boundary through which a given volume enters in unit time, `−∫y·n = value`.

    The discrete flux is exactly this on every mesh.

    Args:
        value: The volume that enters in unit time, or leaves if it is negative. In 2D it is an
            area, unless the problem is axisymmetric.
        profile: `"developed"`, the default, is the profile of a long straight duct with this
            boundary as its cross-section, which must be flat. `"uniform"` is a constant speed along
            the normal, also on a curved boundary. That jumps at a wall, so its pressure has no
            finite value.
        control: A :class:`BoundaryControl` that is added to the velocity. The default is none.

    Raises:
        InputError: From :class:`ControlProblem`, if the value is not a finite number, the profile
            is unknown, or the boundary has facets inside the domain.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right")},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["outflow"], 6)
        1.0
    """

    key: ClassVar = "flow_rate"
    value: float
    _: KW_ONLY
    profile: str = "developed"
    control: BoundaryControl | None = None


@dataclass(frozen=True)
class Outflow:
    """An open boundary with the do-nothing condition, `μ∂ₙy − pn = 0`.

    Here μ is the dynamic viscosity and n the outward normal. A developed flow leaves undisturbed,
    at zero pressure. :class:`Pressure` sets another pressure.

    Args:
        control: A :class:`BoundaryControl` that is added to the traction `μ∂ₙy − pn`. The default
            is none.

    Raises:
        InputError: From :class:`ControlProblem`, if the boundary has facets inside the domain.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"inlet": nsctrl.MeanPressure("left")},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["inlet"], 6)
        2.4
    """

    key: ClassVar = "outflow"
    _: KW_ONLY
    control: BoundaryControl | None = None


@dataclass(frozen=True, eq=False)
class Pressure:
    """An open boundary at a given pressure, `μ∂ₙy − pn = −value·n`.

    Here μ is the dynamic viscosity and n the outward normal. This suits an outlet. For an inlet,
    give `developed=True`.

    Args:
        value: The pressure, as a number or as UFL of the position. It is divided by the density,
            unless the problem has a `density`.
        control: A :class:`BoundaryControl` that is added to the traction `μ∂ₙy − pn`. The default
            is none.
        developed: If true, the velocity is the multiple of a long duct's developed profile that
            gives the boundary this mean pressure. The boundary must be flat. It can have an
            :class:`Actuator` with a `pressure`, but no `control`. The default is false.

    Raises:
        InputError: From :class:`ControlProblem`, if the value is not a scalar, a developed boundary
            has a `control`, or the boundary has facets inside the domain.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={
        ...         "left": nsctrl.Pressure(3.4, developed=True),
        ...         "right": nsctrl.Pressure(1),
        ...     },
        ...     quantities={"outflow": nsctrl.Flux("right")},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["outflow"], 6)
        1.0
    """

    key: ClassVar = "pressure"
    value: GivenScalar
    _: KW_ONLY
    control: BoundaryControl | None = None
    developed: bool = False


@dataclass(frozen=True)
class Slip:
    """A wall with no flow through it, `y·n = 0`, and no shear stress on it.

    The wall can be flat or curved. Nitsche's method imposes the condition. Straight facets that
    turn by less than about 30° are taken as a curve. If no boundary has a prescribed velocity, the
    slip walls must stop the fluid from moving as a rigid body. For a plane of symmetry, use
    :class:`Symmetry`.

    Raises:
        InputError: From :class:`ControlProblem`, if the boundary shares facets with another that
            has a condition.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={
        ...         "left": nsctrl.FlowRate(1),
        ...         "right": nsctrl.Outflow(),
        ...         "top": nsctrl.Slip(),
        ...     },
        ...     quantities={"inlet": nsctrl.MeanPressure("left")},  # It is 2.4 between two walls.
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["inlet"], 6)
        0.6
    """

    key: ClassVar = "slip"


@dataclass(frozen=True)
class Symmetry(Slip):
    """A flat mirror plane, along which the flow slips and which perturbations may also cross.

    The steady flow is the same as with :class:`Slip`. But :func:`stability` also tests the modes
    that cross the plane, by which a wake or a jet usually becomes unstable. Quantities are those of
    the domain as it is given, and are not doubled.

    Raises:
        InputError: From :class:`ControlProblem`, if the boundary shares facets with another that
            has a condition.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={
        ...         "left": nsctrl.FlowRate(1),
        ...         "right": nsctrl.Outflow(),
        ...         "top": nsctrl.Symmetry(),  # The mesh is the lower half of a channel.
        ...     },
        ...     quantities={"drag": nsctrl.Force("bottom", (1, 0))},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["drag"], 6)
        0.6
    """

    key: ClassVar = "symmetry"


Condition = Velocity | FlowRate | Outflow | Pressure | Slip


def is_developed(condition: Condition) -> bool:
    """Return whether a condition is a `Pressure` whose velocity has the developed profile."""
    return isinstance(condition, Pressure) and condition.developed


def is_open(condition: Condition) -> bool:
    """Return whether a condition prescribes a traction, and leaves the whole velocity free."""
    return isinstance(condition, Outflow | Pressure) and not is_developed(condition)


def is_measured(condition: Condition) -> bool:
    """Return whether a condition is a `Velocity` that is taken from the measured target."""
    return (
        isinstance(condition, Velocity)
        and isinstance(condition.value, str)
        and condition.value == MEASURED
    )


def control_on(condition: Condition) -> BoundaryControl | None:
    """Return a condition's boundary control, or None if it has none."""
    return None if isinstance(condition, Slip) else condition.control


def tags_of(
    mesh: Mesh,
    boundaries: Mapping[str | int, Condition],
    kind: type | UnionType | Callable[[Condition], bool],
) -> tuple[int, ...]:
    """Return the sorted tags of the boundaries whose condition is of a given kind.

    `kind` is a class, a union of classes, or a predicate on conditions.
    """
    test = (lambda c: isinstance(c, kind)) if isinstance(kind, type | UnionType) else kind
    keys = [key for key, condition in boundaries.items() if test(condition)]
    return tuple(sorted(tag for key in keys for tag in boundary_tags(mesh, key)))


def free_tags(coordinates: Coordinates, boundaries: Mapping[str | int, Condition]) -> Tags:
    """Return the tags on which the velocity is not prescribed: the axis, open and slip facets."""
    kinds = tags_of(coordinates.mesh, boundaries, lambda c: is_open(c) or isinstance(c, Slip))
    return coordinates.axis + kinds


def _is_axis(coordinates: Coordinates, key: object) -> bool:
    """Return whether the boundary with this name or tag lies wholly on the axis. Collective."""
    mesh = coordinates.mesh
    if not coordinates.is_axisymmetric:
        return False
    off_it = tagged_facets(mesh, boundary_tags(mesh, key)) & ~tagged_facets(mesh, coordinates.axis)
    return not mesh.comm.allreduce(bool(off_it.any()))


def check_off_the_axis(coordinates: Coordinates, keys: object) -> None:
    """Raise InputError if a boundary, or any in a list, lies wholly on the axis of symmetry."""
    for key in keys if isinstance(keys, list | tuple) else [keys]:
        if _is_axis(coordinates, key):
            raise InputError(f"boundary {key!r} lies on the axis, which has no area. Leave it out.")


def checked_boundaries(boundaries: object, coordinates: Coordinates) -> dict[str | int, Condition]:
    """Return a user's boundary conditions by name or tag, checked and with their data in UFL.

    A slip condition on the axis is left out. Raises InputError for two keys of one boundary, any
    other condition on the axis, an inlet or outlet on a slit, and boundaries that share facets
    which their conditions cannot share. Collective.
    """
    mesh = coordinates.mesh
    if not isinstance(boundaries, Mapping | None):
        raise InputError(f"boundaries must map names or tags to conditions, not {boundaries!r}")
    checked: dict[str | int, Condition] = {}
    owners: dict[int, str | int] = {}
    for key, condition in (boundaries or {}).items():
        for tag in boundary_tags(mesh, key):
            if owners.setdefault(tag, key) != key:
                raise InputError(f"{owners[tag]!r} and {key!r} are the same boundary")
        # A slip condition on the axis is dropped, since the flow slips along it anyway.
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


def _checked(name: str, condition: object, coordinates: Coordinates) -> Condition:
    """Return one boundary condition with its data and control checked. `name` is for messages."""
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


def checked_control(name: str, control: object, components: int) -> BoundaryControl | None:
    """Return a boundary control with its numbers checked and its bounds as tuples, or None.

    `name` is for messages, and `components` is the number of the velocity's components.
    """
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

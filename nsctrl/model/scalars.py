"""Scalars that the flow carries, such as a temperature, and their boundary conditions."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace

import firedrake as fd
from ufl.core.expr import Expr

from ..errors import InputError, positive
from ..fem import expressions
from ..fem.coordinates import Coordinates
from ..fem.expressions import GivenScalar
from ..fem.tags import boundary_tags, overlap
from ..physics.state import State
from ..physics.written import Law, written
from ..settings import check_scalar_name
from .boundaries import check_off_the_axis


@dataclass(frozen=True, eq=False, kw_only=True)
class ScalarBoundary:
    """The condition on a :class:`Scalar` T at one boundary: its value, or its diffusive flux.

    It is either `T = value` or `κ∂ₙT = flux + transfer·(ambient − T)`, where κ is the diffusivity
    and n the outward normal. Each argument is a number or UFL of the position. Where two values
    meet, the first wins. For a temperature, divide a heat flux and a heat transfer coefficient by
    the density and the specific heat.

    Args:
        value: The prescribed value of T. It goes with no other argument.
        flux: What diffuses into the fluid, for each unit of area and time. The default is 0.
        transfer: The transfer coefficient, which must not be negative. The default is 0.
        ambient: The value beyond the boundary. It needs a `transfer`. The default is 0.

    Raises:
        InputError: From :class:`ControlProblem`, if `value` comes with another argument, `ambient`
            comes without `transfer`, the transfer is a negative number, or two conditions share
            facets.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> walls = {
        ...     "bottom": nsctrl.ScalarBoundary(value=0),
        ...     "top": nsctrl.ScalarBoundary(transfer=1, ambient=3),
        ... }
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     scalars={"T": nsctrl.Scalar(0.5, boundaries=walls)},
        ... )
        >>> T = nsctrl.solve_flow(problem).scalars["T"]
        >>> round(float(T.dat.data_ro.max()), 6)  # On the top wall.
        2.0
    """

    value: GivenScalar | None = None
    flux: GivenScalar | None = None
    transfer: GivenScalar | None = None
    ambient: GivenScalar | None = None


@dataclass(frozen=True, eq=False)
class Scalar:
    """A field T that the flow carries, such as a temperature: `y·∇T − div(κ∇T) = source`.

    Give it a name in the `scalars` of a :class:`ControlProblem`. A solution has it in its own
    `scalars`. The equation has no density and no heat capacity. Some value or transfer on the
    boundary must set the level of T. It has the velocity's degree, and is stabilised by a
    continuous interior penalty, so a layer that is thinner than its cells overshoots until it is
    refined.

    Args:
        diffusivity: The positive number κ, an area over a time.
        source: What T gains in a unit of volume and time: a number, UFL of the position, or a
            function of the :class:`State`, as for a reaction. The default is 0.
        buoyancy: A vector, as a tuple or UFL. The body force gains T times it. For Boussinesq's
            approximation it is `−ρβg`. The default is none.
        boundaries: A :class:`ScalarBoundary` for each boundary's name or tag. No flux diffuses
            through any other boundary.

    Raises:
        InputError: From :class:`ControlProblem`, if the diffusivity is not positive, a datum has
            the wrong shape, a boundary is unknown, or the scalar's name is no plain word or is one
            of the flow's, such as `x` or `velocity`.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> cold = nsctrl.ScalarBoundary(value=0)
        >>> heated = nsctrl.Scalar(0.5, source=4, boundaries={"bottom": cold, "top": cold})
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     scalars={"T": heated},
        ... )
        >>> T = nsctrl.solve_flow(problem).scalars["T"]
        >>> round(float(T.dat.data_ro.max()), 6)  # On the channel's centre line.
        1.0
    """

    diffusivity: float
    _: KW_ONLY
    source: GivenScalar | Callable[[State], Expr] = 0.0
    buoyancy: Expr | tuple[GivenScalar, ...] | None = None
    boundaries: Mapping[str | int, ScalarBoundary] = field(default_factory=dict)


def checked_scalars(given: object, coordinates: Coordinates) -> dict[str, Scalar]:
    """Return a user's scalars checked, with their data in UFL, and sorted by name."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"each scalar needs a name: give a mapping, not {given!r}")
    for name in (given := given or {}):
        check_scalar_name(name)
    return {
        name: checked_scalar(name, given[name], coordinates, list(given)) for name in sorted(given)
    }


def checked_scalar(name: str, scalar: object, coordinates: Coordinates, names: list[str]) -> Scalar:
    """Return one scalar checked, with its data in UFL. `names` has every scalar's name."""
    if not isinstance(scalar, Scalar):
        raise InputError(f"scalar {name!r} needs an nsctrl.Scalar(...), not {scalar!r}")
    mesh, buoyancy = coordinates.mesh, scalar.buoyancy
    try:
        if buoyancy is not None:
            buoyancy = expressions.vector("buoyancy", buoyancy, mesh, coordinates.components)
        return Scalar(
            positive("diffusivity", scalar.diffusivity),
            source=_checked_source(scalar.source, coordinates, names),
            buoyancy=buoyancy,
            boundaries=_checked_boundaries(scalar.boundaries, coordinates),
        )
    except InputError as error:
        raise InputError(f"scalar {name!r}: {error}") from None


def _checked_source(source: object, coordinates: Coordinates, names: list[str]) -> Expr | Law:
    """Return a scalar's source as a `Law` if it depends on the state, and else as plain UFL."""
    if callable(source) and not isinstance(source, Expr | Law):
        source = written("source", source, coordinates, names)
    if not isinstance(source, Law):
        return expressions.scalar("source", 0.0 if source is None else source, coordinates.mesh)
    expression = expressions.scalar("source", source.expression, coordinates.mesh)
    return source if source.reads else expression


def _checked_boundaries(given: object, coordinates: Coordinates) -> dict[str | int, ScalarBoundary]:
    """Return a scalar's boundary conditions by name or tag, checked and with their data in UFL."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"boundaries must map names or tags to conditions, not {given!r}")
    mesh, checked, tags = coordinates.mesh, {}, list[int]()
    for key, condition in (given or {}).items():
        name, own = f"boundary {key!r}", boundary_tags(mesh, key)
        if not isinstance(condition, ScalarBoundary):
            raise InputError(f"{name} needs an nsctrl.ScalarBoundary(...), not {condition!r}")
        check_off_the_axis(coordinates, key)
        if set(own) & set(tags) or overlap(mesh, tags := tags + own):
            raise InputError(f"{name} shares facets with another that has a condition")
        data = {k: v for k, v in vars(condition).items() if v is not None}
        if "value" in data and len(data) > 1:
            raise InputError(f"{name} takes either a value, or a flux and a transfer")
        if "ambient" in data and "transfer" not in data:
            raise InputError(f"{name} has an ambient, which goes with a transfer")
        data = {k: expressions.scalar(f"the {k} on {name}", v, mesh) for k, v in data.items()}
        if isinstance(data.get("transfer"), fd.Constant) and float(data["transfer"]) < 0:
            raise InputError(f"the transfer on {name} must be zero or positive")
        checked[key] = ScalarBoundary(**data)
    return checked


def carried_scalar(scalar: Scalar, move: Callable[[Expr], Expr]) -> Scalar:
    """Return a checked scalar on another mesh, with `move` applied to each of its data."""
    boundaries = {key: expressions.carried(c, move) for key, c in scalar.boundaries.items()}
    return replace(
        scalar, source=move(scalar.source), buoyancy=move(scalar.buoyancy), boundaries=boundaries
    )

"""Scalars that the flow carries, such as a temperature, and their boundary conditions."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TypeAlias

import firedrake as fd
from ufl.core.expr import Expr

from ..errors import InputError, positive
from ..fem import expressions
from ..fem.coordinates import Coordinates
from ..fem.tags import boundary_tags, overlap
from ..physics.state import State
from ..physics.written import Law, written
from ..settings import check_scalar_name
from .boundaries import check_off_the_axis

Datum: TypeAlias = Expr | float


@dataclass(frozen=True, eq=False, kw_only=True)
class ScalarBoundary:
    """What a scalar T does on a boundary. Each argument is a number, or UFL of the position.

    Args:
        value: T is this. It goes with no other argument.
        flux: The diffusive flux into the fluid.
        transfer: The flux gains transfer·(ambient − T).
        ambient: The value beyond the boundary, which is zero by default.
    """

    value: Datum | None = None
    flux: Datum | None = None
    transfer: Datum | None = None
    ambient: Datum | None = None


@dataclass(frozen=True, eq=False)
class Scalar:
    """A field T with y·∇T − div(diffusivity ∇T) = source.

    Args:
        diffusivity: A positive number.
        source: A number, UFL of the position, or a function of the `State`.
        buoyancy: The body force gains T times this vector.
        boundaries: Its conditions, by the boundary's name or tag. Elsewhere no flux diffuses.
    """

    diffusivity: float
    _: KW_ONLY
    source: Datum | Callable[[State], Expr] = 0.0
    buoyancy: Expr | tuple[Datum, ...] | None = None
    boundaries: Mapping[str | int, ScalarBoundary] = field(default_factory=dict)


def checked_scalars(given: object, coordinates: Coordinates) -> dict[str, Scalar]:
    """Return the scalars with their data in UFL, in the order of their names."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"each scalar needs a name: give a mapping, not {given!r}")
    for name in (given := given or {}):
        check_scalar_name(name)
    return {
        name: checked_scalar(name, given[name], coordinates, list(given)) for name in sorted(given)
    }


def checked_scalar(name: str, scalar: object, coordinates: Coordinates, names: list[str]) -> Scalar:
    """Return one scalar with its data in UFL. `names` are those of all the problem's."""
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
    if callable(source) and not isinstance(source, Expr | Law):
        source = written("source", source, coordinates, names)
    if not isinstance(source, Law):
        return expressions.scalar("source", 0.0 if source is None else source, coordinates.mesh)
    expression = expressions.scalar("source", source.expression, coordinates.mesh)
    return source if source.reads else expression


def _checked_boundaries(given: object, coordinates: Coordinates) -> dict[str | int, ScalarBoundary]:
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
    """Return a checked scalar whose UFL is moved to another mesh."""
    boundaries = {key: expressions.carried(c, move) for key, c in scalar.boundaries.items()}
    return replace(
        scalar, source=move(scalar.source), buoyancy=move(scalar.buoyancy), boundaries=boundaries
    )

"""The kinds of boundary condition."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..fem import expressions
from ..fem.cells import Mesh
from ..fem.tags import boundary_tags


@dataclass(frozen=True, eq=False)
class Velocity:
    """A prescribed velocity on a boundary."""

    value: Any


@dataclass(frozen=True)
class Outflow:
    """The do-nothing condition ν∂ₙy − pn = 0."""


Condition = Velocity | Outflow


def checked_boundaries(boundaries: Any, mesh: Mesh) -> dict[Any, Condition]:
    if not isinstance(boundaries, Mapping | None):
        raise InputError(f"boundaries must map names or tags to conditions, not {boundaries!r}")
    checked: dict[Any, Condition] = {}
    owners: dict[int, Any] = {}
    for key, condition in (boundaries or {}).items():
        for tag in boundary_tags(mesh, key):
            if owners.setdefault(tag, key) != key:
                raise InputError(f"{owners[tag]!r} and {key!r} are the same boundary")
        checked[key] = _checked(key, condition, mesh)
    return checked


def _checked(key: Any, condition: Any, mesh: Mesh) -> Condition:
    if isinstance(condition, Velocity):
        name = f"the velocity on boundary {key!r}"
        return Velocity(expressions.vector(name, condition.value, mesh))
    if isinstance(condition, Outflow):
        return condition
    raise InputError(
        f"boundary {key!r} needs an nsctrl.Velocity(...) or nsctrl.Outflow(), not {condition!r}"
    )

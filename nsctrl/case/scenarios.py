"""What a scenario may change in a case, and the case's tables with those changes."""

from collections.abc import Iterator
from copy import deepcopy

from ..errors import InputError
from .definitions import Definitions
from .schema import TERM_KEYS, Table

# The keys of each table that a scenario may change. None stands for all.
CHANGEABLE: dict[str, tuple[str, ...] | None] = {
    "definitions": None,
    "flow": ("viscosity", "dynamic_viscosity", "density", "force", *TERM_KEYS),
    "boundary": None,
    "scalar": None,
    "quantity": None,
    "objective": ("target",),
}
# Each row has groups of keys that exclude one another. Setting one group removes the others.
_ALTERNATIVES = (
    (("viscosity",), ("dynamic_viscosity",)),
    (("velocity",), ("flow_rate", "profile"), ("outflow",), ("pressure", "developed")),
    (("value",), ("flux", "transfer", "ambient")),
    (("fixed",), ("lower", "upper")),
)
# The keys whose text is a name or a path, and not an expression.
_NO_FORMULAS = (
    "name",
    "sides",
    "boundary",
    "file",
    "facets",
    "geometry",
    "scalar",
    "shape",
    "kind",
)
_GEOMETRIC = "volume", "centroid"
_SHARED = "all scenarios have the same geometry and controls"


def check_is_changeable(tables: Table, keys: tuple[str, ...], value: object) -> None:
    """Raise InputError if a scenario may not set these nested `keys` in a case's `tables`."""
    table, *within = keys
    allowed, own = CHANGEABLE.get(table, ()), tables.get(table, {})
    is_geometric = table == "quantity" and (
        own.get(within[0], {}).get("kind") in _GEOMETRIC
        or (keys[-1] == "kind" and value in _GEOMETRIC)
    )
    if is_geometric or (allowed is not None and within[0] not in allowed) or "control" in keys[2:3]:
        raise InputError(f"{'.'.join(keys)} cannot change, since {_SHARED}")
    if table in ("definitions", "scalar") and within[0] not in own:
        raise InputError(f"there is no {table}.{within[0]} to change")


def merged(table: Table, changes: Table) -> Table:
    """Return a copy of a table with a scenario's changes, less the keys that they exclude."""
    table = deepcopy(table)
    for groups in _ALTERNATIVES:
        if any(key in changes and not isinstance(changes[key], dict) for g in groups for key in g):
            kept = [key for group in groups if set(group) & set(changes) for key in group]
            table = {k: v for k, v in table.items() if k in kept or all(k not in g for g in groups)}
    for key, value in changes.items():
        is_nested = isinstance(value, dict) and isinstance(table.get(key), dict)
        table[key] = merged(table[key], value) if is_nested else deepcopy(value)
    return table


def tables_at(tables: Table, name: str) -> Table:
    """Return a copy of a case's unchecked tables with the changes of the scenario `name`."""
    found = {key: deepcopy(table) for key, table in tables.items() if key != "scenario"}
    for key, changes in tables["scenario"][name].items():
        if key == "definitions":
            found[key] = found.get(key, {}) | changes
        elif key != "weight":
            found[key] = merged(found.get(key, {}), changes)
    return found


def _formulas(value: object, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield each text in nested tables and lists that can be an expression, after its keys."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from () if key in _NO_FORMULAS else _formulas(part, (*keys, key))
    elif isinstance(value, list):
        for part in value:
            yield from _formulas(part, keys)
    elif isinstance(value, str):
        yield keys, value


def check_definition_is_free(tables: Table, definitions: Definitions, name: str) -> None:
    """Raise InputError if a part that all scenarios share depends on the definition `name`.

    They share the geometry, the controls, and the objective apart from its target.
    """
    shared = {key: tables.get(key) for key in ("mesh", "actuator", "control")}
    shared["shape.region"] = tables.get("shape", {}).get("region")
    shared["objective"] = {k: v for k, v in tables.get("objective", {}).items() if k != "target"}
    for key, table in tables.get("boundary", {}).items():
        shared[f"boundary.{key}.control"] = table.get("control")
    for key, table in tables.get("quantity", {}).items():
        shared[f"quantity.{key}"] = table["kind"] in _GEOMETRIC and table
    for keys, text in _formulas(shared, ()):
        if definitions.needs(text, name):
            raise InputError(f"{'.'.join(keys)} uses {name!r}, so that cannot change: {_SHARED}")

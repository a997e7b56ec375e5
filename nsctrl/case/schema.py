"""The tables and keys of a case file, and the checks on them that need no mesh."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ..errors import (
    AUTO,
    MEASURED,
    InputError,
    checked_frame,
    flag,
    non_negative,
    number,
    one_of,
    positive,
    unknown_name,
    whole,
)
from ..settings import CHECKS, PROFILES, SCALAR_SHAPES, actuator_shape
from .definitions import Definitions

T = TypeVar("T")
# A TOML table as it was parsed: a whole case, or a part of one.
Table = dict[str, Any]
# Given a key's dotted name and its value, a check returns the value to keep or raises InputError.
Check = Callable[[str, object], object]

# The keys that choose a mesh, and the other keys that go with each.
MESH_SOURCES = {
    "shape": ("cells",),
    "file": ("scale", "names", "facets"),
    "geometry": ("size", "scale", "names"),
    "outline": ("size", "sides", "holes", "spline"),
}
# The keys of a hole that can be expressions.
DRAWN_KEYS = ("center", "radius", "outline", "semi_axes", "angle")
HOLE_KEYS = (*DRAWN_KEYS, "spline", "name", "size")
_HOLE_KINDS = [{"center", "radius"}, {"center", "semi_axes"}, {"center", "semi_axes", "angle"}]
_HOLE_KINDS += [{"outline"}, {"outline", "spline"}]
# The keys of a measured target, of which all but the file are keywords of `read_table`.
TABLE_KEYS: tuple[str, ...] = ("file", "scale", "offset", "velocity_scale", "columns", "decimal")
TABLE_KEYS += ("noise", "window", "reject_outliers", "field", "frame", "correlation")
CONTROL_KEYS = ("alpha", "smoothing", "direction", "lower", "upper")
# Each kind of quantity, and its required keys. Those with none, but for the volume, take a region.
QUANTITY_KINDS = {
    "force": ("boundary", "direction"),
    "flux": ("boundary",),
    "mean_pressure": ("boundary",),
    "power_loss": (),
    "dissipation": (),
    "enstrophy": (),
    "scalar_flux": ("boundary", "scalar"),
    "integral": ("integrand",),
    "volume": (),
    "centroid": ("direction",),
}
# Each key of [flow] that gives physical terms, and the other keys there that its terms depend on.
TERM_KEYS: dict[str, tuple[str, ...]] = {"resistance": ()}
SCALAR_BOUNDARY_KEYS = ("value", "flux", "transfer", "ambient")
# The tables that hold a sub-table for each name, as in [boundary.NAME].
NAMED_TABLES = ("boundary", "scalar", "quantity", "actuator", "parameter", "scenario")
SHAPES = ("square", "lshape", "cube")


def _of_type(kind: type[T], description: str) -> Callable[[str, object], T]:
    """Return a check that a value has this type, which `description` names in the error."""

    def check(name: str, value: object) -> T:
        if not isinstance(value, kind):
            raise InputError(f"{name} must be {description}, not {value!r}")
        return value

    return check


_text, _table = _of_type(str, "text"), _of_type(dict, "a table")


def _list_of(check: Check, description: str, least: int, most: float = float("inf")) -> Check:
    """Return a check for a list of `least` to `most` values, each of which passes `check`."""

    def checked(name: str, value: object) -> list[object]:
        if not isinstance(value, list) or not least <= len(value) <= most:
            raise InputError(f"{name} must be a list of {description}, not {value!r}")
        return [check(name, part) for part in value]

    return checked


def _record(checks: dict[str, Check], name: str, value: object) -> Table:
    """Return a table with each value passed through its key's check. An unknown key is refused."""
    table = _table(name, value)
    for key in table:
        if key not in checks:
            raise unknown_name(f"key of {name}", key, checks)
    return {key: checks[key](f"{name}.{key}", part) for key, part in table.items()}


def _hole(checks: dict[str, Check], name: str, value: object) -> Table:
    """Return a checked table of mesh.holes, which must give a circle, an ellipse or an outline."""
    hole = _record(checks, name, value)
    if set(hole) - {"name", "size"} not in _HOLE_KINDS:
        raise InputError(
            f"each of {name} needs either a center and a radius, or an outline, or a center and "
            "semi_axes. An angle goes with semi_axes, and a spline with an outline."
        )
    return hole


def _one_or_each(check: Check) -> Check:
    """Return a check for one value, or for a list with one for each of 2 or 3 axes."""
    each = _list_of(check, "2 or 3 numbers", 2, 3)
    return lambda name, value: (each if isinstance(value, list) else check)(name, value)


def _noise(name: str, value: object) -> object:
    """Return a checked noise: a positive number, or text such as a column's name."""
    return value if isinstance(value, str) else positive(name, value)


def _or_measured(check: Check) -> Check:
    """Return a check that accepts the word "measured", and leaves other values to `check`."""
    return lambda name, value: value if value == MEASURED else check(name, value)


def is_auto(value: object, definitions: Definitions) -> bool:
    """Return whether a value is the word "auto", and the case has no definition of that name."""
    return value == AUTO and AUTO not in definitions.trees


def _measured(name: str, value: object) -> Table:
    """Return the checked table of a measured target, which must name a file."""
    scale, per_axis = _one_or_each(number), _list_of(number, "2 or 3 numbers", 2, 3)
    # In the order of TABLE_KEYS.
    checks: list[Check] = [
        _text,
        scale,
        per_axis,
        number,
        _table,
        partial(one_of, choices=(".", ",")),
    ]
    checks += [_one_or_each(_noise), _one_or_each(non_negative), flag, _text, checked_frame]
    checks += [_one_or_each(non_negative)]
    if "file" not in (table := _record(dict(zip(TABLE_KEYS, checks, strict=True)), name, value)):
        raise InputError(f"{name} as a table needs a file")
    return table


def is_condition(region: object, definitions: Definitions) -> bool:
    """Return whether a region is written as a condition, and not as the names of cell groups."""
    return isinstance(region, str) and (
        region in definitions.trees or bool(set(region) & set("<>=≤≥("))
    )


def checks_by_table(definitions: Definitions) -> dict[str, dict[str, Check]]:
    """Return the check for every key that a case accepts, by table and key.

    The entry "boundary" has the keys of each [boundary.NAME], and so on. Expressions are checked
    against the `definitions`.
    """

    def formula(
        name: str, value: object, of_state: bool = False, of_geometry: bool = False
    ) -> object:
        """Return a number or an expression unchanged, once `Definitions.check` accepts it."""
        try:
            definitions.check(value, of_state, of_geometry)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        return value

    law = partial(formula, of_state=True)

    def by_name(check: Check) -> Check:
        """Return a check for a table with any keys, each of whose values passes `check`."""
        return lambda name, value: {
            k: check(f"{name}.{k}", v) for k, v in _table(name, value).items()
        }

    def constant(check: Check) -> Check:
        """Return a check that accepts an expression, and leaves other values to `check`."""
        return lambda name, value: (
            formula(name, value) if isinstance(value, str) else check(name, value)
        )

    def drawn(check: Check) -> Check:
        """Return a check for a formula of the free parameters, or a value that passes `check`."""
        return lambda name, value: (
            formula(name, value, of_geometry=True) if isinstance(value, str) else check(name, value)
        )

    def alpha(name: str, value: object) -> object:
        return value if is_auto(value, definitions) else constant(positive)(name, value)

    def viscosity(name: str, value: object) -> object:
        if not isinstance(value, dict):
            return (law if isinstance(value, str) else positive)(name, value)
        if not (table := _record({"guess": constant(positive)}, name, value)):
            raise InputError(f"{name}.guess is missing")
        return table

    def bound(name: str, value: object) -> object:
        if isinstance(value, list):
            return _list_of(bound, "2 or 3 components", 2, 3)(name, value)
        if isinstance(value, str) and value.strip().lower().lstrip("+-") in ("inf", "infinity"):
            value = float(value)
        return constant(partial(number, infinite=True))(name, value)

    def region(name: str, value: object) -> object:
        if is_condition(value, definitions):
            return formula(name, value)
        if not all(
            type(part) in (str, int) for part in (value if isinstance(value, list) else [value])
        ):
            raise InputError(f"{name} must be a condition or a cell group's name, not {value!r}")
        return value

    def boundaries(name: str, value: object) -> object:
        parts = value if isinstance(value, list) else [value]
        if not parts or not all(type(part) in (str, int) for part in parts):
            raise InputError(f"{name} must be a name or a tag, or a list of them, not {value!r}")
        return value

    def control(name: str, value: object) -> Table:
        direction = partial(one_of, choices=("any", "normal"))
        checks = (alpha, constant(non_negative), direction, bound, bound)
        if "alpha" not in (
            table := _record(dict(zip(CONTROL_KEYS, checks, strict=True)), name, value)
        ):
            raise InputError(f"{name}.alpha is missing")
        return table

    vector = _list_of(formula, "2 or 3 components", 2, 3)
    point = _list_of(drawn(number), "2 coordinates", 2, 2)
    polygon = _list_of(point, "3 to 2000 points", 3, 2000)
    # In the order of HOLE_KEYS.
    of_hole: list[Check] = [point, drawn(positive), polygon]
    of_hole += [_list_of(drawn(positive), "2 lengths", 2, 2), drawn(number), flag, _text, positive]
    limit = partial(number, infinite=True)
    return {
        "shape": {"boundary": boundaries, "region": formula},
        "parameter": {"value": number, "lower": limit, "upper": limit},
        "scenario": {"weight": non_negative},
        "mesh": {
            "shape": partial(one_of, choices=SHAPES),
            "cells": whole,
            "file": _text,
            "facets": _text,
            "geometry": _text,
            "size": positive,
            "scale": positive,
            "names": by_name(formula),
            "axisymmetric": flag,
            "curved": flag,
            "outline": _or_measured(polygon),
            "spline": flag,
            "sides": _list_of(_text, "names", 3),
            "holes": _list_of(
                partial(_hole, dict(zip(HOLE_KEYS, of_hole, strict=True))), "tables", 0, 1000
            ),
        },
        "flow": {
            "viscosity": viscosity,
            "dynamic_viscosity": viscosity,
            "density": constant(positive),
            "force": vector,
            "swirl": flag,
            "resistance": law,
        },
        "scalar": {
            "diffusivity": constant(positive),
            "source": law,
            "buoyancy": vector,
            "boundary": by_name(partial(_record, dict.fromkeys(SCALAR_BOUNDARY_KEYS, formula))),
        },
        "boundary": {
            "velocity": _or_measured(vector),
            "flow_rate": constant(number),
            "profile": partial(one_of, choices=PROFILES),
            "outflow": flag,
            "pressure": formula,
            "developed": flag,
            "slip": flag,
            "symmetry": flag,
            "control": control,
        },
        "quantity": {
            "kind": partial(one_of, choices=QUANTITY_KINDS),
            "boundary": boundaries,
            "direction": _list_of(constant(number), "2 or 3 components", 2, 3),
            "region": region,
            "scalar": _text,
            "integrand": law,
            **dict.fromkeys(("scale", "weight", "target"), constant(number)),
            "lower": bound,
            "upper": bound,
            "fixed": flag,
        },
        "actuator": {
            "boundary": boundaries,
            "velocity": vector,
            "flow_rate": constant(number),
            "pressure": formula,
            "force": vector,
            "region": region,
            "scalar": _text,
            **dict.fromkeys(SCALAR_SHAPES, formula),
            "alpha": constant(non_negative),
            "lower": bound,
            "upper": bound,
        },
        "objective": {
            "target": lambda name, value: (_measured if isinstance(value, dict) else vector)(
                name, value
            ),
            "alpha": alpha,
            "region": region,
            "sparsity": constant(non_negative),
        },
        "control": {"lower": bound, "upper": bound, "region": region},
        "exact": {
            "velocity": vector,
            "pressure": formula,
            "adjoint_velocity": vector,
            "adjoint_pressure": formula,
            "scalars": by_name(formula),
            "adjoint_scalars": by_name(formula),
        },
        **CHECKS,
    }


def check_named_keys(kind: str, name: str, table: Table) -> None:
    """Raise InputError unless the keys of a named table, such as [boundary.NAME], go together."""
    given, heading = {key for key, value in table.items() if value is not False}, f"[{kind}.{name}]"
    if kind == "boundary":
        if len(given - {"control", "profile", "developed"}) > 1:
            raise InputError(
                f"{heading} takes either a velocity or outflow = true, or else a flow_rate, a "
                "pressure, slip = true or symmetry = true"
            )
        for key, needed_key in (("profile", "flow_rate"), ("developed", "pressure")):
            if key in given and needed_key not in given:
                raise InputError(f"{heading} has {key}, which goes with a {needed_key}")
        if {"developed", "control"} <= given:
            raise InputError(f"{heading} is developed, so it can have an actuator, but no control")
        if "control" in given and given & {"slip", "symmetry"}:
            raise InputError(f"{heading} slips, so it can have no control")
    elif kind == "actuator":
        try:
            actuator_shape(given)
        except InputError as error:
            raise InputError(f"{heading}{str(error).removeprefix('it')}") from None
    elif kind == "scalar":
        if "diffusivity" not in given:
            raise InputError(f"{heading} needs a diffusivity")
    elif kind == "parameter":
        if "value" not in table:
            raise InputError(f"{heading} needs a value")
        if not table.get("lower", -math.inf) <= table["value"] <= table.get("upper", math.inf):
            raise InputError(f"the value of {heading} must lie between its lower and its upper")
    elif "kind" not in table:
        raise InputError(f"{heading} needs a kind: {', '.join(QUANTITY_KINDS)}")
    else:
        needed = QUANTITY_KINDS[table["kind"]]
        optional = {"integral": ("region", "boundary"), "volume": ()}.get(
            table["kind"], ("region",) * (not needed)
        )
        for key in ("boundary", "direction", "region", "scalar", "integrand"):
            if key in needed and key not in given:
                wanted = f"{'an' if key == 'integrand' else 'a'} {key}"
                raise InputError(f"{heading} is of the kind {table['kind']}, which needs {wanted}")
            if key in given and key not in needed + optional:
                raise InputError(f"{heading} is of the kind {table['kind']}, which takes no {key}")


def check_mesh_keys(mesh: Table) -> None:
    """Raise InputError unless [mesh] has one source of a mesh, and the keys that go with it."""
    sources = [key for key in MESH_SOURCES if key in mesh]
    if len(sources) != 1:
        found = f", not {' and '.join(sources)}" if sources else ""
        raise InputError(f"[mesh] needs exactly one of {', '.join(MESH_SOURCES)}{found}")
    source = sources[0]
    for key in mesh:
        if key not in (source, "curved", "axisymmetric") and key not in MESH_SOURCES[source]:
            raise InputError(f"mesh.{key} does not go with mesh.{source}")
    if "size" in MESH_SOURCES[source] and "size" not in mesh and mesh[source] != MEASURED:
        raise InputError(f"mesh.{source} needs mesh.size, the largest cell's width")

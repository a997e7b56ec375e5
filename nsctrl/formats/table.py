"""Read a measured target from a table, as PIV software, flow solvers and spreadsheets export it."""

import csv
import logging
import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .. import parallel
from ..errors import InputError, format_point, number, one_of, unknown_name, whole
from ..measurements.measured import UNKNOWN, MeasuredTarget
from . import exporters
from .table_columns import (
    COORDINATES,
    PIXELS,
    ROLES,
    VELOCITIES,
    Column,
    Given,
    candidates,
    column,
    is_complete,
    listed,
    refusal,
)
from .table_header import find_layout
from .table_numbers import read_columns
from .text import read_text

MAX_BYTES = 1_000_000_000
_NOISE = "noise"
_TOTAL = re.compile(r"\W*((sub|grand )?total|summe?|sum|gesamt|average|mean)\b", re.IGNORECASE)
_SI_UNITS = {"", "-", "1", "m", "meter", "metre", "m/s", "m_s", "m s", "m/sec"}
_SI_UNITS |= {"ms-1", "m s-1", "m s^-1"}


def read_table(
    path: str | PathLike,
    *,
    scale: float | Sequence[float] | None = None,
    offset: Sequence[float] | None = None,
    velocity_scale: float | None = None,
    columns: Mapping[str, str | int] | None = None,
    decimal: str | None = None,
    dimension: int | None = None,
    noise: Any = None,
    window: Any = 0,
    reject_outliers: bool = True,
) -> MeasuredTarget:
    """Read columns x, y, [z,] u, v, [w]. A point lies at scale·(the table's) + offset.

    A negative scale mirrors its axis and that component of the velocity. The scales must be given
    when the file states units other than m and m/s. `columns` gives names, or numbers from 1, for
    those that are not recognised. `decimal` is "." or ",", for a file that leaves it ambiguous.

    The last three are `MeasuredTarget`'s. `noise` can also name a column, or one for each
    component. With it the table may lack components, and a coordinate that `offset` gives.
    """
    text = read_text(Path(path), MAX_BYTES)
    try:
        given = {**_checked_columns(columns), **_noise_columns(noise)}
        table = _Table(text, given, dimension, is_pointwise=noise is not None)
        _check_units(table.units, COORDINATES, "coordinates", "scale", scale)
        _check_units(table.units, VELOCITIES, "velocities", "velocity_scale", velocity_scale)
        points, velocities = table.vectors(decimal and one_of("decimal", decimal, (".", ",")))
        if (unplaced := table.lacking(COORDINATES)) and offset is None:
            raise InputError(
                f"it has no column {unplaced[0]}. Place its plane with the target's offset."
            )
        factors = _per_axis("scale", scale, 1.0, points.shape[1])
        if not factors.all():
            raise InputError("scale must not be zero")
        speed = 1.0 if velocity_scale is None else number("velocity_scale", velocity_scale)
        target = MeasuredTarget(
            points * factors + _per_axis("offset", offset, 0.0, points.shape[1]),
            velocities * np.sign(factors) * speed,
            noise=noise if table.noise is None else table.noise * abs(speed),
            window=window,
            reject_outliers=reject_outliers,
        )
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    target._origin = f"{Path(path).name}: {table.summary(target, len(points))}"
    parallel.log(MPI.COMM_WORLD, logging.INFO, "read %s", target._origin)
    for doubt in table.doubts:
        parallel.log(MPI.COMM_WORLD, logging.WARNING, "%s %s", path, doubt)
    return target


def _checked_columns(columns: Any) -> Given:
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must map x, y, u and v to names or numbers, not {columns!r}")
    for role in columns or {}:
        if role not in ROLES:
            raise unknown_name("key of columns", role, ROLES)
    return {
        role: key if isinstance(key, str) else whole(f"columns.{role}", key)
        for role, key in (columns or {}).items()
    }


def _noise_columns(noise: Any) -> Given:
    names = noise if isinstance(noise, list | tuple) else [noise]
    if not all(isinstance(name, str) and name != UNKNOWN for name in names):
        return {}
    roles = [f"{_NOISE} of {u}" for u in VELOCITIES] if len(names) > 1 else [_NOISE]
    return dict(zip(roles, names, strict=False))


def _per_axis(name: str, value: Any, default: float, dimension: int) -> np.ndarray:
    parts = list(value) if np.ndim(value) else [default if value is None else value] * dimension
    if len(parts) != dimension:
        raise InputError(f"{name} must have a number for each of the {dimension} axes")
    return np.array([number(name, part) for part in parts])


def _check_units(units: dict[str, str], roles: str, what: str, key: str, scale: Any) -> None:
    found = {units.get(role, "") for role in roles}
    odd = sorted(unit for unit in found if unit.lower() not in _SI_UNITS)
    if odd and len(found - {""}) > 1 and not np.ndim(scale):
        raise InputError(f"its {what} have different units: {', '.join(sorted(found - {''}))}")
    if odd and scale is None:
        raise InputError(
            f"its {what} are in {odd[0]}, so they may need scaling. Set the target's {key} to the "
            f"factor that gives the problem's units (0.001 from mm to m), or to 1 if they match."
        )


def _check_no_totals(values: list[np.ndarray]) -> None:
    """A spreadsheet's row of sums would pass for a vector."""
    for words in (v for v in values if v.dtype.kind == "U"):
        for word in words[-5:]:
            if _TOTAL.match(word) and word != words[0]:
                raise InputError(f"its row {str(word)!r} is no measurement. Delete it.")


class _Table:
    def __init__(self, text: str, given: Given, dimension: int | None, is_pointwise: bool) -> None:
        self.layout, self.given = find_layout(text, given, is_pointwise), given
        self.dimension, self.is_pointwise = dimension, is_pointwise
        self.noise: np.ndarray | None = None
        self.exporter, self.doubts = exporters.exporter_of(self.layout), list[str]()
        self.columns = self._labelled()
        partial = is_pointwise and not is_complete(candidates(self.columns, given))
        self.roles = {
            role: self._preferred(indices) if role not in given else indices
            for role, indices in candidates(self.columns, given, partial).items()
        }
        for role, key in given.items():
            if role not in self.roles or self.roles[role][0] >= len(self.columns):
                raise self._refusal(f"it has no column {key!r} for {role}")
        if not is_complete(self.roles, partial):
            unknown = [role for role in "xyuv" if role not in self.roles]
            raise self._refusal(f"no column is known to be {', '.join(unknown)}")
        if partial and (lacking := [role for role in "uv" if role not in self.roles]):
            self.doubts.append(
                f"has no column known to be {' or '.join(lacking)}, so that is not observed. If "
                "it has one, name it in the target's columns."
            )
        stated = exporters.stated_units(self.layout.preamble)
        self.units = {
            role: self.columns[indices[0]].unit or stated.get(role, "")
            for role, indices in self.roles.items()
        }
        self._flags: list[str] = []

    def _labelled(self) -> list[Column]:
        columns, names = self.layout.columns, COORDINATES[: self.dimension or 2]
        if self.layout.has_header:
            return columns
        if implied := exporters.implied_labels(self.exporter, len(columns)):
            return implied
        names += VELOCITIES[: len(names)]
        if len(columns) != len(names) or self.given:
            return columns
        self.doubts.append(f"has no header, so its columns are read as {', '.join(names)}")
        return [column(name) for name in names]

    def _preferred(self, indices: list[int]) -> list[int]:
        """A calibrated column, before one in pixels or one of Dantec's indices."""
        units = {i: self.columns[i].unit for i in indices}
        calibrated = [i for i, unit in units.items() if not PIXELS.match(unit)]
        if self.exporter == "Dantec":
            calibrated = [i for i in calibrated if units[i]] or [i for i in units if units[i]]
        return calibrated or indices

    def _refusal(self, complaint: str) -> InputError:
        if any(c.label for c in self.columns):
            return refusal(complaint, f"Its columns are {listed(self.columns)}")
        first = self.layout.body.partition("\n")[0].strip()[:200]
        return refusal(complaint, f"It has {len(self.columns)} unnamed columns, as in {first!r}")

    def vectors(self, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Stereo PIV has a w, and one z for its plane. A two-dimensional problem drops both."""
        numeric = {
            i: role
            for role, indices in self.roles.items()
            for i in indices
            if role not in ("valid", "invalid")
        }
        places = [i for i, role in numeric.items() if role in COORDINATES]
        values = read_columns(self.layout, numeric, places, decimal)
        for role, (first, *others) in self.roles.items():
            if not all(np.array_equal(values[first], values[i], len(role) == 1) for i in others):
                raise self._refusal(f"two columns could be {role!r}")
        _check_no_totals(values)
        named = {role: values[indices[0]] for role, indices in self.roles.items()}
        self.dimension = dimension = self._dimension(named)
        points, velocities = (
            np.column_stack(
                [named.get(role, np.full(len(values[0]), fill)) for role in roles[:dimension]]
            )
            for roles, fill in ((COORDINATES, 0.0), (VELOCITIES, np.nan))
        )
        if noises := [column for role, column in named.items() if role.startswith(_NOISE)]:
            self.noise = np.column_stack(noises)
        velocities[self._missing(values, named, numeric)] = np.nan
        return points, velocities

    def _dimension(self, named: dict[str, np.ndarray]) -> int:
        width = max(np.ptp(named[role]) for role in COORDINATES if role in named)
        is_planar = "z" not in named or np.ptp(named["z"]) <= 1e-9 * width
        dimension = self.dimension or (2 if is_planar else 3)
        if dimension == 2 and not is_planar:
            raise InputError("its z varies, and the mesh is two-dimensional")
        if dimension == 3 and (is_planar or "w" not in named) and not self.is_pointwise:
            raise InputError(
                "to be interpolated, a three-dimensional target needs columns z and w, and more "
                "than one plane. Give the target's noise, and each vector counts as it is."
            )
        return dimension

    def lacking(self, roles: str) -> list[str]:
        return [role for role in roles[: self.dimension] if role not in self.roles]

    def _missing(
        self, values: list[np.ndarray], named: dict[str, np.ndarray], numeric: dict[int, str]
    ) -> np.ndarray:
        is_missing = np.zeros(len(values[0]), dtype=bool)
        rules = {"valid": exporters.unless_valid, "invalid": exporters.if_invalid}
        given = {self.roles[role][0]: rule for role, rule in rules.items() if role in self.roles}
        for i, (label, name, _) in enumerate(self.columns):
            shown = repr(label) if label else f"column {i + 1}"
            if i in numeric:
                continue
            if rule := given.get(i) or exporters.flag_rule(self.exporter, name):
                is_missing |= rule(values[i])
                self._flags.append(shown)
            elif (
                not given
                and self.exporter != "Dantec"
                and exporters.looks_like_a_flag(name, values[i])
            ):
                self.doubts.append(
                    f"has a column {label or i + 1!r} that looks like a flag, and is ignored. If "
                    f"it is one, set the target's columns.valid or columns.invalid to {i + 1}."
                )
        if self.exporter == "DaVis" and not self._flags:
            is_missing |= np.all([named[role] == 0 for role in VELOCITIES if role in named], axis=0)
            self._flags.append("zero vectors")
        return is_missing

    def summary(self, target: MeasuredTarget, rows: int) -> str:
        dimension, missing = target.points.shape[1], int(np.isnan(target.velocities).all(1).sum())
        parts = [self.exporter + " export" if self.exporter else "a plain table"]
        for group in (COORDINATES, VELOCITIES):
            roles = [role for role in group[:dimension] if role in self.roles]
            labels = ", ".join(
                repr(self.columns[i].label) if self.layout.has_header else f"column {i + 1}"
                for i in (self.roles[role][0] for role in roles)
            )
            unit = self.units[roles[0]]
            parts.append(
                f"{', '.join(roles)} from {labels}, " + (f"in {unit}" if unit else "with no unit")
            )
        counts = f"{len(target.points) - missing:,} valid and {missing:,} missing vectors"
        counts += f" (by {', '.join(self._flags)})" * bool(self._flags)
        if rows > len(target.points):
            counts += f", the means of {rows:,} rows"
        low, high = target.points.min(axis=0), target.points.max(axis=0)
        return "; ".join([*parts, f"{counts}, from {format_point(low)} to {format_point(high)}"])

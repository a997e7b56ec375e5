"""Read a measured target from a table, as PIV software and spreadsheets export it."""

import csv
import logging
import re
from os import PathLike
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .. import parallel
from ..errors import InputError, number, one_of, positive
from ..problem.measured import MeasuredTarget
from .table_layout import COORDINATES, VELOCITIES, Layout, find_layout
from .text import read_text

_MISSING = {"", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "missing"}
_FLAGS = {"true": 1.0, "false": 0.0}
_PLAIN_UNITS = {
    "",
    "-",
    "1",
    "m",
    "m/s",
    "m_s",
    "m s",
    "ms-1",
    "m s-1",
    "m s^-1",
    "m/sec",
    "meter",
    "metre",
}
_COULD_BE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def read_table(
    path: str | PathLike,
    *,
    scale: float | None = None,
    velocity_scale: float | None = None,
    decimal: str | None = None,
    dimension: int | None = None,
) -> MeasuredTarget:
    """Read columns x, y, [z,] u, v, [w].

    The scales multiply the coordinates and the velocities, and must be given when the header has
    units other than m and m/s. `decimal` is "." or ",", for a file that leaves it ambiguous.
    """
    text = read_text(Path(path))
    try:
        layout = find_layout(text, dimension)
        _check_units(layout, COORDINATES, "coordinates", "scale", scale)
        _check_units(layout, VELOCITIES, "velocities", "velocity_scale", velocity_scale)
        points, velocities = _vectors(_numbers(layout, decimal), dimension)
        target = MeasuredTarget(
            points * (1.0 if scale is None else positive("scale", scale)),
            velocities
            * (1.0 if velocity_scale is None else number("velocity_scale", velocity_scale)),
        )
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    if not layout.has_header:
        order = ", ".join(layout.columns)
        parallel.log(
            MPI.COMM_WORLD,
            logging.WARNING,
            "%s has no header, so its columns are read as %s",
            path,
            order,
        )
    return target


def _check_units(layout: Layout, names: str, what: str, key: str, scale: float | None) -> None:
    units = {layout.units.get(name, "") for name in names}
    odd = sorted(unit for unit in units if unit.lower() not in _PLAIN_UNITS)
    if odd and len(units - {""}) > 1:
        raise InputError(f"its {what} have different units: {', '.join(sorted(units - {''}))}")
    if odd and scale is None:
        raise InputError(
            f"its {what} are in {odd[0]}, so they may need scaling. Set the target's {key} to the "
            f"factor that gives the problem's units (0.001 from mm to m), or to 1 if they match."
        )


def _decimal_mark(fields: list[tuple[int, str]], delimiter: str) -> str:
    """A number such as 1,250 proves nothing, since its comma may group thousands."""
    proofs: dict[str, tuple[int, str]] = {}
    for line, field in fields:
        marks = re.findall("[.,]", field)
        if marks and marks.count(marks[-1]) == 1 and not _COULD_BE_GROUPED.fullmatch(field):
            proofs.setdefault(marks[-1], (line, field))
    if len(proofs) == 2:
        places = " and ".join(f"{field!r} in line {line}" for line, field in proofs.values())
        raise InputError(f"it mixes decimal points and decimal commas: {places}")
    # Semicolons come from places where 1.250 is a whole number.
    suspect = "[.,]" if delimiter == ";" else ","
    doubtful = next(((line, field) for line, field in fields if re.search(suspect, field)), None)
    if not proofs and doubtful:
        raise InputError(
            f"line {doubtful[0]}: {doubtful[1]!r} is ambiguous, since its mark may group "
            "thousands. Set the target's decimal to ',' or '.'."
        )
    return next(iter(proofs), ".")


def _numbers(layout: Layout, decimal: str | None) -> dict[str, np.ndarray]:
    texts = {
        name: [
            (line, fields[i].replace("−", "-") if i < len(fields) else "")
            for line, fields in layout.rows
        ]
        for name, i in layout.columns.items()
    }
    mark = (
        one_of("decimal", decimal, ".,")
        if decimal
        else _decimal_mark([f for c in texts.values() for f in c], layout.delimiter)
    )
    grouping = "," if mark == "." else "."
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?")

    def convert(name: str, line: int, field: str) -> float:
        text = re.sub("[\xa0\u202f]", "", field.lower())  # These spaces group thousands.
        if name not in COORDINATES and text in _MISSING:
            return np.nan
        if name in ("valid", "mask", "flags") and text in _FLAGS:
            return _FLAGS[text]
        try:
            if grouping in text and not grouped.fullmatch(text):
                raise ValueError
            value = float(text.replace(grouping, "").replace(mark, ".").replace("d", "e"))
        except ValueError:
            raise InputError(f"line {line}: {field!r} in column {name} is not a number") from None
        if not np.isfinite(value):
            raise InputError(f"line {line}: {field!r} in column {name} is not finite")
        return value

    return {
        name: np.array([convert(name, *field) for field in column])
        for name, column in texts.items()
    }


def _vectors(
    columns: dict[str, np.ndarray], dimension: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Stereo PIV has a w, and one z for its plane. A two-dimensional problem drops both."""
    is_planar = "z" not in columns or np.ptp(columns["z"]) == 0
    dimension = dimension or (2 if is_planar else 3)
    if dimension == 2 and not is_planar:
        raise InputError("its z varies, and the mesh is two-dimensional")
    if dimension == 3 and (is_planar or "w" not in columns):
        raise InputError(
            "a three-dimensional target needs columns z and w, and more than one plane"
        )
    points, velocities = (
        np.column_stack([columns[name] for name in names[:dimension]])
        for names in (COORDINATES, VELOCITIES)
    )
    if "valid" in columns:
        velocities[columns["valid"] == 0] = np.nan
    for name in columns.keys() & {"mask", "flags"}:
        velocities[columns[name] > 0] = np.nan
    return points, velocities

"""Find the header, the delimiter and the rows of a table of measured velocities."""

import csv
import re
from typing import NamedTuple

from ..errors import InputError

COORDINATES, VELOCITIES = "xyz", "uvw"
_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = ("#", "%", "//", "!")
_UNIT = r"(?:[mcdkuµμn]?m|px|pix|pixels?|in|inch|ft)(?:[/_ ]\w+)?"


def _aliases() -> dict[str, str]:
    names = {
        "valid": "valid",
        "isvalid": "valid",
        "mask": "mask",
        "masked": "mask",
        "flags": "flags",
    }
    for i, (x, u) in enumerate(zip(COORDINATES, VELOCITIES, strict=True)):
        for word in ("", "pos", "position", "coord", "coordinate"):
            names |= dict.fromkeys((word + x, x + word), x)
        for word in ("u", "v", "vel", "velocity"):
            names |= dict.fromkeys((word + x, x + word), u)
        names |= dict.fromkeys((u, f"vel{u}", f"velocity{u}", f"{u}velocity", f"{u}component"), u)
        names |= {f"points:{i}": x, f"u:{i}": u, f"velocity:{i}": u}
    return names


_ALIASES = _aliases()


class Layout(NamedTuple):
    columns: dict[str, int]
    units: dict[str, str]
    rows: list[tuple[int, list[str]]]  # Line numbers and fields.
    delimiter: str
    has_header: bool


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        fields = re.findall(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?|\S+', line)
    elif '"' in line:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _name_and_unit(field: str) -> tuple[str | None, str]:
    match = re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", field) or re.fullmatch(
        rf"(.+?)(?:\s+in\s+|\s*[/_ ,]\s*)({_UNIT})", field, re.IGNORECASE
    )
    name, unit = match.groups() if match else (field, "")
    return _ALIASES.get(re.sub(r"[\s_.-]", "", name.lower())), unit.strip()


def _header(number: int, line: str) -> tuple[dict[str, int], dict[str, str], int] | None:
    line = re.sub(r"^ *(?:[#%!/]+ *|variables\s*=)", "", line, flags=re.IGNORECASE)
    for delimiter in _DELIMITERS:
        fields = [_name_and_unit(field) for field in _split(line, delimiter)]
        names = [name for name, _ in fields if name]
        if set("xyuv") <= set(names):
            if repeated := [name for name in names if names.count(name) > 1]:
                raise InputError(f"line {number}: two columns could be {repeated[0]!r}")
            columns = {name: i for i, (name, _) in enumerate(fields) if name}
            return columns, {name: unit for name, unit in fields if name}, len(fields)
    return None


def _is_number(field: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?[\d.,]*\d[\d.,]*(?:[eEdD][-+−]?\d+)?", field))


def _delimiter(line: str, columns: dict[str, int]) -> str | None:
    """The one under which this line is a row of data."""
    for delimiter in _DELIMITERS:
        fields = _split(line, delimiter)
        if all(columns[x] < len(fields) and _is_number(fields[columns[x]]) for x in "xy"):
            return delimiter
    return None


def _is_comment(line: str) -> bool:
    line = line.lstrip(' \t"')
    # A spreadsheet's #N/A or #DIV/0! starts a damaged row, not a comment.
    return line.startswith(_COMMENT) and not re.match(r"#(N/A|NV\b|[A-Z/0]+[!?])", line)


def find_layout(text: str, dimension: int | None) -> Layout:
    lines = [
        (n, line) for n, line in enumerate(text.split("\n"), start=1) if line.strip(' \t\xa0,;|"')
    ]
    # The last one, since a title above it may happen to mention x, y, u and v.
    found = None
    for position, (number, line) in enumerate(lines[:200]):
        if found and not _is_comment(line) and _delimiter(line, found[1][0]):
            break
        if header := _header(number, line):
            found = position, header
    if found:
        columns, units, width = found[1]
        lines = lines[found[0] + 1 :]
    else:
        names = COORDINATES[: dimension or 2] + VELOCITIES[: dimension or 2]
        columns, units, width = {name: i for i, name in enumerate(names)}, {}, len(names)
    lines = [(number, line) for number, line in lines if not _is_comment(line)]

    first = next((i for i, (_, line) in enumerate(lines) if _delimiter(line, columns)), None)
    if first is None and found:
        raise InputError("it has no rows of numbers under its header")
    delimiter = _delimiter(lines[first][1], columns) or "," if first is not None else ","
    rows = [(number, _split(line, delimiter)) for number, line in lines[first or 0 :]]
    above = [(number, _split(line, delimiter)) for number, line in lines[: first or 0]]
    if not found and (
        first is None or len(rows[0][1]) != width or any(len(f) == width for _, f in above)
    ):
        raise InputError(
            "it has no header that names the columns x, y, u and v (and z and w in 3D)"
        )
    for number, fields in above if found else []:
        if sum(map(_is_number, fields)) >= 2 and "=" not in "".join(fields):
            rows.insert(0, (number, fields))  # A damaged first row, to be refused with the rest.
        else:
            below = {
                name: fields[i].strip("[]()") for name, i in columns.items() if i < len(fields)
            }
            units |= {
                name: unit
                for name, unit in below.items()
                if re.fullmatch(_UNIT, unit, re.IGNORECASE)
            }
    for number, fields in rows:
        is_short = delimiter == " " and len(columns) // 2 < len(fields) < width
        if len(fields) > width or is_short:
            hint = " Decimal commas need semicolons or tabs between the fields." * (
                delimiter == ","
            )
            raise InputError(
                f"line {number} has {len(fields)} fields, where {width} are expected.{hint}"
            )
    return Layout(columns, units, rows, delimiter, bool(found))

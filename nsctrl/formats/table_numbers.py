"""A table's rows as arrays: by NumPy where they are regular, and else field by field."""

import re
from collections.abc import Collection

import numpy as np

from ..errors import InputError
from .table_header import BLANK, COMMENT, MISSING, Layout, is_comment, is_number, split

_COULD_BE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# The rows in which the fast reader looks for the decimal mark.
_SAMPLE_ROWS = 2000

# The number of a field's line, and the field's text.
Field = tuple[int, str]


def read_columns(
    layout: Layout, numeric: dict[int, str], places: Collection[int], decimal: str | None
) -> list[np.ndarray]:
    """Parse a text table's rows, and return an array for each column.

    Args:
        layout: The table.
        numeric: The name, by index, of each column that must hold numbers. The others are
            numbers if they can be, and else text.
        places: The indices of the coordinates, in which no value may be missing.
        decimal: The decimal mark, or None to detect it.
    """
    try:
        columns = _regular(layout, numeric, decimal)
        if all(np.isfinite(columns[i]).all() for i in places) and not any(
            np.isinf(columns[i]).any() for i in numeric
        ):
            return columns
    except ValueError:
        pass  # The slow reader accepts more, and names the line of what it refuses.
    return _field_by_field(layout, numeric, places, decimal)


def _rows(layout: Layout, lines: list[str]) -> list[tuple[int, list[str]]]:
    """Return the line number and the fields of each line that is neither blank nor a comment."""
    return [
        (number, split(line, layout.delimiter))
        for number, line in enumerate(lines, start=layout.first_line)
        if line.strip(BLANK) and not is_comment(line)
    ]


def _fields(rows: list[tuple[int, list[str]]], i: int) -> list[Field]:
    """Return the line number and the text of field `i` in each row, which is "" in a short row."""
    return [(n, fields[i].replace("−", "-") if i < len(fields) else "") for n, fields in rows]


def _regular(layout: Layout, numeric: Collection[int], decimal: str | None) -> list[np.ndarray]:
    """Parse a text table's columns fast with `np.loadtxt`. An irregular row raises ValueError."""
    body, delimiter, width = layout.body, layout.delimiter, len(layout.columns)
    sample = _rows(layout, body.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS])
    mark = decimal or _decimal_mark([f for i in numeric for f in _fields(sample, i)], delimiter)
    is_text = [
        i not in numeric
        and any(not is_number(f) and f.lower() not in MISSING for _, f in _fields(sample, i))
        for i in range(width)
    ]
    if mark == ",":
        if delimiter == "," or "." in body:
            raise ValueError
        body = body.replace(",", ".")
    if any(sign[0] in body for sign in COMMENT):
        body = "\n".join(line for line in body.split("\n") if not is_comment(line))
    if delimiter != " ":
        if all(line.rstrip().endswith(delimiter) for line in body.split("\n", 3)[:3]):
            body = (body + "\n").replace(delimiter + "\n", "\n")
        for gap in [delimiter * 2] * 2 + [delimiter + "\n"]:
            body = body.replace(gap, f"{gap[0]}nan{gap[1]}")
    kinds = np.dtype([(f"c{i}", "U16" if text else "f8") for i, text in enumerate(is_text)])
    table = np.loadtxt(
        body.split("\n"),
        kinds,
        comments=None,
        delimiter=None if delimiter == " " else delimiter,
        quotechar='"',
        ndmin=1,
    )
    return [table[f"c{i}"] for i in range(width)]


def _field_by_field(
    layout: Layout, numeric: dict[int, str], places: Collection[int], decimal: str | None
) -> list[np.ndarray]:
    """Parse a text table's columns slowly, a field at a time. An InputError names the bad line."""
    rows, width, delimiter = (
        _rows(layout, layout.body.split("\n")),
        len(layout.columns),
        layout.delimiter,
    )
    if not rows:
        raise InputError("it has no rows of numbers under its header")
    for number, fields in rows:
        if len(fields) > width or (delimiter == " " and len(numeric) // 2 < len(fields) < width):
            hint = " Decimal commas need semicolons or tabs between the fields." * (
                delimiter == ","
            )
            raise InputError(
                f"line {number} has {len(fields)} fields, where {width} are expected.{hint}"
            )
    texts = [_fields(rows, i) for i in range(width)]
    mark = decimal or _decimal_mark([f for i in numeric for f in texts[i]], delimiter)
    columns = []
    for i, fields_of_column in enumerate(texts):
        try:
            name, may_miss = numeric.get(i, ""), i not in places
            columns.append(np.array([_number(f, name, mark, may_miss) for f in fields_of_column]))
        except InputError:
            if i in numeric:
                raise
            columns.append(np.array([field[:16] for _, field in fields_of_column]))
    return columns


def _decimal_mark(fields: list[Field], delimiter: str) -> str:
    """Return the decimal mark that the fields use, or raise InputError if it is mixed or ambiguous.

    A number such as 1,250 proves nothing, since its comma may group thousands.
    """
    proofs: dict[str, Field] = {}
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


def _number(field: Field, name: str, mark: str, may_miss: bool) -> float:
    """Parse a field of the column `name` as a finite number with the decimal `mark`.

    If it `may_miss`, an empty field or a word such as "NaN" gives NaN. Anything else raises
    InputError.
    """
    line, given = field
    text = given.lower().replace("\xa0", "").replace("\u202f", "")  # These spaces group thousands.
    if may_miss and text in MISSING:
        return np.nan
    grouping = "," if mark == "." else "."
    try:
        grouped = rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?"
        if "_" in text or (grouping in text and not re.fullmatch(grouped, text)):
            raise ValueError
        value = float(text.replace(grouping, "").replace(mark, ".").replace("d", "e"))
    except ValueError:
        raise InputError(f"line {line}: {given!r} in column {name} is not a number") from None
    if not np.isfinite(value):
        raise InputError(f"line {line}: {given!r} in column {name} is not finite")
    return value

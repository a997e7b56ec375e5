"""Find a table's header, its delimiter and its first row."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import InputError
from . import tecplot
from .table_columns import COORDINATES, UNIT, Column, Given, candidates, column, is_complete

_DELIMITERS = ("\t", ";", ",", "|", " ")
COMMENT = ("#", "%", "//", "!")
BLANK = ' \t\xa0,;|"'
MISSING = {"", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "missing"}
# The search for the header reads this many lines, and this many characters of each.
_HEAD_LINES, _HEAD_WIDTH = 2000, 100_000
# COMSOL writes the parameters' values after each label.
_PARAMETERS = re.compile(r"""\s*@\s*(?:\d+:\s*)?[\w.]+=[^\s,;"]+(?:,\s+[\w.]+=[^\s,;"]+)*""")

# A line's number, from 1, and its text.
Line = tuple[int, str]


class Layout(NamedTuple):
    """A text table, divided into its columns' labels, the text above its rows, and the rows.

    `body` is the text of the rows, and `first_line` the number of its first line in the file.
    """

    columns: list[Column]  # Their labels are empty if the table has no header.
    preamble: str  # All that stands above the first row.
    body: str
    first_line: int
    delimiter: str

    @property
    def has_header(self) -> bool:
        return any(c.label for c in self.columns)


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into fields, without their quotes, and without empty ones at the end."""
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        fields = re.findall(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])])*|\S+', line)
    elif '"' in line:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_number(field: str) -> bool:
    """Return whether a field looks like a number, with either decimal mark and any grouping."""
    return bool(re.fullmatch(r"[-+−]?[.,]*\d[\d.,\xa0\u202f]*(?:[eEdD][-+−]?\d+)?", field))


def is_comment(line: str) -> bool:
    """Return whether a table's line is a comment."""
    line = line.lstrip(' \t"')
    # A spreadsheet's #N/A or #DIV/0! starts a damaged row, not a comment.
    return line.startswith(COMMENT) and not re.match(r"#(N/A|NV\b|[A-Z/0]+[!?])", line)


def _labellings(line: str) -> Iterator[list[Column]]:
    """Yield a list of column labels for each way to split a line that may be a table's header."""
    line = _PARAMETERS.sub("", re.sub(r"^ *[#%!/]+ *", "", line))
    ways = [split(line, delimiter) for delimiter in _DELIMITERS]
    # Labels of several words, between spaces.
    ways += [re.split(r"\s{2,}", line.strip()), re.split(r"(?<=[\])])\s+(?=\w)", line.strip())]
    return ([column(label) for label in labels] for labels in ways)


def _delimiter_of_row(line: str, x: int, y: int) -> str | None:
    """Return a delimiter that splits a line so that fields `x` and `y` are numbers, or None."""
    for delimiter in _DELIMITERS if not is_comment(line) else ():
        fields = split(line, delimiter)
        if max(x, y) < len(fields) and is_number(fields[x]) and is_number(fields[y]):
            return delimiter
    return None


def _delimiter_of_numbers(line: str) -> str | None:
    """Return the delimiter that splits a line into four or more fields, mostly numbers, or None."""
    for delimiter in _DELIMITERS if not is_comment(line) else ():
        fields = split(line, delimiter)
        numbers = sum(map(is_number, fields))
        words = [f for f in fields if not is_number(f) and f.lower() not in MISSING]
        is_broken = any(
            re.fullmatch(r"[-+\d.,e\s]+", word, re.IGNORECASE) and " " in word for word in words
        )
        if len(fields) >= 4 and numbers >= 2 and 2 * len(words) < len(fields) and not is_broken:
            return delimiter
    return None


def _two_coordinates(columns: list[Column], given: Given, partial: bool) -> tuple[int, int]:
    """Return the indices of the columns of the first two coordinates."""
    roles = candidates(columns, given, partial)
    first, second, *_ = (roles[role][0] for role in COORDINATES if role in roles)
    return first, second


def _known_header(
    lines: list[Line], given: Given, partial: bool
) -> tuple[int, list[list[Column]]] | None:
    """Find a table's header by its known labels. Return its index and each way to split it.

    It is the last such line above the rows, since a title may happen to mention x, y, u and v.
    Return None if there is none.
    """
    found, place = None, (0, 0)
    by_name = {role: key for role, key in given.items() if isinstance(key, str)}
    for position, (_, line) in enumerate(lines):
        if found and _delimiter_of_row(line, *place):
            break
        ways = [
            columns
            for columns in _labellings(line)
            if is_complete(candidates(columns, given, partial), partial)
            and len(candidates(columns, by_name, partial)) > 1
        ]
        if ways:
            found, place = (position, ways), _two_coordinates(ways[0], given, partial)
    return found


def find_layout(text: str, given: Given, partial: bool = False) -> Layout:
    """Find the header, the delimiter and the first row in a table's text.

    `given` has the user's choice of columns. With `partial`, a header may lack a coordinate or some
    components. Raise InputError if there are no rows of numbers.
    """
    if (zones := tecplot.read_zones(text)) is not None:
        first_row = next((line for line in zones.body.split("\n", 50) if line.strip(BLANK)), "")
        delimiter = _delimiter_of_numbers(first_row) or _delimiter_of_row(first_row, 0, 1) or " "
        columns = [column(label) for label in zones.labels]
        return Layout(columns, zones.preamble, zones.body, zones.first_line, delimiter)
    head = text.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    lines = [(n, line[:_HEAD_WIDTH]) for n, line in enumerate(head, start=1) if line.strip(BLANK)]
    known = _known_header(lines, given, False)
    if partial := partial and known is None:
        known = _known_header(lines, given, True)
    if known is not None:
        header, ways = known
        place = _two_coordinates(ways[0], given, partial)
        delimiters = (_delimiter_of_row(line, *place) for _, line in lines[header + 1 :])
        first, delimiter = _first(delimiters, header + 1, "under its header")
    else:
        first, delimiter = _first((_delimiter_of_numbers(line) for _, line in lines), 0, "")
        header, ways = _any_header(lines, first, delimiter)
    width = len(split(lines[first][1], delimiter))
    columns = next((way for way in ways if len(way) == width), ways[0])
    for position in range(first - 1, header, -1):
        fields = [] if is_comment(lines[position][1]) else split(lines[position][1], delimiter)
        if sum(map(is_number, fields)) >= 2 and "=" not in "".join(fields) and columns[0].label:
            first = position  # A damaged row, to be refused with the rest.
        else:
            columns = _with_row_of_units(columns, fields)
    start = sum(len(line) + 1 for line in head[: lines[first][0] - 1])
    return Layout(columns, text[:start], text[start:], lines[first][0], delimiter)


def _first(delimiters: Iterator[str | None], start: int, where: str) -> tuple[int, str]:
    """Return the index, counted from `start`, and the delimiter of a table's first row of numbers.

    `delimiters` has None for each other line. Raise InputError, ending in `where`, if there is no
    row.
    """
    for position, delimiter in enumerate(delimiters, start):
        if delimiter:
            return position, delimiter
    raise InputError(f"it has no rows of numbers {where or 'with a place and a velocity'}")


def _any_header(lines: list[Line], first: int, delimiter: str) -> tuple[int, list[list[Column]]]:
    """Find a header whose labels are not recognised, and return its index and its columns.

    It is the nearest of the three lines above row `first` that has a label for each field, other
    than a row of units. If there is none, the labels are empty.
    """
    width = len(split(lines[first][1], delimiter))
    for position in range(first - 1, max(first - 4, -1), -1):
        for columns in _labellings(lines[position][1]):
            is_units = all(re.fullmatch(rf"[\[(]?(?:{UNIT}|-)?[\])]?", c.label) for c in columns)
            if (
                len(columns) == width
                and not is_units
                and not lines[position][1].startswith("#DaVis")
            ):
                return position, [columns]
    return first - 1, [[column("")] * width]


def _with_row_of_units(columns: list[Column], fields: list[str]) -> list[Column]:
    """Return a table's columns with the units that the row `fields` under its header gives."""
    units = [field.strip("[]() ") for field in fields] + [""] * len(columns)
    return [
        c._replace(unit=unit) if re.fullmatch(UNIT, unit, re.IGNORECASE) else c
        for c, unit in zip(columns, units, strict=False)
    ]


def headers_in(preamble: str) -> Iterator[list[Column]]:
    """Yield the columns of every line of a text that can be read as naming x, y, u and v."""
    for line in preamble.split("\n"):
        yield from (way for way in _labellings(line) if is_complete(candidates(way, {})))

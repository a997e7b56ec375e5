"""Tecplot's ASCII format, in which DaVis, TSI Insight, PIVview and PIVlab export too."""

import math
import re
from typing import NamedTuple

from ..errors import InputError

# The list of variables must start within this many characters.
_HEAD = 200_000
_VARIABLES = re.compile(r'^(?:[ \t"]*|[ \t]*title\b[^\n]*?\s)variables\s*=', re.I | re.M)
_KEYWORD = re.compile(r'"[^"]*"|\b(zone|datasetauxdata|varauxdata|filetype|title)\b', re.I)
_ROW = re.compile(r"^[ \t]*[-+−]?[.,]?\d", re.M)


class Zones(NamedTuple):
    """A Tecplot file as one table: its variables' labels, the text above the rows, and the rows.

    `body` has a row for each point of every zone, and starts at the line `first_line`.
    """

    labels: list[str]
    preamble: str
    body: str
    first_line: int


def read_zones(text: str) -> Zones | None:
    """Parse the text of a Tecplot file as one table, or return None if it has another format."""
    if not (variables := _VARIABLES.search(text, 0, _HEAD)):
        return None
    start = row.start() if (row := _ROW.search(text, variables.end())) else len(text)
    header = text[variables.end() : start]
    end = next((m.start() for m in _KEYWORD.finditer(header) if m[1]), len(header))
    names = re.sub(r"(?m)^\s*#.*", "", header[:end])
    tokens = re.findall(r"""\"([^"]*)"|'([^']*)'|([^\s,;\[(]+(?:\s*[\[(][^\])]*[\])])?)""", names)
    labels = ["".join(token).strip() for token in tokens]
    zones, rest, bodies = header[end:], text[start:], list[str]()
    has_more = "ZONE" in rest or "zone" in rest or "Zone" in rest
    parts = (
        re.split(r"(?im)^([ \t]*(?:title|variables|zone)\b.*\n(?:[ \t]*[a-mo-z\"#].*\n)*)", rest)
        if has_more
        else [rest]
    )
    for zone, numbers in zip([zones, *parts[1::2]], parts[::2], strict=True):
        # Empty lines in place of each later header keep the lines' numbers.
        bodies.append("\n" * zone.count("\n") * bool(bodies) + _rows(zone, numbers, len(labels)))
    return Zones(labels, text[:start], "".join(bodies), text.count("\n", 0, start) + 1)


def _rows(zone: str, numbers: str, width: int) -> str:
    """Return a Tecplot zone's numbers as text with a row of `width` values for each point.

    `zone` is the zone's header, which says whether the numbers are in point or block format.
    """
    zone = re.sub(r'"[^"]*"', "", zone).upper()
    sizes = {key: int(n) for key, n in re.findall(r"\b(I|J|K|N|NODES)\s*=\s*(\d+)", zone)}
    nodes = sizes.get("N", sizes.get("NODES"))
    count = nodes or math.prod(sizes.get(key, 1) for key in "IJK")
    if "CELLCENTERED" in zone or "VARSHARELIST" in zone:
        raise InputError(
            "it has cell-centred or shared variables. In Tecplot, write them at the nodes, in "
            "point format."
        )
    is_block = bool(re.search(r"=\s*(FE)?BLOCK", zone))
    if not (is_block or nodes):
        return numbers
    # A finite-element zone ends with its cells.
    fields = []
    for field in numbers.replace(",", " ").split():
        repeats, _, value = field.rpartition("*")
        fields += [value] * min(int(repeats), count * width) if repeats.isdecimal() else [field]
    if len(fields) < count * width or not sizes:
        raise InputError(f"a zone has {len(fields)} numbers, where {count * width} are expected")
    columns = [
        fields[i * count : (i + 1) * count] if is_block else fields[i : count * width : width]
        for i in range(width)
    ]
    return "".join(" ".join(row) + "\n" for row in zip(*columns, strict=True))

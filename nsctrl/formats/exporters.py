"""Which program wrote a table, where it states its units, and how it marks an invalid vector."""

import re
from collections.abc import Callable

import numpy as np

from .table_columns import COORDINATES, VELOCITIES, Column, candidates, column
from .table_header import Layout, headers_in

# A table's exporter is the first of these whose pattern is found above the rows.
_SIGNATURES = {
    "DaVis": r'^"?#DaVis|TITLE\s*=\s*"B\d{4,}|Velocity u \[m+/s\]',
    "Dantec": r">>\*HEADER\*<<|FileID:DSExport|U pix\[pix\]",
    "TSI Insight": r"\bCHC\b",
    "PIVlab": r"PIVlab|Vector type \[-\]",
    "PIVview": r"PIVview|0=Disabled",
    "Tecplot": r"(?i)variables\s*=",
    "COMSOL": r"^%\s*(Length unit|Model|Version|Dimension)[:,;]",
    "Fluent": r"x-coordinate",
    "OpenFOAM": r"(POINT|FACE)_DATA",
    "ParaView": r"Points[:_]0",
    "OpenPIV": r"^#\s*x\s+y\s+u\s+v\s+(flags|mask|sig2noise|s2n)",
}
# Dantec's bit for a vector that was replaced from its neighbours.
_SUBSTITUTED = 16
_GOOD_WORDS = ("true", "valid", "ok", "good", "substituted")

# A function from a flag column to the mask of the missing vectors.
Rule = Callable[[np.ndarray], np.ndarray]


def exporter_of(layout: Layout) -> str:
    """Return the name of the program that wrote a table, or "" if it is not recognised."""
    found = (name for name, sign in _SIGNATURES.items() if re.search(sign, layout.preamble, re.M))
    return next(found, "")


def implied_labels(exporter: str, width: int) -> list[Column] | None:
    """Return the usual columns of an exporter's headerless table of this width, or None."""
    labels = {
        "DaVis": {4: "x y u v", 5: "x y u v w", 6: "x y z u v w"},
        "PIVlab": {4: "x y u v", 5: "x y u v vector_type", 6: "x y u v w vector_type"},
    }.get(exporter, {})
    return [column(label) for label in labels[width].split()] if width in labels else None


def stated_units(preamble: str) -> dict[str, str]:
    """Return the units that the text above a table's rows states, by role, such as "x" or "u".

    A unit in a column's own label overrides these.
    """
    units: dict[str, str] = {}
    if davis := re.match(r'\s*"?#DaVis.*', preamble):
        quoted = re.findall(
            r'"([^"]*)"',
            davis[0].strip().replace('""', '"') if davis[0].lstrip()[0] == '"' else davis[0],
        )
        stated = [text for text in quoted if re.fullmatch(r"\w*m|pixels?|px|\w+/\w+", text)]
        if len(stated) > 1:
            units |= dict.fromkeys(COORDINATES, stated[0]) | dict.fromkeys(VELOCITIES, stated[-1])
    if length := re.search(r'Length ?unit[:=,;][\s,;"]*([^\s,;"]+)', preamble, re.IGNORECASE):
        units |= dict.fromkeys(COORDINATES, length[1])
    for roles, name in ((COORDINATES, "xy"), (VELOCITIES, "uv")):
        if factor := re.search(
            rf"conversion factor {name} \((\S+) -> (\S+)\): ([-+.\deE]+)", preamble
        ):
            units |= dict.fromkeys(roles, factor[1] if factor[3] in ("1", "-1") else factor[2])
    for name, unit in re.findall(r"^#\s*var\s*\d+:\s*'(\w+)'.*\[(.*?)\]", preamble, re.MULTILINE):
        units[name.lower()] = unit
    for header in headers_in(preamble):
        for role, indices in candidates(header, {}).items():
            if len(indices) == 1 and header[indices[0]].unit:
                units[role] = header[indices[0]].unit
    return units


def _as_numbers(values: np.ndarray) -> np.ndarray:
    """Return a flag column as numbers. A word such as "true" or "valid" is 1, and any other 0."""
    if values.dtype.kind == "f":
        return values
    words, inverse = np.unique(values, return_inverse=True)
    good = [word.strip('" ').lower() in (*_GOOD_WORDS, "yes", "wahr", "1") for word in words]
    return np.array(good, dtype=float)[inverse]


def _dantec_status(values: np.ndarray) -> np.ndarray:
    """Return a mask of the vectors whose Dantec status is neither valid nor substituted."""
    if values.dtype.kind != "f":
        return _as_numbers(values) == 0
    return np.nan_to_num(values, nan=1).astype(int) & ~_SUBSTITUTED != 0


def unless_valid(values: np.ndarray) -> np.ndarray:
    """Return a mask of the missing vectors, from a column that is 0 or false at them."""
    return _as_numbers(values) == 0


def if_invalid(values: np.ndarray) -> np.ndarray:
    """Return a mask of the missing vectors, from a column that is non-zero or true at them."""
    return np.nan_to_num(_as_numbers(values)) != 0


def flag_rule(exporter: str, name: str) -> Rule | None:
    """Return the function that masks the missing vectors from the flag column of this name.

    Return None if the name is no known flag of this exporter's.
    """
    if name in ("valid", "isvalid", "vtkvalidpointmask", "vectortype"):
        return unless_valid
    if name in ("mask", "masked", "flags", "isnan", "invalid"):
        return lambda values: _as_numbers(values) > 0
    if name == "chc":
        return lambda values: _as_numbers(values) < 0
    if (exporter, name) == ("PIVview", "flag"):
        return lambda values: _as_numbers(values) < 3
    return _dantec_status if (exporter, name) == ("Dantec", "status") else None


def looks_like_a_flag(name: str, values: np.ndarray) -> bool:
    """Return whether a column may mark invalid vectors, judging by its name or its values.

    Such values are a few small whole numbers, or a few words. A constant column is no flag.
    """
    if (values == values[0]).all() or re.fullmatch(r"[ijk]|.*(index|id|number)", name):
        return False
    if re.search("flag|status|valid|mask|outlier|reject|spurious|choice", name):
        return True
    kinds = np.unique(values[:: 1 + len(values) // 10_000])
    if values.dtype.kind != "f":
        return len(kinds) <= 4 and any(kind.strip('" ').lower() in _GOOD_WORDS for kind in kinds)
    return len(kinds) <= 3 and bool(np.isin(kinds, (-2, -1, 0, 1, 2)).all())

"""Write and read history.csv and summary.json."""

import csv
import io
import json
import math
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

from .. import __version__
from ..errors import InputError
from ..formats.text import read_text
from ..results.history import HistoryRow, Record
from . import files

SUMMARY_FORMAT = 8
_LIBRARIES = ("firedrake", "petsc4py", "pyadjoint-ad", "netgen-mesher", "numpy", "scipy")


def write_history(folder: Path, history: list[HistoryRow]) -> None:
    """Write a folder's history.csv, with a row for each level."""
    rows = [row.as_dict() for row in history]
    known = [column.name for column in fields(HistoryRow)] + [name for row in rows for name in row]
    columns = [name for name in dict.fromkeys(known) if any(name in row for row in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    files.write_atomically(folder / files.HISTORY, text.getvalue())


def _number(text: str) -> float:
    """Return the int or the float that a cell of history.csv holds."""
    return math.inf if text == "inf" else json.loads(text)


def read_history(folder: Path) -> list[HistoryRow]:
    """Read a folder's history.csv. Raise InputError if a row is not as nsctrl writes it."""
    path = folder / files.HISTORY
    rows = csv.DictReader(io.StringIO(read_text(path)))
    try:
        return [
            HistoryRow.from_dict({name: _number(text) for name, text in row.items() if text})
            for row in rows
        ]
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"{path}, line {rows.line_num}: this is not a row that nsctrl wrote"
        ) from None


def _for_json(value: object) -> object:
    """Return nested values with each non-finite float as text, such as "inf", which JSON lacks."""
    if isinstance(value, dict):
        return {key: _for_json(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(part) for part in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(folder: Path, status: str, history: list[HistoryRow], **entries: object) -> None:
    """Write summary.json: a run's status, last row of history, `entries` and software versions."""
    summary = {
        "format": SUMMARY_FORMAT,
        "status": status,
        **(history[-1].as_dict() if history else {}),
        **entries,
        "versions": {"nsctrl": __version__} | {name: version(name) for name in _LIBRARIES},
    }
    files.write_atomically(folder / files.SUMMARY, json.dumps(_for_json(summary), indent=2) + "\n")


def check_format(path: Path, found: object, newest: int) -> None:
    """Raise InputError unless a file's format number is a whole number from 1 to `newest`."""
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} was not written by nsctrl")
    if found > newest:
        raise InputError(f"{path} has format {found}, from a newer nsctrl than {__version__}")


def read_summary(folder: Path) -> Record:
    """Read a folder's summary.json. Raise InputError if it is damaged or of a newer format."""
    path = folder / files.SUMMARY
    try:
        summary = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_format(path, summary.get("format") if isinstance(summary, dict) else None, SUMMARY_FORMAT)
    return summary

"""history.csv and summary.json."""

import csv
import io
import json
import math
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError
from ..formats.text import read_text
from ..results.history import HistoryRow
from . import files

SUMMARY_FORMAT = 8
_LIBRARIES = ("firedrake", "petsc4py", "pyadjoint-ad", "netgen-mesher", "numpy", "scipy")


def write_history(folder: Path, history: list[HistoryRow]) -> None:
    rows = [row.as_dict() for row in history]
    known = [column.name for column in fields(HistoryRow)] + [name for row in rows for name in row]
    columns = [name for name in dict.fromkeys(known) if any(name in row for row in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    files.write_atomically(folder / files.HISTORY, text.getvalue())


def _number(text: str) -> float:
    return math.inf if text == "inf" else json.loads(text)


def read_history(folder: Path) -> list[HistoryRow]:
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


def _strict(value: Any) -> Any:
    """JSON has no infinity, so it is stored as the text "inf"."""
    if isinstance(value, dict):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(part) for part in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(folder: Path, status: str, history: list[HistoryRow], **entries: Any) -> None:
    summary = {
        "format": SUMMARY_FORMAT,
        "status": status,
        **(history[-1].as_dict() if history else {}),
        **entries,
        "versions": {"nsctrl": __version__} | {name: version(name) for name in _LIBRARIES},
    }
    files.write_atomically(folder / files.SUMMARY, json.dumps(_strict(summary), indent=2) + "\n")


def check_format(path: Path, found: Any, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} was not written by nsctrl")
    if found > newest:
        raise InputError(f"{path} has format {found}, from a newer nsctrl than {__version__}")


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / files.SUMMARY
    try:
        summary = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_format(path, summary.get("format") if isinstance(summary, dict) else None, SUMMARY_FORMAT)
    return summary

"""The quantities and the amplitudes in words, for the report and the closing summary."""

from typing import Any, NamedTuple

from ..adapt.history import HistoryRow, named_columns
from .digits import with_bar


class NamedValue(NamedTuple):
    kind: str
    name: str
    value: str
    without_control: str


def named_values(row: HistoryRow, baseline: dict[str, Any] | None) -> list[NamedValue]:
    """`baseline` is the summary's entry for the flow without control."""
    entries = []
    for column in named_columns(row):
        kind, _, name = column.partition("_")
        value, bar = getattr(row, column), getattr(row, f"{column}_bar")
        before = (baseline or {}).get("quantities", {}).get(name) if kind == "quantity" else 0
        entries.append(
            NamedValue(
                kind,
                name,
                f"{value:.7g}" if bar is None else with_bar(value, bar, plain=True),
                f"{before:.4g}" if baseline and before is not None else "",
            )
        )
    return entries

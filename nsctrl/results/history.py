"""One row of figures for each level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

NAMED_KINDS = ("quantity", "amplitude", "parameter", "multiplier")


def as_columns(*groups: Mapping[str, float], suffix: str = "") -> dict[str, float]:
    """Return the history's columns for values by name, with a group for each kind in its order."""
    pairs = zip(NAMED_KINDS, groups, strict=False)
    return {f"{kind}_{name}{suffix}": v for kind, values in pairs for name, v in values.items()}


def is_named(column: str) -> bool:
    return column.partition("_")[0] in NAMED_KINDS


@dataclass(frozen=True)
class HistoryRow:
    """The errors need an exact solution, and `cost_error` and the bars the cost as the goal.

    `alpha` and `viscosity` are there if the data decide them. The columns that users name, such as
    `quantity_drag`, are attributes too.
    """

    level: int
    cells: int
    ndof: int
    cost: float
    estimator: float
    estimator_state: float
    estimator_adjoint: float
    estimator_control: float
    newton_iterations: int
    krylov_iterations: int
    active_fraction: float
    imbalance: float
    seconds: float
    error: float | None = None
    error_velocity: float | None = None
    error_pressure: float | None = None
    error_adjoint_velocity: float | None = None
    error_adjoint_pressure: float | None = None
    error_control: float | None = None
    effectivity: float | None = None
    cost_error: float | None = None
    cost_bar: float | None = None
    relative_estimator: float | None = None
    alpha: float | None = None
    viscosity: float | None = None
    _named: Mapping[str, float] = field(default_factory=dict, hash=False)
    error_scalars: float | None = None
    error_adjoint_scalars: float | None = None
    flow_solves: int | None = None

    @classmethod
    def from_dict(cls, columns: Mapping[str, Any]) -> "HistoryRow":
        named = {name: value for name, value in columns.items() if is_named(name)}
        return cls(**{name: v for name, v in columns.items() if name not in named}, _named=named)

    def __getattr__(self, column: str) -> float | None:
        if is_named(column) and {column, column.removesuffix("_bar")} & set(self._named):
            return self._named.get(column)
        raise AttributeError(f"the history has no column {column!r}")

    def as_dict(self) -> dict[str, Any]:
        """The columns that have a value."""
        columns = {name: value for name, value in vars(self).items() if name != "_named"}
        return {name: v for name, v in (columns | dict(self._named)).items() if v is not None}


def named_columns(row: HistoryRow, kinds: str | tuple[str, ...] = NAMED_KINDS[:3]) -> list[str]:
    """Return those of some kinds, without their bars. By default the multipliers are left out."""
    return [
        column
        for column in row._named
        if column.startswith(kinds)
        and not (column.endswith("_bar") and column.removesuffix("_bar") in row._named)
    ]


def fitted_slope(history: Sequence[HistoryRow], column: str) -> float | None:
    """The least-squares slope of log|column| against log ndof, over the last decade of ndof.

    None unless two levels have a value other than zero.
    """
    rows = [row for row in history if getattr(row, column)]
    rows = [row for row in rows[:-2] if 10 * row.ndof >= rows[-1].ndof] + rows[-2:]
    if len(rows) < 2:
        return None
    ndof, values = np.log([(row.ndof, abs(getattr(row, column))) for row in rows]).T
    return float(np.polyfit(ndof, values, 1)[0])

"""One row of figures for each level."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class HistoryRow:
    """The errors need an exact solution, and `cost_error` and `cost_bar` the cost as the goal."""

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

    def as_dict(self) -> dict[str, Any]:
        """The columns that have a value."""
        return {name: value for name, value in asdict(self).items() if value is not None}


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

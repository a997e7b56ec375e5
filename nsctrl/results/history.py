"""The history of an adaptive run: a row of figures for each level, and its columns' names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# A JSON object: the summary, a checkpoint's record, or a part of either, such as a row.
Record = dict[str, Any]
NAMED_KINDS = ("quantity", "amplitude", "parameter", "multiplier")


def as_columns(*groups: Mapping[str, float], suffix: str = "") -> dict[str, float]:
    """Return values by the names of their history columns, such as "quantity_drag" + `suffix`.

    The `groups` are values by name: of the quantities, the amplitudes, the parameters and the
    multipliers, in that order. The last ones can be left out.
    """
    pairs = zip(NAMED_KINDS, groups, strict=False)
    return {f"{kind}_{name}{suffix}": v for kind, values in pairs for name, v in values.items()}


def is_named(column: str) -> bool:
    """Return whether a column is that of a quantity, an amplitude, a parameter or a multiplier."""
    return column.partition("_")[0] in NAMED_KINDS


@dataclass(frozen=True)
class HistoryRow:
    """The figures of one level of an adaptive run, as in a row of `history.csv`.

    A figure that does not apply is None. The true errors need an :class:`ExactSolution`, and the
    error bars need `goal="cost"` or an `accuracy`.

    The columns that carry a user's names are attributes too: `quantity_NAME`, `amplitude_NAME`,
    `parameter_NAME` and `multiplier_NAME`. Each has its error bar, as in `quantity_NAME_bar`.

    Attributes:
        level: The number of the level, from 0.
        cells: The number of cells.
        ndof: The number of unknowns of the state, the adjoint and the controls together.
        cost: The cost of the level's solution.
        estimator: The residual estimator: the root of the sum of the squares of the next three.
        estimator_state: The estimator's part for the state.
        estimator_adjoint: The estimator's part for the adjoint.
        estimator_control: The estimator's part for the controls.
        newton_iterations: All the level's Newton steps, those of continuation and of the meshes
            on the way included.
        krylov_iterations: All the level's Krylov steps, counted in the same way.
        active_fraction: The share of the control that is at a bound, as in :class:`Solution`.
        imbalance: The largest rank's number of cells over the mean.
        seconds: The wall time of marking, refining, solving and estimating.
        error: The root of the sum of the squares of all the true errors.
        error_velocity: The L² norm of the gradient of the velocity's error.
        error_pressure: The L² norm of the pressure's error, at equal mean.
        error_adjoint_velocity: The L² norm of the gradient of the adjoint velocity's error.
        error_adjoint_pressure: The L² norm of the adjoint pressure's error, at equal mean.
        error_control: The L² norm of the body force's error.
        effectivity: `estimator` over `error`.
        cost_error: The best estimate of the exact cost minus `cost`, with its sign.
        cost_bar: The cost's error bar: the exact cost lies within it of `cost`.
        relative_estimator: The estimator, free of units and relative to the solution.
        alpha: The body force's α, if it was `"auto"`.
        viscosity: The kinematic viscosity, if it was fitted.
        error_scalars: The L² norm of the gradients of all the scalars' errors.
        error_adjoint_scalars: The L² norm of the gradients of all the adjoint scalars' errors.
        flow_solves: With a shape that moves, the number of nonlinear solves, and of linear ones
            that needed a new matrix.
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
        """Return the row that has these values, by the columns' names, as `as_dict` gives them."""
        named = {name: value for name, value in columns.items() if is_named(name)}
        return cls(**{name: v for name, v in columns.items() if name not in named}, _named=named)

    def __getattr__(self, column: str) -> float | None:
        if is_named(column) and {column, column.removesuffix("_bar")} & set(self._named):
            return self._named.get(column)
        raise AttributeError(f"the history has no column {column!r}")

    def as_dict(self) -> Record:
        """Return the row's values by the columns' names, without those that are None."""
        columns = {name: value for name, value in vars(self).items() if name != "_named"}
        return {name: v for name, v in (columns | dict(self._named)).items() if v is not None}


def named_columns(row: HistoryRow, kinds: str | tuple[str, ...] = NAMED_KINDS[:3]) -> list[str]:
    """Return the names of a row's columns of some `kinds`, without those of their error bars.

    The default kinds are the quantities, the amplitudes and the parameters.
    """
    return [
        column
        for column in row._named
        if column.startswith(kinds)
        and not (column.endswith("_bar") and column.removesuffix("_bar") in row._named)
    ]


def fitted_slope(history: Sequence[HistoryRow], column: str) -> float | None:
    """Return a column's convergence rate: the slope of log|column| against log ndof.

    It is a least-squares fit over the last decade of ndof, and None unless two levels have a value
    other than zero.
    """
    rows = [row for row in history if getattr(row, column)]
    rows = [row for row in rows[:-2] if 10 * row.ndof >= rows[-1].ndof] + rows[-2:]
    if len(rows) < 2:
        return None
    ndof, values = np.log([(row.ndof, abs(getattr(row, column))) for row in rows]).T
    return float(np.polyfit(ndof, values, 1)[0])

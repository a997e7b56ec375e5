"""When a run is accurate enough, or large enough, to stop."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..costs.quantity import bounds_of
from ..estimators.bar import relative_bar
from ..results.history import HistoryRow, named_columns
from ..results.solution import Solution, discrete_of, unmet_of
from ..settings import DefaultTolerance, Settings


class Demand(NamedTuple):
    """One stopping criterion: an `error` that must fall below a `limit`.

    `name` is the error in words, and `column` the history's column that falls as the error does.
    """

    name: str
    error: float
    limit: float
    column: str


def _relative_accuracy(settings: Settings) -> float | None:
    """Return the relative error at which a run stops, or None if only an absolute one was given."""
    is_default = isinstance(settings.tolerance, DefaultTolerance)
    return settings.accuracy or (float(settings.tolerance) if is_default else None)


def _absolute_tolerance(settings: Settings) -> float:
    """Return the absolute error at which to stop, or 0 if none was given."""
    return 0.0 if isinstance(settings.tolerance, DefaultTolerance) else settings.tolerance


def _stand_ins(row: HistoryRow) -> list[str]:
    """Return the columns whose error bars must meet the stopping rule in the cost's place.

    A cost that is within its bar of zero says little of the accuracy. The quantities, amplitudes
    and parameters that have finite bars then stand in for it. Otherwise the list is empty.
    """
    may_be_zero = row.cost_bar is not None and abs(row.cost) <= row.cost_bar
    # The best shape for a cost with no finite value means nothing.
    kinds = ("quantity", "amplitude", *(() if row.cost_bar == math.inf else ("parameter",)))
    columns = named_columns(row, kinds) if may_be_zero else []
    return [column for column in columns if math.isfinite(getattr(row, f"{column}_bar"))]


def has_nothing_finite(row: HistoryRow) -> bool:
    """Return whether a history row has no cost or other result with a usable error bar.

    The cost is zero or has an infinite bar. The row has quantities, amplitudes or parameters, but
    none with a finite bar that can stand in for it.
    """
    has_no_cost = row.cost_bar is not None and (math.isinf(row.cost_bar) or not row.cost)
    return has_no_cost and bool(named_columns(row)) and not _stand_ins(row)


def stop_rule(settings: Settings, history: Sequence[HistoryRow]) -> str:
    """Return the stopping rule as text that names the history's columns.

    The text is empty if only the size stops the run.
    """
    relative, absolute = _relative_accuracy(settings), _absolute_tolerance(settings)
    if settings.goal != "cost":
        templates = "relative_estimator < {:g}", "estimator < {:g}"
    elif history and _stand_ins(history[-1]):
        templates = "each bar ≤ {:g} × its value", "each bar < {:g}"
    else:
        templates = "cost_bar ≤ {:g} × cost", "|cost_error| < {:g}"
    rules = [text.format(v) for text, v in zip(templates, (relative, absolute), strict=True) if v]
    return " and ".join(rules)


def hardest_demand(
    history: Sequence[HistoryRow], settings: Settings, scales: Mapping[str, float]
) -> Demand | None:
    """Return the stopping criterion that the last level is furthest from meeting, or None if none.

    `scales` has the size that each column with an error bar would have if nothing in it cancelled.
    """
    row, demands = history[-1], []
    relative, absolute = _relative_accuracy(settings) or 0.0, _absolute_tolerance(settings)
    if settings.goal != "cost":
        error = row.relative_estimator or 0.0
        demands.append(Demand("the relative estimator", error, relative, "relative_estimator"))
        demands.append(Demand("the estimator", row.estimator, absolute, "estimator"))
    elif row.cost_error is not None and row.cost_bar is not None:
        scale = max(scales["cost"], *(abs(earlier.cost) for earlier in history))
        error = relative_bar(row.cost, row.cost_bar, scale)
        if math.isfinite(row.cost_bar) and not has_nothing_finite(row):
            demands.append(Demand("the cost's relative error bar", error, relative, "cost_bar"))
            demands.append(Demand("the cost's error", abs(row.cost_error), absolute, "cost_bar"))
        for column in _stand_ins(row):
            name, bar = f"error bar of {column.partition('_')[2]}", getattr(row, f"{column}_bar")
            error = relative_bar(getattr(row, column), bar, scales[column])
            demands.append(Demand(f"the relative {name}", error, relative, f"{column}_bar"))
            demands.append(Demand(f"the {name}", bar, absolute, f"{column}_bar"))
    return max((d for d in demands if d.limit), key=lambda d: d.error / d.limit, default=None)


def stays_infeasible(history: Sequence[HistoryRow], solution: Solution) -> bool:
    """Return whether a constraint is missed by more than a finer mesh could mend."""
    for name in unmet_of(solution):
        values = [getattr(row, f"quantity_{name}") for row in history[-2:]]
        doubt = getattr(history[-1], f"quantity_{name}_bar")
        if doubt is None:
            doubt = 2 * abs(values[1] - values[0]) if len(values) > 1 else math.inf
        low, high = bounds_of(discrete_of(solution).constraints[name])
        if not low - doubt <= values[-1] <= high + doubt:
            return True
    return False


def status(
    history: Sequence[HistoryRow],
    settings: Settings,
    scales: Mapping[str, float],
    has_control: bool,
) -> str:
    """Return the status of a run after its last level: why it stops, or "interrupted" to go on.

    A run that `has_control` does not stop for want of a finite value, since a control can converge
    while its cost grows. `scales` is as for `hardest_demand`.
    """
    has_aim = _relative_accuracy(settings) or _absolute_tolerance(settings)
    if has_aim and not has_control and has_nothing_finite(history[-1]):
        return "no_finite_value"
    demand = hardest_demand(history, settings, scales)
    if demand is not None and demand.error < demand.limit:
        return "tolerance"
    if history[-1].ndof >= settings.max_dofs:
        return "max_dofs"
    return "max_levels" if history[-1].level + 1 >= settings.max_levels else "interrupted"

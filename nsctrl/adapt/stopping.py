"""When a run is accurate enough, or large enough, to stop."""

from collections.abc import Sequence

from ..problem.settings import DefaultTolerance, Settings
from .history import HistoryRow

# A cost that may be zero has no relative error. It is measured against this share of the cost of
# missing the target altogether.
ZERO_COST_SHARE = 1e-4


def _relative_accuracy(settings: Settings) -> float | None:
    is_default = isinstance(settings.tolerance, DefaultTolerance)
    return settings.accuracy or (float(settings.tolerance) if is_default else None)


def _absolute_tolerance(settings: Settings) -> float:
    return 0.0 if isinstance(settings.tolerance, DefaultTolerance) else settings.tolerance


def stop_rule(settings: Settings) -> str:
    """In the history's terms. Empty if only the size stops the run."""
    relative, absolute, rules = _relative_accuracy(settings), _absolute_tolerance(settings), []
    is_cost = settings.goal == "cost"
    if relative:
        rules.append(
            f"cost_bar ≤ {relative:g} × cost" if is_cost else f"relative_estimator < {relative:g}"
        )
    if absolute:
        rules.append(f"{'|cost_error|' if is_cost else 'estimator'} < {absolute:g}")
    return " and ".join(rules)


def _is_accurate(history: Sequence[HistoryRow], settings: Settings, full_miss: float) -> bool:
    row, relative, absolute = (
        history[-1],
        _relative_accuracy(settings),
        _absolute_tolerance(settings),
    )
    error = row.cost_error if settings.goal == "cost" else row.estimator
    if absolute and (error is None or not abs(error) < absolute):
        return False
    if not relative:
        return bool(absolute)
    if settings.goal != "cost":
        return row.relative_estimator is not None and row.relative_estimator < relative
    if row.cost_bar is None:
        return False
    size = abs(row.cost)
    if size <= row.cost_bar:
        size = max(size, ZERO_COST_SHARE * max(full_miss, *(earlier.cost for earlier in history)))
    return row.cost_bar <= relative * size


def status(history: Sequence[HistoryRow], settings: Settings, full_miss: float) -> str:
    """`full_miss` is the cost of a flow that is nothing like the target."""
    if _is_accurate(history, settings, full_miss):
        return "tolerance"
    if history[-1].ndof >= settings.max_dofs:
        return "max_dofs"
    return "max_levels" if history[-1].level + 1 >= settings.max_levels else "interrupted"

"""When a run is accurate enough, or large enough, to stop."""

from collections.abc import Mapping, Sequence

from ..estimators.bar import relative_bar
from ..problem.settings import DefaultTolerance, Settings
from .history import HistoryRow, named_columns


def _relative_accuracy(settings: Settings) -> float | None:
    is_default = isinstance(settings.tolerance, DefaultTolerance)
    return settings.accuracy or (float(settings.tolerance) if is_default else None)


def _absolute_tolerance(settings: Settings) -> float:
    return 0.0 if isinstance(settings.tolerance, DefaultTolerance) else settings.tolerance


def _stand_ins(row: HistoryRow) -> list[str]:
    """A cost that may be zero says little of the accuracy, so the other numbers must."""
    may_be_zero = row.cost_bar is not None and abs(row.cost) <= row.cost_bar
    return named_columns(row) if may_be_zero else []


def stop_rule(settings: Settings, history: Sequence[HistoryRow]) -> str:
    """In the history's terms. Empty if only the size stops the run."""
    relative, absolute = _relative_accuracy(settings), _absolute_tolerance(settings)
    if settings.goal != "cost":
        templates = "relative_estimator < {:g}", "estimator < {:g}"
    elif history and _stand_ins(history[-1]):
        templates = "each bar ≤ {:g} × its value", "each bar < {:g}"
    else:
        templates = "cost_bar ≤ {:g} × cost", "|cost_error| < {:g}"
    rules = [text.format(v) for text, v in zip(templates, (relative, absolute), strict=True) if v]
    return " and ".join(rules)


def _is_accurate(
    history: Sequence[HistoryRow], settings: Settings, scales: Mapping[str, float]
) -> bool:
    row, relative, absolute = (
        history[-1],
        _relative_accuracy(settings),
        _absolute_tolerance(settings),
    )
    if settings.goal != "cost":
        error, is_near = row.estimator, not relative or (row.relative_estimator or 0.0) < relative
    elif row.cost_error is None or row.cost_bar is None:
        return False
    else:
        bars = {column: getattr(row, f"{column}_bar") for column in _stand_ins(row)}
        error = max([abs(row.cost_error), *bars.values()])
        scale = max(scales["cost"], *(abs(earlier.cost) for earlier in history))
        worst = [relative_bar(getattr(row, c), bar, scales[c]) for c, bar in bars.items()]
        is_near = (
            not relative or max([relative_bar(row.cost, row.cost_bar, scale), *worst]) <= relative
        )
    return bool(relative or absolute) and is_near and (not absolute or error < absolute)


def status(history: Sequence[HistoryRow], settings: Settings, scales: Mapping[str, float]) -> str:
    """`scales` has the size that each column with a bar would have if nothing in it cancelled."""
    if _is_accurate(history, settings, scales):
        return "tolerance"
    if history[-1].ndof >= settings.max_dofs:
        return "max_dofs"
    return "max_levels" if history[-1].level + 1 >= settings.max_levels else "interrupted"

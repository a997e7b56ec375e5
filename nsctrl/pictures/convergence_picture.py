"""convergence.png: estimators, errors and the cost against the number of unknowns."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, Locator, LogLocator, MaxNLocator, NullFormatter

from ..results.history import HistoryRow, fitted_slope, named_columns

History = Sequence[HistoryRow]
ESTIMATORS = {
    "estimator": "total",
    "estimator_state": "state",
    "estimator_adjoint": "adjoint",
    "estimator_control": "control",
    "cost_error": "|cost error|",
    "cost_bar": "cost bar",
}
ERRORS = {
    "error": "total",
    "error_velocity": "velocity",
    "error_pressure": "pressure",
    "error_adjoint_velocity": "adjoint velocity",
    "error_adjoint_pressure": "adjoint pressure",
    "error_control": "control",
}
_STYLES = ("o-", "s-", "^-", "x--", "+--", "d-")


def plot_rates(
    axes: Axes, curves: Sequence[tuple[str, History, str]], title: str, ylabel: str
) -> None:
    """Plot columns of histories against the unknowns on log–log axes, with their fitted slopes.

    Each of the `curves` is a label, a history and the name of a column.
    """
    axes.set(xscale="log", yscale="log")
    for i, (label, history, column) in enumerate(curves):
        rows = [row for row in history if 0 < abs(getattr(row, column) or 0) < math.inf]
        if rows:
            slope = fitted_slope(history, column)
            text = label if slope is None else f"{label}, slope {slope:.2f}"
            values = [abs(getattr(row, column)) for row in rows]
            axes.plot(
                [row.ndof for row in rows],
                values,
                _STYLES[i % len(_STYLES)],
                markersize=4,
                label=text,
            )
    _finish(axes, title, ylabel)


def plot_values(
    axes: Axes, runs: Mapping[str, History], column: str, title: str, ylabel: str
) -> None:
    """Plot one column of each run's history against the unknowns, which have a logarithmic axis."""
    axes.set(xscale="log")
    for i, (label, history) in enumerate(runs.items()):
        points = [
            (row.ndof, getattr(row, column)) for row in history if getattr(row, column) is not None
        ]
        if points:
            axes.plot(
                *zip(*points, strict=True), _STYLES[i % len(_STYLES)], markersize=4, label=label
            )
    axes.ticklabel_format(axis="y", useOffset=False)
    _finish(axes, title, ylabel)


def _few_ticks(least: float, most: float) -> Locator:
    """Return a locator that puts a few ticks on a logarithmic axis with these limits."""
    if most < 5 * least:
        return MaxNLocator(4, steps=[1, 2, 5, 10])
    return LogLocator(subs=(1, 2, 5) if most < 100 * least else (1,))


def _finish(axes: Axes, title: str, ylabel: str) -> None:
    """Give a convergence plot its title, axis labels, ticks, grid and legend."""
    axes.set(xlabel="unknowns", ylabel=ylabel)
    axes.set_title(title, parse_math=False)
    axes.xaxis.set_major_locator(_few_ticks(*axes.get_xlim()))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
    if lines:
        legend = axes.legend(
            lines,
            [str(line.get_label()) for line in lines],
            fontsize=9,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.17),
            frameon=False,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)  # A run's name is the user's text.


def convergence_figure(runs: Mapping[str, History]) -> Figure:
    """Return the figure of the estimators, errors and cost against the number of unknowns.

    `runs` has each history by its label. One run shows the parts of its estimator and its error,
    and several show only their totals.
    """
    has_errors = any(history[-1].error is not None for history in runs.values())
    figure = Figure(figsize=(16 if has_errors else 11, 5.6), layout="constrained")
    panels = iter(figure.subplots(1, 4 if has_errors else 2))
    first = next(iter(runs.values()))

    def curves(columns: dict[str, str]) -> list[tuple[str, History, str]]:
        if len(runs) > 1:
            return [(name, history, next(iter(columns))) for name, history in runs.items()]
        return [(label, first, column) for column, label in columns.items()]

    labelled = runs if len(runs) > 1 else {"": first}
    plot_rates(next(panels), curves(ESTIMATORS), "Estimator", "estimated error")
    if has_errors:
        plot_rates(next(panels), curves(ERRORS), "Error", "true error")
        plot_values(next(panels), labelled, "effectivity", "Effectivity", "estimator / error")
    named = named_columns(first[-1])
    has_bars = any(getattr(first[-1], f"{column}_bar") != math.inf for column in named)
    if (
        has_bars
        and len(runs) == 1
        and not any(row.cost_bar is None or abs(row.cost) > row.cost_bar for row in first)
    ):
        bars = [(column.partition("_")[2], first, f"{column}_bar") for column in named]
        plot_rates(next(panels), bars, "Error bars", "bar")
    elif named and len(runs) == 1 and not any(row.cost for row in first):
        plot_values(next(panels), labelled, named[0], named[0].partition("_")[2], "value")
    else:
        plot_values(next(panels), labelled, "cost", "Cost", "J")
    return figure

"""A run's answer in words, for the closing summary and the report."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ..results.history import HistoryRow, Record, named_columns
from .accuracy_text import STATUS_TEXT
from .constraint_text import constraint_sentences, unmet_sentence
from .digits import rounded, with_bar, with_deviation

# The content of summary.json, or a part of it such as its `case`.
Summary = Record
# The headline names at most so many numbers.
NAMED = 3
# A change is given in percent while its bar is below this share of the old value.
PERCENT_BARS = 0.05
# Without bars, a change below this share is taken for rounding error.
NO_CHANGE = 1e-9
# The kinds of number that the optimiser sets.
OF_DESIGN = "amplitude", "parameter"


class Number(NamedTuple):
    """A value and its error bar, which is None if there is none, and infinite if it diverges."""

    value: float
    bar: float | None = None

    def text(self, digits: int = 7) -> str:
        """Return the number as text, with its error bar or else to `digits` significant digits."""
        if self.bar is None:
            return rounded(self.value, digits)
        if math.isinf(self.bar):
            return "no finite value"
        return with_bar(self.value, self.bar)


class Entry(NamedTuple):
    """A row of the table of results: a quantity, the cost, an amplitude or a parameter.

    `after` is the run's result, and `before` is the value with the first shape and without control.
    A number that is fitted to noisy vectors has a standard `deviation`.
    """

    kind: str
    name: str
    after: Number
    before: Number | None
    deviation: float | None = None

    @property
    def column(self) -> str:
        """The name of this result's column in the history, such as "cost" or "quantity_drag"."""
        return "cost" if self.kind == "cost" else f"{self.kind}_{self.name}"

    @property
    def change(self) -> Number | None:
        """The optimised value minus that without control on the first shape, with summed bars.

        It is None if the latter is unknown, and for an amplitude or a parameter.
        """
        if self.before is None or self.kind in OF_DESIGN:
            return None
        (new, new_bar), (old, old_bar) = self.after, self.before
        return Number(new - old, None if new_bar is None or old_bar is None else new_bar + old_bar)

    @property
    def has_changed(self) -> bool:
        """Whether optimising has changed this value by more than its error bars and rounding."""
        change = self.change
        least = NO_CHANGE * abs(self.after.value)
        return change is not None and abs(change.value) > max(change.bar or 0, least)

    def size_of_change(self) -> str:
        """Return by how much optimising has changed this value, as text, in percent where apt.

        It is absolute if the change exceeds the old value, or its error bar exceeds `PERCENT_BARS`
        times the old value.
        """
        change = self.change
        assert self.before is not None and change is not None
        size, old, old_bar = abs(change.value), abs(self.before.value), self.before.bar or 0
        if size > old or (change.bar or 0) > PERCENT_BARS * old:
            return Number(size, change.bar).text(3)
        if change.bar is None:
            return f"{rounded(100 * size / old, 3)}%"
        bar = (change.bar - old_bar + old_bar * abs(self.after.value) / old) / (old - old_bar)
        return with_bar(100 * size / old, 100 * bar).replace(" ±", "% ±") + "%"

    def cells(self) -> list[str]:
        """Return a result's table cells: its values before and after optimising, and the change."""
        change = "" if self.change is None else "none" + " within the bars" * bool(self.change.bar)
        if self.change is not None and self.has_changed:
            change = f"{'down' if self.change.value < 0 else 'up'} {self.size_of_change()}"
        return ["" if self.before is None else self.before.text(), self.after.text(), change]


def has_control(case: Summary) -> bool:
    """Return whether a case's tables have a body force, an actuator or a boundary control."""
    on_boundaries = any("control" in table for table in case.get("boundary", {}).values())
    return "alpha" in case.get("objective", {}) or bool(case.get("actuator")) or on_boundaries


def has_shape(history: Sequence[HistoryRow]) -> bool:
    """Return whether a run has optimised the shape."""
    return history[-1].flow_solves is not None


def header(history: Sequence[HistoryRow]) -> list[str]:
    """Return the headings of the table that compares the optimum with the first design."""
    names = ("first design", "best design") if has_shape(history) else ()
    return ["", *(names or ("without control", "with control")), "change"]


def plain_table(found: Sequence[Entry]) -> tuple[list[str], list[list[str]]]:
    """Return the headings and the rows of the table of results, for a run with nothing to compare.

    It has headings only if an entry has a standard deviation.
    """
    if all(entry.deviation is None for entry in found):
        return [], [[entry.after.text()] for entry in found]
    has_bars = any(entry.after.bar is not None for entry in found)
    return ["", "value" + " ± the mesh's error" * has_bars, "standard deviation"], [
        [entry.after.text(), "" if entry.deviation is None else rounded(entry.deviation, 2)]
        for entry in found
    ]


def constraints(summary: Summary, history: Sequence[HistoryRow]) -> list[str]:
    """Return a sentence on each constraint of a run, or none if any constraint is unmet."""
    return list(constraint_sentences(summary.get("constraints", {}), history[-1]))


def has_cost(history: Sequence[HistoryRow], case: Summary) -> bool:
    """Return whether a run has a cost to report: it has a control, or a level's cost is not 0."""
    return has_control(case) or any(row.cost for row in history)


def cost_keeps_growing(history: Sequence[HistoryRow]) -> bool:
    """Return whether the cost grew by over 20% on each of the last three refinements.

    It is False for a run that has a quantity, an amplitude or a parameter.
    """
    costs = [row.cost for row in history[-4:]]
    is_rising = all(after > 1.2 * before > 0 for before, after in pairwise(costs))
    return len(costs) == 4 and is_rising and not named_columns(history[-1])


def cost_remark(history: Sequence[HistoryRow]) -> str:
    """Return a remark that the cost keeps growing or may be zero, or '' if neither holds."""
    if cost_keeps_growing(history):
        return "it keeps growing, as it does if the target is not square-integrable"
    last = history[-1]
    return "it may be zero" * (
        last.cost_bar is not None and abs(last.cost) <= last.cost_bar < math.inf
    )


def baseline_of(summary: Summary, row: HistoryRow) -> Summary:
    """Return the summary's record of the flow without control, if comparable with the level `row`.

    It is if it comes from the same level, or from a separate run on the first shape. Otherwise the
    result is empty: in the summary's formats 1 to 3 the record can be of a coarser level.
    """
    baseline = summary.get("uncontrolled") or {}
    return baseline if baseline.get("ndof") == row.ndof or "first_shape" in baseline else {}


def entries(summary: Summary, history: Sequence[HistoryRow]) -> list[Entry]:
    """Return a run's results as table rows: the quantities, the cost, amplitudes and parameters."""
    row, found = history[-1], []
    baseline, record = baseline_of(summary, row), summary.get("uncertainty", {})
    deviations = {
        "quantity": record.get("quantities", {}),
        "amplitude": record.get("amplitudes", {}),
    }
    for column in named_columns(row):
        kind, _, name = column.partition("_")
        old = 0.0 if kind == "amplitude" and baseline else baseline.get("quantities", {}).get(name)
        if kind == "parameter":
            old = baseline.get("first_shape", {}).get(name)
        bar = baseline.get("quantity_bars", {}).get(name) if kind == "quantity" else None
        after = Number(getattr(row, column), getattr(row, f"{column}_bar"))
        deviation = float(deviations[kind][name]) if name in deviations.get(kind, {}) else None
        found.append(Entry(kind, name, after, None if old is None else Number(old, bar), deviation))
    if has_cost(history, summary["case"]) and "fit" not in summary:
        before = Number(baseline["cost"], baseline.get("cost_bar")) if baseline else None
        name = "weighted cost" if "scenario" in summary["case"] else "cost"
        found.append(Entry("cost", name, Number(row.cost, row.cost_bar), before))
    infinite = summary.get("no_finite_value", {})
    found = [
        e._replace(after=Number(e.after.value, math.inf), before=None, deviation=None)
        if e.column in infinite
        else e
        for e in found
    ]
    return sorted(found, key=lambda entry: ["quantity", "cost", *OF_DESIGN].index(entry.kind))


def listed(parts: Sequence[str]) -> str:
    """Join phrases as a sentence lists them: "a, b and c"."""
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def _subject(entry: Entry) -> str:
    """Return a result's name as the subject of a sentence, such as "the cost" or "drag"."""
    return f"the {entry.name}" if entry.kind == "cost" else entry.name


def _what_changed(entry: Entry, case: Summary, agent: str) -> str:
    """Return a sentence on how the `agent`, such as "control", changes the cost or a quantity."""
    assert entry.before is not None and entry.change is not None
    if (
        entry.kind == "quantity"
        and (target := case["quantity"][entry.name].get("target")) is not None
    ):
        target = target if isinstance(target, str) else rounded(target)
        return (
            f"The {agent} brings {entry.name} from {entry.before.text(4)} to "
            f"{entry.after.text(4)}, for a target of {target}."
        )
    if not entry.has_changed:
        within = ", within the error bars. A smaller adapt.accuracy may show a change"
        value = entry.after.text(4) + within * bool(entry.change.bar)
        return f"The {agent} leaves {_subject(entry)} at {value}."
    return (
        f"The {agent} {'lowers' if entry.change.value < 0 else 'raises'} {_subject(entry)} by "
        f"{entry.size_of_change()}, from {entry.before.text(4)} to {entry.after.text(4)}."
    )


def headline(summary: Summary, history: Sequence[HistoryRow]) -> list[str]:
    """Return a run's main result in a few sentences, to open the closing summary and the report.

    It is the first that applies of: the unmet constraints, the fit to measured vectors, the true
    error, and the values of the quantities or the cost that the run aimed at.
    """
    row, case, found = history[-1], summary["case"], entries(summary, history)
    if unmet := unmet_sentence(summary.get("constraints", {}), row):
        return [unmet]
    if fit := summary.get("fit"):
        return [
            f"The flow was reconstructed from {fit['vectors_used']:,} vectors, and misses them by "
            f"{rounded(fit['misfit'], 3)} in a component."
        ] + [
            f"It gives {entry.name} as {with_deviation(entry.after.value, entry.deviation)}."
            if entry.deviation < math.inf
            else f"The vectors do not determine {entry.name}."
            for entry in found[:NAMED]
            if entry.deviation
        ]
    if row.error is not None:
        error, effectivity = rounded(row.error, 3), rounded(row.effectivity or 0, 2)
        return [f"The true error is {error}, and the estimator is {effectivity} times that."]
    quantities = [entry for entry in found if entry.kind == "quantity"]
    aims = [e for e in quantities if case.get("quantity", {}).get(e.name, {}).get("weight")]
    if not (aims or "target" in case["objective"]):
        aims = [e for e in quantities if e.name in summary.get("constraints", {})]
    if "target" in case["objective"] or "scenario" in case or not 0 < len(aims) <= NAMED:
        aims = [entry for entry in found if entry.kind == "cost"]
    agent = "control" * has_control(case)
    if has_shape(history):
        agent = "best design" if agent else "best shape"
    if not agent:
        aims = quantities[:NAMED] or aims
    if not aims:
        return [f"The flow was found, with {row.ndof:,} unknowns."]
    setting = f"With the {agent}" if agent else "In this flow"
    infinite = summary.get("no_finite_value", {})
    endless = [
        f"{setting}, {_subject(entry)} has no finite value: it changes by as much again with each "
        f"refinement at {infinite[entry.column]}, where the boundary velocity jumps."
        for entry in aims
        if entry.column in infinite
    ]
    aims = [entry for entry in aims if entry.column not in infinite]
    if all(entry.before is not None for entry in aims):
        return [_what_changed(entry, case, agent) for entry in aims] + endless
    values = listed([f"{_subject(entry)} is {entry.after.text()}" for entry in aims])
    return [f"{setting}, {values}.", *endless]


def accuracy(summary: Summary) -> str:
    """Return the summary's sentence on whether the run reached its accuracy.

    A summary without one, as in formats 1 to 3, gives a sentence on the run's status.
    """
    return summary.get("verdict") or f"The run {STATUS_TEXT[summary['status']]}."


def is_measured(case: Summary) -> bool:
    """Return whether a case reconstructs a measured flow, from noisy vectors or boundary data.

    Such a flow can be a mean one, which need not be stable.
    """
    target = case["objective"].get("target")
    from_table = any(t.get("velocity") == "measured" for t in case.get("boundary", {}).values())
    return isinstance(target, dict) and ("noise" in target or from_table)

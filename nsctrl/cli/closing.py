"""What a run says at its end."""

import textwrap
from collections.abc import Iterator

from ..adapt.loop import AdaptiveResult
from ..adapt.stopping import stop_rule
from ..output import files
from ..output.fit_text import fit_lines, pressure_note
from ..output.folder import RunFolder
from ..output.named_values import named_values
from ..output.page import STATUS_TEXT, cost_text, cost_without_control, has_cost


def closing_summary(folder: RunFolder, result: AdaptiveResult, seconds: float) -> str:
    levels, entries = len(result.history), list(_entries(folder, result))
    width = max(11, *(len(label) + 1 for label, _ in entries))
    heading = (
        f"\nThe run {STATUS_TEXT[result.status]} after {levels} level{'s' * (levels > 1)}, "
        f"with {result.history[-1].ndof:,} unknowns, in {seconds:.0f} s."
    )
    indent = "\n" + " " * (width + 3)
    wrapped = [
        (label, indent.join(textwrap.wrap(text, 97 - width)) if label == "pressure" else text)
        for label, text in entries
    ]
    return "\n".join([heading, *(f"  {label:{width}} {text}" for label, text in wrapped)])


def _entries(folder: RunFolder, result: AdaptiveResult) -> Iterator[tuple[str, str]]:
    row, settings = result.history[-1], folder.case.settings
    baseline = folder.findings.get("uncontrolled")
    for entry in (named := named_values(row, baseline)):
        before = entry.without_control if entry.kind == "quantity" else ""
        yield entry.name, entry.value + f", from {before} without control" * bool(before)
    yield from fit_lines(summary := folder.summary)
    if note := pressure_note(summary):
        yield "pressure", note
    if with_cost := has_cost(result.history, folder.case.tables):
        yield "cost", cost_text(result.history)
    for source in result.estimate.not_estimated:
        yield "left out", source
    if baseline:
        yield "no control", cost_without_control(baseline)
    if settings.goal != "cost":
        yield "estimator", f"{row.estimator:.2e}, or {row.relative_estimator:.2e} relative"
        if what := "each number" if named else "the cost" * with_cost:
            yield "error bar", f"none: adapt.accuracy = 1e-3, say, gives {what} one"
    elif with_cost:
        yield "cost error", f"{row.cost_error:.2e}, the best estimate of J − J_h"
    if rule := stop_rule(settings, result.history):
        yield "tolerance", rule
    yield "report", str(folder.path / files.REPORT)
    others = [files.FIT] * ("fit" in summary)
    others += [files.HISTORY, files.SUMMARY, files.PARAVIEW, files.CHECKPOINT, "pictures"]
    yield "also there", ", ".join(others)

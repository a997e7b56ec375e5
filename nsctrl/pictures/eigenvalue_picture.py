"""eigenvalues.png: the leading eigenvalues in the complex plane, with their error bars."""

import numpy as np
from matplotlib.figure import Figure

from ..text.answer import Summary

_KEYS = "growth_rate", "frequency", "growth_rate_bar", "frequency_bar"
_MARKERS = "os^vD"


def flows_of(record: Summary) -> dict[str, Summary]:
    """Return each flow's record in a summary's `stability`, by a label such as "with control"."""
    if "scenarios" in record:
        without = [record["uncontrolled"]] if "uncontrolled" in record else []
        return {f"{record['scenario']}, without control": r for r in without} | record["scenarios"]
    if "uncontrolled" in record:
        return {"without control": record["uncontrolled"], "with control": record}
    return {"this flow": record}


def eigenvalue_figure(record: Summary) -> Figure | None:
    """Return the figure of the leading eigenvalues in a summary's `stability`, with their bars.

    It is None if the record is empty, or of a format that has no bars.
    """
    if "verdict" not in record:
        return None
    figure = Figure(figsize=(6.6, 3.8), layout="constrained")
    axes, flows = figure.subplots(), flows_of(record)
    for i, (label, flow) in enumerate(flows.items(), 1 - len(flows)):
        style = f"C{-i}{_MARKERS[-i % len(_MARKERS)]}"
        rows = np.array([[float(e[key]) for key in _KEYS] for e in (flow, *flow["next"])])
        if (has_bars := np.isfinite(rows[:, 2])).any():
            x, y, width, height = rows[has_bars].T
            axes.errorbar(x, y, height, width, style, markersize=4, capsize=3, label=label)
        if not has_bars.all():
            axes.plot(*rows[~has_bars, :2].T, style, mfc="none", label=f"{label}, with no bar")
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    width = max(right, 0) - min(left, 0)
    left, right = min(left, -0.2 * width), max(right, 0.2 * width)
    if not any(e["frequency"] for flow in flows.values() for e in (flow, *flow["next"])):
        bottom, top = -0.1 * width, width
    axes.axvspan(0, right, color="#c2410c", alpha=0.08, linewidth=0)
    axes.axvline(0, color="0.4", linewidth=0.8)
    axes.set(xlim=(left, right), ylim=(min(bottom, -0.06 * top), top + 0.1 * (top - bottom)))
    axes.set(xlabel="growth rate", ylabel="angular frequency")
    axes.set_title("Leading eigenvalues: a mode in the shade grows")
    axes.locator_params(nbins=6)
    if len(flows) > 1 or not has_bars.all():
        axes.legend()
    return figure

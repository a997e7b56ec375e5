"""report.html. Every piece of text goes through `escape`."""

import base64
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from itertools import pairwise
from typing import Any

from ..adapt.history import HistoryRow, fitted_slope, named_columns
from ..analysis.diagnostics import Diagnostics
from ..case.schema import NAMED_TABLES
from .convergence_picture import ERRORS, ESTIMATORS
from .digits import with_bar
from .fit_text import fit_lines, pressure_note
from .named_values import named_values

STATUS_TEXT = {
    "tolerance": "reached the tolerance",
    "max_dofs": "stopped at max_dofs",
    "max_levels": "stopped at max_levels",
    "diverged": "did not converge on the next level",
    "interrupted": "was interrupted",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 1400px;
       margin: 2em auto; padding: 0 1.5em }
h1 { margin-bottom: 0; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc; overflow-wrap: anywhere }
img { max-width: 100% }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: 0.2em 1.4em 0.2em 0; text-align: left; vertical-align: top }
th { border-bottom: 1px solid #999 }
td:first-child { white-space: nowrap; color: #555 }
summary { cursor: pointer; margin-top: 1em }
footer { margin-top: 3em; color: #666; font-size: 13px }
"""


@dataclass(frozen=True)
class Run:
    label: str
    summary: dict[str, Any]
    history: list[HistoryRow]
    outliers: Sequence[Sequence[str]] = ()
    picture: bytes | None = None
    boundary_picture: bytes | None = None
    fit_picture: bytes | None = None


def has_control(case: dict[str, Any]) -> bool:
    on_boundaries = any("control" in table for table in case.get("boundary", {}).values())
    return "alpha" in case.get("objective", {}) or bool(case.get("actuator")) or on_boundaries


def has_cost(history: Sequence[HistoryRow], case: dict[str, Any]) -> bool:
    return has_control(case) or any(row.cost for row in history)


def cost_text(history: Sequence[HistoryRow]) -> str:
    last, costs = history[-1], [row.cost for row in history[-4:]]
    text = f"{last.cost:.9g}" if last.cost_bar is None else with_bar(last.cost, last.cost_bar)
    if (
        len(costs) == 4
        and not named_columns(last)
        and all(after > 1.2 * before > 0 for before, after in pairwise(costs))
    ):
        return text + " (it keeps growing, as it does if the target is not square-integrable)"
    if last.cost_bar is not None and abs(last.cost) <= last.cost_bar:
        return text + " (it may be zero)"
    return text


def cost_without_control(baseline: dict[str, Any] | None) -> str:
    if not baseline:
        return ""
    return (
        f"{baseline['cost']:.6g}, against {baseline['cost_with_control']:.6g} with it, "
        f"on the level with {baseline['ndof']:,} unknowns"
    )


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = ["".join(_tag("th", name) for name in header)] if header else []
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return (
        '<div class="table"><table>'
        + "".join(f"<tr>{line}</tr>\n" for line in lines)
        + "</table></div>"
    )


def _image(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def _shown(value: Any, digits: int = 3) -> str:
    return (
        "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.{digits}g}"
    )


def _figures(run: Run) -> dict[str, str]:
    row, baseline = run.history[-1], run.summary.get("uncontrolled")
    share = "control region" if "alpha" in run.summary["case"]["objective"] else "controls"
    figures = {
        "The run": STATUS_TEXT[run.summary["status"]],
        "Tolerance": run.summary.get("stop_rule", ""),
        "Cost with control": cost_text(run.history),
        "Left out of the error estimates": "; ".join(run.summary.get("not_estimated", [])),
        "Estimated error in the cost": _shown(row.cost_error),
        "Cost without control": cost_without_control(baseline),
        "Measurements": run.summary.get("table", ""),
        "Estimator": _shown(row.estimator),
        "Relative estimator": _shown(row.relative_estimator),
        "True error": _shown(row.error),
        "Effectivity": _shown(row.effectivity),
        "At a bound": f"{row.active_fraction:.1%} of the {share}",
        "Size": f"{row.ndof:,} unknowns on {row.cells:,} cells, after {len(run.history)} levels",
        "Time in the levels": f"{sum(row.seconds for row in run.history):.1f} s",
    }
    case = run.summary["case"]
    if not has_control(case):
        del figures["At a bound"]
        figures = {label.removesuffix(" with control"): text for label, text in figures.items()}
    if not has_cost(run.history, case):
        del figures["Cost"], figures["Estimated error in the cost"]
    return figures


def _named(run: Run) -> str:
    baseline = run.summary.get("uncontrolled")
    entries = named_values(run.history[-1], baseline)
    if not baseline:
        return _table([], [[f"{e.kind} {e.name}", e.value] for e in entries])
    rows = [[f"{e.kind} {e.name}", e.without_control, e.value] for e in entries]
    note = f"The flow without control is that of the level with {baseline['ndof']:,} unknowns."
    return _table(["", "without control", "with control"], rows) + _tag("p", note)


def _reconstruction(run: Run) -> list[str]:
    lines = list(fit_lines(run.summary))
    parts = [_table([], lines)] if lines else []
    if run.fit_picture is not None:
        parts.append(_image(run.fit_picture, "Measured vectors, reconstruction and residuals"))
    if note := pressure_note(run.summary):
        parts.append(_tag("p", note))
    if run.outliers:
        table = _table(["vector", "place", "measured", "fitted"], run.outliers)
        is_cut = len(run.outliers) < run.summary.get("fit", {}).get("outliers", 0)
        title = f"The first {len(run.outliers)} outliers" if is_cut else "The outliers"
        parts.append(f"<details>{_tag('summary', title)}{table}</details>")
    return parts


def _slopes(run: Run) -> dict[str, str]:
    columns = {f"Estimator: {label}": column for column, label in ESTIMATORS.items()}
    columns |= {f"Error: {label}": column for column, label in ERRORS.items()}
    slopes = {label: fitted_slope(run.history, column) for label, column in columns.items()}
    return {label: "" if slope is None else f"{slope:.2f}" for label, slope in slopes.items()}


def _written(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _settings(run: Run) -> dict[str, str]:
    entries: dict[str, str] = {}
    for table, keys in run.summary["case"].items():
        for key, value in keys.items():
            if table in NAMED_TABLES:
                entries |= {f"{table}.{key}.{k}": _written(part) for k, part in value.items()}
            elif value != {}:
                entries[f"{table}.{key}"] = _written(value)
    return entries


def _side_by_side(runs: Sequence[Run], columns: Sequence[dict[str, str]]) -> str:
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [[label, *(column.get(label, "") for column in columns)] for label in labels]
    header = ["", *(run.label for run in runs)] if len(runs) > 1 else []
    return _table(header, [row for row in rows if any(row[1:])])


def _diagnostics(run: Run) -> str:
    entries = dict(run.summary.get("diagnostics") or {})
    if not has_control(run.summary["case"]):
        return ""
    if not entries:
        return _tag("p", "Not computed for this run. nsctrl check computes them on the first mesh.")
    ndof = entries.pop("ndof")
    sentences = Diagnostics(**{name: float(value) for name, value in entries.items()}).sentences()
    items = "".join(_tag("li", sentence) for sentence in sentences)
    return _tag("p", f"On the level with {ndof:,} unknowns:") + f"<ul>{items}</ul>"


def _levels(run: Run) -> str:
    columns, precise = list(run.history[-1].as_dict()), ["cost", *named_columns(run.history[-1])]
    rows = [
        [_shown(getattr(row, name), 9 if name in precise else 3) for name in columns]
        for row in run.history
    ]
    table = _table([name.replace("_", " ") for name in columns], rows)
    return f"<details>{_tag('summary', 'Every level')}{table}</details>"


def render(runs: Sequence[Run], convergence: bytes) -> str:
    title = " against ".join(run.label for run in runs)
    is_controlled = any(has_control(run.summary["case"]) for run in runs)
    parts = [
        _tag("h1", title),
        _tag("p", f"{'Optimal control of a' if is_controlled else 'A'} steady Navier–Stokes flow"),
        _tag("h2", "Result"),
        _side_by_side(runs, [_figures(run) for run in runs]),
    ]
    for run in runs:
        suffix = f": {run.label}" if len(runs) > 1 else ""
        if reconstruction := _reconstruction(run):
            parts += [_tag("h2", f"Reconstruction{suffix}"), *reconstruction]
        if named_columns(run.history[-1]):
            parts += [_tag("h2", f"Quantities and amplitudes{suffix}"), _named(run)]
        if run.boundary_picture is not None:
            parts += [
                _tag("h2", f"On the boundary{suffix}"),
                _image(run.boundary_picture, "The controls along their boundaries"),
            ]
    parts += [
        _tag("h2", "Convergence"),
        _image(convergence, "Estimators, errors and cost against the number of unknowns"),
        _tag("p", "Slopes against the number of unknowns, fitted over its last decade:"),
        _side_by_side(runs, [_slopes(run) for run in runs]),
    ]
    for run in runs:
        suffix = f": {run.label}" if len(runs) > 1 else ""
        if run.picture is not None:
            parts += [
                _tag("h2", f"Solution{suffix}"),
                _image(run.picture, "Mesh, target, flow, control and active sets"),
            ]
        parts += [_tag("h2", f"Diagnostics{suffix}"), _diagnostics(run), _levels(run)]
    versions = ", ".join(f"{name} {number}" for name, number in runs[0].summary["versions"].items())
    parts += [
        _tag("h2", "Problem"),
        _side_by_side(runs, [_settings(run) for run in runs]),
        _tag("footer", versions),
    ]
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_tag('title', title)}<style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )

"""The HTML of report.html. Every piece of text goes through `escape`."""

import base64
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

from ..analysis.diagnostics import Diagnostics
from ..case.schema import NAMED_TABLES
from ..pictures.convergence_picture import ERRORS, ESTIMATORS
from ..pictures.eigenvalue_picture import flows_of
from ..results.history import HistoryRow, fitted_slope, named_columns
from ..storage import files
from ..text import answer
from ..text.accuracy_text import STATUS_TEXT
from ..text.answer import has_control, has_cost
from ..text.fit_text import DEVIATION_NOTE, fit_lines, left_out_of_deviations, pressure_note
from ..text.stability_text import number_of, stability_text, verdict_of

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 1400px;
       margin: 2em auto; padding: 0 min(1.5em, 4vw) }
p, li { max-width: 62em; overflow-wrap: anywhere }
.answer { font-size: 1.35em; font-weight: 600; margin: 0.6em 0 }
.warning { border-left: 4px solid #c2410c; background: #fff4ec; padding: 0.5em 0.8em }
.pictures { display: flex; flex-wrap: wrap; gap: 0 1em; align-items: flex-start; margin: 1em 0 }
.pictures img { flex: 1 1 420px; min-width: 0; max-width: min(100%, 680px) }
h1 { margin-bottom: 0; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc; overflow-wrap: anywhere }
img { max-width: 100% }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: 0.2em 1.4em 0.2em 0; text-align: left; vertical-align: top }
th { border-bottom: 1px solid #999 }
td:first-child { color: #555 }
.numbers td { white-space: nowrap }
@media (max-width: 600px) {
  table { font-size: 13px }
  td, th { padding-right: 0.7em }
  .answer { font-size: 1.15em }
  .compared td { white-space: normal }
}
summary { cursor: pointer; margin-top: 1em }
footer { margin-top: 3em; color: #666; font-size: 13px }
"""
_PICTURES = {
    files.SHAPE_PICTURE: "The first outline and the best one",
    files.FIRST_SHAPE_PICTURE: "Speed and streamlines with the first shape",
    files.UNCONTROLLED_PICTURE: "Speed and streamlines without control",
    files.FLOW_PICTURE: "Speed and streamlines",
    files.SCENARIO_PICTURE: "Speed and streamlines at each operating point",
    files.SCALAR_PICTURE: "The transported scalars",
    files.MODE_PICTURE: "The perturbation that grows fastest",
    files.EIGENVALUE_PICTURE: "The leading eigenvalues, with their error bars",
    files.FIT_PICTURE: "Measured vectors, reconstruction and residuals",
    files.DEVIATION_PICTURE: "Standard deviations of the velocity and the pressure",
    files.BOUNDARY_PICTURE: "The controls along their boundaries",
    files.SENSITIVITY_PICTURE: "Where a wall is blue, widening the passage lowers the cost",
    files.SOLUTION_PICTURE: "Mesh, target, flow, control and active sets",
}
_OF_ATTEMPTS = {"ndof": "unknowns", "viscosity": "viscosity", "newton_iterations": "Newton steps"}


@dataclass(frozen=True)
class Run:
    """All that the report shows of one run. `outliers` has the rows of its table of outliers."""

    label: str
    summary: answer.Summary
    history: list[HistoryRow]
    outliers: Sequence[Sequence[str]]
    pictures: Mapping[str, bytes]  # By the name of their file.


def _cost(history: Sequence[HistoryRow]) -> str:
    """Return the last level's cost as text, with its error bar and any remark."""
    last, remark = history[-1], answer.cost_remark(history)
    text = answer.Number(last.cost, last.cost_bar).text(9)
    return text + f" ({remark})" * bool(remark)


def _cost_without_control(run: Run) -> str:
    """Return the cost without control as text, or '' if the run has none."""
    if baseline := answer.baseline_of(run.summary, run.history[-1]):
        return answer.Number(baseline["cost"], baseline.get("cost_bar")).text(9)
    if baseline := run.summary.get("uncontrolled", {}):
        return (
            f"{baseline['cost']:.6g}, against {baseline['cost_with_control']:.6g} with it, "
            f"on the level with {baseline['ndof']:,} unknowns"
        )
    return ""


def _tag(name: str, text: object, style: str = "") -> str:
    """Return an HTML element with this text, escaped, and the CSS class `style`."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], style: str = "") -> str:
    """Return an HTML table with escaped cells, an optional header and the CSS classes `style`."""
    lines = ["".join(_tag("th", name) for name in header)] if header else []
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>\n" for line in lines)
    return f'<div class="table {style}"><table>{body}</table></div>'


def _image(png: bytes, description: str) -> str:
    """Return an HTML image that embeds a PNG file."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def _pictures(run: Run, *names: str) -> str:
    """Return the HTML images of those of the named picture files that a run has."""
    return "".join(_image(run.pictures[n], _PICTURES[n]) for n in names if n in run.pictures)


def _shown(value: float | None, digits: int = 3) -> str:
    """Return a number as a table's cell: an int in full, a float to `digits`, and None as ''."""
    return (
        "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.{digits}g}"
    )


def _figures(run: Run) -> dict[str, str]:
    """Return a run's key numbers as text by label, such as its cost, estimator, size and time."""
    row = run.history[-1]
    share = "control region" if "alpha" in run.summary["case"]["objective"] else "controls"
    figures = {
        "The run": STATUS_TEXT[run.summary["status"]],
        "Tolerance": run.summary.get("stop_rule", ""),
        "Cost with control": _cost(run.history),
        "Cost without control": _cost_without_control(run),
        "Estimated error in the cost": _shown(row.cost_error),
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
    if answer.has_shape(run.history):
        figures = {
            label.replace("without control", "of the first shape"): text
            for label, text in figures.items()
        }
    if not has_control(case) or answer.has_shape(run.history):
        figures = {label.removesuffix(" with control"): text for label, text in figures.items()}
    if not has_cost(run.history, case):
        del figures["Cost"], figures["Estimated error in the cost"]
    return figures


def _unbroken(text: str, before: str = "\N{NO-BREAK SPACE}") -> str:
    """Return text with no-break spaces around each ±, so that a value stays with its error bar.

    `before` is the space ahead of the sign. A narrow cell needs an ordinary one there.
    """
    return text.replace(" ± ", f"{before}±\N{NO-BREAK SPACE}")


def _numbers(run: Run) -> str:
    """Return the HTML table of a run's results, compared with those without control if known."""
    entries = answer.entries(run.summary, run.history)
    labels = [f"{e.kind} {e.name}" if e.kind in answer.OF_DESIGN else e.name for e in entries]
    if any(entry.before is not None for entry in entries):
        header = answer.header(run.history)
        rows = [
            [label, *(_unbroken(cell, " ") for cell in entry.cells())]
            for label, entry in zip(labels, entries, strict=True)
        ]
        return _table(header, rows, "numbers compared")
    header, cells = answer.plain_table(entries)
    table = _table(header, [[a, *row] for a, row in zip(labels, cells, strict=True)], "numbers")
    if before := (coarser := run.summary.get("uncontrolled", {})).get("quantities"):
        table += _tag("p", f"Without control, on the level with {coarser['ndof']:,} unknowns:")
        table += _table([], [[name, f"{value:.4g}"] for name, value in before.items()], "numbers")
    return table


def _answer(run: Run) -> list[str]:
    """Return the HTML that opens a run's report: its headline, warnings, flow and results."""
    summary, (stability, is_warning) = run.summary, stability_text(run.summary)
    before = files.SHAPE_PICTURE, files.FIRST_SHAPE_PICTURE, files.UNCONTROLLED_PICTURE
    flows = _pictures(run, *before, files.FLOW_PICTURE, files.SCALAR_PICTURE)
    parts = [_tag("p", _unbroken(s), "answer") for s in answer.headline(summary, run.history)]
    parts += [_tag("p", stability, "warning")] * is_warning
    parts += [_tag("p", w[0].upper() + w[1:], "warning") for w in summary.get("warnings", [])]
    parts += [f'<div class="pictures">{flows}</div>', _numbers(run)]
    parts += [_tag("p", _unbroken(s)) for s in answer.constraints(summary, run.history)]
    if answer.cost_keeps_growing(run.history):
        parts.append(_tag("p", f"The cost means nothing here: {answer.cost_remark(run.history)}."))
    parts.append(_tag("p", answer.accuracy(summary)))
    parts += [_tag("p", stability)] * (bool(stability) and not is_warning)
    sources = summary.get("not_estimated", [])
    return parts + [_tag("p", f"Left out of the error estimates: {s}.") for s in sources]


def _stability(run: Run) -> list[str]:
    """Return the HTML of a run's section on stability: a table of verdicts, and the pictures."""
    if not (record := run.summary.get("stability")):
        text = "Not computed for this run. In Python, nsctrl.stability computes it on any mesh."
        return [_tag("p", text)]
    keys, pictures = ("growth_rate", "frequency"), (files.EIGENVALUE_PICTURE, files.MODE_PICTURE)
    rows = [
        [label, verdict_of(flow), *(number_of(flow, key) for key in keys), _shown(flow["ndof"])]
        for label, flow in flows_of(record).items()
    ]
    return [
        _tag("p", "A perturbation grows at its rate, or decays if that is negative. The fastest:"),
        _table(["", "verdict", "growth rate", "angular frequency", "unknowns"], rows, "numbers"),
        f'<div class="pictures">{_pictures(run, *pictures)}</div>',
    ]


def _reconstruction(run: Run) -> list[str]:
    """Return the HTML of a run's section on its fit to measured vectors."""
    lines = list(fit_lines(run.summary))
    parts = [_table([], lines)] if lines else []
    parts.append(_pictures(run, files.FIT_PICTURE))
    if note := pressure_note(run.summary):
        parts.append(_tag("p", note))
    if sources := left_out_of_deviations(run.summary):
        parts += [_tag("h3", "Standard deviations"), _tag("p", DEVIATION_NOTE)]
        parts.append(f"<ul>{''.join(_tag('li', source) for source in sources)}</ul>")
        parts.append(_pictures(run, files.DEVIATION_PICTURE))
    if run.outliers:
        table = _table(["vector", "place", "measured", "fitted"], run.outliers)
        is_cut = len(run.outliers) < run.summary.get("fit", {}).get("outliers", 0)
        title = f"The first {len(run.outliers)} outliers" if is_cut else "The outliers"
        parts.append(f"<details>{_tag('summary', title)}{table}</details>")
    return parts


def _slopes(run: Run) -> dict[str, str]:
    """Return the fitted convergence rate of each estimator and error as text, by label."""
    columns = {f"Estimator: {label}": column for column, label in ESTIMATORS.items()}
    columns |= {f"Error: {label}": column for column, label in ERRORS.items()}
    slopes = {label: fitted_slope(run.history, column) for label, column in columns.items()}
    return {label: "" if slope is None else f"{slope:.2f}" for label, slope in slopes.items()}


def _written(value: object) -> str:
    """Return a case's value as text: a string as it is, and anything else as JSON."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _settings(run: Run) -> dict[str, str]:
    """Return the values of a run's case as text, by dotted key."""
    entries: dict[str, str] = {}
    for table, keys in run.summary["case"].items():
        for key, value in keys.items():
            if table in NAMED_TABLES:
                entries |= {f"{table}.{key}.{k}": _written(part) for k, part in value.items()}
            elif value != {}:
                entries[f"{table}.{key}"] = _written(value)
    return entries


def _side_by_side(runs: Sequence[Run], columns: Sequence[dict[str, str]]) -> str:
    """Return an HTML table with a column of labelled texts for each run, without empty rows."""
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [[label, *(column.get(label, "") for column in columns)] for label in labels]
    header = ["", *(run.label for run in runs)] if len(runs) > 1 else []
    return _table(header, [row for row in rows if any(row[1:])])


def _diagnostics(run: Run) -> str:
    """Return the HTML list of a run's diagnostics, or '' if it has no control."""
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
    """Return a run's history as a collapsed HTML table."""
    columns, precise = list(run.history[-1].as_dict()), ["cost", *named_columns(run.history[-1])]
    rows = [
        [_shown(getattr(row, name), 9 if name in precise else 3) for name in columns]
        for row in run.history
    ]
    table = _table([name.replace("_", " ") for name in columns], rows, "numbers")
    return f"<details>{_tag('summary', 'Every level')}{table}</details>"


def _route(run: Run) -> str:
    """Return the solver's attempts on each level as a collapsed HTML table, or '' if none."""
    rows = [
        [
            level,
            attempt["strategy"],
            attempt["outcome"],
            *(_shown(attempt[key]) for key in _OF_ATTEMPTS),
        ]
        for level, attempts in enumerate(run.summary.get("route", []))
        for attempt in attempts
    ]
    table = _table(["level", "strategy", "outcome", *_OF_ATTEMPTS.values()], rows, "numbers")
    return f"<details>{_tag('summary', 'How each level was solved')}{table}</details>" * bool(rows)


def render(runs: Sequence[Run], convergence: bytes) -> str:
    """Return the whole of report.html, for one run or a comparison of several.

    `convergence` is the PNG file of their convergence plot.
    """
    title = " against ".join(run.label for run in runs)
    is_comparison, parts = len(runs) > 1, [_tag("h1", title)]
    figures = _side_by_side(runs, [_figures(run) for run in runs])

    def section(heading: str, run: Run, content: Sequence[str]) -> list[str]:
        heading += f": {run.label}" * is_comparison
        return [_tag("h2", heading), *content] if any(content) else []

    parts += [figures] * is_comparison
    for run in runs:
        parts += section("Result", run, _answer(run)) if is_comparison else _answer(run)
    for run in runs:
        parts += section("Reconstruction", run, _reconstruction(run))
        parts += section("Operating points", run, [_pictures(run, files.SCENARIO_PICTURE)])
        parts += section("On the boundary", run, [_pictures(run, files.BOUNDARY_PICTURE)])
        parts += section("The walls", run, [_pictures(run, files.SENSITIVITY_PICTURE)])
        parts += section("Solution", run, [_pictures(run, files.SOLUTION_PICTURE)])
        parts += section("Stability", run, _stability(run))
    parts += [
        _tag("h2", "Convergence"),
        _image(convergence, "Estimators, errors and cost against the number of unknowns"),
        _tag("p", "Slopes against the number of unknowns, fitted over its last decade:"),
        _side_by_side(runs, [_slopes(run) for run in runs]),
    ]
    for run in runs:
        content = [figures * (not is_comparison), _diagnostics(run), _levels(run), _route(run)]
        parts += section("Diagnostics", run, content)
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

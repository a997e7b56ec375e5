"""What a run says at its end: the answer first, and then the details."""

import textwrap
from collections.abc import Iterator, Sequence

from ..output.folder import RunFolder
from ..results.history import HistoryRow
from ..storage import files
from ..text import answer
from ..text.accuracy_text import STATUS_TEXT
from ..text.fit_text import fit_lines, left_out_of_deviations, pressure_note
from ..text.stability_text import stability_text

WIDTH = 100


def closing_summary(folder: RunFolder, status: str, seconds: float) -> str:
    """Return the text that a run prints at its end: the answer, its accuracy and its files."""
    summary, history = folder.summary | {"status": status}, folder.history
    levels, details = len(history), list(_details(folder))
    ending = (
        f"The run {STATUS_TEXT[status]} after {levels} level{'s' * (levels > 1)}, "
        f"with {history[-1].ndof:,} unknowns, in {seconds:.0f} s."
    )
    blocks = [
        _wrapped(answer.headline(summary, history)),
        _labelled(list(fit_lines(summary))),
        _table(summary, history),
        _wrapped(answer.constraints(summary, history)),
        _wrapped([answer.accuracy(summary), stability_text(summary)[0]]),
        [ending, *_labelled(details)],
    ]
    return "".join("\n" + "\n".join(lines) + "\n" for lines in blocks if lines).rstrip()


def _wrapped(paragraphs: Sequence[str], width: int = WIDTH) -> list[str]:
    """Wrap paragraphs into lines, keeping each value on one line with its ± error bar."""
    return [
        line.replace("\0", " ")
        for text in paragraphs
        for line in textwrap.wrap(
            text.replace(" ± ", "\0±\0"), width, break_long_words=False, break_on_hyphens=False
        )
    ]


def _labelled(entries: Sequence[tuple[str, str]]) -> list[str]:
    """Lay out (label, text) pairs as lines in two columns, wrapping all but the report's path."""
    width = max((len(label) for label, _ in entries), default=0) + 1
    return [
        f"  {'' if i else label:{width}} {line}"
        for label, text in entries
        for i, line in enumerate([text] if label == "report" else _wrapped([text], 97 - width))
    ]


def _table(summary: answer.Summary, history: Sequence[HistoryRow]) -> list[str]:
    """Return the aligned lines of the table of a run's results."""
    entries = answer.entries(summary, history)
    if any(entry.before is not None for entry in entries):
        rows = [answer.header(history)]
        rows += [[entry.name, *entry.cells()] for entry in entries]
    else:
        header, cells = answer.plain_table(entries)
        rows = [header] * bool(header)
        rows += [[entry.name, *row] for entry, row in zip(entries, cells, strict=True)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _details(folder: RunFolder) -> Iterator[tuple[str, str]]:
    """Yield a (label, text) pair for each closing remark, and for the files in the run's folder."""
    summary, history = folder.summary, folder.history
    if answer.has_cost(history, summary["case"]) and (remark := answer.cost_remark(history)):
        yield "cost", remark
    if note := pressure_note(summary):
        yield "pressure", note
    if sources := left_out_of_deviations(summary):
        yield "deviations", f"They leave out {'; '.join(sources)}."
    for source in summary["not_estimated"]:
        yield "not in bars", source
    if summary["stop_rule"]:
        yield "tolerance", summary["stop_rule"]
    yield "report", str(folder.path / files.REPORT)
    others = [files.FIT] * ("fit" in summary)
    shapes = files.SHAPE_TABLE, files.SHAPE_STEP, files.SHAPE_STL
    others += [name for name in shapes if (folder.path / name).exists()]
    others += [files.HISTORY, files.SUMMARY, files.PARAVIEW, files.CHECKPOINT, "pictures"]
    yield "also there", ", ".join(others)

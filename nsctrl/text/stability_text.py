"""A flow's stability in words.

A record here is the summary's `stability`, or its like for the flow without control or for a
scenario. In formats 3 and 4 it has no error bars, and the growth rate's sign is the verdict.
"""

import math
from collections.abc import Iterator, Sequence

from .answer import Summary, is_measured, listed
from .digits import rounded, with_any_bar, with_bar

_UNSEEN = "so it would not be seen as a steady flow"
_OBSTACLES = {
    "max_dofs": "To decide it, raise adapt.max_dofs.",
    "max_levels": "To decide it, raise adapt.max_levels.",
    "size": "A mesh that could decide it would be too large to factor.",
    "flow": "On a finer mesh, the flow or its modes were not found again.",
}


def verdict_of(record: Summary) -> str:
    """Return "stable", "unstable" or "undecided" from the record of a flow's stability."""
    return record.get("verdict") or ("stable" if record["growth_rate"] < 0 else "unstable")


def number_of(record: Summary, key: str) -> str:
    """Return the "growth_rate" or "frequency" of a stability record as text, with any error bar."""
    return with_any_bar(record[key], float(record.get(f"{key}_bar", math.inf)))


def _motion(record: Summary) -> str:
    """Return the leading eigenmode's growth rate as text, with any period and wavenumber."""
    text, frequency = f"growth rate {number_of(record, 'growth_rate')}", record["frequency"]
    text += ", with no error bar" * math.isinf(float(record.get("growth_rate_bar", math.inf)))
    if frequency:
        period, bar = 2 * math.pi / frequency, float(record.get("frequency_bar", math.inf))
        is_sharp = bar < frequency / 2
        shown = (
            with_bar(period, period * bar / (frequency - bar)) if is_sharp else rounded(period, 3)
        )
        text += f", period {shown}"
    return text + (f", azimuthal wavenumber {m}" if (m := record.get("wavenumber")) else "")


def _state(record: Summary) -> str:
    """Return a flow's stability as a phrase, such as "stable (growth rate -0.5 ± 0.1)"."""
    words = {"undecided": "of undecided stability"}.get(verdict := verdict_of(record), verdict)
    return f"{words} ({_motion(record)})"


def _verdict(ours: Summary) -> str:
    """Return sentences on a flow's stability, compared with that without control if it is known."""
    theirs, verdict = ours.get("uncontrolled"), verdict_of(ours)
    if theirs is None:
        if verdict == "undecided":
            return f"The flow's stability is undecided ({_motion(ours)})."
        return f"The flow is {_state(ours)}{f', {_UNSEEN}' * (verdict == 'unstable')}."
    baseline = f"Without control the flow is {_state(theirs)}"
    match verdict_of(theirs), verdict:
        case "stable", "stable":
            rates = listed([number_of(record, "growth_rate") for record in (theirs, ours)])
            return f"The flow is stable without and with control (growth rates {rates})."
        case "stable", "unstable":
            return (
                f"The control has made the flow unstable ({_motion(ours)}), {_UNSEEN}. "
                f"Without control it is {_state(theirs)}."
            )
        case "unstable", "stable":
            return (
                f"The control has stabilised the flow ({_motion(ours)}). {baseline}, so the "
                "comparison is with a steady flow that would not be seen."
            )
        case "unstable", "unstable":
            return (
                f"{baseline}, and with it too ({_motion(ours)}): neither would be seen as steady."
            )
    return f"{baseline}. With control it is {_state(ours)}."


def _named(keys: Sequence[str | int]) -> str:
    """Return boundary names or tags as a list in a sentence, with the names in quotes."""
    return listed([repr(key) for key in keys])


def _about_growth(records: Sequence[Summary], case: Summary) -> Iterator[str]:
    """Yield sentences on a growing eigenmode: its cause, its symmetry and a way to stable flow."""
    if blamed := next((r["open_boundary"] for r in records if "open_boundary" in r), None):
        yield (
            f"But the growing mode comes from the open boundary {blamed!r}, by which fluid "
            "enters, and need not be the real flow's."
        )
        return
    growing = [record for record in records if verdict_of(record) == "unstable"]
    if odd := next((r["odd"] for r in growing if "odd" in r), None):
        yield f"The growing mode crosses the mirror plane {_named(odd)}."
    if (steady := next((r for r in growing if not r["frequency"]), None)) is not None:
        yield "The growing mode does not oscillate, so there are several steady flows."
        if "odd" in steady or steady.get("wavenumber"):
            yield 'On the whole domain, solver.branch = "stable" follows it to a stable one.'
        elif case.get("solver", {}).get("branch") == "stable":
            yield "This run found no stable one by following it."
        else:
            yield 'solver.branch = "stable" follows it to a stable one.'


def _about_what_was_left_out(ours: Summary, may_be_stable: bool) -> Iterator[str]:
    """Yield a sentence on each kind of perturbation that the eigenvalue search did not test."""
    if ours.get("dimension") == 2:
        yield "This is for 2D perturbations only."
    if may_be_stable and (tested := ours.get("wavenumbers")):
        yield f"The azimuthal wavenumbers 0 to {max(tested)} were tested."
    if may_be_stable and (walls := ours.get("untested")):
        yield (
            f"Perturbations that cross the slip wall{'s' * (len(walls) > 1)} {_named(walls)} were "
            "not tested: a mirror plane needs symmetry = true."
        )


def _at_scenarios(ours: Summary, verdict: str) -> str:
    """Extend a sentence on the least stable scenario's stability with that scenario's name.

    Whether each other scenario is stable follows. With fewer than two scenarios, the sentence
    `verdict` is returned as it is.
    """
    if len(records := ours.get("scenarios", {})) < 2:
        return verdict
    others = [f"{n!r} is {verdict_of(r)}" for n, r in records.items() if n != ours["scenario"]]
    return (
        f"In {ours['scenario']!r}, the least stable scenario, {verdict[0].lower()}{verdict[1:]} "
        f"Scenario {listed(others)}."
    )


def stability_text(summary: Summary) -> tuple[str, bool]:
    """Return a run's stability in words, and whether that is a warning."""
    if not (ours := summary.get("stability")):
        return "", False
    if is_measured(summary["case"]):
        return f"The reconstructed flow's least damped perturbation has the {_motion(ours)}.", False
    records = ours, ours.get("uncontrolled", ours)
    growing = [record for record in records if verdict_of(record) == "unstable"]
    sentences = [_at_scenarios(ours, _verdict(ours)), *_about_growth(records, summary["case"])]
    sentences += dict.fromkeys(_OBSTACLES[r["obstacle"]] for r in records if "obstacle" in r)
    # A mode that was left out can only make a flow less stable.
    sentences += _about_what_was_left_out(ours, may_be_stable=len(growing) < len(records))
    return " ".join(sentences), bool(growing)

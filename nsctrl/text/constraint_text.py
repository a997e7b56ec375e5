"""Which constraints are active, and what each costs, in words."""

import math
from collections.abc import Iterator, Mapping

from ..costs.quantity import FirstValue, bounds_of
from ..results.history import HistoryRow
from ..results.solution import Solution, discrete_of, unmet_of
from .digits import rounded, with_any_bar

# The summary's `constraints`: each one's `state`, and unless inactive its `side` and `bound`.
Records = Mapping[str, Mapping[str, str | float]]


def constraint_records(solution: Solution) -> Records:
    """Return, for the summary, whether each constraint is inactive, active or unmet.

    An active or unmet one also has the bound that it is at or misses.
    """
    discrete, records = discrete_of(solution), dict[str, dict[str, str | float]]()
    for name, quantity in discrete.constraints.items():
        (low, high), value = bounds_of(quantity), solution.quantities[name]
        records[name] = {"state": "inactive"}
        if name in (*(discrete.holds or {}), *unmet_of(solution)):
            side, bound = ("lower", low) if value - low < high - value else ("upper", high)
            side = "fixed" if isinstance(low, FirstValue) else "equal" if low == high else side
            state = "unmet" if name in unmet_of(solution) else "active"
            records[name] = {"state": state, "side": side, "bound": float(bound)}
    return records


def unmet_sentence(records: Records, row: HistoryRow) -> str:
    """Return a sentence on the constraints still violated by the design nearest to meeting them.

    It is '' if all are met.
    """
    relations = {"lower": "at least ", "upper": "at most "}
    parts = [
        f"{name} is {rounded(getattr(row, f'quantity_{name}') or 0.0)} and must be "
        f"{relations.get(str(record['side']), '')}{rounded(float(record['bound']))}"
        for name, record in records.items()
        if record["state"] == "unmet"
    ]
    opening = "No design was found that meets the constraints. In the nearest"
    return f"{opening}, {', and '.join(parts)}." * bool(parts)


def constraint_sentences(records: Records, row: HistoryRow) -> Iterator[str]:
    """Yield a sentence on each constraint: whether it is active, and what its bound costs.

    It yields nothing if any constraint is unmet.
    """
    if unmet_sentence(records, row):
        return
    for name, record in records.items():
        slope, bar = (getattr(row, f"multiplier_{name}{end}") for end in ("", "_bar"))
        if record["state"] == "inactive":
            verdict = "but one lies within its error bar" if bar else "so they cost nothing"
            yield f"The bounds on {name} are not reached, {verdict}."
            continue
        side, bound = record["side"], rounded(float(record["bound"]))
        place = {"fixed": "its first value, ", "equal": ""}.get(str(side), f"its {side} bound, ")
        effect = "changes the best cost too little to tell"
        if abs(slope) > (bar or 0):
            size = with_any_bar(abs(slope), bar or math.inf)
            effect = f"{'raises' if slope > 0 else 'lowers'} the best cost by {size} for each unit"
        yield f"The constraint on {name} is active at {place}{bound}. Raising that {effect}."

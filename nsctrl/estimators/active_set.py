"""Wider error bars for when the exact optimum may have other active constraints than ours.

That is so if an inactive bound lies within its quantity's bar, or if a multiplier's bar holds zero.
The optimum would then move along one direction, by at most that excess.
"""

import math
from collections.abc import Mapping

from ..costs.quantity import bounds_of
from ..results.solution import Solution, discrete_of, unmet_of


def widenings(
    solution: Solution, bars: Mapping[str, float], slopes: Mapping[str, Mapping[str, float]]
) -> dict[str, float]:
    """Return what to add to each error bar for doubt in the active set, by the history's column.

    Args:
        solution: The optimum.
        bars: The error bars with its own active set.
        slopes: For each number but the cost, its derivative in the bound of each active constraint,
            and in the multiplier of each other one.
    """
    discrete, gains = discrete_of(solution), dict.fromkeys(bars, 0.0)
    if unmet_of(solution):
        return gains
    for name, quantity in discrete.constraints.items():
        (low, high), value = bounds_of(quantity), solution.quantities[name]
        column, room = f"quantity_{name}", min(value - low, high - value)
        if is_held := name in (discrete.holds or {}):
            column, room = f"multiplier_{name}", abs(solution.multipliers[name])
        if low == high or not 0 < (excess := bars[column] - room) < math.inf:
            continue
        # Where nothing is free to move, no multiplier is large enough.
        push = excess / abs(slopes[column][name]) if slopes[column][name] else math.inf
        if not is_held:
            gains[f"multiplier_{name}"] = push
        if math.isfinite(push):
            gains["cost"] += excess * push / 2
            for other in slopes.keys() - {column}:
                gains[other] += abs(slopes[other][name]) * push
    return gains

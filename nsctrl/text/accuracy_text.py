"""One sentence on whether a run reached its accuracy, and if not, what to change."""

from ..adapt.loop import AdaptiveResult
from ..adapt.stopping import Demand, hardest_demand, has_nothing_finite
from ..estimators.estimate import goal_scales
from ..results.history import fitted_slope
from ..results.solution import discrete_of
from ..settings import DefaultTolerance
from .digits import rounded

STATUS_TEXT = {
    "tolerance": "reached the tolerance",
    "max_dofs": "stopped at max_dofs",
    "max_levels": "stopped at max_levels",
    "no_finite_value": "stopped at a quantity with no finite value",
    "infeasible": "stopped at constraints that it could not meet",
    "diverged": "did not converge on the next level",
    "interrupted": "was interrupted",
}
# An error that falls more slowly than this power of the unknowns has stalled.
STALLED_SLOPE = -0.15
# If the accuracy would need more unknowns than this, a higher degree is the better advice.
MANY_UNKNOWNS = 500_000


def _larger_run(result: AdaptiveResult, demand: Demand) -> str:
    """Return advice on which setting to change so that a run meets an accuracy that it missed.

    The number of unknowns that it would need is extrapolated from the error's rate of convergence.
    """
    history, degree = result.history, discrete_of(result.solution).settings.degree
    slope = fitted_slope(history, demand.column)
    if result.status == "max_levels":
        return "raise adapt.max_levels"
    if slope is None or slope > STALLED_SLOPE:
        if len(history) > 3:
            return "look for a jump in the boundary data, since refinement hardly lowers it"
        return "raise adapt.max_dofs"
    needed = history[-1].ndof * min(demand.error / demand.limit, 1e12) ** (-1 / slope)
    if needed > MANY_UNKNOWNS and degree < 4:
        return "raise discretization.degree and adapt.max_dofs"
    return f"raise adapt.max_dofs to about {float(f'{needed:.2g}'):,.0f}"


def accuracy_sentence(result: AdaptiveResult) -> str:
    """Return a sentence on whether a run reached its accuracy, and if not, what to change."""
    settings, row = discrete_of(result.solution).settings, result.history[-1]
    demand = hardest_demand(result.history, settings, goal_scales(result.estimate))
    lacks_bars = settings.goal != "cost" and bool(row.cost or result.solution.quantities)
    for_bars = "set adapt.accuracy = 1e-3 to get error bars"
    if result.status == "infeasible":
        return "This design is no optimum, so no accuracy was sought for its cost."
    if has_nothing_finite(row):
        return "No accuracy can be reached for a number that has no finite value."
    if demand is None:
        advice = f": {for_bars}" * (lacks_bars and row.error is None)
        return f"No accuracy was asked for, and the run {STATUS_TEXT[result.status]}{advice}."
    is_default = isinstance(settings.tolerance, DefaultTolerance) and not settings.accuracy
    subject = f"The {'default ' * is_default}accuracy of {rounded(demand.limit)} was"
    figure = f"{demand.name} is {rounded(demand.error, 2)}"
    if result.status == "tolerance":
        return f"{subject} reached: {figure}."
    advice = {
        "diverged": "see why the next level failed",
        "interrupted": "let the run go on",
    }.get(result.status) or _larger_run(result, demand)
    if is_default and result.status == "max_dofs" and result.solution.fit is not None:
        advice = "raise adapt.max_dofs if the fit still changes from level to level"
    elif is_default and result.status == "max_dofs" and lacks_bars:
        advice = f"{for_bars}, or {advice}"
    return f"{subject} not reached: {figure}, so {advice}."

"""Estimate a solution's error."""

from dataclasses import KW_ONLY, dataclass, field, replace

import firedrake as fd
import numpy as np

from .. import parallel
from ..errors import InputError
from ..fem.cells import cellwise
from ..fem.internals import lacks_halo
from ..geometry.free_form.basis import Detail
from ..isolation import isolated
from ..results.solution import (
    Solution,
    check_is_solution,
    discrete_of,
    members_of,
    named_values,
    unmet_of,
)
from ..settings import Settings
from .bar import relative_bar
from .caveats import unestimated_sources
from .cost import GoalError, check_cost_goal, goal_errors
from .energy import control_gaps, flow_squares, in_the_adjoints_norm
from .relative import relative_squares, scalar_squares, sizes_of


@dataclass(frozen=True, eq=False)
class Estimate:
    """`total` is the root of the sum of the squares of `state`, `adjoint` and `control`, and of
    the `indicators`. `relative` is the same, made free of units and relative to the solution.

    With the cost as the goal, `cost_error` estimates J − J_h, and J lies within `cost_bar` of J_h,
    but for the sources of error that `not_estimated` names.
    Each quantity, amplitude, parameter and multiplier has a bar too. A design that misses its
    constraints is no optimum, so its cost has none.
    """

    total: float
    state: float
    adjoint: float
    control: float
    indicators: fd.Function = field(repr=False)
    cost_error: float | None = None
    cost_indicators: fd.Function | None = field(default=None, repr=False)
    _: KW_ONLY
    relative: float
    scaled_indicators: fd.Function = field(repr=False)
    cost_bar: float | None = None
    not_estimated: tuple[str, ...] = ()
    quantity_bars: dict[str, float] = field(default_factory=dict)
    amplitude_bars: dict[str, float] = field(default_factory=dict)
    parameter_bars: dict[str, float] = field(default_factory=dict)
    multiplier_bars: dict[str, float] = field(default_factory=dict)
    # With the cost as the goal: what cells are marked by, and the scale of each column with a bar.
    _shares: np.ndarray | None = field(default=None, repr=False)
    _scales: dict[str, float] = field(default_factory=dict, repr=False)
    # What a free wall needs on the next level, if it has too little.
    _detail: Detail | None = field(default=None, repr=False)


@isolated
def estimate(solution: Solution, *, goal: str = "energy") -> Estimate:
    """The residual estimator, and with `goal="cost"` the error in the cost as well."""
    check_is_solution(solution)
    if lacks_halo(solution.mesh):
        raise InputError(
            "the estimate needs the cells across each rank's border, and this mesh was "
            "distributed with no overlap. Give it one, or call solve_adaptive, which does."
        )
    if Settings.from_keywords({"goal": goal}).goal == "cost":
        check_cost_goal(discrete_of(solution).flow)
    return estimate_checked(solution, goal, unestimated_sources(solution.problem))


def _squares(solution: Solution) -> np.ndarray:
    """For each cell of one flow: the paper's three squared indicators, and the scaled one."""
    flows, flow = flow_squares(solution), discrete_of(solution).flow
    sizes = sizes_of(solution, *flows)
    flows = flows[0], in_the_adjoints_norm(solution, flows[1])
    gaps = control_gaps(solution, sizes.negligible_force)
    scaled = gaps.relative + (
        relative_squares(flows[0], flow, sizes.state)
        + relative_squares(flows[1], flow, sizes.adjoint)
        + scalar_squares(solution, *flows, sizes)
    )
    return np.array([*(squares.total for squares in flows), gaps.absolute, scaled])


def estimate_checked(solution: Solution, goal: str, not_estimated: tuple[str, ...]) -> Estimate:
    mesh, (weights, members) = solution.mesh, zip(*members_of(solution), strict=True)
    squares = np.array([_squares(member) for member in members])
    # Each flow counts alike, and each adjoint by its part in their mean.
    squares[:, 1] *= (np.array(weights)[:, None] / np.mean(weights)) ** 2
    *paper, scaled = squares.mean(axis=0)
    state, adjoint, control = (parallel.total(mesh.comm, row) for row in paper)
    result = Estimate(
        total=(state + adjoint + control) ** 0.5,
        state=state**0.5,
        adjoint=adjoint**0.5,
        control=control**0.5,
        indicators=cellwise(mesh, np.sqrt(np.sum(paper, axis=0)), "indicators"),
        relative=parallel.total(mesh.comm, scaled) ** 0.5,
        scaled_indicators=cellwise(mesh, np.sqrt(scaled), "scaled_indicators"),
        not_estimated=not_estimated,
    )
    if goal != "cost":
        return result
    errors, is_optimum = goal_errors(solution), not unmet_of(solution)

    def bars(kind: str) -> dict[str, float]:
        return {c.removeprefix(kind): e.bar for c, e in errors.items() if c.startswith(kind)}

    return replace(
        result,
        cost_error=errors["cost"].estimate if is_optimum else None,
        cost_bar=errors["cost"].bar if is_optimum else None,
        cost_indicators=cellwise(mesh, errors["cost"].parts, "cost_indicators"),
        quantity_bars=bars("quantity_"),
        amplitude_bars=bars("amplitude_"),
        parameter_bars=bars("parameter_"),
        multiplier_bars=bars("multiplier_"),
        _detail=errors["cost"].detail,
        _shares=_marking_shares(solution, errors),
        _scales={column: error.scale for column, error in errors.items()},
    )


def _marking_shares(solution: Solution, errors: dict[str, GoalError]) -> np.ndarray:
    """Each number counts by its relative bar. Together they count at most as much as the cost,
    unless that may be zero.
    """
    values = {c: v for c, v in named_values(solution).items() if np.isfinite(errors[c].bar)}
    if not values:
        return errors["cost"].parts
    bars = {
        column: relative_bar(value, errors[column].bar, errors[column].scale)
        for column, value in values.items()
    }
    if abs(solution.cost) > errors["cost"].bar:
        lead = errors["cost"].bar / abs(solution.cost)
        bars = {column: min(bar, lead) / len(bars) for column, bar in bars.items()} | {"cost": lead}
    shares = np.zeros_like(errors["cost"].parts)
    for column, bar in bars.items():
        if total := parallel.total(solution.mesh.comm, errors[column].parts):
            shares += min(bar, 1e6) / total * errors[column].parts
    return shares


def next_detail(estimate: Estimate) -> Detail | None:
    """Return the detail that a free wall needs next, or None if it has enough."""
    return estimate._detail


def marking_field(settings: Settings) -> str:
    """The name of the indicators that cells are marked by."""
    if settings.goal == "cost":
        return "cost_indicators"
    return "indicators" if settings.indicators == "paper" else "scaled_indicators"


def marking_shares(estimate: Estimate) -> np.ndarray | None:
    return estimate._shares


def goal_scales(estimate: Estimate) -> dict[str, float]:
    return estimate._scales

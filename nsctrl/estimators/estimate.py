"""The public `estimate`, its result, and what the adaptive loop marks cells by."""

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
    """The estimated discretisation error of a solution, as :func:`estimate` returns it.

    The energy estimator bounds the error up to an unknown constant, so it shows the error's rate
    and location more surely than its size. The error bars can be quoted. They need `goal="cost"`:
    without it the cost's three attributes are None, and the mappings are empty. A number with no
    finite exact value has an infinite bar.

    Attributes:
        total: The energy estimator `E`: the root of the sum of the squares of `state`, `adjoint`
            and `control`, and also of the squares of the `indicators`.
        state: The part `E_st`, from the residuals of the state equations.
        adjoint: The part `E_ad`, from the residuals of the adjoint equations.
        control: The part `E_ct`, the controls' distance from their optimality condition. A body
            force in the variational scheme adds nothing to it.
        indicators: Each cell's indicator `E_T`, as a DG0 Function.
        relative: The energy estimator, made free of units and relative to the solution.
        scaled_indicators: Each cell's indicator for `relative`, as a DG0 Function.
        not_estimated: The known sources of error that the estimate cannot see, in words.
        cost_error: The estimate of `J − J_h`, the exact cost less the computed one. It is None for
            a design that misses its constraints, which is no optimum.
        cost_bar: The cost's error bar: `J` lies within it of `J_h`, but for the sources in
            `not_estimated`. It is None whenever `cost_error` is.
        cost_indicators: The size of each cell's part in the cost's error, as a DG0 Function.
        quantity_bars: The error bar of each quantity, by name.
        amplitude_bars: The error bar of each actuator's amplitude, by name.
        parameter_bars: The error bar of each free parameter of the geometry, by name.
        multiplier_bars: The error bar of each constrained quantity's multiplier, by name.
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
    # The detail that a free wall needs on the next level, if it has too little.
    _detail: Detail | None = field(default=None, repr=False)


@isolated
def estimate(solution: Solution, *, goal: str = "energy") -> Estimate:
    """Estimate a solution's discretisation error, in the energy norm and, if asked, in the cost.

    The energy estimator sums the norms of the residuals of the state, the adjoint and the control.
    The cost's error comes from dual-weighted residuals, with one Newton step on elements of one
    degree more, which can take longer than the solve itself. Its error bars are calibrated, and are
    no proof. Under MPI, call it on every rank.

    Args:
        solution: The :class:`Solution` from :func:`solve`, or the `.solution` of a result of
            :func:`solve_adaptive`.
        goal: `"energy"`, the default, for the energy estimator alone. `"cost"` adds the cost's
            error, and an error bar for the cost and for each quantity, amplitude, parameter and
            multiplier.

    Returns:
        An :class:`Estimate`, with the totals and each cell's indicators.

    Raises:
        InputError: If `solution` is no :class:`Solution`, `goal` is neither of the two, or the mesh
            was distributed with no overlap. With `goal="cost"`, also if the adjoint of an
            :class:`ExactSolution` does not meet homogeneous boundary conditions.
        ConvergenceError: With `goal="cost"`, if a solve at the higher degree fails.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> mesh = fd.UnitSquareMesh(4, 4)
        >>> x, y = fd.SpatialCoordinate(mesh)
        >>> target = fd.as_vector([y - 0.5, 0.5 - x])
        >>> problem = nsctrl.ControlProblem(
        ...     mesh, viscosity=1, alpha=1e-3, target=target, lower=-2, upper=2
        ... )
        >>> solution = nsctrl.solve(problem)
        >>> errors = nsctrl.estimate(solution, goal="cost")
        >>> errors.indicators.dat.data_ro.shape  # One for each cell.
        (32,)
        >>> abs(errors.cost_error) < errors.cost_bar < 0.05 * solution.cost
        True
    """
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
    """Return four rows over the cells of one flow: E_st,T², E_ad,T², E_ct,T² and the scaled sum."""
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
    """Return a solution's `Estimate` for this goal, without checking the arguments. Collective.

    `not_estimated` has the sources of error, in words, that the result is to name.
    """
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
        """Return the error bars of the history's columns with the prefix `kind`, by plain name."""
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
    """Return each cell's refinement indicator: a weighted sum of its shares in the outputs' errors.

    Each output is weighted by its relative error bar. Together the others count at most as much as
    the cost, unless that may be zero.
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
    """Return the knots or harmonics that a free wall needs next, or None if it has enough."""
    return estimate._detail


def marking_field(settings: Settings) -> str:
    """Return the name of the `Estimate` attribute whose indicators these settings mark cells by."""
    if settings.goal == "cost":
        return "cost_indicators"
    return "indicators" if settings.indicators == "paper" else "scaled_indicators"


def marking_shares(estimate: Estimate) -> np.ndarray | None:
    """Return each cell's goal-oriented marking indicator, or None unless the goal is the cost."""
    return estimate._shares


def goal_scales(estimate: Estimate) -> dict[str, float]:
    """Return the size that each number with a bar would have if nothing in it cancelled.

    The keys are the history's columns. It is empty unless the goal is the cost.
    """
    return estimate._scales

"""Dual-weighted residual estimates of the errors in the cost, the quantities and the amplitudes.

With L the Lagrangian and x all the unknowns, J − J_h = ½L′(x_h)(x − x_h) up to third order. The
weight x − x_h comes from one Newton step on a richer problem, which `richer.py` takes.

Any other number q is the optimal cost's derivative in ε, if εq is added to the cost. So its weight
is the optimum's derivative in ε, which takes one more solve with the same matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl import inner

from .. import parallel
from ..costs.term import CostTerm
from ..errors import InputError
from ..flow.discrete_flow import DiscreteFlow
from ..geometry.free_form.basis import Detail
from ..results.solution import (
    Solution,
    discrete_of,
    misfit_scale,
    unmet_of,
)
from ..solvers.newton import TOLERANCE
from ..solvers.scope import solving
from .active_set import widenings
from .approximation import BoundaryErrors, control_parts, data_parts
from .bar import bar_around, decay
from .parts import WeightedResiduals
from .richer import Response, RicherStep, richer_system

# A free wall gains detail if that would lower the cost by this share of its bar.
DETAIL_SHARE = 0.03


class GoalError(NamedTuple):
    """`parts` has the size of each cell's part in the error.

    `scale` is the size that the number would have if nothing in it cancelled. A free wall needs
    the `detail` for it, unless that is None.
    """

    estimate: float
    bar: float
    parts: np.ndarray
    scale: float
    detail: Detail | None = None


def check_cost_goal(flow: DiscreteFlow) -> None:
    """A manufactured adjoint with boundary data is the adjoint of some other cost."""
    exact, made = flow.exact, flow.manufactured
    if exact is None or made is None:
        return
    z = exact.adjoint_velocity
    size = fd.assemble(inner(z, z) * flow.dx_data) / flow.volume
    mismatch = parallel.largest(flow.comm, flow.boundary.adjoint_velocity**2)
    for name, field in zip(flow.scalars, flow.unknowns.scalars, strict=True):
        dual_unit = flow.dynamic_viscosity / (field.diffusivity * field.unit)
        values = flow.scalars[name].prescribed("an adjoint", exact.adjoint_scalars[name])
        mismatch += max(parallel.largest(flow.comm, values**2), 0) / dual_unit**2
    for tags, traction in made.adjoint_tractions:
        speed = traction * flow.extent / flow.fluid.dynamic_viscosity
        mismatch += (
            fd.assemble(inner(speed, speed) * flow.boundary.ds(tags)) * flow.extent / flow.volume
        )
    # On a coarse mesh, the nodes of a curved wall can be 1e-6 of a cell away from it.
    if mismatch > (1e-16 if flow.maps.degree == 1 else 1e-9) * size:
        raise InputError(
            "goal = 'cost' cannot be combined with this exact solution: its adjoint_velocity "
            "must be zero on the walls, and meet the do-nothing condition on an outflow"
            + ", and its adjoint_scalars must be zero on the boundary"
            * bool(flow.scalars)
        )


def goal_errors(solution: Solution) -> dict[str, GoalError]:
    """Return them by the history's column. A number with no finite value has an infinite bar."""
    system = richer_system(solution)
    of_controls = np.abs(control_parts(solution, system))
    with solving(system.state):
        step = RicherStep(solution, system)
        goals, errors, slopes = _Goals(step, of_controls), {}, {}
        for column in step.values:
            response = step.response(column)
            errors[column] = goals.error_in(goals.named(column, response))
            slopes[column] = response.constraint_slopes
    errors = {"cost": goals.error_in(goals.cost()), **errors}
    if step.of_detail > DETAIL_SHARE * errors["cost"].bar:
        errors["cost"] = errors["cost"]._replace(detail=step.finer_detail())
    nothing = GoalError(0.0, 0.0, 0 * errors["cost"].parts, 0.0)
    errors = {f"multiplier_{name}": nothing for name in solution.multipliers} | errors
    gains = widenings(solution, {c: e.bar for c, e in errors.items()}, slopes)
    errors = {c: error._replace(bar=float(error.bar + gains[c])) for c, error in errors.items()}
    if (term := _only_term(solution)) is not None:
        # The cost is stationary in the shape, which the quantity's own bar cannot use.
        own = errors[column := f"quantity_{term.name}"]
        errors[column] = own._replace(bar=min(own.bar, errors["cost"].bar / abs(term.weight)))
    return errors | {c: errors[c]._replace(bar=np.inf) for c in discrete_of(solution).infinite}


def _only_term(solution: Solution) -> CostTerm | None:
    """The quantity of which a best shape's cost is a multiple, if there is one."""
    discrete = discrete_of(solution)
    if not solution.problem.geometry or discrete.controls or unmet_of(solution):
        return None
    terms = discrete.own_terms
    return terms[0] if len(terms) == 1 and terms[0].name and terms[0].target is None else None


def _decays(fields: Sequence[fd.Function]) -> np.ndarray:
    """Of the velocity and of each scalar."""
    return np.array([decay(field) for field in (fields[0], *fields[2:])])


class _Goal(NamedTuple):
    """What the richer problem says of one number."""

    estimate: float
    left_undone: float  # The size of what the one Newton step, and a free wall's detail, leave.
    weights: list[fd.Function]  # Of the residuals, in the places of the state and the adjoint.
    parameter_weights: np.ndarray
    share: float  # Of the weighted residuals, in the error.
    bound_slopes: np.ndarray  # Its derivative in each parameter that is held at a bound.
    approximation_parts: np.ndarray
    rounding: float
    scale: float


class _Goals:
    """`of_controls` has each cell's part in the cost's error from the body force's rule."""

    def __init__(self, step: RicherStep, of_controls: np.ndarray) -> None:
        self.step, self.solution, self.system = step, step.solution, step.system
        self.comm, self._control_parts = step.system.comm, of_controls
        self._weighted = WeightedResiduals(step.solution)
        self._boundary = BoundaryErrors(step.solution, step.system)
        self._state_decays = _decays(step.system.state.fields)

    def _on_parameters(self, vector: np.ndarray) -> np.ndarray:
        return self.system.border.shared(self.system.split(vector)[2])[self.system.border.s]

    def cost(self) -> _Goal:
        solution, system, step = self.solution, self.system, self.step
        estimate, left_undone = step.of_cost()
        scale = misfit_scale(solution) / 2
        noise = TOLERANCE * (2 * scale) ** 0.5
        rounding = noise * (noise + abs(2 * solution.cost) ** 0.5)
        for column, term in step.terms.items():
            q, size = step.values[column], step.scales[column]
            scale += abs(term.cost(size + (term.target or 0.0)))
            rounding += max(
                abs(term.cost(q + s * TOLERANCE * size) - term.cost(q)) for s in (1, -1)
            )
        approximation = self._control_parts + np.abs(self._boundary.cost_wall_parts())
        approximation += np.abs(data_parts(solution, system.discrete))
        state, adjoint = system.state, system.adjoint
        return _Goal(
            estimate=estimate,
            left_undone=abs(left_undone) + step.of_detail + step.unforeseen,
            weights=[*state.fields, *adjoint.fields],
            parameter_weights=state.parameters,
            share=0.5,
            bound_slopes=self._on_parameters(step.after),
            approximation_parts=approximation,
            rounding=rounding + step.from_bounds(system.border.values, counts_misses=False),
            scale=scale,
        )

    def named(self, column: str, response: Response) -> _Goal:
        system, state, matrix = self.system, self.system.state, self.system.bordered.matrix
        lifting = self.step.terms[column].lifted if column in self.step.terms else 0.0
        dx, dz, db = matrix.expanded(response.change)
        weights = state.unknowns.functions(dx) + state.unknowns.functions(dz + lifting)
        return _Goal(
            estimate=response.estimate,
            left_undone=abs(response.left_undone) + response.of_detail,
            weights=weights,
            parameter_weights=db[system.border.s],
            share=1.0,
            bound_slopes=self._on_parameters(response.derivative + matrix @ response.change),
            approximation_parts=np.abs(self._boundary.wall_parts(weights[len(state.fields) :])),
            rounding=response.rounding,
            scale=response.scale,
        )

    def error_in(self, goal: _Goal) -> GoalError:
        parameters, flow = self.system.border.parameters, discrete_of(self.solution).flow
        beyond = parameters.beyond_lower_degree(goal.parameter_weights)
        of_controls = parameters.by_cell(self._on_parameters(self.step.before) * beyond)
        weighted, duals = self._weighted(goal.weights), goal.weights[len(goal.weights) // 2 :]
        weighted[0] += of_controls
        weighted = goal.share * np.abs(weighted)
        unresolved = self._boundary.data_parts(duals) + self._steepness_parts(goal)
        # What the one Newton step has left undone is as uncertain as it is large.
        unsigned = goal.left_undone + parallel.total(self.comm, unresolved)
        decays = np.sqrt(self._state_decays * _decays(duals))
        bar = bar_around(flow, goal.estimate, weighted, decays, goal.approximation_parts, unsigned)
        parts = weighted.sum(axis=0) + goal.approximation_parts + unresolved
        return GoalError(float(goal.estimate), float(bar + goal.rounding), parts, goal.scale)

    def _steepness_parts(self, goal: _Goal) -> np.ndarray:
        """Where a field would reach its bound within one facet, degree k misses 1/(k + 1) of the
        facet. So one degree more gains only 1/(k + 1) of what it leaves.
        """
        parameters, s = self.system.border.parameters, self.system.state.parameters
        gains = parameters.is_held(s) * goal.bound_slopes * self._on_parameters(self.step.change)
        return self.system.flow.settings.degree * np.abs(parameters.by_cell(gains))

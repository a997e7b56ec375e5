"""Dual-weighted residual estimates of the errors in the cost, the quantities and the amplitudes.

With L the Lagrangian and x all the unknowns, J − J_h = ½L′(x_h)(x − x_h) up to third order. The
weight x − x_h comes from one Newton step on a richer problem, which `richer.py` takes.

Each other number q is the optimal cost's derivative in ε, if εq is added to the cost. So its weight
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
from ..optimality.system import OptimalitySystem
from ..results.solution import (
    Solution,
    discrete_of,
    members_of,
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
    """The estimated error of one number, such as the cost or a quantity, and its error bar.

    `estimate` is the exact value less ours, and `parts` has the size of each cell's part in the
    error. `scale` is the size that the number would have if nothing in it cancelled. `detail` is
    the finer resolution that a free wall needs for it, or None.
    """

    estimate: float
    bar: float
    parts: np.ndarray
    scale: float
    detail: Detail | None = None


def check_cost_goal(flow: DiscreteFlow) -> None:
    """Raise InputError if a manufactured solution does not allow the cost as the goal.

    A manufactured adjoint with boundary data is the adjoint of some other cost.
    """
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
    """Estimate the error of the cost and of each quantity, amplitude, parameter and multiplier.

    The keys are the history's columns. A number with no finite value has an infinite bar.
    Collective.
    """
    system = richer_system(solution)
    of_controls = np.abs(control_parts(solution, system))
    with solving(*system.states):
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
    """Return the quantity of which a shape optimisation's cost is just a multiple, or else None."""
    discrete, problem = discrete_of(solution), solution.problem
    if not problem.geometry or problem.scenarios or discrete.controls or unmet_of(solution):
        return None
    terms = discrete.own_terms
    return terms[0] if len(terms) == 1 and terms[0].name and terms[0].target is None else None


def _decays(fields: Sequence[fd.Function]) -> np.ndarray:
    """Return how slowly the expansions by degree of the velocity and each scalar decay, by cell.

    `fields` has the velocity, the pressure and then the scalars.
    """
    return np.array([decay(field) for field in (fields[0], *fields[2:])])


class _Goal(NamedTuple):
    """The ingredients of one number's error bar, from the richer problem.

    Attributes:
        estimate: The estimated error, with its sign.
        left_undone: The size of what the one Newton step, and a free wall's detail, leave.
        weights: For each scenario, the fields that weight the residuals: the state's, and then the
            adjoint's.
        parameter_weights: The weights of the residuals in the controls' parameters.
        share: The factor of the weighted residuals in the error: ½ for the cost, and else 1.
        bound_slopes: The number's derivative in each parameter that is held at a bound.
        approximation_parts: Each cell's part from the walls, the data and the control's quadrature.
        rounding: The error that the solver's tolerance and the constraints' bounds leave.
        scale: The size that the number would have if nothing in it cancelled.
    """

    estimate: float
    left_undone: float
    weights: list[list[fd.Function]]
    parameter_weights: np.ndarray
    share: float
    bound_slopes: np.ndarray
    approximation_parts: np.ndarray
    rounding: float
    scale: float


class _OperatingPoint:
    """One scenario's weighted residuals and boundary errors, for the goal-oriented error estimate.

    `system` is its optimality system on the richer problem, and `weight` the factor of its cost. A
    problem with no scenarios has one of these, of weight 1.
    """

    def __init__(self, weight: float, solution: Solution, system: OptimalitySystem) -> None:
        self.weight, self.solution, self.system = weight, solution, system
        self.weighted, self.boundary = WeightedResiduals(solution), BoundaryErrors(solution, system)
        self.state_decays = _decays(system.state.fields)

    def cost_scales(self, step: RicherStep) -> np.ndarray:
        """Return this scenario's cost's size if nothing in it cancelled, and its rounding error."""
        scale = misfit_scale(self.solution) / 2
        noise = TOLERANCE * (2 * scale) ** 0.5
        rounding = noise * (noise + abs(2 * self.solution.cost) ** 0.5)
        for name, term in self.system.discrete.quantities.items():
            q, size = step.values[f"quantity_{name}"], step.scales[f"quantity_{name}"]
            scale += abs(term.cost(size + (term.target or 0.0)))
            rounding += max(
                abs(term.cost(q + s * TOLERANCE * size) - term.cost(q)) for s in (1, -1)
            )
        return np.array([scale, rounding])

    def cost_approximation(self) -> np.ndarray:
        """Return this scenario's unsigned cost error by cell, from curving and data quadrature."""
        of_data = data_parts(self.solution, self.system.discrete)
        return np.abs(self.boundary.cost_wall_parts()) + np.abs(of_data)

    def weights_of(self, change: np.ndarray, term: CostTerm | None) -> list[fd.Function]:
        """Return the state-like and adjoint-like fields that weight the residuals for an output q.

        `change` is this scenario's part of the optimum's derivative in ε if the cost gained εq.
        `term` is q's cost term, if q is a quantity.
        """
        dx, dz, _ = self.system.bordered.matrix.expanded(change)
        unknowns = self.system.flow.unknowns
        if term is not None and term.flow is self.system.flow:
            dz = dz + term.lifted / self.weight
        return unknowns.functions(dx) + unknowns.functions(dz)


class _Goals:
    """The dual-weighted residual estimate of each output's error and bar, over all scenarios.

    All come from one `RicherStep`. `of_controls` has each cell's part in the cost's error from
    discretising the body force.
    """

    def __init__(self, step: RicherStep, of_controls: np.ndarray) -> None:
        self.step, self.solution, self.system = step, step.solution, step.system
        pairs = zip(members_of(step.solution), step.system.members, strict=True)
        self._points = [
            _OperatingPoint(weight, own, system) for (weight, own), (_, system) in pairs
        ]
        self._weights = np.array([point.weight for point in self._points])
        self.comm, self._control_parts = step.system.comm, self._weights.sum() * of_controls

    def _summed(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the sum of arrays, one for each scenario, weighted as the scenarios' costs are."""
        return np.tensordot(self._weights, parts, 1)

    def cost(self) -> _Goal:
        """Return the ingredients of the cost's error bar."""
        system, step, points = self.system, self.step, self._points
        estimate, left_undone = step.of_cost()
        scale, rounding = self._summed([point.cost_scales(step) for point in points])
        approximation = self._summed([point.cost_approximation() for point in points])
        return _Goal(
            estimate=estimate,
            left_undone=abs(left_undone) + step.of_detail + step.unforeseen,
            weights=[[*own.state.fields, *own.adjoint.fields] for _, own in system.members],
            parameter_weights=system.state.parameters,
            share=0.5,
            bound_slopes=system.on_parameters(step.after),
            approximation_parts=self._control_parts + approximation,
            rounding=rounding
            + step.from_bounds(system.on_holds(system.values), counts_misses=False),
            scale=scale,
        )

    def named(self, column: str, response: Response) -> _Goal:
        """Return the ingredients of the error bar of the number in this column of the history."""
        system, change, term = self.system, response.change, self.step.terms.get(column)
        pairs = zip(self._points, system.parts(change), strict=True)
        weights = [point.weights_of(part, term) for point, part in pairs]
        of_walls = [
            np.abs(point.boundary.wall_parts(_duals(own)))
            for point, own in zip(self._points, weights, strict=True)
        ]
        return _Goal(
            estimate=response.estimate,
            left_undone=abs(response.left_undone) + response.of_detail,
            weights=weights,
            parameter_weights=system.on_parameters(change),
            share=1.0,
            bound_slopes=system.on_parameters(
                response.derivative + system.bordered.matrix @ change
            ),
            approximation_parts=self._summed(of_walls),
            rounding=response.rounding,
            scale=response.scale,
        )

    def error_in(self, goal: _Goal) -> GoalError:
        """Return one output's estimated error, its bar and its dual-weighted residuals by cell."""
        parameters, flow = self.system.border.parameters, discrete_of(self.solution).flow
        beyond = parameters.beyond_lower_degree(goal.parameter_weights)
        of_controls = parameters.by_cell(self.system.on_parameters(self.step.before) * beyond)
        sizes, decayed, of_data = [], [], []
        for point, weights in zip(self._points, goal.weights, strict=True):
            own = point.weighted(weights)
            own[0] += of_controls / self._weights.sum()
            sizes.append(goal.share * np.abs(own))
            decayed.append(sizes[-1] * np.sqrt(point.state_decays * _decays(_duals(weights))))
            of_data.append(point.boundary.data_parts(_duals(weights)))
        weighted = self._summed(sizes)
        decays = self._summed(decayed) / np.where(weighted > 0, weighted, 1)
        unresolved = self._summed(of_data) + self._steepness_parts(goal)
        # What the one Newton step has left undone is as uncertain as it is large.
        unsigned = goal.left_undone + parallel.total(self.comm, unresolved)
        bar = bar_around(flow, goal.estimate, weighted, decays, goal.approximation_parts, unsigned)
        parts = weighted.sum(axis=0) + goal.approximation_parts + unresolved
        return GoalError(float(goal.estimate), float(bar + goal.rounding), parts, float(goal.scale))

    def _steepness_parts(self, goal: _Goal) -> np.ndarray:
        """Return an output's error by cell from a control that hits its bound within one facet.

        There degree k misses 1/(k + 1) of the facet. So one degree more gains only 1/(k + 1) of
        what it leaves.
        """
        system = self.system
        parameters, change = system.border.parameters, system.on_parameters(self.step.change)
        gains = parameters.is_held(system.state.parameters) * goal.bound_slopes * change
        return system.flow.settings.degree * np.abs(parameters.by_cell(gains))


def _duals(weights: list[fd.Function]) -> list[fd.Function]:
    """Return the adjoint's fields, the second half of the fields that weight the residuals."""
    return weights[len(weights) // 2 :]

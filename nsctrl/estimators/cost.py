"""Dual-weighted residual estimates of the errors in the cost, the quantities and the amplitudes.

With L the Lagrangian and x all the unknowns, J − J_h = ½L′(x_h)(x − x_h) up to third order. The
weight x − x_h comes from one rough Newton step on a richer problem: elements and cells of the
next degree, and data that are integrated more finely.

Any other number q is the optimal cost's derivative in ε, if εq is added to the cost. So its weight
is the optimum's derivative in ε, which takes one more solve with the same matrix.

The geometry's parameters are among the unknowns x, and are eliminated by `ShapeModel`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl import inner

from .. import parallel
from ..costs.quantity import FirstValue
from ..errors import ConvergenceError, InputError
from ..flow.discrete_flow import DiscreteFlow
from ..optimality.shape_model import ShapeModel
from ..optimality.system import OptimalitySystem
from ..problem.discrete_problem import DiscreteProblem
from ..results.history import as_columns
from ..results.solution import (
    Solution,
    discrete_of,
    guess_of,
    misfit_scale,
    multipliers_of,
    named_values,
    unmet_of,
)
from ..settings import THOROUGH
from ..solvers.newton import TOLERANCE
from ..solvers.scope import solving
from ..transfer.curving import with_richer_cells
from ..transfer.reshaping import PROBE
from .active_set import widenings
from .approximation import BoundaryErrors, control_parts, data_parts
from .bar import MARGIN, bar_around, decay
from .parts import WeightedResiduals

# The estimate's own error is quadratic in that of these linear solves.
CORRECTION_RTOL = 1e-3
# The reduced Hessian in the shape is a small difference of large terms.
SHAPE_RTOL = 1e-6
# As a strain of the mesh. What a longer step would add counts as left undone.
LONGEST_RESHAPING = 0.2


class GoalError(NamedTuple):
    """`parts` has the size of each cell's part in the error.

    `scale` is the size that the number would have if nothing in it cancelled.
    """

    estimate: float
    bar: float
    parts: np.ndarray
    scale: float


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
    system = _richer_system(solution)
    with solving(system.state):
        richer = _RicherSolution(solution, system)
        errors = {c: richer.error_in(richer.named(c)) for c in richer.columns}
    errors = {"cost": richer.error_in(richer.cost()), **errors}
    nothing = GoalError(0.0, 0.0, 0 * errors["cost"].parts, 0.0)
    errors = {f"multiplier_{name}": nothing for name in solution.multipliers} | errors
    gains = widenings(solution, {c: e.bar for c, e in errors.items()}, richer.constraint_slopes)
    errors = {c: error._replace(bar=float(error.bar + gains[c])) for c, error in errors.items()}
    return errors | {c: errors[c]._replace(bar=np.inf) for c in discrete_of(solution).infinite}


def _richer_system(solution: Solution) -> OptimalitySystem:
    """It starts at the solution."""
    settings = discrete_of(solution).settings
    problem = with_richer_cells(solution.problem, settings.degree)
    settings = replace(
        settings, degree=settings.degree + 1, scheme="variational", quadrature=THOROUGH
    )
    richer = DiscreteProblem(problem, settings)
    richer.choose(discrete_of(solution).choices)
    system = OptimalitySystem(richer)
    system.start_from(guess_of(solution))
    system.apply_control()
    return system


def _decays(fields: Sequence[fd.Function]) -> np.ndarray:
    """Of the velocity and of each scalar."""
    return np.array([decay(field) for field in (fields[0], *fields[2:])])


class _Goal(NamedTuple):
    """What the richer problem says of one number."""

    estimate: float
    left_undone: float  # By the one Newton step.
    weights: list[fd.Function]  # Of the residuals, in the places of the state and the adjoint.
    parameter_weights: np.ndarray
    share: float  # Of the weighted residuals, in the error.
    bound_slopes: np.ndarray  # Its derivative in each parameter that is held at a bound.
    approximation_parts: np.ndarray
    rounding: float
    scale: float


class _RicherSolution:
    def __init__(self, solution: Solution, system: OptimalitySystem) -> None:
        self.solution, self.system, self.comm = solution, system, system.comm
        discrete, quantities = system.discrete, system.discrete.quantities
        active = {name: solution.multipliers[name] for name in discrete.holds or {}}
        self._values = named_values(solution) | as_columns({}, {}, {}, active)
        self.columns, self._holds = list(self._values), system.border.holds
        self.constraint_slopes: dict[str, dict[str, float]] = {}
        # Setting the start has moved it to the richer boundary values, and L includes that change.
        start, self._before = system.values, system.residual()
        self._change_of_problem = system.lagrangian(system.control()) - solution.cost
        self._control_parts = np.abs(control_parts(solution, system))
        step = system.step(self._before, CORRECTION_RTOL, bordered=bool(self._values))
        if step is None:
            raise ConvergenceError("the correction for the cost estimate could not be computed")
        self._terms = {f"quantity_{name}": term for name, term in quantities.items()}
        self._derivatives = {
            column: system.bordered.matrix.derivative_of(term)
            for column, term in self._terms.items()
        }
        self._scales = {column: system.state.scale_of(t) for column, t in self._terms.items()}
        self._shape = ShapeModel(system, SHAPE_RTOL) if solution.parameters else None
        corrected = self._corrected(start, step)
        self._change, self._after = corrected.values - start, corrected.residual()
        geometry = corrected.discrete.problem.geometry
        self._richer_values = as_columns(
            corrected.state.quantities(),
            corrected.state.amplitudes(),
            {} if geometry is None else geometry.by_name,
            multipliers_of(corrected),
        )
        self._weighted = WeightedResiduals(solution)
        self._boundary = BoundaryErrors(solution, system)
        self._state_decays = _decays(system.state.fields)

    def _corrected(self, start: np.ndarray, step: np.ndarray) -> OptimalitySystem:
        """The system after the Newton step. If that moves the shape, it has a mesh of its own."""
        system, shape = self.system, self._shape
        if shape is None:
            system.values = start - step
            system.apply_control()
            return system
        self._reshaping = shape.step(LONGEST_RESHAPING)
        system.values = start - step + self._reshaping.change @ shape.responses
        try:
            moved = shape.moved(self._reshaping.change)
            self._shape_after = shape.partial_at(moved)
        except InputError as error:
            message = f"the error in the shape could not be estimated: {error}"
            raise ConvergenceError(message) from None
        for either in (system, moved):
            either.apply_control()
        return moved

    def _on_parameters(self, vector: np.ndarray) -> np.ndarray:
        return self.system.border.shared(self.system.split(vector)[2])[self.system.border.s]

    def cost(self) -> _Goal:
        solution, system = self.solution, self.system
        before, after = (system.pairing(r, self._change) / 2 for r in (self._before, self._after))
        if self._shape is not None:
            before += self._shape.partial @ self._reshaping.change / 2
            after += self._shape_after @ self._reshaping.change / 2
        scale = misfit_scale(solution) / 2
        noise = TOLERANCE * (2 * scale) ** 0.5
        rounding = noise * (noise + abs(2 * solution.cost) ** 0.5)
        for column, term in self._terms.items():
            q, size = self._values[column], self._scales[column]
            scale += abs(term.cost(size + (term.target or 0.0)))
            rounding += max(
                abs(term.cost(q + s * TOLERANCE * size) - term.cost(q)) for s in (1, -1)
            )
        approximation = self._control_parts + np.abs(self._boundary.cost_wall_parts())
        approximation += np.abs(data_parts(solution, system.discrete))
        state, adjoint = system.state, system.adjoint
        return _Goal(
            estimate=self._change_of_problem + before + after,
            left_undone=after,
            weights=[*state.fields, *adjoint.fields],
            parameter_weights=state.parameters,
            share=0.5,
            bound_slopes=self._on_parameters(self._after),
            approximation_parts=approximation,
            rounding=rounding + self._from_bounds(system.border.values, counts_misses=False),
            scale=scale,
        )

    def _from_bounds(self, slopes: np.ndarray, counts_misses: bool) -> float:
        """The error that a number inherits from the first values of the fixed quantities, and from
        how far the active constraints give way.
        """
        discrete, error = self.system.discrete, 0.0
        for name, hold in (discrete.holds or {}).items():
            bound = discrete.constraints[name].lower
            doubt = bound.bar if isinstance(bound, FirstValue) else 0.0
            if counts_misses:
                doubt += MARGIN * abs(self._richer_values[f"quantity_{name}"] - hold.bound)
            error += abs(slopes[self._holds[name]]) * doubt
        return error

    def _linearised(self, column: str) -> tuple[np.ndarray, np.ndarray, float]:
        """A number's derivatives in the unknowns and in the geometry, and its scale."""
        system, border, (kind, _, name) = self.system, self.system.border, column.partition("_")
        unit, slopes = np.zeros(border.size), np.zeros(len(self.solution.parameters))
        if kind == "quantity":
            slopes = slopes if self._shape is None else self._shape.slopes[name]
            return self._derivatives[column], slopes, self._scales[column]
        if kind == "amplitude":
            unit[border.s] = border.parameters.unit(column)
            scale = system.reference_size() / float(border.reach @ unit[border.s])
        elif kind == "multiplier":
            # The stiffness magnifies the quantity's rounding error.
            noise = 1e-3 * border.targeted[self._holds[name] - border.s.stop].weight
            scale = abs(self._values[column]) + noise * self._scales[f"quantity_{name}"]
            unit[self._holds[name]] = -1.0
        else:
            assert self._shape is not None
            slopes = self._shape.units * [name == other for other in self.solution.parameters]
            scale = float(slopes.sum())
        return system.bordered.matrix.on_border(unit), slopes, scale

    def named(self, column: str) -> _Goal:
        system, state, matrix = self.system, self.system.state, self.system.bordered.matrix
        derivative, slopes, scale = self._linearised(column)
        lifting = self._terms[column].lifted if column in self._terms else 0 * state.values
        response = system.bordered.solve(-derivative, CORRECTION_RTOL)
        if response is None:
            raise ConvergenceError(f"the error in {column} could not be estimated")
        rounding, reshaping, left_undone = TOLERANCE * scale, np.zeros(len(slopes)), 0.0
        if self._shape is not None:
            slopes, reshaping = self._shape.reshaped(response, slopes, self._reshaping.free)
            response = response + reshaping @ self._shape.responses
            left_undone = self._shape_after @ reshaping
            rounding += PROBE**2 * float(np.linalg.norm(slopes @ self._reshaping.free))
        left_undone += system.pairing(self._after, response)
        dx, dz, db = matrix.expanded(response)
        self.constraint_slopes[column] = {name: db[i] for name, i in self._holds.items()}
        for name in (name for name in system.discrete.constraints if name not in self._holds):
            of_flow, of_shape, _ = self._linearised(f"quantity_{name}")
            slope = system.pairing(of_flow, response) + of_shape @ reshaping
            self.constraint_slopes[column][name] = slope
        weights = state.unknowns.functions(dx) + state.unknowns.functions(dz + lifting)
        return _Goal(
            estimate=self._richer_values[column] + left_undone - self._values[column],
            left_undone=left_undone,
            weights=weights,
            parameter_weights=db[system.border.s],
            share=1.0,
            bound_slopes=self._on_parameters(derivative + matrix @ response),
            approximation_parts=np.abs(self._boundary.wall_parts(weights[len(state.fields) :])),
            rounding=rounding + self._from_bounds(db, not unmet_of(self.solution)),
            scale=scale,
        )

    def error_in(self, goal: _Goal) -> GoalError:
        parameters, flow = self.system.border.parameters, discrete_of(self.solution).flow
        beyond = parameters.beyond_lower_degree(goal.parameter_weights)
        of_controls = parameters.by_cell(self._on_parameters(self._before) * beyond)
        weighted, duals = self._weighted(goal.weights), goal.weights[len(goal.weights) // 2 :]
        weighted[0] += of_controls
        weighted = goal.share * np.abs(weighted)
        unresolved = self._boundary.data_parts(duals) + self._steepness_parts(goal)
        # What the one Newton step has left undone is as uncertain as it is large.
        unsigned = abs(goal.left_undone) + parallel.total(self.comm, unresolved)
        decays = np.sqrt(self._state_decays * _decays(duals))
        bar = bar_around(flow, goal.estimate, weighted, decays, goal.approximation_parts, unsigned)
        parts = weighted.sum(axis=0) + goal.approximation_parts + unresolved
        return GoalError(float(goal.estimate), float(bar + goal.rounding), parts, goal.scale)

    def _steepness_parts(self, goal: _Goal) -> np.ndarray:
        """Where a field would reach its bound within one facet, degree k misses 1/(k + 1) of the
        facet. So one degree more gains only 1/(k + 1) of what it leaves.
        """
        parameters, s = self.system.border.parameters, self.system.state.parameters
        gains = parameters.is_held(s) * goal.bound_slopes * self._on_parameters(self._change)
        return self.system.flow.settings.degree * np.abs(parameters.by_cell(gains))

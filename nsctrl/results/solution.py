"""What a solve returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..controls.control import Control
from ..costs.term import CostTerm
from ..errors import InputError
from ..fem import derived
from ..fem.tags import tagged_facets
from ..flow.choices import Choices
from ..flow.guess import Guess, fields_of
from ..optimality.adjoint import factors_of
from ..optimality.controlled_flow import ControlledFlow
from ..optimality.scenarios.system import system_of
from ..optimality.system import OptimalitySystem
from ..physics.state import State
from ..problem.control_problem import ControlProblem, parameters_of
from ..problem.discrete_problem import DiscreteProblem
from ..problem.discrete_scenarios import DiscreteScenarios
from .fit import Fit, Statistics, fit_of
from .history import as_columns
from .route import Attempt, Route


@dataclass(frozen=True, eq=False)
class Flow:
    velocity: fd.Function
    pressure: fd.Function
    quantities: dict[str, float] = field(default_factory=dict)
    _state: ControlledFlow | None = field(default=None, repr=False)
    _force: Expr | None = field(default=None, repr=False)
    scalars: dict[str, fd.Function] = field(default_factory=dict, repr=False)
    # In place of the state, if it is one scenario of an optimum.
    _member: "Solution | None" = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Solution:
    """A stationary point of a problem on one mesh.

    `control` is the body force. It is a UFL expression in the variational scheme, which has no
    control space, and a discontinuous Function in the discrete one. `problem` is the problem on
    this mesh. `chosen` has each α that was "auto", and a fitted viscosity. `viscosity` is a
    typical value if it varies. `scalars` and `adjoint_scalars` are by name, and so are the
    geometry's free `parameters`. `multipliers` has, for each constrained quantity, the change of
    the best cost for each unit of its bound.

    With scenarios, the flow's fields are those of the first, and `adjoint_velocity` is the weighted
    mean, which the controls follow.
    """

    cost: float
    ndof: int
    active_fraction: float
    newton_iterations: int
    krylov_iterations: int
    velocity: fd.Function = field(repr=False)
    pressure: fd.Function = field(repr=False)
    adjoint_velocity: fd.Function = field(repr=False)
    adjoint_pressure: fd.Function = field(repr=False)
    control: Expr = field(repr=False)
    problem: ControlProblem = field(repr=False)
    quantities: dict[str, float]
    amplitudes: dict[str, float]
    boundary_controls: dict[Any, fd.Function] = field(repr=False)
    viscosity: float = field(repr=False)
    chosen: dict[str, float] = field(repr=False)
    fit: Fit | None = field(repr=False)
    _discrete: DiscreteProblem = field(repr=False)
    # The value of each of its controls.
    _values: list[Expr] = field(repr=False)
    _dual: "DualValues" = field(repr=False)
    _route: tuple[Attempt, ...] = field(repr=False)
    _unsettled: tuple[str, ...] = field(repr=False)
    scalars: dict[str, fd.Function] = field(repr=False)
    adjoint_scalars: dict[str, fd.Function] = field(repr=False)
    parameters: dict[str, float] = field(repr=False)
    multipliers: dict[str, float] = field(repr=False)
    # The constrained quantities that no design was found to keep within their bounds.
    _unmet: tuple[str, ...] = field(default=(), repr=False)
    # That at each scenario, with its own cost and adjoint.
    _members: tuple["Solution", ...] = field(default=(), repr=False)

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.problem.mesh

    @property
    def scenarios(self) -> dict[str, Flow]:
        """The flow at each operating point, with its quantities by their plain names."""
        flows = {}
        for name, own in zip(self.problem.scenarios, self._members, strict=True):
            values = {
                n if own._discrete.quantities[n].is_geometric else n.removesuffix(f"_{name}"): q
                for n, q in own.quantities.items()
            }
            flows[name] = Flow(own.velocity, own.pressure, values, None, None, own.scalars, own)
        return flows

    @cached_property
    def vorticity(self) -> fd.Function:
        return derived.vorticity(self.velocity, self._discrete.flow.coordinates)

    @cached_property
    def wall_shear(self) -> fd.Function:
        flow = self._discrete.flow
        candidates = ~tagged_facets(self.mesh, flow.boundary.free + flow.boundary.measured)
        viscosities = flow.viscosities(states_of(members_of(self)[0][1])[0])
        return derived.wall_shear(self.velocity, flow.coordinates, viscosities, candidates)

    @property
    def _choices(self) -> Choices:
        return self._discrete.choices


class DualValues(NamedTuple):
    multipliers: np.ndarray  # Of the terms.
    flux_multiplier: float
    gradients: dict[Control, np.ndarray]  # The cost's, in each control's parameters at a bound.
    least_adjoint: float  # In the solver's norm.
    driver: fd.Function  # The adjoint velocity that the controls follow.


def solution_of(system: OptimalitySystem, statistics: Statistics, route: Route) -> Solution:
    """Return the solution that a system's present values are."""
    parameters = system.border.parameters
    held, gradient = parameters.is_held(system.state.parameters), np.zeros(parameters.size)
    if (held & ~parameters.is_amplitude).any():
        gradient = held * system.on_parameters(system.residual())
    members = [_of_one_flow(own, gradient, statistics, route) for _, own in system.members]
    if not system.discrete.problem.scenarios:
        return members[0]
    values = {name: q for member in members for name, q in member.quantities.items()}
    pairs = zip(system.discrete.problem.scenarios.values(), members, strict=True)
    return replace(
        members[0],
        cost=sum(scenario.weight * member.cost for scenario, member in pairs if scenario.weight),
        ndof=system.discrete.ndof,
        newton_iterations=sum(member.newton_iterations for member in members),
        krylov_iterations=sum(member.krylov_iterations for member in members),
        adjoint_velocity=system.driver,
        problem=system.discrete.problem,
        quantities={name: values[name] for name in system.discrete.quantities},
        multipliers=multipliers_of(system),
        _discrete=system.discrete,
        _members=tuple(members),
    )


def _of_one_flow(
    system: OptimalitySystem, gradient: np.ndarray, statistics: Statistics, route: Route
) -> Solution:
    discrete, state, adjoint, border = system.discrete, system.state, system.adjoint, system.border
    parameters, force, data = discrete.parameters, discrete.body_force, discrete.measurements
    system.apply_control()
    system.flow.check_viscosity(state.symbolic)
    values: dict[Control, Expr] = {c: c.value(s) for c, s in parameters.split(state.parameters)}
    gradients: dict[Control, np.ndarray] = dict(parameters.split(gradient))
    cost, active_fraction = state.cost(), parameters.active_fraction(state.parameters)
    control = fd.Constant(np.zeros(system.flow.coordinates.components))
    if force is not None:
        force_cost, active_fraction = force.scheme.measure(system.control())
        cost, values[force] = cost + force_cost, force.scheme.field(system.driver)
        control = force.cut_off(values[force])
    flux_multiplier = float(border.values[border.flux].sum())
    return Solution(
        cost=cost,
        ndof=discrete.ndof,
        active_fraction=active_fraction,
        newton_iterations=state.steps,
        krylov_iterations=state.linear.iterations,
        velocity=state.velocity,
        pressure=state.pressure,
        adjoint_velocity=adjoint.velocity,
        adjoint_pressure=adjoint.pressure,
        control=control,
        problem=discrete.problem,
        quantities=state.quantities(),
        amplitudes=state.amplitudes(),
        boundary_controls={key: values[c] for key, c in discrete.boundary_controls.items()},
        viscosity=system.flow.viscosity,
        chosen=dict(discrete.chosen),
        fit=None if data is None else fit_of(data, state.velocity, statistics),
        _discrete=discrete,
        _values=[values[control] for control in discrete.controls],
        _dual=DualValues(
            adjoint.multipliers, flux_multiplier, gradients, system.least_adjoint(), system.driver
        ),
        _route=tuple(route),
        _unsettled=statistics.unsettled,
        scalars=state.scalars,
        adjoint_scalars=adjoint.scalars,
        parameters=parameters_of(discrete.problem),
        multipliers=multipliers_of(system),
    )


def multipliers_of(system: OptimalitySystem) -> dict[str, float]:
    """Return the change of the best cost for each unit of each constrained quantity's bound."""
    held = system.on_holds(system.values) if system.discrete.holds else {}
    return {n: -float(held[n]) if n in held else 0.0 for n in system.discrete.constraints}


def members_of(solution: Solution) -> list[tuple[float, Solution]]:
    """Return the solution at each operating point, after the factor of its cost."""
    discrete = solution._discrete
    if not isinstance(discrete, DiscreteScenarios):
        return [(1.0, solution)]
    return list(zip(discrete.weights, solution._members, strict=True))


def check_is_solution(solution: object) -> None:
    if not isinstance(solution, Solution):
        raise InputError(
            f"expected the result of solve, or the .solution of solve_adaptive, "
            f"not {type(solution).__name__}"
        )


def discrete_of(solution: Solution) -> DiscreteProblem:
    return solution._discrete


def states_of(solution: Solution) -> tuple[State, State]:
    """Return a solution's state and its adjoint, as the equations' terms see them."""
    flow, fields = solution._discrete.flow, fields_of(solution)
    return flow.state_of(fields[: len(fields) // 2]), flow.state_of(fields[len(fields) // 2 :])


def controls_of(solution: Solution) -> list[tuple[Control, Expr]]:
    """Each with its value."""
    return list(zip(solution._discrete.controls, solution._values, strict=True))


def route_of(solution: Solution) -> tuple[Attempt, ...]:
    """Return the attempts that led to a solution, since the level before it."""
    return solution._route


def is_on_mesh_of(solution: Solution, attempt: Attempt) -> bool:
    """Return whether an attempt was made on a solution's mesh, for it or for one of its flows."""
    return attempt.ndof in (solution.ndof, *(member.ndof for member in solution._members))


def unsettled_of(solution: Solution) -> tuple[str, ...]:
    """Return the keys of each α that the data were to choose, and that did not settle."""
    return solution._unsettled


def unmet_of(solution: Solution) -> tuple[str, ...]:
    """Return the names of the constraints that cannot be met. The solution comes nearest."""
    return solution._unmet


def misfit_scale(solution: Solution) -> float:
    return sum(term.misfit_scale(solution.velocity) for term in solution._discrete.terms)


def dual_of(solution: Solution) -> DualValues:
    return solution._dual


def terms_of(solution: Solution) -> list[tuple[Any, CostTerm]]:
    """Each after its multiplier, in UFL."""
    terms = solution._discrete.terms
    return list(zip(factors_of(terms, list(solution._dual.multipliers)), terms, strict=True))


def guess_of(solution: Solution) -> Guess:
    return replace(Guess.of(solution), flux_multiplier=solution._dual.flux_multiplier)


def system_at(solution: Solution) -> OptimalitySystem:
    """Return a system that has a solution's values, and is loaded with its controls."""
    system = system_of(discrete_of(solution))
    system.start_from(guess_of(solution))
    system.apply_control()
    return system


def named_values(solution: Solution) -> dict[str, float]:
    return as_columns(solution.quantities, solution.amplitudes, solution.parameters)

"""`Solution` and `Flow`, which the solves return, and the package's access to their insides."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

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
    """A steady flow under given controls, as :func:`solve_flow` returns it.

    Each of a solution's `scenarios` is one too. :func:`stability` and :func:`plot` take it.

    Attributes:
        velocity: The velocity, as a Function.
        pressure: The pressure, as a Function. In a closed domain its mean is zero.
        quantities: The value of each of the problem's quantities, by name.
        scalars: Each scalar as a Function, by name.
    """

    velocity: fd.Function
    pressure: fd.Function
    quantities: dict[str, float] = field(default_factory=dict)
    _state: ControlledFlow | None = field(default=None, repr=False)
    _force: Expr | None = field(default=None, repr=False)
    scalars: dict[str, fd.Function] = field(default_factory=dict, repr=False)
    # If the flow is one scenario of an optimum, that scenario's solution stands for `_state`.
    _member: "Solution | None" = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Solution:
    """The controls, the flow and the adjoint at a stationary point of a problem, on one mesh.

    :func:`solve` returns one, and an :class:`AdaptiveResult` holds its last level's.
    :func:`diagnose` gives evidence of whether it is a minimum, and :func:`estimate` estimates its
    error.

    With scenarios, the fields are those of the first, and `adjoint_velocity` is the weighted mean,
    which the controls follow.

    Attributes:
        cost: The value of the cost, with the controls' penalties.
        ndof: The number of unknowns of the state, the adjoint and the controls together.
        active_fraction: The share of the control region in which some component of the body
            force is at a bound. Without a body force, the mean share over the other controls.
        newton_iterations: The number of Newton steps on this mesh.
        krylov_iterations: The number of Krylov steps on this mesh.
        velocity: The velocity, as a Function.
        pressure: The pressure, as a Function. In a closed domain its mean is zero.
        adjoint_velocity: The adjoint velocity, as a Function.
        adjoint_pressure: The adjoint pressure, as a Function.
        control: The body force, which is zero if it is no control. It is a discontinuous Function
            in the discrete scheme, and a UFL expression in the variational one or with a control
            region.
        problem: The :class:`ControlProblem` on this solution's mesh.
        quantities: The value of each quantity, by name. With scenarios, a quantity of the flow
            is there for each, as `NAME_SCENARIO`.
        amplitudes: The amplitude of each actuator, by name.
        boundary_controls: A Function for each controlled boundary, by its name or tag. It is a
            scalar one if its direction is normal. Only its values on that boundary mean anything.
        viscosity: The kinematic viscosity, or a typical value if it varies.
        chosen: What the data decided, by the keys `"alpha"`, `"boundary.NAME.control.alpha"` and
            `"viscosity"`. It has each α that was `"auto"`, and a fitted viscosity.
        fit: The :class:`Fit` to measured vectors that have a noise, or None without them.
        scalars: Each scalar as a Function, by name.
        adjoint_scalars: The adjoint of each scalar as a Function, by name.
        parameters: The value of each free parameter of the geometry, by name.
        multipliers: For each constrained quantity, by name, the change of the best cost for each
            unit of its bound. It is 0 if no bound is reached.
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
    boundary_controls: dict[str | int, fd.Function] = field(repr=False)
    viscosity: float = field(repr=False)
    chosen: dict[str, float] = field(repr=False)
    fit: Fit | None = field(repr=False)
    _discrete: DiscreteProblem = field(repr=False)
    # The value of each of `_discrete.controls`.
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
    # The solution at each scenario, with its own cost and adjoint.
    _members: tuple["Solution", ...] = field(default=(), repr=False)

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of the solution's Functions. If the shape is optimised, it has the best one."""
        return self.problem.mesh

    @property
    def scenarios(self) -> dict[str, Flow]:
        """The :class:`Flow` of each scenario, by name. Its quantities have their plain names."""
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
        """The curl of the velocity, as a discontinuous Function.

        It is a scalar in 2D, and a vector in 3D or with swirl.
        """
        return derived.vorticity(self.velocity, self._discrete.flow.coordinates)

    @cached_property
    def wall_shear(self) -> fd.Function:
        """The fluid's tangential stress on the walls, as a Function that is zero at other nodes.

        A wall is a facet with a prescribed velocity, not a measured one, that no flow passes
        through.
        """
        flow = self._discrete.flow
        candidates = ~tagged_facets(self.mesh, flow.boundary.free + flow.boundary.measured)
        viscosities = flow.viscosities(states_of(members_of(self)[0][1])[0])
        return derived.wall_shear(self.velocity, flow.coordinates, viscosities, candidates)

    @property
    def _choices(self) -> Choices:
        return self._discrete.choices


class DualValues(NamedTuple):
    """A solution's Lagrange multipliers and cost derivatives, which the error estimators need."""

    multipliers: np.ndarray  # The cost's derivative in the value of each of its terms.
    flux_multiplier: float  # That of the zero net flux in a closed domain.
    gradients: dict[Control, np.ndarray]  # The cost's derivative in the parameters at a bound.
    least_adjoint: float  # In the solver's norm.
    driver: fd.Function  # The adjoint velocity that the controls follow.


def solution_of(system: OptimalitySystem, statistics: Statistics, route: Route) -> Solution:
    """Return the `Solution` that holds an optimality system's present values."""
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
    """Return the `Solution` that holds the values of one operating point's optimality system.

    `gradient` is the cost's derivative in those unknowns of the actuators and the boundary controls
    that are at a bound.
    """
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
    """Return pairs of each scenario's weight and its own solution, or [(1, solution)] if none."""
    discrete = solution._discrete
    if not isinstance(discrete, DiscreteScenarios):
        return [(1.0, solution)]
    return list(zip(discrete.weights, solution._members, strict=True))


def check_is_solution(solution: object) -> None:
    """Raise InputError unless `solution` is a `Solution`."""
    if not isinstance(solution, Solution):
        raise InputError(
            f"expected the result of solve, or the .solution of solve_adaptive, "
            f"not {type(solution).__name__}"
        )


def discrete_of(solution: Solution) -> DiscreteProblem:
    """Return the discrete problem that a solution solves."""
    return solution._discrete


def states_of(solution: Solution) -> tuple[State, State]:
    """Return a solution's state and its adjoint, each as a `State` for use in forms."""
    flow, fields = solution._discrete.flow, fields_of(solution)
    return flow.state_of(fields[: len(fields) // 2]), flow.state_of(fields[len(fields) // 2 :])


def controls_of(solution: Solution) -> list[tuple[Control, Expr]]:
    """Return pairs of each control of a solution and its value in UFL."""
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
    """Return the names of the constraints that cannot be met, which a solution only nears."""
    return solution._unmet


def misfit_scale(solution: Solution) -> float:
    """Return the size that a solution's misfit would have if nothing in it cancelled.

    It is about the weighted sum of the squares of the velocity and of the target, and 0 with no
    target.
    """
    return sum(term.misfit_scale(solution.velocity) for term in solution._discrete.terms)


def dual_of(solution: Solution) -> DualValues:
    """Return a solution's Lagrange multipliers, and its cost's gradient in controls at a bound."""
    return solution._dual


def terms_of(solution: Solution) -> list[tuple[int | fd.Constant, CostTerm]]:
    """Return pairs of a multiplier in UFL and its cost term, for each term of a solution's cost.

    The multiplier is the cost's derivative in the term's value.
    """
    terms = solution._discrete.terms
    return list(zip(factors_of(terms, list(solution._dual.multipliers)), terms, strict=True))


def guess_of(solution: Solution) -> Guess:
    """Return a solution as the initial guess of another solve."""
    return replace(Guess.of(solution), flux_multiplier=solution._dual.flux_multiplier)


def system_at(solution: Solution) -> OptimalitySystem:
    """Return a new optimality system that has a solution's values, with its controls applied."""
    system = system_of(discrete_of(solution))
    system.start_from(guess_of(solution))
    system.apply_control()
    return system


def named_values(solution: Solution) -> dict[str, float]:
    """Return a solution's quantities, amplitudes and parameters by their history columns' names."""
    return as_columns(solution.quantities, solution.amplitudes, solution.parameters)

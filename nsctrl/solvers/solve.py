"""Solve on one mesh."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from ..errors import ConvergenceError, InputError, number, unknown_name
from ..fem import expressions, sampling
from ..fem.fitting import Fitter
from ..flow.guess import Guess
from ..flow.loads import load_of
from ..isolation import isolated
from ..linear.layout import optimality_layout
from ..linear.multigrid import Cycle
from ..linear.strategy import iterative_from
from ..optimality.controlled_flow import ControlledFlow
from ..optimality.system import OptimalitySystem
from ..physics.state import VELOCITY
from ..problem.control_problem import ControlProblem, check_is_one_flow, check_is_problem
from ..problem.discrete_problem import DiscreteProblem
from ..problem.discrete_scenarios import DiscreteScenarios, discretised, flows_of
from ..problem.first_design import first_flow, has_fixed, held_at
from ..problem.solvability import check_solvable
from ..results.route import Route
from ..results.solution import Flow, Solution, guess_of, is_on_mesh_of, unmet_of
from ..settings import SOLVE_TABLES, Settings
from ..transfer.free_reshaping import check_in_region, free_form_of
from ..transfer.mending import mended
from .branch import settle_on_branch
from .constraints import infeasible, solve_constrained
from .continuation import solve_state
from .design import DesignSolver
from .free_design import FreeDesignSolver
from .scope import solving
from .strategies import Unfinished

# A developed profile is found anew at most so often, for the flow rate that the last one gave.
MAX_PROFILES = 20


def checked_discrete_problem(problem: ControlProblem, settings: Settings) -> DiscreteProblem:
    check_is_problem(problem)
    discrete = discretised(problem, settings)
    if isinstance(discrete, DiscreteScenarios):
        for name, member in discrete.members.items():
            try:
                check_solvable(member)
            except InputError as error:
                raise InputError(f"scenario {name!r}: {error}") from None
        discrete.check_controls_are_shared()
    else:
        check_solvable(discrete)
    if problem.shape is not None and free_form_of(problem).detail is None:
        check_in_region(problem)
    return discrete


def check_method(discrete: DiscreteProblem) -> None:
    if discrete.settings.method != "newton" and discrete.problem.scenarios and discrete.controls:
        raise InputError(f"method = {discrete.settings.method!r} has no scenarios. Use 'newton'.")
    if discrete.settings.method != "newton" and (controls := discrete.parameters.controls):
        raise InputError(
            f"method = {discrete.settings.method!r} finds a body force only. For "
            f"{controls[0].description}, use 'newton'."
        )


def compile_ahead(discrete: DiscreteProblem) -> None:
    """If finer levels will use the multigrid cycle, compile its kernels on this one."""
    flow, settings = discrete.flow, discrete.settings
    if flow.ndof < iterative_from(flow) <= settings.max_dofs and settings.max_levels > 1:
        system = OptimalitySystem(flows_of(discrete)[0])
        with solving(system.state):
            system.state.linearise()
            system.jacobian.assemble()
            Cycle(optimality_layout(system.jacobian)).destroy()


def initial_guess(problem: ControlProblem, initial: Solution | None) -> Guess | None:
    if initial is None:
        return None
    if not isinstance(initial, Solution) or initial.mesh.topology is not problem.mesh.topology:
        raise InputError("initial must be a solution on the problem's own mesh")
    if list(initial.scalars) != list(problem.scalars) or initial.problem.swirl != problem.swirl:
        raise InputError("initial must have the problem's own scalars, and its swirl")
    if initial.problem.scenarios and list(initial.problem.scenarios) != list(problem.scenarios):
        raise InputError("initial must have the problem's own scenarios, or none")
    guess = guess_of(initial)
    # A nearby problem can have other bounds.
    return replace(guess, choices=replace(guess.choices, holds=None))


def solve_discrete(
    discrete: DiscreteProblem,
    guess: Guess | None,
    route: Route | None = None,
    may_refine: bool = False,
) -> Solution:
    """Solve on the problem's mesh, and add each attempt to `route`.

    If the caller `may_refine` the mesh, a solution that the mesh does not resolve is refused.
    """
    route = [] if route is None else route
    if guess is not None:
        discrete.choose(guess.choices)
    first = len(route)
    solver = (FreeDesignSolver if discrete.problem.shape else DesignSolver)(route, may_refine)
    solution = solve_constrained(solver, discrete, guess, route)
    if not (discrete.constraints or discrete.problem.geometry):
        return solution
    attempts = [attempt for attempt in route[first:] if is_on_mesh_of(solution, attempt)]
    return replace(
        solution,
        newton_iterations=sum(attempt.newton_iterations for attempt in attempts),
        krylov_iterations=sum(attempt.krylov_iterations for attempt in attempts),
    )


@isolated
def solve(problem: ControlProblem, *, initial: Solution | None = None, **options: Any) -> Solution:
    """Solve the control problem on its mesh.

    The options are the keys of a case file's [discretization] and [solver] tables. `initial`,
    a solution of a nearby problem on the same mesh, saves Newton steps but is never needed.
    """
    check_is_problem(problem)
    settings, guess = Settings.from_keywords(options, SOLVE_TABLES), initial_guess(problem, initial)
    problem, fields = mended(problem, settings.degree, guess.functions if guess else ())
    discrete = checked_discrete_problem(problem, settings)
    check_method(discrete)
    try:
        if has_fixed(problem):
            first = first_flow(problem)
            values = solve_discrete(discretised(first, settings), None).quantities if first else {}
            discrete = discretised(held_at(problem, values, {}), settings)
        solution = solve_discrete(discrete, guess and guess.with_functions(fields))
    except Unfinished as stop:
        # It holds a whole system, which is of use to the adaptive loop only.
        raise ConvergenceError(str(stop)) from None
    if unmet_of(solution):
        raise infeasible(solution)
    return solution


def force_load(discrete: DiscreteProblem, force: Expr) -> np.ndarray:
    """Return (u, v) for a body force u that is given as data, and acts in the control region."""
    flow = discrete.flow
    u = force if discrete.body_force is None else discrete.body_force.cut_off(force)
    sampled = sampling.sample("the control", u, flow.mesh)
    load = load_of(flow, Fitter(flow.maps, discrete.settings.degree).force(u, sampled))
    return load[flow.unknowns.slices[VELOCITY]]


def solved_state(
    discrete: DiscreteProblem, force: Expr | None = None, parameters: np.ndarray | None = None
) -> ControlledFlow:
    """The state for controls that are given as data."""
    flow, start = discrete.flow, None
    for _ in range(MAX_PROFILES):
        state = ControlledFlow(discrete)
        if force is not None:
            state.set_force_load(force_load(discrete, force))
        if parameters is not None:
            state.set_parameters(parameters)
        if start is not None:
            state.values = start
        with solving(state):
            solve_state(state)
            settle_on_branch(state)
        if (rates := flow.boundary.other_rates(state.velocity)) is None:
            flow.check_viscosity(state.symbolic)
            return state
        flow.boundary.develop(rates)
        start = state.values
    raise ConvergenceError("the flow rate through a developed boundary did not settle")


def _given_parameters(
    discrete: DiscreteProblem, amplitudes: Mapping, boundary_controls: Mapping
) -> np.ndarray:
    given: dict[Any, np.ndarray] = {}
    for name, amplitude in amplitudes.items():
        if name not in discrete.actuators:
            raise unknown_name("actuator", name, discrete.actuators)
        given[discrete.actuators[name]] = np.array([number(f"amplitude {name!r}", amplitude)])
    for key, value in boundary_controls.items():
        if key not in discrete.boundary_controls:
            raise unknown_name("controlled boundary", key, map(str, discrete.boundary_controls))
        control = discrete.boundary_controls[key]
        mesh, shape = discrete.flow.mesh, control.zero().ufl_shape
        convert = expressions.vector if shape else expressions.scalar
        given[control] = control.parameters(convert(control.description, value, mesh, *shape))
    controls = discrete.parameters.controls
    return discrete.parameters.joined([given.get(c, np.zeros(c.unknowns)) for c in controls])


@isolated
def solve_flow(
    problem: ControlProblem,
    control: Any = None,
    *,
    amplitudes: Mapping[str, float] | None = None,
    boundary_controls: Mapping[Any, Any] | None = None,
    **options: Any,
) -> Flow:
    """The flow under given controls, which are not clipped. Those left out are zero.

    `control` is the body force, which acts in the control region.
    """
    check_is_one_flow(problem)
    settings, fields = Settings.from_keywords(options, SOLVE_TABLES), dict(boundary_controls or {})
    if control is not None:
        control = expressions.vector("control", control, problem.mesh, len(problem.lower))
    problem, (control, *values) = mended(problem, settings.degree, [control, *fields.values()])
    discrete = checked_discrete_problem(problem, settings)
    parameters = _given_parameters(
        discrete, amplitudes or {}, dict(zip(fields, values, strict=True))
    )
    state = solved_state(discrete, control, parameters)
    return Flow(state.velocity, state.pressure, state.quantities(), state, control, state.scalars)

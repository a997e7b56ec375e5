"""The entry points that find the optimum, or the flow under given controls, on one mesh."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from ufl.core.expr import Expr

from ..errors import ConvergenceError, InputError, number, unknown_name
from ..fem import expressions, sampling
from ..fem.expressions import GivenVector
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

# A developed profile is found at most this many times, each for the flow rate that the last gave.
MAX_PROFILES = 20


def checked_discrete_problem(problem: ControlProblem, settings: Settings) -> DiscreteProblem:
    """Discretise a problem on its mesh, and raise InputError if it cannot be solved as posed."""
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
    """Raise InputError if projected gradient is asked for with scenarios or other controls.

    That method finds a body force only.
    """
    if discrete.settings.method != "newton" and discrete.problem.scenarios and discrete.controls:
        raise InputError(f"method = {discrete.settings.method!r} has no scenarios. Use 'newton'.")
    if discrete.settings.method != "newton" and (controls := discrete.parameters.controls):
        raise InputError(
            f"method = {discrete.settings.method!r} finds a body force only. For "
            f"{controls[0].description}, use 'newton'."
        )


def compile_ahead(discrete: DiscreteProblem) -> None:
    """Compile the multigrid cycle's kernels on this level, if finer levels will use the cycle."""
    flow, settings = discrete.flow, discrete.settings
    if flow.ndof < iterative_from(flow) <= settings.max_dofs and settings.max_levels > 1:
        system = OptimalitySystem(flows_of(discrete)[0])
        with solving(system.state):
            system.state.linearise()
            system.jacobian.assemble()
            Cycle(optimality_layout(system.jacobian)).destroy()


def initial_guess(problem: ControlProblem, initial: Solution | None) -> Guess | None:
    """Return the `Guess` for a user's `initial` solution, or None if there is none.

    Raise InputError if its mesh, scalars, swirl or scenarios do not suit the problem.
    """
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
    """Return the solution of a discretised problem, and add each attempt to `route`.

    If the caller `may_refine` the mesh, a solution that the mesh does not resolve is refused. Where
    continuation stops short, `Unfinished` is raised. Constraints that cannot be met raise nothing:
    `unmet_of` names them.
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
def solve(
    problem: ControlProblem, *, initial: Solution | None = None, **options: object
) -> Solution:
    """Find the optimal controls of a problem, and their flow, on the problem's own mesh.

    It needs no starting guess: where Newton's method fails, continuation and other strategies take
    over. The problem is not convex, so the answer is a stationary point, which :func:`diagnose` can
    test for a local minimum. For refinement and error bars, use :func:`solve_adaptive`.

    The mesh is taken as it is, with two exceptions. A cell with no free velocity is split first,
    and free parameters or a :class:`FreeShape` move the mesh. The solution's `mesh` is the one that
    its fields lie on. Under MPI, call it on every rank.

    Args:
        problem: The :class:`ControlProblem`. With no control, its flow is solved.
        initial: A :class:`Solution` of a nearby problem on the same mesh, to start from. It saves
            steps, and is never needed. By default the fluid starts at rest.
        **options: The keys of a case file's `[discretization]` and `[solver]` tables.

            - `degree`: k of the Taylor–Hood elements Pk/Pk−1, from 2 (the default) to 4.
            - `scheme`: How the body force is discretised. With `"variational"` (the default) it
              has no space of its own, and with `"discrete"` it is a discontinuous Pk function.
            - `quadrature`: The variational scheme's rule: `"auto"` (the default), `"composite"`
              or a degree from 1 to 50.
            - `grad_div`: The weight γ of the term (div y, div v). The default is 0, except for a
              body force that is fitted to noisy vectors at a high Reynolds number.
            - `method`: `"newton"` (the default), or `"projected-gradient"` for a body force alone.
            - `linear`: The linear solver: `"auto"` (the default), `"direct"` or `"iterative"`.
            - `petsc_options`: A mapping of PETSc options, which hold during the call.
            - `branch`: `"first"` (the default) keeps the steady flow that is found first.
              `"stable"` follows a growing mode that does not oscillate to a stable one.

    Returns:
        A :class:`Solution`, with the flow, the adjoint, the controls, the cost and the quantities.

    Raises:
        InputError: If an option is unknown or invalid, `initial` does not suit the problem, or the
            problem cannot be solved as it is posed.
        ConvergenceError: If no solution is found on this mesh, or the cost seems to have no lower
            bound. Also if the constraints cannot be met, and then the error's `solution` is the
            nearest design.

    Example:
        Find the inlet pressure that drives a unit flow rate through a channel. Poiseuille's law
        gives 2.4.

        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.Pressure(0), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right", weight=1, target=1)},
        ...     actuators={"pump": nsctrl.Actuator(boundary="left", pressure=1)},
        ... )
        >>> solution = nsctrl.solve(problem)
        >>> round(solution.amplitudes["pump"], 6)
        2.4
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
    """Assemble the momentum load (u, v) of a given body force, cut off to the control region."""
    flow = discrete.flow
    u = force if discrete.body_force is None else discrete.body_force.cut_off(force)
    sampled = sampling.sample("the control", u, flow.mesh)
    load = load_of(flow, Fitter(flow.maps, discrete.settings.degree).force(u, sampled))
    return load[flow.unknowns.slices[VELOCITY]]


def solved_state(
    discrete: DiscreteProblem, force: Expr | None = None, parameters: np.ndarray | None = None
) -> ControlledFlow:
    """Solve the flow under a given body force and given control parameters, and return its state.

    Those that are None are zero. If the viscosity varies, the solve is repeated until the developed
    profiles suit their flow rates.
    """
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
    discrete: DiscreteProblem,
    amplitudes: Mapping[str, float],
    boundary_controls: Mapping[str | int, GivenVector],
) -> np.ndarray:
    """Return the vector of control parameters for a user's amplitudes and boundary controls.

    Controls that are left out are zero. Raise InputError for an unknown name.
    """
    given: dict[object, np.ndarray] = {}  # By control.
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
    control: GivenVector | None = None,
    *,
    amplitudes: Mapping[str, float] | None = None,
    boundary_controls: Mapping[str | int, GivenVector] | None = None,
    **options: object,
) -> Flow:
    """Solve the steady flow of a problem under given controls, on the problem's own mesh.

    Nothing is optimised. The controls are not clipped to their bounds, and those left out are zero.
    It needs no starting guess: where Newton's method fails, it follows the flow down from a larger
    viscosity. The mesh is taken as it is, except that a cell with no free velocity is split first.
    Under MPI, call it on every rank.

    Args:
        problem: A :class:`ControlProblem` without scenarios. For one scenario, pass
            `problem.at(name)`.
        control: The body force, which acts in the control region: a tuple, a UFL expression or a
            Function on the problem's mesh, such as a solution's `control`.
        amplitudes: The amplitude of each :class:`Actuator`, by its name.
        boundary_controls: The value of each :class:`BoundaryControl`, by its boundary's name or
            tag, as a solution has them. It is a vector like `control`, or a scalar if the
            control's direction is normal.
        **options: Those of :func:`solve`: `degree`, `scheme`, `quadrature`, `grad_div`, `method`,
            `linear`, `petsc_options` and `branch`. `degree` is k of the Taylor–Hood elements
            Pk/Pk−1, from 2 (the default) to 4. `linear` is `"auto"` (the default), `"direct"` or
            `"iterative"`. `branch="stable"` follows a growing mode that does not oscillate to a
            stable steady flow.

    Returns:
        A :class:`Flow`, with the `velocity`, the `pressure`, the `scalars` and the `quantities`.

    Raises:
        InputError: If the problem has scenarios or cannot be solved as it is posed, or if an
            option or a control is unknown or invalid.
        ConvergenceError: If no steady flow is found on this mesh.

    Example:
        An inlet pressure of 1.2 drives Poiseuille flow at the rate 0.5 through this channel.

        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.Pressure(0), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right", weight=1, target=1)},
        ...     actuators={"pump": nsctrl.Actuator(boundary="left", pressure=1)},
        ... )
        >>> flow = nsctrl.solve_flow(problem, amplitudes={"pump": 1.2})
        >>> round(flow.quantities["outflow"], 6)
        0.5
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

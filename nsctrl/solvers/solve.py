"""Solve on one mesh."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from ..errors import InputError
from ..fem import expressions, sampling
from ..fem.expressions import with_same_values
from ..fem.fitting import Fitter
from ..isolation import petsc_options, untaped
from ..optimality.discrete_problem import DiscreteProblem
from ..optimality.loads import flatten, load_of
from ..optimality.solution import Flow, Solution, fields_of
from ..optimality.solvability import check_solvable
from ..optimality.state import StateEquation
from ..optimality.system import OptimalitySystem, terms_cost
from ..problem.control_problem import ControlProblem, check_is_problem
from ..problem.settings import SOLVE_TABLES, Settings
from .continuation import semismooth_newton, solve_state
from .linear.multigrid import OptimalityCycle
from .linear.presets import PRESETS
from .linear.strategy import iterative_from
from .projected_gradient import projected_gradient

METHODS = {"newton": semismooth_newton, "projected-gradient": projected_gradient}


@contextmanager
def solving(state: StateEquation) -> Iterator[None]:
    """The PETSc options are in force inside, and the factorisations are freed on the way out."""
    options = state.flow.settings.petsc_options
    with petsc_options({**PRESETS, **options}):
        try:
            yield
        except PETSc.Error as error:
            state.linear.abandon()
            if not options:
                raise
            reason = str(error).strip().splitlines()[-1].partition("] ")[2]
            raise InputError(
                f"PETSc failed with petsc_options {dict(options)}: {reason}"
            ) from error
        finally:
            state.linear.release()


def checked_discrete_problem(problem: ControlProblem, settings: Settings) -> DiscreteProblem:
    check_is_problem(problem)
    discrete = DiscreteProblem(problem, settings)
    check_solvable(discrete.flow)
    return discrete


def compile_ahead(discrete: DiscreteProblem) -> None:
    """If finer levels will use the multigrid cycle, compile its kernels on this one."""
    settings = discrete.settings
    if (
        discrete.flow.ndof < iterative_from(discrete.flow) <= settings.max_dofs
        and settings.max_levels > 1
    ):
        system = OptimalitySystem(discrete)
        with solving(system.state):
            system.state.linearise()
            system.jacobian.assemble()
            OptimalityCycle(system.jacobian).destroy()


def start_from(system: OptimalitySystem, fields: Sequence[fd.Function]) -> None:
    """Set the four fields from Functions on the same cells, of any degree and however curved."""
    flow = system.flow
    fields = [
        f if f.function_space().mesh() is flow.mesh else with_same_values(f, flow.mesh)
        for f in fields
    ]
    system.values = flatten(
        *(
            field if field.function_space() == space else fd.Function(space).interpolate(field)
            for field, space in zip(fields, [flow.V, flow.Q] * 2, strict=True)
        )
    )


def initial_fields(problem: ControlProblem, initial: Solution | None) -> list[fd.Function]:
    if initial is None:
        return []
    if not isinstance(initial, Solution) or initial.mesh.topology is not problem.mesh.topology:
        raise InputError("initial must be a solution on the problem's own mesh")
    return fields_of(initial)


def solve_discrete(discrete: DiscreteProblem, guess: Sequence[fd.Function]) -> Solution:
    system = OptimalitySystem(discrete)
    state, adjoint = system.state, system.adjoint
    if guess:
        start_from(system, guess)
    with solving(state):
        METHODS[discrete.settings.method](system, bool(guess))
    control_cost, active_fraction = system.scheme.measure(system.control())
    field = system.scheme.field(adjoint.velocity)
    return Solution(
        cost=terms_cost(discrete, state) + control_cost,
        ndof=discrete.ndof,
        active_fraction=active_fraction,
        newton_iterations=state.steps,
        krylov_iterations=state.linear.iterations,
        velocity=state.velocity,
        pressure=state.pressure,
        adjoint_velocity=adjoint.velocity,
        adjoint_pressure=adjoint.pressure,
        control=discrete.body_force.cut_off(field),
        problem=discrete.problem,
        _discrete=discrete,
        _values=[field],
    )


@untaped
def solve(problem: ControlProblem, *, initial: Solution | None = None, **options: Any) -> Solution:
    """Solve the control problem on its mesh.

    The options are the keys of a case file's [discretization] and [solver] tables. `initial`,
    a solution of a nearby problem on the same mesh, saves Newton steps but is never needed.
    """
    discrete = checked_discrete_problem(problem, Settings.from_keywords(options, SOLVE_TABLES))
    return solve_discrete(discrete, initial_fields(problem, initial))


def solved_state(discrete: DiscreteProblem, control: Any = None) -> StateEquation:
    """The state for a control that is given as data."""
    flow, state = discrete.flow, StateEquation(discrete.flow)
    if control is not None:
        u = discrete.body_force.cut_off(expressions.vector("control", control, flow.mesh))
        sampled = sampling.sample("the control", u, flow.mesh)
        fitted = Fitter(flow.maps, discrete.settings.degree).force(u, sampled)
        state.set_control_load(load_of(flow, fitted))
    with solving(state):
        solve_state(state)
    return state


@untaped
def solve_flow(problem: ControlProblem, control: Any = None, **options: Any) -> Flow:
    """The flow under a given control, which acts in the control region and is not clipped."""
    discrete = checked_discrete_problem(problem, Settings.from_keywords(options, SOLVE_TABLES))
    state = solved_state(discrete, control)
    return Flow(state.velocity, state.pressure)


def uncontrolled_cost(discrete: DiscreteProblem) -> float:
    return terms_cost(discrete, solved_state(discrete))

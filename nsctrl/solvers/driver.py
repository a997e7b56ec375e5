"""Solve on one mesh."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from ..discretization import Discretization
from ..errors import InputError
from ..fem import expressions, sampling
from ..fem.expressions import with_same_values
from ..fem.fitting import Fitter
from ..isolation import petsc_options, untaped
from ..problem import ControlProblem, check_is_problem
from ..settings import SOLVE_TABLES, Settings
from ..solution import Flow, Solution, fields_of
from ..solvability import check_solvable
from .continuation import semismooth_newton, solve_state
from .linear import iterative_from
from .multigrid import OptimalityCycle
from .pair import flatten
from .presets import PRESETS
from .projected_gradient import projected_gradient
from .systems import OptimalitySystem, StateEquation, load_of

METHODS = {"newton": semismooth_newton, "projected-gradient": projected_gradient}


@contextmanager
def solving(state: StateEquation) -> Iterator[None]:
    """The PETSc options are in force inside, and the factorisations are freed on the way out."""
    options = state.d.settings.petsc_options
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


def checked_discretization(problem: ControlProblem, settings: Settings) -> Discretization:
    check_is_problem(problem)
    d = Discretization(problem, settings)
    check_solvable(d)
    return d


def compile_ahead(d: Discretization) -> None:
    """If finer levels will use the multigrid cycle, compile its kernels on this one."""
    if (
        d.V.dim() + d.Q.dim() < iterative_from(d) <= d.settings.max_dofs
        and d.settings.max_levels > 1
    ):
        system = OptimalitySystem(d)
        with solving(system.state):
            system.state.linearise()
            system.jacobian.assemble()
            OptimalityCycle(system.jacobian).destroy()


def start_from(system: OptimalitySystem, fields: Sequence[fd.Function]) -> None:
    """Set the four fields from Functions on the same cells, of any degree and however curved."""
    d = system.d
    fields = [
        f if f.function_space().mesh() is d.mesh else with_same_values(f, d.mesh) for f in fields
    ]
    system.values = flatten(
        *(
            field if field.function_space() == space else fd.Function(space).interpolate(field)
            for field, space in zip(fields, [d.V, d.Q] * 2, strict=True)
        )
    )


def initial_fields(problem: ControlProblem, initial: Solution | None) -> list[fd.Function]:
    if initial is None:
        return []
    if not isinstance(initial, Solution) or initial.mesh.topology is not problem.mesh.topology:
        raise InputError("initial must be a solution on the problem's own mesh")
    return fields_of(initial)


def solve_discretized(d: Discretization, guess: Sequence[fd.Function]) -> Solution:
    system = OptimalitySystem(d)
    state, adjoint = system.state, system.adjoint
    if guess:
        start_from(system, guess)
    with solving(state):
        METHODS[d.settings.method](system, bool(guess))
    control_cost, active_fraction = d.scheme.measure(system.control())
    field = d.scheme.field(adjoint.velocity)
    region = d.problem.control_region
    return Solution(
        cost=state.tracking_cost() + control_cost,
        ndof=d.ndof,
        active_fraction=active_fraction,
        newton_iterations=state.steps,
        krylov_iterations=state.linear.iterations,
        velocity=state.velocity,
        pressure=state.pressure,
        adjoint_velocity=adjoint.velocity,
        adjoint_pressure=adjoint.pressure,
        control=field if region is None else sampling.indicator(region, d.mesh) * field,
        problem=d.problem,
        _discretization=d,
        _uncut_control=field,
    )


@untaped
def solve(problem: ControlProblem, *, initial: Solution | None = None, **options: Any) -> Solution:
    """Solve the control problem on its mesh.

    The options are the keys of a case file's [discretization] and [solver] tables. `initial`,
    a solution of a nearby problem on the same mesh, saves Newton steps but is never needed.
    """
    d = checked_discretization(problem, Settings.from_keywords(options, SOLVE_TABLES))
    return solve_discretized(d, initial_fields(problem, initial))


def solved_state(d: Discretization, control: Any = None) -> StateEquation:
    """The state for a control that is given as data."""
    state = StateEquation(d)
    if control is not None:
        u = expressions.vector("control", control, d.mesh)
        u = sampling.indicator(d.problem.control_region, d.mesh) * u
        sampled = sampling.sample("the control", u, d.mesh)
        state.set_control_load(load_of(d, Fitter(d.maps, d.settings.degree).force(u, sampled)))
    with solving(state):
        solve_state(state)
    return state


@untaped
def solve_flow(problem: ControlProblem, control: Any = None, **options: Any) -> Flow:
    """The flow under a given control, which acts in the control region and is not clipped."""
    d = checked_discretization(problem, Settings.from_keywords(options, SOLVE_TABLES))
    state = solved_state(d, control)
    return Flow(state.velocity, state.pressure)


def uncontrolled_cost(d: Discretization) -> float:
    return solved_state(d).tracking_cost()

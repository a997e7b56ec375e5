"""The reduced cost on a pyadjoint tape, written without the hand-written adjoint."""

from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Real
from operator import add
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from firedrake.adjoint import Control, ReducedFunctional
from scipy import sparse
from ufl import dot, grad, inner
from ufl.core.expr import Expr

from ..costs.measurements import Measurements
from ..errors import InputError, positive
from ..fem.facets import common
from ..flow.choices import VISCOSITY
from ..flow.discrete_flow import DiscreteFlow
from ..flow.flow_fields import FlowFields
from ..flow.loads import work_of
from ..isolation import isolated
from ..problem.control_problem import ControlProblem, check_is_problem
from ..problem.discrete_problem import DiscreteProblem
from ..settings import SOLVE_TABLES, Settings
from ..solvers.solve import checked_discrete_problem, solved_state
from ..transfer.mending import mended
from .blocks import AsCoefficient, Misfit

Values = list[fd.Function]

_LINEAR = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
_NEWTON = _LINEAR | {"snes_linesearch_type": "bt", "snes_rtol": 1e-13, "snes_stol": 1e-10}


def _flux_and_pin(
    flow: DiscreteFlow, given_flux: float, lifts: list[Expr], p: Expr, q: Expr
) -> fd.Form:
    """In a closed domain: spread the boundary velocities' net flux, and hold p at one vertex."""
    boundary, source = flow.boundary, fd.Constant(given_flux / flow.volume)
    if lifts:
        added = fd.assemble(boundary.where_fixed(dot(reduce(add, lifts), boundary.normal)))
        source = source + AsCoefficient(flow, added / flow.volume).function
    return source * q * flow.dx + _at_one_vertex(flow, -p * q / flow.fluid.dynamic_viscosity)


def _at_one_vertex(flow: DiscreteFlow, value: Expr) -> fd.Form:
    """The value there, times about the volume of a cell."""
    pin = fd.Function(fd.FunctionSpace(flow.mesh, "CG", 1))
    has_vertices = flow.comm.allgather(len(pin.dat.data_ro) > 0)
    pin.dat.data[:1] = float(flow.comm.rank == np.argmax(has_vertices))
    return pin * value * fd.dx(domain=flow.mesh, scheme="KMV", degree=1)


def _multiples(flow: DiscreteFlow, amounts: Expr, shapes: sparse.csr_array) -> Expr:
    functions = map(flow.boundary.as_function, shapes.toarray())
    return reduce(add, (amounts[i] * function for i, function in enumerate(functions)))


def _holding_constant(flow: DiscreteFlow, trials: Sequence[Expr], tests: Sequence[Expr]) -> fd.Form:
    """Firedrake cannot factor a matrix with a real unknown. So each developed boundary's multiple
    is a field, which a multiplier holds constant. That leaves only its equation's sum.
    """
    (amounts, multipliers), (of_amounts, of_multipliers) = trials, tests
    stiffness = inner(grad(amounts), grad(of_multipliers)) + inner(
        grad(multipliers), grad(of_amounts)
    )
    pin = _at_one_vertex(flow, inner(multipliers, of_multipliers) / fd.Constant(flow.volume))
    return fd.Constant(flow.extent ** (2 - flow.dimension)) * stiffness * flow.dx + pin


def _with_viscosity(discrete: DiscreteProblem, values: Values, form: fd.Form) -> fd.Form:
    """A fitted one follows the controls in `values`."""
    if VISCOSITY not in discrete.chosen:
        return form
    return ufl.replace(form, {discrete.flow.fluid.viscosity: values[-1]})


def taped_viscosity(discrete: DiscreteProblem, value: float | None = None) -> Values:
    """Empty unless it is fitted."""
    if VISCOSITY not in discrete.chosen:
        return []
    space = fd.FunctionSpace(discrete.flow.mesh, "R", 0)
    value = discrete.flow.viscosity if value is None else value
    return [fd.Function(space, val=value, name=VISCOSITY)]


def _momentum(discrete: DiscreteProblem, values: Values, y: Expr, p: Expr, v: Expr) -> fd.Form:
    flow = discrete.flow
    form = _with_viscosity(discrete, values, flow.momentum(y, p, v))
    loads = [control.work(u, v) for control, u in zip(discrete.controls, values, strict=False)]
    for load in (work_of(flow, v, flow.force, flow.boundary.tractions), *loads):
        form = form - load if load else form
    return form


def _as_function(flow: DiscreteFlow, y: Expr) -> fd.Function:
    """By projection, since the tape cannot differentiate an interpolated sum twice."""
    function, v = fd.Function(flow.V), fd.TestFunction(flow.V)
    mass, load = (dot(w, v) * flow.dx for w in (fd.TrialFunction(flow.V), y))
    fd.solve(mass == load, function, solver_parameters=_LINEAR)
    return function


def _cost(discrete: DiscreteProblem, values: Values, y: Expr, p: Expr) -> Any:
    flow, controls = discrete.flow, list(zip(discrete.controls, values, strict=False))
    if flow.boundary.is_closed and any(term.name for term in discrete.terms):
        p = p - AsCoefficient(flow, fd.assemble(p * flow.dx) / flow.volume).function
    cost = fd.assemble(sum(control.penalty(u) for control, u in controls)) if controls else 0.0
    for term in discrete.terms:
        if isinstance(term, Measurements):
            cost += Misfit(term, _as_function(flow, y)).value
            continue
        q = fd.assemble(_with_viscosity(discrete, values, term.form(y, p))) + term.constant
        if term.lifting is not None:
            q -= fd.assemble(_momentum(discrete, values, y, p, term.lifting))
        for weight in term.traction_weights:
            for tags, traction in (t for control, u in controls for t in control.tractions(u)):
                if shared := common(tags, weight.tags):
                    q += fd.assemble(dot(traction, weight.value) * flow.boundary.ds(shared))
        cost += term.cost(q)
    return cost


def record(
    discrete: DiscreteProblem, values: Values, start: FlowFields
) -> tuple[ReducedFunctional, Callable]:
    """The functional of the controls, and what gives its adjoint velocity at the free nodes, once
    it has been differentiated. `start` is a flow to start Newton from.
    """
    flow = discrete.flow
    developed, spaces = flow.boundary.developed, [flow.V, flow.Q]
    if developed.count:
        spaces += [fd.VectorFunctionSpace(flow.mesh, "CG", 1, dim=developed.count)] * 2
    W = fd.MixedFunctionSpace(spaces)
    w, boundary_values = fd.Function(W), fd.Function(flow.V)
    # Every unknown and equation is scaled to a velocity, so that the solvers see no units.
    pressure_unit, area = flow.dynamic_viscosity / flow.extent, flow.extent ** (flow.dimension - 1)
    is_fixed = flow.boundary.is_fixed[: flow.V.node_set.size, None]
    w.subfunctions[0].dat.data_wo[:] = np.where(
        is_fixed, flow.boundary.velocity, start.velocity.dat.data_ro
    )
    w.subfunctions[1].dat.data_wo[:] = start.pressure.dat.data_ro / pressure_unit
    boundary_values.dat.data_wo[:] = flow.boundary.velocity
    (y, p, *trials), (v, q, *tests) = fd.split(w), fd.TestFunctions(W)
    if developed.count:
        w.subfunctions[2].dat.data_wo[:] = developed.amounts(start.values[: start.split])
        y += _multiples(flow, trials[0], developed.profiles)
        v += _multiples(flow, tests[0], developed.plugs)
    p, q = fd.Constant(pressure_unit) * p, fd.Constant(1 / area) * q
    v = fd.Constant(1 / (pressure_unit * area)) * v
    given_flux = discrete.parameters.given_flux if flow.boundary.is_closed else 0.0

    with pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        pyadjoint.continue_annotation()
        try:
            controls = [Control(u) for u in values]
            lifted = [c.lifted(u) for c, u in zip(discrete.controls, values, strict=False)]
            lifts = [lift for lift in lifted if lift is not None]
            y = sum(lifts, y)
            form = _momentum(discrete, values, y, p, v) + flow.continuity(y, q)
            if flow.boundary.is_closed:
                form += _flux_and_pin(flow, given_flux, lifts, p, q)
            if developed.count:
                form += _holding_constant(flow, trials, tests)
            bc = flow.boundary.fixing(W.sub(0), boundary_values)
            solver = fd.NonlinearVariationalSolver(
                fd.NonlinearVariationalProblem(form, w, bc),
                solver_parameters=_NEWTON,
            )
            solver.solve(adj_kwargs={"solver_parameters": _LINEAR})
            block = tape.get_blocks()[-1]
            functional = ReducedFunctional(
                _cost(discrete, values, y, p),
                controls if len(controls) > 1 else controls[0],
                tape=tape,
            )
        finally:
            pyadjoint.pause_annotation()
    return functional, lambda: block.adj_sol.subfunctions[0].dat.data_ro / (pressure_unit * area)


def _first_values(discrete: DiscreteProblem, given: Any) -> Values:
    zeros = [(control.description, control.zero()) for control in discrete.controls]
    zeros += [("the viscosity", viscosity) for viscosity in taped_viscosity(discrete)]
    if not zeros:
        raise InputError("the problem has no control for the cost to be a function of")
    if not isinstance(given, list | tuple):
        given = [given] + [None] * (len(zeros) - 1)
    if len(given) != len(zeros):
        names = ", ".join(description for description, _ in zeros)
        raise InputError(f"control needs an entry for each of these, in this order: {names}")
    values = []
    for (description, zero), value in zip(zeros, given, strict=True):
        values.append(zero)
        if isinstance(value, fd.Function):
            if value.ufl_shape != zero.ufl_shape:
                raise InputError(f"{description} has the shape {zero.ufl_shape}")
            values[-1] = value.copy(deepcopy=True)
            values[-1].rename(zero.name())
        elif isinstance(value, Real) and zero.function_space().dim() == 1:
            zero.assign(value)
        elif value is not None:
            raise InputError(f"control must be a Function, not {type(value).__name__}")
    return values


@isolated
def reduced_functional(
    problem: ControlProblem, control: Any = None, **options: Any
) -> ReducedFunctional:
    """The cost as a pyadjoint function of the controls, on a tape of its own.

    They are the body force, each boundary control, each amplitude and a fitted viscosity.
    `control` gives their spaces and first values: a Function, or a list. The default is zero, in
    Bernstein spaces. The bounds, and a closed domain's zero net flux, are the optimiser's to keep.
    """
    check_is_problem(problem)
    settings = Settings.from_keywords(options, SOLVE_TABLES)
    if control is None:
        problem = mended(problem, settings.degree)[0]
    discrete = checked_discrete_problem(problem, settings)
    values, parameters = _first_values(discrete, control), discrete.parameters
    if VISCOSITY in discrete.chosen:
        discrete.flow.set_viscosity(positive("the viscosity", values[-1]))
    value_of = dict(zip(discrete.controls, values, strict=False))
    force = (
        None if control is None or discrete.body_force is None else value_of[discrete.body_force]
    )
    s = parameters.joined([c.parameters(value_of[c]) for c in parameters.controls])
    return record(discrete, values, solved_state(discrete, force, s))[0]

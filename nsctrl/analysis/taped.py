"""The reduced cost on a pyadjoint tape, written without the hand-written adjoint."""

from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Real
from operator import add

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
from ..flow.loads import flatten, work_of
from ..isolation import isolated
from ..optimality.shape_lagrangian import with_data_in_space
from ..physics.state import PRESSURE, VELOCITY, State
from ..problem.control_problem import ControlProblem, check_is_one_flow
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
    """Return the two terms that the continuity equation needs in a closed domain.

    One is a uniform source that makes up for the net flux of the boundary velocities, which is
    `given_flux` plus that of the controls' `lifts`. The other pins the pressure at one vertex.
    """
    boundary, source = flow.boundary, fd.Constant(given_flux / flow.volume)
    if lifts:
        added = fd.assemble(boundary.where_fixed(dot(reduce(add, lifts), boundary.normal)))
        source = source + AsCoefficient(flow, added / flow.volume).function
    return source * q * flow.dx + _at_one_vertex(flow, -p * q / flow.fluid.dynamic_viscosity)


def _at_one_vertex(flow: DiscreteFlow, value: Expr) -> fd.Form:
    """Return a form for `value` at one vertex, times about a cell's volume, to pin a field."""
    pin = fd.Function(fd.FunctionSpace(flow.mesh, "CG", 1))
    has_vertices = flow.comm.allgather(len(pin.dat.data_ro) > 0)
    pin.dat.data[:1] = float(flow.comm.rank == np.argmax(has_vertices))
    weight = 1 if flow.coordinates.weight is None else fd.Constant(flow.area / flow.extent)
    return weight * pin * value * fd.dx(domain=flow.mesh, scheme="KMV", degree=1)


def _multiples(flow: DiscreteFlow, amounts: Expr, shapes: sparse.csr_array) -> Expr:
    """Return the sum of `amounts[i]` times the velocity with the coefficients in `shapes[i]`."""
    functions = map(flow.boundary.as_function, shapes.toarray())
    return reduce(add, (amounts[i] * function for i, function in enumerate(functions)))


def _holding_constant(flow: DiscreteFlow, trials: Sequence[Expr], tests: Sequence[Expr]) -> fd.Form:
    """Return the form that keeps the multiple of each developed boundary's profile constant.

    Firedrake cannot factor a matrix with a real unknown. So each multiple is a field, which a
    Lagrange multiplier holds constant. That leaves only the sum of its equations.
    """
    (amounts, multipliers), (of_amounts, of_multipliers) = trials, tests
    stiffness = inner(grad(amounts), grad(of_multipliers)) + inner(
        grad(multipliers), grad(of_amounts)
    )
    pin = _at_one_vertex(flow, inner(multipliers, of_multipliers) / fd.Constant(flow.volume))
    return fd.Constant(flow.extent / flow.area) * stiffness * flow.dx + pin


def _with_viscosity(discrete: DiscreteProblem, values: Values, form: fd.Form) -> fd.Form:
    """Return `form` with a fitted viscosity replaced by its taped value, the last of `values`."""
    if VISCOSITY not in discrete.chosen:
        return form
    return ufl.replace(form, {discrete.flow.fluid.viscosity: values[-1]})


def taped_viscosity(discrete: DiscreteProblem, value: float | None = None) -> Values:
    """Return a list with the fitted viscosity as a Function in the space "R", or [] if not fitted.

    Its `value` is by default the flow's present viscosity.
    """
    if VISCOSITY not in discrete.chosen:
        return []
    space = fd.FunctionSpace(discrete.flow.mesh, "R", 0)
    value = discrete.flow.viscosity if value is None else value
    return [fd.Function(space, val=value, name=VISCOSITY)]


def _residual(
    discrete: DiscreteProblem, values: Values, state: State, tests: dict[str, Expr]
) -> fd.Form:
    """Return the state equation's weak residual under the controls' `values`.

    `tests` has a test function for some of the fields, by name. Only their equations count.
    """
    flow = discrete.flow
    form = _with_viscosity(
        discrete, values, flow.physics.form(state, State.of(flow.coordinates, tests))
    )
    loads = [
        work_of(flow, tests[n], f, flow.tractions[n]) for n, f in flow.sources.items() if n in tests
    ]
    pairs = zip(discrete.controls, values, strict=False)
    for load in loads + [c.work(u, tests[c.field]) for c, u in pairs if c.field in tests]:
        form = form - load if load else form
    return form


def _as_function(flow: DiscreteFlow, y: Expr) -> fd.Function:
    """Return the velocity `y` as a Function in the flow's velocity space.

    It is projected, since the tape cannot differentiate an interpolated sum twice.
    """
    function, v = fd.Function(flow.V), fd.TestFunction(flow.V)
    mass, load = (dot(w, v) * flow.dx for w in (fd.TrialFunction(flow.V), y))
    fd.solve(mass == load, function, solver_parameters=_LINEAR)
    return function


def _cost(
    discrete: DiscreteProblem,
    values: Values,
    fields: dict[str, Expr],
    in_space: Callable[[fd.Form], fd.Form],
) -> pyadjoint.AdjFloat:
    """Assemble on the tape the cost of the state's `fields` and the controls' `values`.

    The forms of the cost's terms pass through `in_space`, which matters if the mesh moves.
    """
    flow, controls = discrete.flow, list(zip(discrete.controls, values, strict=False))
    if flow.boundary.is_closed and any(term.name for term in discrete.terms):
        mean = AsCoefficient(flow, fd.assemble(fields[PRESSURE] * flow.dx) / flow.volume).function
        fields = fields | {PRESSURE: fields[PRESSURE] - mean}
    state = State.of(flow.coordinates, fields)
    cost = fd.assemble(sum(control.penalty(u) for control, u in controls)) if controls else 0.0
    for term in discrete.terms:
        if isinstance(term, Measurements):
            cost += Misfit(term, _as_function(flow, fields[VELOCITY])).value
            continue
        form = term.form(state) + term.given
        q = fd.assemble(in_space(_with_viscosity(discrete, values, form))) if form else 0.0
        q += 0.0 if term.given else term.constant
        if term.lifting is not None:
            q -= fd.assemble(
                in_space(_residual(discrete, values, state, {term.field: term.lifting}))
            )
        for weight in term.traction_weights:
            for tags, traction in (
                t for c, u in controls if c.field == term.field for t in c.tractions(u)
            ):
                if shared := common(tags, weight.tags):
                    q += fd.assemble(inner(traction, weight.value) * flow.boundary.ds(shared))
        cost += term.cost(q)
    return cost


def record(
    discrete: DiscreteProblem, values: Values, start: FlowFields, move: fd.Function | None = None
) -> tuple[ReducedFunctional, Callable[[], np.ndarray]]:
    """Record the flow solve and the cost on a new tape, at the controls' `values`.

    Return the reduced functional, and a function that gives the tape's adjoint state at the free
    nodes once the functional has been differentiated. Newton's method starts from the flow `start`.
    `move` is a displacement of the mesh's coordinates, which must be zero, and becomes one more
    control.
    """
    flow, unknowns = discrete.flow, discrete.flow.unknowns
    developed, count = flow.boundary.developed, len(unknowns.fields)
    extra = (
        [fd.VectorFunctionSpace(flow.mesh, "CG", 1, dim=developed.count)] * 2
        if developed.count
        else []
    )
    W = fd.MixedFunctionSpace(unknowns.spaces + extra)
    # Every unknown and equation is scaled to a velocity, so that the solvers see no units.
    pressure_unit, per_stiffness = flow.dynamic_viscosity / flow.extent, flow.extent / flow.area
    units = [1.0, pressure_unit, *(field.unit for field in unknowns.scalars)]
    weights = [per_stiffness / flow.dynamic_viscosity, 1 / flow.area]
    weights += [per_stiffness / (field.diffusivity * field.unit) for field in unknowns.scalars]
    w, given = fd.Function(W), flow.boundary_values()
    first = np.where(unknowns.is_fixed, given, start.values)
    unknowns.assign(w.subfunctions[:count], first / unknowns.repeated(units))
    boundary_values = unknowns.functions(given / unknowns.repeated(units))
    trials, tests = list(fd.split(w)), list(fd.TestFunctions(W))
    if developed.count:
        w.subfunctions[count].dat.data_wo[:] = developed.amounts(start.values[: start.split])
        trials[0] += _multiples(flow, trials[count], developed.profiles)
        tests[0] += _multiples(flow, tests[count], developed.plugs)
    fields, against = (
        {name: fd.Constant(c) * part for name, c, part in zip(unknowns.names, *pair, strict=False)}
        for pair in ((units, trials), (weights, tests))
    )
    given_flux = discrete.parameters.given_flux if flow.boundary.is_closed else 0.0

    with pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        pyadjoint.continue_annotation()
        try:
            controls = [Control(u) for u in values]
            in_space: Callable[[fd.Form], fd.Form] = (
                (lambda f: f) if move is None else with_data_in_space
            )
            if move is not None:
                controls.append(Control(move))
                flow.mesh.coordinates.assign(flow.mesh.coordinates + move)
            lifts: dict[str, list[Expr]] = {name: [] for name in fields}
            for control, u in zip(discrete.controls, values, strict=False):
                if (lift := control.lifted(u)) is not None:
                    lifts[control.field].append(lift)
            fields = {name: sum(lifts[name], field) for name, field in fields.items()}
            form = _residual(discrete, values, State.of(flow.coordinates, fields), against)
            if flow.boundary.is_closed:
                form += _flux_and_pin(
                    flow, given_flux, lifts[VELOCITY], fields[PRESSURE], against[PRESSURE]
                )
            if developed.count:
                form += _holding_constant(flow, trials[count:], tests[count:])
            bc = [
                f.fixing(W.sub(i), boundary_values[i])
                for i, f in enumerate(unknowns.fields)
                if f.fixing
            ]
            solver = fd.NonlinearVariationalSolver(
                fd.NonlinearVariationalProblem(in_space(form), w, bc),
                solver_parameters=_NEWTON,
            )
            solver.solve(adj_kwargs={"solver_parameters": _LINEAR})
            block = tape.get_blocks()[-1]
            functional = ReducedFunctional(
                _cost(discrete, values, fields, in_space),
                controls if len(controls) > 1 else controls[0],
                tape=tape,
            )
        finally:
            pyadjoint.pause_annotation()
    return (
        functional,
        lambda: flatten(*block.adj_sol.subfunctions[:count]) * unknowns.repeated(weights),
    )


def _first_values(discrete: DiscreteProblem, given: object) -> Values:
    """Return a new Function for each control and a fitted viscosity, from a user's `control`.

    What is not `given` is zero, and the viscosity its guess. Raise InputError if it does not fit.
    """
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
    problem: ControlProblem,
    control: fd.Function | float | Sequence[fd.Function | float | None] | None = None,
    **options: object,
) -> ReducedFunctional:
    """Return a problem's cost as a pyadjoint function of its controls, for your own optimiser.

    The functional has a tape of its own, and gives the cost, its gradient and its Hessian's action.
    Its controls are the body force, each boundary control, each actuator's amplitude and a fitted
    viscosity, in that order. An α of `"auto"` has the value that its search starts from.

    The optimiser must enforce the bounds, and the zero net flux of a closed domain. The constraints
    on quantities are left out, and the shape is held fixed. Each evaluation solves the flow by
    plain Newton, and raises Firedrake's `ConvergenceError` if that fails.

    Args:
        problem: A :class:`ControlProblem` without scenarios. For one of them, pass
            `problem.at(name)`.
        control: The spaces and the first values of the controls: a Function for the first
            control, or a list with an entry for each. An entry is a Function, which is copied, or
            None for the default, or a number for an amplitude or the viscosity. By default a
            viscosity is its guess, and the controls are zero. Fields then lie in Bernstein spaces,
            where bounds on the coefficients hold at every point, and numbers in the real space.
            Without `control`, a cell with no free velocity is split first, which gives a new mesh.
        **options: Those of :func:`solve`: `scheme`, `quadrature`, `degree`, `grad_div`, `method`,
            `linear`, `petsc_options` and `branch`. `degree` is that of the velocity, from 2 to 4.
            The solver's options act only on the first flow solve, before the tape is recorded.

    Returns:
        A `pyadjoint.ReducedFunctional`. It takes a Function if there is one control, and a list
        of them if there are several.

    Raises:
        InputError: If the problem has scenarios or no control, or is ill posed on its mesh, or if
            `control` or an option is invalid.
        ConvergenceError: If the flow under the first values cannot be solved.

    Example:
        With the amplitude c, the outflow is 1 + c and the cost is `½(c − 2)²`.

        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"outflow": nsctrl.Flux("right", weight=1, target=3)},
        ...     actuators={"pump": nsctrl.Actuator(boundary="left", flow_rate=1)},
        ... )
        >>> cost = nsctrl.reduced_functional(problem)
        >>> amplitude = fd.Function(fd.FunctionSpace(problem.mesh, "R", 0), val=1)
        >>> round(float(cost(amplitude)), 6)
        0.5
        >>> round(float(cost.derivative().dat.data_ro[0]), 6)
        -1.0
    """
    check_is_one_flow(problem)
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

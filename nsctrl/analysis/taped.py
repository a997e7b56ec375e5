"""The reduced cost on a pyadjoint tape, written without the hand-written adjoint."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint import Control, ReducedFunctional

from .. import equations
from ..errors import InputError
from ..isolation import untaped
from ..optimality.discrete_flow import DiscreteFlow
from ..optimality.discrete_problem import DiscreteProblem
from ..optimality.flow_fields import FlowFields
from ..optimality.loads import work_of
from ..problem.control_problem import ControlProblem
from ..problem.settings import SOLVE_TABLES, Settings
from ..solvers.solve import checked_discrete_problem, solved_state

_LINEAR = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
_NEWTON = _LINEAR | {"snes_linesearch_type": "bt", "snes_rtol": 1e-13, "snes_stol": 1e-10}


def _flux_and_pin(flow: DiscreteFlow, state: FlowFields, p: Any, q: Any) -> fd.Form:
    """With no outflow: spread the boundary data's net flux, and hold p at one vertex."""
    source = fd.Constant(fd.assemble(fd.div(state.velocity) * flow.dx) / flow.volume)
    pin = fd.Function(fd.FunctionSpace(flow.mesh, "CG", 1))
    has_vertices = flow.comm.allgather(len(pin.dat.data_ro) > 0)
    pin.dat.data[:1] = float(flow.comm.rank == np.argmax(has_vertices))
    at_vertices = fd.dx(domain=flow.mesh, scheme="KMV", degree=1)
    return source * q * flow.dx - pin / flow.fluid.viscosity * p * q * at_vertices


def record(
    discrete: DiscreteProblem, u: fd.Function, start: FlowFields
) -> tuple[ReducedFunctional, Callable]:
    """The functional of u, and what gives its adjoint velocity once it has been differentiated.

    `start` is a flow to start Newton from.
    """
    flow = discrete.flow
    W = flow.V * flow.Q
    w, boundary_values = fd.Function(W), fd.Function(flow.V)
    # Every unknown and equation is scaled to a velocity, so that the solvers see no units.
    pressure_unit, area = flow.viscosity / flow.extent, flow.extent ** (flow.dimension - 1)
    w.subfunctions[0].dat.data_wo[:] = start.velocity.dat.data_ro
    w.subfunctions[1].dat.data_wo[:] = start.pressure.dat.data_ro / pressure_unit
    boundary_values.dat.data_wo[:] = flow.boundary.velocity
    (y, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    p, q = fd.Constant(pressure_unit) * p, fd.Constant(1 / area) * q
    v = fd.Constant(1 / (pressure_unit * area)) * v

    form = (equations.state_momentum(flow.fluid, y, p, v) + equations.continuity(y, q)) * flow.dx
    form -= work_of(flow, v, flow.force, flow.boundary.tractions)
    form -= sum(control.work(u, v) for control in discrete.controls)
    if not flow.boundary.open:
        form += _flux_and_pin(flow, start, p, q)
    cost = sum(term.form(y, p) for term in discrete.terms)
    cost += sum(control.penalty(u) for control in discrete.controls)
    remainder = sum(term.constant for term in discrete.terms)

    with pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        pyadjoint.continue_annotation()
        try:
            control = Control(u)
            bc = flow.boundary.fixing(W.sub(0), boundary_values)
            solver = fd.NonlinearVariationalSolver(
                fd.NonlinearVariationalProblem(form, w, bc),
                solver_parameters=_NEWTON,
            )
            solver.solve(adj_kwargs={"solver_parameters": _LINEAR})
            block = tape.get_blocks()[-1]
            functional = ReducedFunctional(fd.assemble(cost) + remainder, control, tape=tape)
        finally:
            pyadjoint.pause_annotation()
    return functional, lambda: block.adj_sol.subfunctions[0].dat.data_ro / (pressure_unit * area)


@untaped
def reduced_functional(
    problem: ControlProblem, control: fd.Function | None = None, **options: Any
) -> ReducedFunctional:
    """The cost as a pyadjoint function of the control, on a tape of its own.

    `control` gives the space and the first value. The default is zero in the discrete scheme's
    Bernstein space. The bounds are the optimiser's to enforce.
    """
    discrete = checked_discrete_problem(problem, Settings.from_keywords(options, SOLVE_TABLES))
    if control is not None and not isinstance(control, fd.Function):
        raise InputError(f"control must be a Function, not {type(control).__name__}")
    start = solved_state(discrete, control)
    u = discrete.body_force.zero() if control is None else control.copy(deepcopy=True)
    u.rename("control")
    return record(discrete, u, start)[0]

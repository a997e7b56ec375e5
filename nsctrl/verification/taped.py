"""The reduced cost on a pyadjoint tape, written without the hand-written adjoint."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint import Control, ReducedFunctional
from ufl import inner

from .. import equations, parallel
from ..discretization import Discretization
from ..errors import InputError
from ..fem.dirichlet import AllButOutflow
from ..fem.sampling import restricted
from ..isolation import untaped
from ..problem import ControlProblem
from ..settings import SOLVE_TABLES, Settings
from ..solvers.driver import checked_discretization, solved_state
from ..solvers.pair import Pair

_LINEAR = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
_NEWTON = _LINEAR | {"snes_linesearch_type": "bt", "snes_rtol": 1e-13, "snes_stol": 1e-10}


def control_space(d: Discretization) -> Any:
    """The discrete scheme's: bounds on its coefficients hold at every point."""
    element = fd.FiniteElement("Bernstein", d.mesh.ufl_cell(), d.settings.degree)
    return fd.VectorFunctionSpace(d.mesh, fd.BrokenElement(element))


def _flux_and_pin(d: Discretization, state: Pair, p: Any, q: Any) -> fd.Form:
    """With no outflow: spread the boundary data's net flux, and hold p at one vertex."""
    source = fd.Constant(fd.assemble(fd.div(state.velocity) * d.dx) / d.volume)
    pin = fd.Function(fd.FunctionSpace(d.mesh, "CG", 1))
    has_vertices = d.comm.allgather(len(pin.dat.data_ro) > 0)
    pin.dat.data[:1] = float(d.comm.rank == np.argmax(has_vertices))
    at_vertices = fd.dx(domain=d.mesh, scheme="KMV", degree=1)
    return source * q * d.dx - pin / d.fluid.viscosity * p * q * at_vertices


def record(d: Discretization, u: fd.Function, start: Pair) -> tuple[ReducedFunctional, Callable]:
    """The functional of u, and what gives its adjoint velocity once it has been differentiated.

    `start` is a flow to start Newton from.
    """
    W = d.V * d.Q
    w, boundary_values = fd.Function(W), fd.Function(d.V)
    # Every unknown and equation is scaled to a velocity, so that the solvers see no units.
    pressure_unit, area = d.problem.viscosity / d.extent, d.extent ** (d.V.block_size - 1)
    w.subfunctions[0].dat.data_wo[:] = start.velocity.dat.data_ro
    w.subfunctions[1].dat.data_wo[:] = start.pressure.dat.data_ro / pressure_unit
    boundary_values.dat.data_wo[:] = d.boundary_velocity
    (y, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    p, q = fd.Constant(pressure_unit) * p, fd.Constant(1 / area) * q
    v = fd.Constant(1 / (pressure_unit * area)) * v

    dx_control = d.dx_on(d.actuated)
    form = (equations.state_momentum(d.fluid, y, p, v) + equations.continuity(y, q)) * d.dx
    form -= inner(d.force, v) * d.dx_data + restricted(d.actuated, inner(u, v)) * dx_control
    if not d.outflow:
        form += _flux_and_pin(d, start, p, q)
    elif d.data.state_traction is not None:
        form -= inner(d.data.state_traction, v) * d.ds_outflow
    cost = restricted(d.observed, equations.tracking(y, d.target)) * d.dx_data
    cost += restricted(d.actuated, fd.Constant(d.problem.alpha / 2) * inner(u, u)) * dx_control
    if d.problem.sparsity:
        l1 = fd.Constant(d.problem.sparsity) * sum(abs(u[i]) for i in range(len(u)))
        cost += restricted(d.actuated, l1) * d.dx_data
    remainder = parallel.total(d.comm, d.target_remainder)

    with pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        pyadjoint.continue_annotation()
        try:
            control = Control(u)
            bc = AllButOutflow(W.sub(0), boundary_values, d.outflow)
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
    d = checked_discretization(problem, Settings.from_keywords(options, SOLVE_TABLES))
    if control is not None and not isinstance(control, fd.Function):
        raise InputError(f"control must be a Function, not {type(control).__name__}")
    start = solved_state(d, control)
    u = fd.Function(control_space(d)) if control is None else control.copy(deepcopy=True)
    u.rename("control")
    return record(d, u, start)[0]

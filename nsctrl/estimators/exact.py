"""The true errors, when the solution is manufactured."""

import firedrake as fd
from ufl import inner
from ufl.core.expr import Expr

from .. import parallel
from ..fem.cells import integrate_by_cell
from ..model.flow import exact_states
from ..problem.manufactured import exact_control
from ..results.solution import Solution, discrete_of, states_of


def true_errors(solution: Solution) -> dict[str, float]:
    """Return the norms of the errors against a manufactured solution, by the field's name.

    They are ‖∇e_y‖, ‖e_p‖, ‖∇e_z‖, ‖e_r‖ and ‖e_u‖, with the pressures at equal mean. With scalars
    there is also the root of the sum of ‖∇e_T‖² over them, and over their adjoints. Collective.
    """
    flow = discrete_of(solution).flow
    assert flow.exact is not None
    exact = exact_states(flow.exact, flow.coordinates)

    def integrals(integrands: list[Expr]) -> list[float]:
        forms = [lambda chi, f=f: chi * f * flow.dx_data for f in integrands]
        return [parallel.total(flow.comm, row) for row in integrate_by_cell(flow.mesh, forms)]

    errors = {}
    for prefix, theirs, ours in zip(("", "adjoint_"), exact, states_of(solution), strict=True):
        pressure = theirs.pressure - ours.pressure
        errors[f"{prefix}velocity"] = theirs.grad() - ours.grad()
        errors[f"{prefix}pressure"] = pressure
        if flow.scalars:
            errors[f"{prefix}scalars"] = fd.as_tensor(
                [theirs.grad(n) - ours.grad(n) for n in flow.scalars]
            )
    pressures = "pressure", "adjoint_pressure"
    for name, integral in zip(pressures, integrals([errors[n] for n in pressures]), strict=True):
        errors[name] -= fd.Constant(integral / flow.volume)
    errors["control"] = exact_control(solution.problem) - solution.control
    squares = integrals([inner(e, e) for e in errors.values()])
    return {name: square**0.5 for name, square in zip(errors, squares, strict=True)}

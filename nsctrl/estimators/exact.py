"""The true errors, when the solution is manufactured."""

import firedrake as fd
from ufl import grad, inner

from .. import parallel
from ..fem.cells import integrate_by_cell
from ..flow.guess import FIELDS
from ..problem.manufactured import exact_control
from ..results.solution import Solution, discrete_of


def true_errors(solution: Solution) -> dict[str, float]:
    """‖∇e_y‖, ‖e_p‖, ‖∇e_z‖, ‖e_r‖ and ‖e_u‖ by field, with pressures at equal mean."""
    flow, exact = discrete_of(solution).flow, solution.problem.exact

    def integrals(integrands: list) -> list[float]:
        forms = [lambda chi, f=f: chi * f * flow.dx_data for f in integrands]
        return [parallel.total(flow.comm, row) for row in integrate_by_cell(flow.mesh, forms)]

    e_y, e_p, e_z, e_r = (getattr(exact, name) - getattr(solution, name) for name in FIELDS)
    mean_p, mean_r = (fd.Constant(integral / flow.volume) for integral in integrals([e_p, e_r]))
    e_u = exact_control(solution.problem) - solution.control
    errors = [grad(e_y), e_p - mean_p, grad(e_z), e_r - mean_r, e_u]
    squares = integrals([inner(e, e) for e in errors])
    return {name: square**0.5 for name, square in zip((*FIELDS, "control"), squares, strict=True)}

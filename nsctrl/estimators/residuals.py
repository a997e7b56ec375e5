"""The strong residuals of a discrete solution, which both estimators weigh."""

from typing import NamedTuple

from ufl import FacetNormal, div, jump, zero
from ufl.core.expr import Expr

from .. import equations
from ..optimality.solution import Solution, controls_of, discrete_of, fields_of


class Residual(NamedTuple):
    momentum: Expr  # In cells.
    divergence: Expr  # In cells.
    jump: Expr  # On interior facets.
    traction: Expr  # On the boundary.


def residuals(solution: Solution) -> tuple[Residual, Residual]:
    """Of the state and of the adjoint equation."""
    flow, (y, p, z, r) = discrete_of(solution).flow, fields_of(solution)
    fluid, n, boundary = flow.fluid, FacetNormal(flow.mesh), flow.boundary
    forces = [control.force(value) for control, value in controls_of(solution)]
    sources = [term.sources(y, p) for term in discrete_of(solution).terms]

    # The pressures are continuous, so only the viscous part of the stress jumps.
    state = Residual(
        sum((force for force in forces if force is not None), flow.sampled_force)
        - equations.state_operator(fluid, y, p),
        div(y),
        jump(equations.viscous_stress(fluid, y), n),
        equations.state_traction(fluid, y, p, n)
        - sum((t.value for t in boundary.tractions), zero(flow.dimension)),
    )
    adjoint = Residual(
        sum(source.force for source in sources) - equations.adjoint_operator(fluid, y, z, r),
        div(z),
        jump(equations.viscous_stress(fluid, z), n),
        equations.adjoint_traction(fluid, y, z, r, n)
        - sum((t.value for t in boundary.adjoint_tractions), zero(flow.dimension)),
    )
    return state, adjoint

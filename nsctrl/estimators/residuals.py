"""The strong residuals of a discrete solution, which both estimators weigh."""

from typing import NamedTuple

from ufl import FacetNormal, div, jump
from ufl.core.expr import Expr

from .. import equations
from ..fem.sampling import restricted
from ..solution import Solution, fields_of


class Residual(NamedTuple):
    momentum: Expr  # In cells.
    divergence: Expr  # In cells.
    jump: Expr  # On interior facets.
    traction: Expr  # On the boundary.


def residuals(solution: Solution) -> tuple[Residual, Residual]:
    """Of the state and of the adjoint equation."""
    d = solution._discretization
    fluid, n = d.fluid, FacetNormal(d.mesh)
    y, p, z, r = fields_of(solution)
    force, target, observed, actuated = d.sampled
    u = restricted(actuated, solution._uncut_control)

    def minus(traction: Expr, prescribed: Expr | None) -> Expr:
        return traction if prescribed is None or not d.outflow else traction - prescribed

    # The pressures are continuous, so only the viscous part of the stress jumps.
    state = Residual(
        force + u - equations.state_operator(fluid, y, p),
        div(y),
        jump(equations.viscous_stress(fluid, y), n),
        minus(equations.state_traction(fluid, y, p, n), d.data.state_traction),
    )
    adjoint = Residual(
        restricted(observed, y - target) - equations.adjoint_operator(fluid, y, z, r),
        div(z),
        jump(equations.viscous_stress(fluid, z), n),
        minus(equations.adjoint_traction(fluid, y, z, r, n), d.data.adjoint_traction),
    )
    return state, adjoint

"""The strong residuals of a discrete solution, which both estimators weigh."""

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
from ufl import FacetNormal, jump
from ufl.core.expr import Expr

from ..fem.facets import OnFacets, Tags
from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import PRESSURE, VELOCITY
from ..physics.weak import Balance, flux_through, summed
from ..results.solution import Solution, controls_of, discrete_of, states_of, terms_of


class Residual(NamedTuple):
    """The strong residual of one field's equation, in UFL. The pressure's has only `cell`.

    Attributes:
        cell: The residual inside the cells.
        jump: The jump of the normal flux across interior facets.
        traction: The field's own normal flux on the boundary.
        given: The prescribed fluxes, which should add up to `traction` where the field is free.
        rough_flux: A flux in the cells that is tested against the test function's gradient.
        controlled: The boundaries where a control chooses the velocity. There the control's own
            residual holds the traction.
    """

    cell: Expr
    jump: Expr | None = None
    traction: Expr = None
    given: Sequence[OnFacets] = ()
    rough_flux: Expr | None = None
    controlled: Sequence[Tags] = ()


def _by_field(flow: DiscreteFlow, balances: list[Balance]) -> dict[str, Residual]:
    """Sum the terms of the strong equations into a `Residual` for each field, by its name."""
    residuals = {}
    for name in flow.unknowns.names:
        total = summed(name, balances)
        residuals[name] = Residual(total.cell)
        if name != PRESSURE:
            jumps = jump(total.flux, FacetNormal(flow.mesh))
            traction = flux_through(total, flow.coordinates)
            residuals[name] = Residual(
                total.cell, jumps, traction, total.tractions, total.rough_flux
            )
    return residuals


def state_residuals(solution: Solution) -> dict[str, Residual]:
    """Return the residuals of the state's equations, by the name of their field."""
    flow = discrete_of(solution).flow
    balances = [Balance(n, f, tractions=flow.tractions[n]) for n, f in flow.sampled_sources.items()]
    balances += [
        Balance(c.field, c.force(u), tractions=c.tractions(u)) for c, u in controls_of(solution)
    ]
    return _by_field(flow, balances + flow.physics.strong(states_of(solution)[0]))


def adjoint_residuals(solution: Solution) -> dict[str, Residual]:
    """Return the residuals of the adjoint's equations, by the name of their field."""
    discrete, (state, dual) = discrete_of(solution), states_of(solution)
    flow, balances = discrete.flow, discrete.flow.physics.strong_adjoint(state, dual)
    if flow.manufactured is not None:
        balances.append(Balance(VELOCITY, tractions=flow.manufactured.adjoint_tractions))
    balances += [part.times(c) for c, term in terms_of(solution) for part in term.sources(state)]
    residuals = _by_field(flow, balances)
    if flow.boundary.is_closed and any(term.name for term in discrete.terms):
        # The pressure's zero mean adds a constant source.
        divergence = residuals[PRESSURE].cell
        mean = fd.Constant(fd.assemble(divergence * flow.dx_data) / flow.volume)
        residuals[PRESSURE] = Residual(divergence - mean)
    freed = [control.freed for control in discrete.parameters.controls if control.freed]
    return residuals | {VELOCITY: residuals[VELOCITY]._replace(controlled=freed)}

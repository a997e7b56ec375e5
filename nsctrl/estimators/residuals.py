"""The strong residuals of a discrete solution, which both estimators weigh."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
from ufl import div, dot, jump
from ufl.core.expr import Expr

from ..fem.facets import OnFacets, Tags
from ..flow.guess import fields_of
from ..physics import equations
from ..results.solution import Solution, controls_of, discrete_of, terms_of


class Residual(NamedTuple):
    momentum: Expr  # In cells.
    divergence: Expr  # In cells.
    jump: Expr  # On interior facets.
    traction: Expr  # On the boundary: the flow's own,
    given: list[OnFacets]  # and those that should add up to it where the velocity is free.
    rough_stress: Expr | None = None  # In cells, against the test function's gradient.
    # Where a control chooses the velocity, its own residual holds the traction.
    controlled: Sequence[Tags] = ()


def _plus(total: Any, factor: Any, part: Expr | None) -> Any:
    if part is None:
        return total
    return factor * part if total is None else total + factor * part


def state_residual(solution: Solution) -> Residual:
    flow, y, p = discrete_of(solution).flow, solution.velocity, solution.pressure
    fluid, boundary, n = flow.fluid, flow.boundary, flow.boundary.normal
    force, given = flow.sampled_force, boundary.tractions + boundary.slip_traction(y, p)
    for control, value in controls_of(solution):
        force = _plus(force, 1, control.force(value))
        given += control.tractions(value)
    # The pressure is continuous, so only the viscous part of the stress jumps.
    return Residual(
        force - equations.state_operator(fluid, y, p),
        div(y),
        jump(equations.viscous_stress(fluid, y), n),
        equations.state_traction(fluid, y, p, n),
        given,
    )


def adjoint_residual(solution: Solution) -> Residual:
    flow, (y, p, z, r) = discrete_of(solution).flow, fields_of(solution)
    fluid, boundary, n = flow.fluid, flow.boundary, flow.boundary.normal
    momentum, divergence = -equations.adjoint_operator(fluid, y, z, r), div(z)
    stress, rough_stress = equations.viscous_stress(fluid, z), None
    traction = equations.adjoint_traction(fluid, y, z, r, n)
    given = boundary.adjoint_tractions + boundary.slip_traction(z, r)
    for factor, term in terms_of(solution):
        sources = term.sources(y, p)
        momentum = _plus(momentum, factor, sources.force)
        divergence = _plus(divergence, factor, sources.expansion)
        rough_stress = _plus(rough_stress, factor, sources.rough_stress)
        given += [OnFacets(tags, factor * value) for tags, value in sources.tractions]
        if sources.stress is not None:
            stress -= factor * sources.stress
            traction -= factor * dot(sources.stress, n)
    if boundary.is_closed and any(term.name for term in discrete_of(solution).terms):
        # The pressure's zero mean adds a constant source.
        divergence -= fd.Constant(fd.assemble(divergence * flow.dx_data) / flow.volume)
    freed = [c.freed for c in discrete_of(solution).parameters.controls if c.freed]
    return Residual(momentum, divergence, jump(stress, n), traction, given, rough_stress, freed)

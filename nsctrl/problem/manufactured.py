"""A problem's data as UFL: as given, or derived from a manufactured solution."""

from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

from ..controls.body_force.law import ControlLaw
from ..errors import AUTO
from ..fem.sampling import indicator
from ..model.flow import FlowProblem, fluid_of
from ..physics import equations
from ..physics.equations import Fluid
from .control_problem import ControlProblem, first_viscosity


def control_law(problem: ControlProblem) -> ControlLaw | None:
    if problem.alpha is None:
        return None
    # One that is to be chosen gets its first value on a mesh.
    alpha = 1.0 if problem.alpha == AUTO else problem.alpha
    return ControlLaw(alpha, problem.lower, problem.upper, problem.sparsity)


def exact_control(problem: ControlProblem) -> Expr:
    assert problem.exact is not None
    if (law := control_law(problem)) is None:
        return fd.Constant([0.0] * problem.mesh.geometric_dimension)
    control = law.expression(problem.exact.adjoint_velocity)
    return indicator(problem.control_region, problem.mesh) * control


def _fluid(problem: ControlProblem) -> Fluid:
    """The exact velocities are divergence-free, so the data do not depend on grad-div."""
    return fluid_of(problem.viscosity, problem.density)


def flow_of(problem: ControlProblem) -> FlowProblem:
    force, exact = problem.force, problem.exact
    if exact is not None:
        force = equations.state_operator(_fluid(problem), exact.velocity, exact.pressure)
        force -= exact_control(problem)
    viscosity = first_viscosity(problem)
    return FlowProblem(
        problem.mesh, viscosity, problem.density, force, problem.boundaries, exact, problem.target
    )


def target_of(problem: ControlProblem) -> Any:
    if problem.exact is None:
        return problem.target
    y, _, z, r = vars(problem.exact).values()
    return y - equations.adjoint_operator(_fluid(problem), y, z, r)

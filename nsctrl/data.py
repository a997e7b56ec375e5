"""A problem's data as UFL: as given, or derived from a manufactured solution."""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl.core.expr import Expr

from . import equations
from .controls.law import ControlLaw
from .equations import Fluid
from .fem.sampling import indicator
from .problem import ControlProblem


@dataclass(frozen=True)
class Data:
    force: Expr
    target: Any
    # On an outflow. Only a manufactured solution has them.
    state_traction: Expr | None = None
    adjoint_traction: Expr | None = None


def control_law(problem: ControlProblem) -> ControlLaw:
    return ControlLaw(problem.alpha, problem.lower, problem.upper, problem.sparsity)


def exact_control(problem: ControlProblem) -> Expr:
    assert problem.exact is not None
    control = control_law(problem).expression(problem.exact.adjoint_velocity)
    return indicator(problem.control_region, problem.mesh) * control


def data_of(problem: ControlProblem, viscosity: Any) -> Data:
    if problem.exact is None:
        return Data(problem.force, problem.target)
    y, p, z, r = vars(problem.exact).values()
    # The exact velocities are divergence-free, so the data do not depend on the grad-div weight.
    fluid, n = Fluid(viscosity), ufl.FacetNormal(problem.mesh)
    return Data(
        force=equations.state_operator(fluid, y, p) - exact_control(problem),
        target=y - equations.adjoint_operator(fluid, y, z, r),
        state_traction=equations.state_traction(fluid, y, p, n),
        adjoint_traction=equations.adjoint_traction(fluid, y, z, r, n),
    )

"""The flow of a problem, without its cost and its controls."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

from ..fem.cells import Mesh
from ..physics.equations import Fluid
from .boundaries import Condition


@dataclass(frozen=True, eq=False)
class ExactSolution:
    """A manufactured optimum, from which the force, target and boundary data are derived."""

    velocity: Any
    pressure: Any
    adjoint_velocity: Any
    adjoint_pressure: Any


def fluid_of(viscosity: float, density: float, grad_div: float = 0.0) -> Fluid:
    """Return a fluid in UFL. A unit density and a zero weight stay out of the kernels."""
    weight = fd.Constant(grad_div) if grad_div else None
    return Fluid(fd.Constant(viscosity), weight, None if density == 1 else fd.Constant(density))


@dataclass(frozen=True, eq=False)
class FlowProblem:
    mesh: Mesh
    viscosity: float
    density: float
    force: Expr
    boundaries: Mapping[Any, Condition]
    exact: ExactSolution | None
    target: Any  # A measured one can give boundary velocities.

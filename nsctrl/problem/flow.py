"""The flow of a problem, without its cost and its controls."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ufl.core.expr import Expr

from ..fem.cells import Mesh
from .boundaries import Condition


@dataclass(frozen=True, eq=False)
class ExactSolution:
    """A manufactured optimum, from which the force, target and boundary data are derived."""

    velocity: Any
    pressure: Any
    adjoint_velocity: Any
    adjoint_pressure: Any


@dataclass(frozen=True, eq=False)
class FlowProblem:
    mesh: Mesh
    viscosity: float
    force: Expr
    boundaries: Mapping[Any, Condition]
    exact: ExactSolution | None
    target: Any  # A measured one can give boundary velocities.

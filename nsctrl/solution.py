"""What a solve returns."""

from dataclasses import dataclass, field

import firedrake as fd
from ufl.core.expr import Expr

from .discretization import Discretization
from .errors import InputError
from .problem import ControlProblem

FIELDS = ("velocity", "pressure", "adjoint_velocity", "adjoint_pressure")


@dataclass(frozen=True, eq=False)
class Flow:
    velocity: fd.Function
    pressure: fd.Function


@dataclass(frozen=True, eq=False)
class Solution:
    """A stationary point of a problem on one mesh.

    `control` is a UFL expression in the variational scheme, which has no control space, and a
    discontinuous Function in the discrete one. `problem` is the problem on this mesh.
    """

    cost: float
    ndof: int
    active_fraction: float
    newton_iterations: int
    krylov_iterations: int
    velocity: fd.Function = field(repr=False)
    pressure: fd.Function = field(repr=False)
    adjoint_velocity: fd.Function = field(repr=False)
    adjoint_pressure: fd.Function = field(repr=False)
    control: Expr = field(repr=False)
    problem: ControlProblem = field(repr=False)
    _discretization: Discretization = field(repr=False)
    # The control before it is cut off outside the control region.
    _uncut_control: Expr = field(repr=False)

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.problem.mesh


def check_is_solution(solution: object) -> None:
    if not isinstance(solution, Solution):
        raise InputError(
            f"expected the result of solve, or the .solution of solve_adaptive, "
            f"not {type(solution).__name__}"
        )


def fields_of(solution: Solution) -> list[fd.Function]:
    return [getattr(solution, name) for name in FIELDS]

"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

from ..controls.control import Control
from ..errors import InputError
from ..problem.control_problem import ControlProblem
from .discrete_problem import DiscreteProblem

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
    _discrete: DiscreteProblem = field(repr=False)
    # The value of each of its controls.
    _values: list[Expr] = field(repr=False)

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.problem.mesh


def check_is_solution(solution: object) -> None:
    if not isinstance(solution, Solution):
        raise InputError(
            f"expected the result of solve, or the .solution of solve_adaptive, "
            f"not {type(solution).__name__}"
        )


def discrete_of(solution: Solution) -> DiscreteProblem:
    return solution._discrete


def controls_of(solution: Solution) -> list[tuple[Control, Expr]]:
    """Each with its value."""
    return list(zip(solution._discrete.controls, solution._values, strict=True))


def misfit_scale(solution: Solution) -> float:
    return sum(term.misfit_scale(solution.velocity) for term in solution._discrete.terms)


def fields_of(solution: Any) -> list[fd.Function]:
    """Of a solution, or of a stored one."""
    return [getattr(solution, name) for name in FIELDS]

"""Carry Functions, expressions and whole problems to another mesh."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..fem import cells
from ..fem.cells import Mesh
from ..problem import ControlProblem, ExactSolution, Velocity
from .refinement import Refinement

_POINTWISE_FAMILIES = ("Lagrange", "Discontinuous Lagrange")


class Prolongation:
    """Evaluates each coarse cell's polynomial at its children's nodes, which is exact."""

    def __init__(self, coarse: Mesh, refinement: Refinement) -> None:
        self.refinement, self.mesh = refinement, refinement.mesh
        parents = refinement.from_parents(cells.vertices(coarse))
        to_reference = np.linalg.inv(parents[:, 1:] - parents[:, :1])
        self._corners_in_parent = (cells.vertices(self.mesh) - parents[:, :1]) @ to_reference
        self._matrices: dict[Any, np.ndarray] = {}

    def __call__(self, function: fd.Function) -> fd.Function:
        function = _in_pointwise_space(function)
        space = function.function_space()
        coefficients = self.refinement.from_parents(cells.cell_coefficients(function))
        fine = fd.Function(fd.FunctionSpace(self.mesh, space.ufl_element()), name=function.name())
        return cells.set_cell_coefficients(
            fine, coefficients @ self._matrix(cells.scalar_element(space))
        )

    def _matrix(self, element: Any) -> np.ndarray:
        if element not in self._matrices:
            points = cells.physical_points(self._corners_in_parent, cells.reference_nodes(element))
            table = cells.tabulate(element, points.reshape(-1, points.shape[2]))
            self._matrices[element] = table.reshape(len(table), *points.shape[:2]).swapaxes(0, 1)
        return self._matrices[element]


def _in_pointwise_space(function: fd.Function) -> fd.Function:
    """The same field in a discontinuous Lagrange space, unless its own is of that kind."""
    element = function.ufl_element()
    if element.family() in _POINTWISE_FAMILIES and element.variant() in (
        None,
        "spectral",
        "equispaced",
    ):
        return function
    mesh, degree = function.function_space().mesh(), element.embedded_superdegree
    if function.ufl_shape:
        space = fd.TensorFunctionSpace(mesh, "DG", degree, shape=function.ufl_shape)
    else:
        space = fd.FunctionSpace(mesh, "DG", degree)
    return fd.Function(space).interpolate(function)


def problem_on(
    problem: ControlProblem, mesh: Mesh, carry: Callable[[fd.Function], fd.Function] | None = None
) -> ControlProblem:
    """The problem on another mesh of its domain. `carry` moves the Functions in its data."""
    moved: dict[Any, Any] = {}

    def move(value: Any) -> Any:
        if not isinstance(value, Expr) or isinstance(value, fd.Constant):
            return value
        for quantity in extract_type(value, ufl.classes.GeometricQuantity):
            moved.setdefault(quantity, type(quantity)(mesh))
        for function in ufl.algorithms.extract_coefficients(value):
            if function not in moved:
                assert carry is not None
                moved[function] = carry(function)
        return ufl.replace(value, moved)

    changes = {
        name: move(getattr(problem, name))
        for name in ("force", "target", "control_region", "observation_region")
    }
    changes["boundaries"] = {
        key: Velocity(move(condition.value)) if isinstance(condition, Velocity) else condition
        for key, condition in problem.boundaries.items()
    }
    if problem.exact is not None:
        changes["exact"] = ExactSolution(*map(move, vars(problem.exact).values()))
    return problem.replace(mesh=mesh, **changes)

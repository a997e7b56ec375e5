"""Carry Functions, expressions and whole problems to another mesh."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import FIAT
import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..fem import bernstein, cells
from ..fem.cells import Mesh
from ..fem.expressions import Move, carried, in_pointwise_space, pointwise_space, with_same_values
from ..fem.maps import CellMaps, bernstein_coefficients
from ..geometry.chart import flat_of
from ..model.scalars import carried_scalar
from ..physics.written import Law, WrittenTerm
from ..problem.control_problem import ControlProblem, Geometry
from ..problem.scenario import Scenario
from ..refinement.refinement import Refinement

_CELL_SIZES = "CellDiameter CellVolume Circumradius MinCellEdgeLength MaxCellEdgeLength".split()


class Prolongation:
    """The prolongation of Functions from a mesh to its refinement: call it on a coarse Function.

    It evaluates each coarse cell's polynomial at its children's nodes, which is exact.
    """

    def __init__(self, coarse: Mesh, refinement: Refinement) -> None:
        self.refinement, self.mesh = refinement, refinement.mesh
        parents = refinement.from_parents(cells.vertices(flat_of(coarse)))
        self._corners_in_parent = cells.reference_points(
            parents, cells.vertices(flat_of(self.mesh))
        )
        self._matrices: dict[FIAT.FiniteElement, np.ndarray] = {}

    def __call__(self, function: fd.Function) -> fd.Function:
        function = in_pointwise_space(function)
        space = function.function_space()
        coefficients = self.refinement.from_parents(cells.cell_coefficients(function))
        fine = fd.Function(fd.FunctionSpace(self.mesh, space.ufl_element()), name=function.name())
        return cells.set_cell_coefficients(
            fine, coefficients @ self._matrix(cells.scalar_element(space))
        )

    def _matrix(self, element: FIAT.FiniteElement) -> np.ndarray:
        """Return each fine cell's matrix from its parent's coefficients to its own."""
        if element not in self._matrices:
            points = cells.physical_points(self._corners_in_parent, cells.reference_nodes(element))
            table = cells.tabulate(element, points.reshape(-1, points.shape[2]))
            self._matrices[element] = table.reshape(len(table), *points.shape[:2]).swapaxes(0, 1)
        return self._matrices[element]


def bent_with(function: fd.Function, mesh: Mesh) -> fd.Function:
    """Carry a Function to a mesh that has the same cells, but curved.

    A straight cell's polynomial is evaluated at the curved cell's nodes. A Function on cells that
    are curved already keeps its nodal values.
    """
    function, degree = in_pointwise_space(function), function.ufl_element().embedded_superdegree
    straight = function.function_space().mesh()
    if degree == 0 or cells.geometry_degree(straight) > 1:
        return with_same_values(function, mesh)
    space = pointwise_space(mesh, max(degree, cells.geometry_degree(mesh)), function.ufl_shape)
    maps, nodes = CellMaps(mesh), cells.reference_nodes(cells.scalar_element(space))
    points = cells.reference_points(cells.vertices(straight), maps.points(maps.everywhere, nodes))
    values = bernstein_coefficients(function)[1] @ bernstein.basis(degree, points)
    return cells.set_cell_coefficients(fd.Function(space, name=function.name()), values)


def _geometric_quantity(kind: type, mesh: Mesh) -> Expr:
    """Return a UFL geometric quantity of this `kind`, such as CellDiameter, on a mesh.

    UFL knows the sizes of straight cells only. On a curved mesh a DG0 Function of those stands in.
    """
    if kind.__name__ not in _CELL_SIZES or (flat := flat_of(mesh)) is mesh:
        return kind(mesh)
    size = with_same_values(fd.Function(pointwise_space(flat, 0, ())).interpolate(kind(flat)), mesh)
    size._nsctrl_stands_for = kind
    return size


# A function that carries a Function to another mesh.
Carry = Callable[[fd.Function], fd.Function]


def _carried_function(function: fd.Function, carry: Carry) -> Expr:
    """Transfer a Function to another mesh by `carry`. A mixed one becomes a flat UFL vector."""
    if type(function.ufl_element()) is not finat.ufl.MixedElement:
        return carry(function)
    parts = map(carry, function.subfunctions)
    return ufl.as_vector([p[i] if i else p for p in parts for i in np.ndindex(p.ufl_shape)])


def mover(mesh: Mesh, carry: Carry) -> Move:
    """Return a function that rewrites UFL for another `mesh` of the same domain.

    `carry` moves the Functions in it, each once. The function also looks into laws, dicts, lists
    and tuples, and returns anything else as it is.
    """
    moved: dict[Expr, Expr] = {}

    def move(value: object) -> object:
        if isinstance(value, Law):
            return value.moved(move)
        if isinstance(value, dict):
            return {key: move(part) for key, part in value.items()}
        if isinstance(value, list | tuple) and any(isinstance(part, Expr) for part in value):
            return [move(part) for part in value]
        if not isinstance(value, Expr) or isinstance(value, fd.Constant):
            return value
        for quantity in extract_type(value, ufl.classes.GeometricQuantity):
            if quantity not in moved:
                moved[quantity] = _geometric_quantity(type(quantity), mesh)
        for function in ufl.algorithms.extract_coefficients(value):
            if hasattr(function, "_nsctrl_stands_for"):
                moved[function] = _geometric_quantity(function._nsctrl_stands_for, mesh)
            elif function not in moved:
                moved[function] = _carried_function(function, carry)
        return ufl.replace(value, moved)

    return move


def problem_on(
    problem: ControlProblem,
    mesh: Mesh,
    carry: Carry | None = None,
    geometry: Geometry | None = None,
) -> ControlProblem:
    """Return a problem on another mesh, with `carry` applied to each Function in its data.

    Give `geometry` if the domain changes. Without `carry` the Functions become zero. That suits a
    case file's problem, whose only Functions are placeholders.
    """
    move = mover(mesh, carry or (lambda f: fd.Function(fd.FunctionSpace(mesh, f.ufl_element()))))
    changes = _moved_flow(problem, move)
    changes |= {n: move(getattr(problem, n)) for n in ("control_region", "observation_region")}
    changes["actuators"] = {name: carried(part, move) for name, part in problem.actuators.items()}
    if problem.shape is not None:
        changes["shape"] = carried(problem.shape, move)
    if problem.exact is not None:
        changes["exact"] = carried(problem.exact, move)
    changes["scenarios"] = {
        name: replace(scenario, **_moved_flow(scenario, move))
        for name, scenario in problem.scenarios.items()
    }
    return problem.replace(mesh=mesh, geometry=geometry or problem.geometry, **changes)


def _moved_flow(parts: ControlProblem | Scenario, move: Move) -> dict[str, Any]:
    """Return a problem's or a scenario's flow data by argument name, moved to another mesh.

    They are the force, target, viscosity, boundaries, quantities, scalars and user-written terms.
    """
    viscosity = "viscosity" if parts.dynamic_viscosity is None else "dynamic_viscosity"
    terms = parts.terms and [t.with_laws(move) for t in parts.terms if isinstance(t, WrittenTerm)]
    return {name: move(getattr(parts, name)) for name in ("force", "target", viscosity)} | {
        "boundaries": {key: carried(part, move) for key, part in parts.boundaries.items()},
        "quantities": {name: q._carried(move) for name, q in parts.quantities.items()},
        "scalars": {name: carried_scalar(s, move) for name, s in parts.scalars.items()},
        "terms": terms,
    }

"""Put a problem on the domain that other values of its geometry's parameters give."""

from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..fem import cells
from ..fem.cells import Mesh
from ..fem.expressions import in_pointwise_space, with_same_values
from ..fem.locating import located
from ..fem.maps import CellMaps
from ..geometry.chart import chart_of
from ..geometry.free_form.state import FreeForm
from ..geometry.motion import MeshMotion
from ..geometry.parametric import ParametricGeometry
from ..problem.control_problem import ControlProblem, Geometry
from .curving import Fields, cell_degree, following_geometry
from .moving import problem_on

# No one move may distort a cell by a larger factor.
MAX_DISTORTION = 3.0
# The strain of the meshes that give derivatives, whose relative error is about its square.
PROBE = 3e-4
# A parameter that hardly moves the boundary has a unit of at most so many times its size.
LARGEST_UNIT = 100


def geometry_of(problem: ControlProblem) -> ParametricGeometry:
    """Return the geometry of a problem that has free parameters."""
    assert isinstance(problem.geometry, ParametricGeometry)
    return problem.geometry


class Reshaper:
    """A mover of a problem's mesh to other values of its geometry's parameters.

    The cells and their numbers stay. `degree` is that of the velocity's elements.
    """

    def __init__(self, problem: ControlProblem, degree: int) -> None:
        self.problem, self.geometry = problem, geometry_of(problem)
        self._motion = MeshMotion(problem.mesh, self.geometry.curves)
        self._curvature = cells.geometry_degree(problem.mesh)
        if problem.curved and chart_of(problem.mesh) is None:
            self._curvature = cell_degree(problem, degree)

    @cached_property
    def units(self) -> np.ndarray:
        """Each parameter's unit: the change that would strain some cell by 100%, up to a cap."""
        units = []
        for i, size in enumerate(self.geometry.sizes):
            nudge, curves = self.geometry.nudged(i)
            strain = self._motion.strain(self._motion.corners_on(curves))
            units.append(1 / max(strain / nudge, 1 / (LARGEST_UNIT * size)))
        return np.array(units)

    @property
    def probes(self) -> np.ndarray:
        """Two finite-difference steps for each parameter, in its unit: shape (2, parameters).

        They go both ways, or both away from a bound that is near.
        """
        geometry, reach = self.geometry, PROBE * self.units
        is_high, is_low = (
            geometry.values + reach > geometry.upper,
            geometry.values - reach < geometry.lower,
        )
        return PROBE * np.where(is_high, [[-1], [-2]], np.where(is_low, [[1], [2]], [[1], [-1]]))

    def at(self, values: np.ndarray) -> ControlProblem:
        """Return the problem with its mesh moved to these values of the parameters.

        Raise InputError if that would distort a cell too much.
        """
        curves = self.geometry.curves_at(values)
        corners = self._motion.corners_on(curves)
        if (distortion := self._motion.distortion(corners)) > MAX_DISTORTION:
            raise InputError("the mesh cannot follow the geometry so far")
        mesh = self._motion.moved(curves, corners, self._curvature)
        geometry = replace(
            self.geometry, values=values, distortion=self.geometry.distortion * distortion
        )
        return problem_on(self.problem, mesh, lambda f: with_same_values(f, mesh), geometry)


def remeshed(
    problem: ControlProblem, degree: int, values: np.ndarray, fields: Fields = ()
) -> tuple[ControlProblem, Fields]:
    """Return the problem and the `fields` on a new mesh, for these `values` of its parameters."""
    geometry = replace(geometry_of(problem), values=values, distortion=1.0)
    mesh = geometry.drawing.mesh(geometry.by_name, problem.mesh.comm)
    return on_other_mesh(problem, mesh, geometry, degree, fields)


def on_first_shape(problem: ControlProblem, degree: int) -> ControlProblem:
    """Return a problem whose shape has moved, on the mesh that it began with."""
    if isinstance(geometry := problem.geometry, FreeForm):
        return on_other_mesh(problem, geometry.first, FreeForm(geometry.first), degree)[0]
    return remeshed(problem, degree, geometry_of(problem).first)[0]


def on_other_mesh(
    problem: ControlProblem, mesh: Mesh, geometry: Geometry, degree: int, fields: Fields = ()
) -> tuple[ControlProblem, Fields]:
    """Return a problem and `fields` interpolated to an unrelated mesh of about the same domain.

    That mesh is curved for elements of this degree, and split where Taylor–Hood is singular.
    """
    carry = partial(_interpolated, CellMaps(problem.mesh))
    problem = problem_on(problem, mesh, lambda f: carry(mesh, f), geometry)
    problem = following_geometry(problem, degree)[0]
    return problem, [carry(problem.mesh, field) for field in fields]


def _interpolated(source: CellMaps, mesh: Mesh, function: fd.Function) -> fd.Function:
    """Interpolate a Function from the `source` cells to an unrelated mesh. Collective.

    A node that lies outside the source's cells gets zero.
    """
    function, maps, comm = in_pointwise_space(function), CellMaps(mesh), mesh.comm
    result = fd.Function(fd.FunctionSpace(mesh, function.ufl_element()), name=function.name())
    element = cells.scalar_element(result.function_space())
    parts = comm.allgather(maps.points(maps.everywhere, cells.reference_nodes(element)))
    nodes = np.concatenate(parts)
    found, coefficients = located(source, np.concatenate(nodes)), cells.cell_coefficients(function)
    values = np.zeros((*nodes.shape[:2], coefficients.shape[1]))
    values.reshape(-1, values.shape[2])[found.numbers] = np.einsum(
        "pcn,np->pc", coefficients[found.cells], cells.tabulate(element, found.reference)
    )
    mine = np.split(comm.allreduce(values), np.cumsum([len(part) for part in parts]))[comm.rank]
    return cells.set_cell_coefficients(result, mine.swapaxes(1, 2))

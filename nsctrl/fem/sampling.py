"""A user's data as samples: values at the quadrature points of the data rule.

Each datum is evaluated once a level, and no other kernel depends on its formula.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError, format_point
from ..measurements.measured import MeasuredTarget
from . import cells
from .cells import Mesh
from .expressions import CheckedRegion
from .internals import interpolated, without_spare_vector
from .maps import CellMaps
from .quadrature import DATA_DEGREE, data_rule, data_scheme
from .tags import tagged_cells


def _point_space(mesh: Mesh, shape: tuple[int, ...]) -> cells.Space:
    """Return the quadrature space of the data rule, for scalars or vectors of this shape."""
    dimension = mesh.geometric_dimension
    element = fd.FiniteElement(
        "Quadrature", mesh.ufl_cell(), DATA_DEGREE[dimension], quad_scheme=data_scheme(dimension)
    )
    if shape:
        element = fd.VectorElement(element, dim=shape[0])
    return without_spare_vector(fd.FunctionSpace(mesh, element))


def _at_points(expression: Expr, mesh: Mesh) -> fd.Function:
    """Interpolate an expression into the quadrature space of the data rule."""
    return interpolated(expression, _point_space(mesh, expression.ufl_shape))


def _points(mesh: Mesh) -> np.ndarray:
    """Return the data rule's physical points in each cell, with shape (cells, points, d)."""
    maps = CellMaps(mesh)
    return maps.points(maps.everywhere, data_rule(maps.dimension).points)


def refuse_at(mesh: Mesh, places: np.ndarray, complaint: str) -> None:
    """Raise InputError with the `complaint` and a place, if any rank has `places`. Collective."""
    places = parallel.gather_all(mesh.comm, places[:1])
    if len(places):
        raise InputError(f"{complaint} at {format_point(places[0])}")


def sample(name: str, expression: Expr, mesh: Mesh) -> Expr:
    """Return an expression as a Function of its values at the data rule's points. Collective.

    A finite Constant is left as it is. Raise InputError, which calls it by `name`, if a value is
    not finite.
    """
    if isinstance(expression, fd.Constant) and np.isfinite(expression.values()).all():
        return expression
    function = _at_points(expression, mesh)
    if mesh.comm.allreduce(not np.isfinite(function.dat.data_ro).all()):
        is_finite = np.isfinite(cells.cell_coefficients(function)).all(axis=1)
        refuse_at(mesh, _points(mesh)[~is_finite], f"{name} is not finite")
    function._nsctrl_formula = expression
    return function


def with_values(sampled: fd.Function, chosen: np.ndarray, values: np.ndarray) -> fd.Function:
    """Return a copy of a sampled Function with other `values` in the `chosen` cells.

    It is not collective.
    """
    fitted = sampled.copy(deepcopy=True)
    data = fitted.dat.data.reshape(-1, values.shape[1])
    data[sampled.cell_node_map().values[chosen]] = values.swapaxes(1, 2)
    if hasattr(sampled, "_nsctrl_formula"):
        fitted._nsctrl_samples = sampled
    return fitted


def fixed_in_space(function: fd.Function) -> Expr | None:
    """Return the UFL formula that a Function was sampled from, for use in shape derivatives.

    Unlike the samples, it stays in place while the mesh moves. Any correction by moment fitting is
    added to it. Return None for a Function that does not come from `sample`, such as a region's
    indicator.
    """
    if hasattr(function, "_nsctrl_samples"):
        return function - function._nsctrl_samples + function._nsctrl_samples._nsctrl_formula
    return getattr(function, "_nsctrl_formula", None)


def as_samples(sampled: Expr, mesh: Mesh) -> fd.Function:
    """Return a sampled datum as a Function at the data rule's points, even if it is a Constant."""
    if isinstance(sampled, fd.Function):
        return sampled
    function = fd.Function(_point_space(mesh, sampled.ufl_shape))
    function.dat.data_wo[:] = sampled.values()
    return function


def beside_the_domain(target: MeasuredTarget, mesh: Mesh) -> InputError:
    """Return the InputError for a measured target that covers none of the domain. Collective."""
    spans = [(target.points.min(axis=0), target.points.max(axis=0)), cells.bounding_box(mesh)]
    data, domain = (f"{format_point(low)} to {format_point(high)}" for low, high in spans)
    return InputError(
        f"the measured target covers none of the domain: its points span {data}, and the mesh "
        f"{domain}. Do its coordinates need scaling?"
    )


def sample_measured(target: MeasuredTarget, mesh: Mesh) -> tuple[fd.Function, fd.Function]:
    """Return a measured target at the data rule's points, and the indicator of where it is known.

    The target is zero elsewhere. Raise InputError if it is known nowhere. Collective.
    """
    points = _points(mesh)
    values = target(points.reshape(-1, points.shape[2])).reshape(points.shape).transpose(0, 2, 1)
    is_known = ~np.isnan(values).any(axis=1, keepdims=True)
    if not parallel.total(mesh.comm, is_known):
        raise beside_the_domain(target, mesh)
    return (
        cells.set_cell_coefficients(
            fd.Function(_point_space(mesh, points.shape[2:])), np.nan_to_num(values)
        ),
        cells.set_cell_coefficients(fd.Function(_point_space(mesh, ())), is_known),
    )


def indicator(region: CheckedRegion, mesh: Mesh) -> Expr:
    """Return a UFL expression that is one in a region and zero outside it."""
    if region is None:
        return ufl.as_ufl(1)
    if isinstance(region, list):
        return cells.cellwise(mesh, tagged_cells(mesh, region))
    return ufl.conditional(region, 1.0, 0.0)


def sample_region(
    region: CheckedRegion, mesh: Mesh, within: fd.Function | None = None
) -> fd.Function | None:
    """Return a region's indicator at the data rule's points, times the sampled indicator `within`.

    None stands for everywhere, in the arguments and in the result.
    """
    if region is None:
        return within
    function = _at_points(indicator(region, mesh), mesh)
    if within is not None:
        function.dat.data[:] *= within.dat.data_ro
    return function


def share_of_cells(region: fd.Function | None, mesh: Mesh) -> fd.Function:
    """Return a DG0 Function with the share of each cell that lies in a sampled region."""
    if region is None:
        return cells.cellwise(mesh, np.ones(mesh.cell_set.size))
    weights = data_rule(mesh.geometric_dimension).weights
    return cells.cellwise(mesh, (cells.cell_coefficients(region)[:, 0] @ weights).clip(0, 1))


def restricted(region: Expr | None, expression: Expr) -> Expr:
    """Return an expression times a region's indicator, or as it is if the region is None."""
    return expression if region is None else region * expression

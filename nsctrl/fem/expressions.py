"""Turn users' numbers, tuples and UFL into checked UFL expressions.

Each check takes the `name` that its message should use.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import InputError, number
from .cells import Mesh, Space
from .tags import cell_tags

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

# What a user may give for a scalar field, a vector field, boundaries or cell groups, and a region.
GivenScalar: TypeAlias = float | Expr
GivenVector: TypeAlias = float | Sequence[GivenScalar] | np.ndarray | Expr
GivenGroups: TypeAlias = str | int | Sequence[str | int]
GivenRegion: TypeAlias = Expr | GivenGroups | None
# What `region` makes of a given one: a UFL condition, the tags of cell groups, or None for all.
CheckedRegion: TypeAlias = Expr | list[int] | None
# A function that carries the UFL in a value of any kind to another mesh, and leaves the rest.
Move: TypeAlias = Callable[[Any], Any]
Data = TypeVar("Data", bound="DataclassInstance")


def checked(
    name: str, expression: Expr, shape: tuple[int, ...], mesh: Mesh, on_facets: bool = False
) -> Expr:
    """Return a UFL expression, or raise InputError unless it has this shape and lies on this mesh.

    It must have no test or trial function, and may use `FacetNormal` and the like only `on_facets`.
    """
    if expression.ufl_shape != shape:
        wanted = (
            f"have {' × '.join(map(str, shape))} components on this mesh"
            if shape
            else "be a scalar"
        )
        given = " × ".join(map(str, expression.ufl_shape)) or "a scalar"
        raise InputError(f"{name} must {wanted}, not {given}")
    if any(domain is not mesh for domain in extract_domains(expression)):
        raise InputError(f"{name} is defined on another mesh than the problem's")
    if not on_facets and extract_type(expression, ufl.classes.GeometricFacetQuantity):
        raise InputError(
            f"{name} must not use FacetNormal or the like, which has no value at a node"
        )
    if extract_arguments(expression):
        raise InputError(f"{name} must not contain a test or trial function")
    return expression


def scalar(name: str, value: object, mesh: Mesh, on_facets: bool = False) -> Expr:
    """Return a user's number or UFL as a scalar expression on this mesh, or raise InputError.

    A number becomes a Constant. The expression may use `FacetNormal` only `on_facets`.
    """
    if not isinstance(value, Expr):
        value = fd.Constant(number(name, value))
    if isinstance(value, ufl.classes.Zero) and not value.ufl_shape:
        value = fd.Constant(0.0)
    return checked(name, value, (), mesh, on_facets)


def vector(name: str, value: object, mesh: Mesh, components: int = 0) -> Expr:
    """Return a user's tuple or UFL as a vector expression on this mesh, or raise InputError.

    It has so many `components`, by default the mesh's dimension. None and 0 stand for the zero
    vector. Numbers become Constants, which are not compiled in.
    """
    dimension = components or mesh.geometric_dimension
    if value is None or (isinstance(value, int | float) and value == 0):
        value = [0] * dimension
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        if len(value) != dimension:
            raise InputError(
                f"{name} must have {dimension} components on this mesh, not {len(value)}"
            )
        if any(isinstance(part, Expr) for part in value):
            value = ufl.as_vector([scalar(f"a component of {name}", part, mesh) for part in value])
        else:
            value = fd.Constant([number(f"a component of {name}", part) for part in value])
    if not isinstance(value, Expr):
        raise InputError(f"{name} must have {dimension} components on this mesh, not {value!r}")
    if isinstance(value, ufl.classes.Zero):
        value = fd.Constant(np.zeros(value.ufl_shape))
    return checked(name, value, (dimension,), mesh)


def is_zero(expression: Expr) -> bool:
    """Return whether an expression is a Constant whose values are all zero."""
    return isinstance(expression, fd.Constant) and not expression.values().any()


def carried(record: Data, move: Move) -> Data:
    """Return a copy of a dataclass with `move` applied to each field, to put it on another mesh."""
    return replace(record, **{name: move(value) for name, value in vars(record).items()})


def on_mesh(expression: Expr, mesh: Mesh) -> Expr:
    """Return an equal expression that refers to a mesh, by adding 0·x if it refers to none.

    UFL cannot differentiate a constant unless something in it names the mesh.
    """
    if extract_domains(expression):
        return expression
    return expression + fd.Constant(np.zeros(expression.ufl_shape)) * ufl.SpatialCoordinate(mesh)[0]


def pointwise_space(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> Space:
    """Return the discontinuous Lagrange space of this degree, whose values have this shape."""
    if shape:
        return fd.TensorFunctionSpace(mesh, "DG", degree, shape=shape)
    return fd.FunctionSpace(mesh, "DG", degree)


def in_pointwise_space(function: fd.Function) -> fd.Function:
    """Return a Function in a space whose coefficients are its values at the nodes.

    A Lagrange Function is returned as it is. Others are interpolated into the discontinuous
    Lagrange space that holds them.
    """
    element = function.ufl_element()
    is_lagrange = element.family() in ("Lagrange", "Discontinuous Lagrange")
    if is_lagrange and element.variant() in (None, "spectral", "equispaced"):
        return function
    mesh, degree = function.function_space().mesh(), element.embedded_superdegree
    return fd.Function(pointwise_space(mesh, degree, function.ufl_shape)).interpolate(function)


def with_same_values(function: fd.Function, mesh: Mesh) -> fd.Function:
    """Return a Function with the same nodal values on a mesh whose cells are moved or curved.

    That mesh must have the cells and the numbering of the Function's own.
    """
    function = in_pointwise_space(function)
    space = fd.FunctionSpace(mesh, function.ufl_element())
    return fd.Function(space, val=function.dat.data_ro_with_halos.copy(), name=function.name())


def region(name: str, value: object, mesh: Mesh) -> CheckedRegion:
    """Return a user's region as a UFL condition, a list of cell tags, or None for everywhere.

    A scalar expression stands for where it is positive. Raise InputError for what is no region on
    this mesh. Collective.
    """
    if value is None:
        return None
    if isinstance(value, Expr):
        checked(name, value, (), mesh)
        return value if isinstance(value, ufl.classes.Condition) else ufl.gt(value, 0)
    groups = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(key, str | Integral) and not isinstance(key, bool) for key in groups):
        raise InputError(f"{name} must be a UFL condition or cell groups, not {value!r}")
    try:
        return sorted({tag for key in groups for tag in cell_tags(mesh, key)})
    except InputError as error:
        raise InputError(f"{name}: {error}") from None

"""Users' functions of the state, turned into UFL once, so that they can move to other meshes."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..errors import InputError
from ..fem import expressions
from ..fem.coordinates import Coordinates
from .state import PRESSURE, VELOCITY, State, shear_rate
from .term import Term

Move = Callable[[Expr], Expr]


class _Scalars(dict[str, Expr]):
    """The scalars by name, in a dictionary that raises InputError for an unknown one."""

    def __missing__(self, name: str) -> Expr:
        raise InputError(f"there is no scalar {name!r}. Known: {', '.join(self) or 'none'}.")


class _Probe(State):
    """The `State` of placeholders that a user's function is called with.

    It raises InputError for an unknown field, where a plain `State` gives zero.
    """

    def __getitem__(self, name: str) -> Expr:
        return self.values[name] if name in (VELOCITY, PRESSURE) else self.scalars[name]

    def grad(self, name: str = VELOCITY) -> Expr:
        return self.gradients[name] if name in self.gradients else self[name]

    @property
    def scalars(self) -> dict[str, Expr]:
        return _Scalars(super().scalars)

    @property
    def shear_rate(self) -> Expr:
        return self.fields["shear_rate"]


@dataclass(frozen=True, eq=False)
class Law:
    """A user's function of the state, such as a viscosity law, held as a UFL `expression`.

    Placeholder Constants, the stand-ins, take the place of the fields' `values`, their `gradients`
    and the `shear` rate in it. Calling the law with a `State` substitutes that state's own.
    """

    expression: Expr
    values: Mapping[str, fd.Constant]
    gradients: Mapping[str, fd.Constant]
    shear: fd.Constant

    def _has(self, stand_in: fd.Constant) -> bool:
        """Return whether the expression contains this placeholder Constant."""
        return any(leaf is stand_in for leaf in traverse_unique_terminals(self.expression))

    @property
    def uses_shear(self) -> bool:
        """Whether a user's function of the state, such as a viscosity, uses the shear rate."""
        return self._has(self.shear)

    @property
    def reads(self) -> set[str]:
        """The names of the fields that a user's function, such as a viscosity law, depends on."""
        names = {
            n for n in self.values if self._has(self.values[n]) or self._has(self.gradients[n])
        }
        return names | {VELOCITY} if self.uses_shear else names

    @property
    def stand_ins(self) -> list[fd.Constant]:
        """The Constants that stand for the fields, their gradients and the shear rate in UFL."""
        return [*self.values.values(), *self.gradients.values(), self.shear]

    def __call__(self, state: State) -> Expr:
        """Return a user's function as UFL at a state, whose fields replace the placeholders."""
        parts = {self.shear: state.shear_rate} if self.uses_shear else {}
        for name in self.reads:
            parts |= {self.values[name]: state[name], self.gradients[name]: state.grad(name)}
        return ufl.replace(self.expression, parts)

    def moved(self, move: Move) -> "Law":
        """Return a copy of a user's function with its UFL mapped by `move`, as to another mesh."""
        return replace(self, expression=move(self.expression))

    def rounded(self, least_shear: Expr | None) -> "Law":
        """Return the law with its shear rate s regularised as √(s² + least_shear²).

        With None, or if it does not use the shear rate, the law is returned as it is.
        """
        if least_shear is None or not self.uses_shear:
            return self
        rounded = {self.shear: shear_rate(self.gradients[VELOCITY], least_shear)}
        return self.moved(lambda expression: ufl.replace(expression, rounded))


def written(
    name: str,
    function: Callable[[State], object],
    coordinates: Coordinates,
    scalars: Collection[str],
) -> Law | None:
    """Call a user's function of the state once, on placeholders, and return it as a `Law`.

    Args:
        name: What messages call the function.
        function: It takes a `State`, and returns UFL or None.
        coordinates: The problem's coordinates.
        scalars: The names of the problem's scalars.

    Returns:
        The law, or None if the function returns None.

    Raises:
        InputError: If it gives no UFL, or uses the pressure or a second derivative.
    """
    mesh, size = coordinates.mesh, coordinates.space_dimension
    spaces = dict.fromkeys([PRESSURE, *scalars], fd.FunctionSpace(mesh, "CG", 2))
    spaces[VELOCITY] = fd.VectorFunctionSpace(mesh, "CG", 2, dim=size)
    # The function gets Coefficients, so that it can apply UFL's own grad and div to them.
    fields = {key: ufl.Coefficient(space.ufl_function_space()) for key, space in spaces.items()}
    values = {key: fd.Constant(np.zeros(f.ufl_shape)) for key, f in fields.items()}
    gradients = {key: fd.Constant(np.zeros((*f.ufl_shape, size))) for key, f in fields.items()}
    shear = fd.Constant(0.0)
    try:
        given = function(_Probe(coordinates, fields, gradients, {"shear_rate": shear}))
        if given is None:
            return None
        expression = ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
        if not isinstance(expression, Expr):
            raise TypeError("it must be an expression, without dx or ds")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a function of the state that gives UFL: {error}"
        ) from error
    expression = _with_stand_ins(
        name, expression, fields, values, gradients, mesh.geometric_dimension
    )
    law = Law(
        expressions.checked(name, expression, expression.ufl_shape, mesh), values, gradients, shear
    )
    if PRESSURE in law.reads:
        raise InputError(f"{name} cannot depend on the pressure")
    return law


def _with_stand_ins(
    name: str,
    expression: Expr,
    fields: Mapping[str, Expr],
    values: Mapping[str, Expr],
    gradients: Mapping[str, Expr],
    dimension: int,
) -> Expr:
    """Return an expression with placeholder Constants for its fields and their gradients.

    `values` and `gradients` have the placeholders of `fields` by name, and `dimension` is the
    mesh's. Floats become Constants too. Raises InputError for a second derivative of a field.
    """
    if extract_type(expression, ufl.classes.Derivative):
        expression = expand_derivatives(expression)
    parts = {field: values[key] for key, field in fields.items()}
    for key, field in fields.items():
        if ufl.grad(ufl.grad(field)) in extract_type(expression, ufl.classes.Grad):
            raise InputError(f"{name} cannot have a second derivative of the {key}")
        rows = (
            [gradients[key][i, :] for i in range(len(field))]
            if field.ufl_shape
            else [gradients[key]]
        )
        plain = [[row[j] for j in range(dimension)] for row in rows]
        parts[ufl.grad(field)] = ufl.as_tensor(plain if field.ufl_shape else plain[0])
    # Numbers become Constants, so that laws that differ only in them share their kernels.
    parts |= {n: fd.Constant(float(n)) for n in extract_type(expression, ufl.classes.FloatValue)}
    return ufl.replace(expression, parts)


@dataclass(frozen=True, eq=False)
class WrittenTerm(Term):
    """A user's `Term` with its flux and its source as `Law`s, so that it can move to other meshes.

    Either law may be None. `name` is for messages.
    """

    name: str
    field: str
    flux_law: Law | None = None
    source_law: Law | None = None

    @property
    def laws(self) -> list[Law]:
        """A user's term's flux and source, as functions of the state, without any that is None."""
        return [law for law in (self.flux_law, self.source_law) if law is not None]

    def flux(self, state: State) -> Expr | None:
        return None if self.flux_law is None else self.flux_law(state)

    def source(self, state: State) -> Expr | None:
        return None if self.source_law is None else state.coordinates.lifted(self.source_law(state))

    def with_laws(self, change: Callable[[Law], Law]) -> "WrittenTerm":
        """Return a copy of a user's term with `change` applied to its flux and its source."""
        flux, source = (law and change(law) for law in (self.flux_law, self.source_law))
        return replace(self, flux_law=flux, source_law=source)

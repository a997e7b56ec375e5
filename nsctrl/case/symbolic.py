"""Turn parsed expressions into UFL."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import TypeAlias

import ufl
from ufl.classes import Condition, ScalarValue, Zero
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import InputError
from .definitions import COORDINATES, Definitions, tree_of
from .syntax import COMPARISONS, Node

Value: TypeAlias = float | Expr
# Each operation's function for floats, and its function for UFL.
_OPERATIONS: dict[str, tuple[Callable[..., float], Callable[..., Expr]]] = {
    **{
        name: (getattr(math, name), getattr(ufl, name))
        for name in "sin cos tan asin acos atan sinh cosh tanh exp sqrt erf atan2".split()
    },
    **dict.fromkeys(("log", "ln"), (math.log, ufl.ln)),
    "log10": (math.log10, lambda a: ufl.ln(a) / math.log(10)),
    "hypot": (math.hypot, lambda a, b: ufl.sqrt(a * a + b * b)),
    "sign": (lambda a: (a > 0) - (a < 0), ufl.sign),
    "abs": (abs, abs),
    "min": (min, ufl.min_value),
    "max": (max, ufl.max_value),
    "pow": (
        math.pow,
        lambda a, b: (
            a ** (int(b) if isinstance(b, float) and b.is_integer() and abs(b) < 1e6 else b)
        ),
    ),
    "negative": (operator.neg, operator.neg),
    "+": (operator.add, operator.add),
    "*": (operator.mul, operator.mul),
    "/": (operator.truediv, operator.truediv),
}
_RELATIONS = dict(zip(COMPARISONS, (ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne), strict=True))
_CONNECTIVES = {"and": ufl.And, "or": ufl.Or, "not": ufl.Not}
# Why a name of the state can be missing.
_WITHOUT = {"w": "the velocity has two components", "p": "only an integrand can use the pressure"}


class Evaluator:
    """The evaluator of a case's expressions, as floats where they are constant and else as UFL.

    `coordinates` are the values of x, y and z, or () where only constants are allowed. `state` has
    the values of further names, such as the velocity's components. A definition hides one of the
    same name.
    """

    def __init__(
        self,
        definitions: Definitions,
        coordinates: Expr | tuple[()],
        state: Mapping[str, Expr | float] | None = None,
    ) -> None:
        self.definitions = definitions
        self._known: dict[str, Value] = {"pi": math.pi}
        self._known |= {
            name: v for name, v in (state or {}).items() if name not in definitions.trees
        }
        self._known |= {
            name: coordinates[i] for i, name in enumerate(COORDINATES[: len(coordinates)])
        }

    def value(self, source: str | float) -> Value:
        """Return an expression as a float or as scalar UFL. A condition counts as 1 or 0."""
        return _as_value(self._evaluate(tree_of(source)))

    def constant(self, source: str | float) -> float:
        """Return an expression as a float. Raise InputError if it varies or cannot be evaluated."""
        value = ufl.as_ufl(self.value(source))
        if extract_domains(value):
            raise InputError("it must be a constant, and cannot depend on x, y or z")
        try:
            return float(value(()))
        except (ArithmeticError, TypeError, ValueError):
            raise InputError("the value is not finite") from None

    def condition(self, source: str | float) -> Condition:
        """Return an expression as a UFL condition. Raise InputError if it is not one."""
        return _as_condition(self._evaluate(tree_of(source)))

    def _name(self, name: str) -> Value:
        """Return the value of a name in an expression. A definition is evaluated only once."""
        if name not in self._known:
            if name in COORDINATES and "x" not in self._known:
                raise InputError("it must be a constant, and cannot depend on x, y or z")
            if name in COORDINATES:
                raise InputError("there is no z on a two-dimensional mesh")
            if name not in self.definitions.trees:
                raise InputError(
                    f"there is no {name} here: {_WITHOUT.get(name, 'it is not known')}"
                )
            value = self._evaluate(self.definitions.trees[name])
            is_variable = name in self.definitions.variables
            self._known[name] = ufl.variable(ufl.as_ufl(_as_value(value))) if is_variable else value
        return self._known[name]

    def _evaluate(self, node: Node) -> Value:
        """Return the value of a syntax tree: a float, scalar UFL or a UFL condition."""
        if node.kind == "number":
            return node.value
        if node.kind == "name":
            return self._name(node.name)
        parts = [self._evaluate(child) for child in node.children]
        if node.kind in _CONNECTIVES:
            return _CONNECTIVES[node.kind](*map(_as_condition, parts))
        if node.kind == "where":
            return ufl.conditional(_as_condition(parts[0]), *map(_as_value, parts[1:]))
        parts = [_as_value(part) for part in parts]
        if node.kind in _RELATIONS:
            return _RELATIONS[node.kind](*parts)
        if node.kind == "diff":
            return _derivative(ufl.as_ufl(parts[0]), parts[1], node.children[1].name)
        return _operate(node.kind, parts)


def _operate(kind: str, parts: list[Value]) -> Value:
    """Apply an operator or a function to floats or UFL. Raise InputError if it is not finite."""
    on_numbers, on_ufl = _OPERATIONS[kind]
    are_numbers = all(isinstance(part, float) for part in parts)
    try:
        result = float(on_numbers(*parts)) if are_numbers else on_ufl(*parts)
    except (ArithmeticError, ValueError):
        result = math.nan
    if isinstance(result, float) and not math.isfinite(result):
        shown = " and ".join(f"{part:g}" for part in parts if isinstance(part, float))
        raise InputError(f"the value is not finite: {kind!r} is applied to {shown}")
    return result


def _derivative(function: Expr, variable: Expr, name: str) -> Value:
    """Differentiate UFL by the coordinate `name`, or by `variable` if `name` is no coordinate."""
    if name not in COORDINATES:
        return ufl.diff(function, variable)
    return function.dx(COORDINATES.index(name)) if extract_domains(function) else 0.0


def _as_value(value: Value) -> Value:
    """Return a condition as UFL that is 1 or 0, a UFL literal as a float, and others unchanged."""
    if isinstance(value, Condition):
        return ufl.conditional(value, 1.0, 0.0)
    return float(value) if isinstance(value, ScalarValue | Zero) else value


def _as_condition(value: Value) -> Condition:
    """Return a UFL condition unchanged, and raise InputError for any other value."""
    if not isinstance(value, Condition):
        raise InputError("a condition such as x > 0.5 is needed where a number was given")
    return value

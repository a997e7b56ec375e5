"""A quantity: a number that is reported on every level, and can enter the cost."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..errors import InputError, flag, number
from ..fem import expressions
from ..fem.coordinates import Coordinates
from ..flow.discrete_flow import DiscreteFlow
from ..model.flow import Setting
from ..physics.state import partial_derivative
from .term import CostTerm


class FirstValue(float):
    """The value at which a fixed quantity is held: that with the first shape and no control.

    It serves as both of the quantity's bounds, and is known to within its error bar `bar`.
    """

    bar = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantity(ABC):
    """The base of every quantity: a number q that is reported, and can be a cost or a constraint.

    Args:
        scale: A factor that multiplies the value q. It must not be zero. The default is 1.
        weight: The cost gains `weight·q`. With the default of 0, q is only reported.
        target: If given, the cost gains `(weight/2)(q − target)²` instead.
        lower: If given, a constraint: the optimum keeps q at or above this.
        upper: If given, a constraint: the optimum keeps q at or below this.
        fixed: If true, a constraint in place of those bounds: q keeps the value that it has with
            the first shape and no control. The default is false.
    """

    scale: float = 1.0
    weight: float = 0.0
    target: float | None = None
    lower: float | None = None
    upper: float | None = None
    fixed: bool = False

    @abstractmethod
    def _term(self, name: str, flow: DiscreteFlow) -> CostTerm:
        """Return the cost term that evaluates this quantity on a flow's mesh, under `name`."""

    def _checked_keys(self, setting: Setting) -> dict[str, object]:
        """Check the arguments specific to this kind of quantity, and return any replacements.

        The result maps an argument's name to its checked value.
        """
        return {}

    def _checked(self, setting: Setting) -> Self:
        """Return a copy with every argument checked against the problem, or raise InputError."""
        weight = number("weight", self.weight)
        if self.target is not None and weight < 0:
            raise InputError(
                f"with a target, the weight {weight:g} rewards every miss, so the cost has no "
                "lower bound. Make it positive."
            )
        if (scale := number("scale", self.scale)) == 0:
            raise InputError("scale must not be zero")
        target = None if self.target is None else number("target", self.target)
        numbers = {"scale": scale, "weight": weight, "target": target} | self._checked_bounds()
        keys: dict[str, Any] = numbers | self._checked_keys(setting)
        return replace(self, **keys)

    def _checked_bounds(self) -> dict[str, float | None]:
        """Check a quantity's `lower`, `upper` and `fixed`, and return its bounds by name.

        An infinite bound becomes None. The result is empty for bounds that are a `FirstValue`, so
        that they keep their error bar.
        """
        lower, upper = (
            number(key, bound, infinite=True)
            for key, bound in zip(("lower", "upper"), bounds_of(self), strict=True)
        )
        if lower > upper or math.inf in (lower, -upper):
            raise InputError(f"no value lies between lower = {lower:g} and upper = {upper:g}")
        if flag("fixed", self.fixed) and (math.isfinite(lower) or math.isfinite(upper)):
            raise InputError("it is fixed at its first value, so it takes no lower or upper")
        if isinstance(self.lower, FirstValue):
            return {}
        bounds = {"lower": lower, "upper": upper}
        return {key: bound if math.isfinite(bound) else None for key, bound in bounds.items()}

    def _carried(self, move: Callable[[object], object]) -> Self:
        """Return this quantity on another mesh, with `move` applied to each of its arguments."""
        return expressions.carried(self, move)


def is_constrained(quantity: Quantity) -> bool:
    """Return whether a quantity is fixed or has a bound."""
    return quantity.fixed or quantity.lower is not None or quantity.upper is not None


def bounds_of(quantity: Quantity) -> tuple[float, float]:
    """Return a quantity's lower and upper bound, which are infinite where it has none."""
    lower, upper = quantity.lower, quantity.upper
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def checked_direction(direction: object, coordinates: Coordinates, what: str) -> tuple[float, ...]:
    """Return a constant direction's components as floats, or raise InputError.

    It must not be zero, and about an axis must lie along it. `what` names the quantity in that
    message, as in "force on".
    """
    if isinstance(direction, fd.Constant):
        direction = direction.values()
    if not isinstance(direction, Collection) or len(direction) != coordinates.components:
        raise InputError(f"direction must have {coordinates.components} components on this mesh")
    components = tuple(number("a component of direction", part) for part in direction)
    if not any(components):
        raise InputError("direction must not be zero")
    if coordinates.is_axisymmetric and any(components[1:]):
        raise InputError(
            f"direction must lie along the axis, as the {what} a body of revolution does"
        )
    return components


def unconstrained(quantities: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """Return these quantities, with none of them fixed or bounded."""
    return {name: replace(q, lower=None, upper=None, fixed=False) for name, q in quantities.items()}


class QuantityTerm(CostTerm):
    """The base of a quantity's cost term on one mesh, with its name, scale, weight and target."""

    def __init__(self, name: str, quantity: Quantity, flow: DiscreteFlow) -> None:
        self.name, self.flow, self.scale = name, flow, fd.Constant(quantity.scale)
        self.weight, self.target = quantity.weight, quantity.target


def partial_derivatives(integrand: Expr, field: fd.Function) -> list[Expr | None]:
    """Return an integrand's two partial derivatives: in a field, and in UFL's gradient of it.

    A derivative that is zero is None.
    """
    variables = {part: ufl.variable(part) for part in (field, ufl.grad(field))}
    formula = ufl.replace(expand_derivatives(integrand), variables)
    return [partial_derivative(formula, variable) for variable in variables.values()]

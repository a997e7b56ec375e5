"""A quantity: a number that is reported on every level, and can enter the cost."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..errors import InputError, number
from ..fem import expressions
from ..flow.discrete_flow import DiscreteFlow
from ..model.flow import Setting
from ..physics.state import partial_derivative
from .term import CostTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantity(ABC):
    """`scale` multiplies it. The cost gains weight·q, or with a target (weight/2)(q − target)²."""

    scale: float = 1.0
    weight: float = 0.0
    target: float | None = None

    @abstractmethod
    def _term(self, name: str, flow: DiscreteFlow) -> CostTerm: ...

    def _checked_keys(self, setting: Setting) -> dict[str, Any]:
        """Those of its own kind."""
        return {}

    def _checked(self, setting: Setting) -> Self:
        weight = number("weight", self.weight)
        if self.target is not None and weight < 0:
            raise InputError(
                f"with a target, the weight {weight:g} rewards every miss, so the cost has no "
                "lower bound. Make it positive."
            )
        if (scale := number("scale", self.scale)) == 0:
            raise InputError("scale must not be zero")
        target = None if self.target is None else number("target", self.target)
        return replace(
            self, scale=scale, weight=weight, target=target, **self._checked_keys(setting)
        )

    def _carried(self, move: Callable[[Any], Any]) -> Self:
        return expressions.carried(self, move)


class QuantityTerm(CostTerm):
    """A quantity on one mesh."""

    def __init__(self, name: str, quantity: Quantity, flow: DiscreteFlow) -> None:
        self.name, self.flow, self.scale = name, flow, fd.Constant(quantity.scale)
        self.weight, self.target = quantity.weight, quantity.target


def partial_derivatives(integrand: Expr, field: fd.Function) -> list[Expr | None]:
    """Return those in a field and in its gradient along the mesh. None is zero."""
    variables = {part: ufl.variable(part) for part in (field, ufl.grad(field))}
    formula = ufl.replace(expand_derivatives(integrand), variables)
    return [partial_derivative(formula, variable) for variable in variables.values()]

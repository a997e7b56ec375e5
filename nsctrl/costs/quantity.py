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
from ..fem.cells import Mesh
from ..flow.discrete_flow import DiscreteFlow
from .term import CostTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantity(ABC):
    """`scale` multiplies it. The cost gains weight·q, or with a target (weight/2)(q − target)²."""

    scale: float = 1.0
    weight: float = 0.0
    target: float | None = None

    @abstractmethod
    def _term(self, name: str, flow: DiscreteFlow) -> CostTerm: ...

    def _checked_keys(self, mesh: Mesh) -> dict[str, Any]:
        """Those of its own kind."""
        return {}

    def _checked(self, mesh: Mesh) -> Self:
        weight = number("weight", self.weight)
        if self.target is not None and weight < 0:
            raise InputError(
                f"with a target, the weight {weight:g} rewards every miss, so the cost has no "
                "lower bound. Make it positive."
            )
        if (scale := number("scale", self.scale)) == 0:
            raise InputError("scale must not be zero")
        target = None if self.target is None else number("target", self.target)
        return replace(self, scale=scale, weight=weight, target=target, **self._checked_keys(mesh))

    def _carried(self, move: Callable[[Any], Any]) -> Self:
        return expressions.carried(self, move)


class QuantityTerm(CostTerm):
    """A quantity on one mesh."""

    def __init__(self, name: str, quantity: Quantity, flow: DiscreteFlow) -> None:
        self.name, self.flow, self.scale = name, flow, fd.Constant(quantity.scale)
        self.weight, self.target = quantity.weight, quantity.target


def partial_derivatives(integrand: Expr, y: fd.Function, p: fd.Function) -> list[Expr | None]:
    """In y, in ∇y and in p. None where one is zero."""
    variables = {field: ufl.variable(field) for field in (y, ufl.grad(y), p)}
    formula = ufl.replace(expand_derivatives(integrand), variables)
    partials = [expand_derivatives(ufl.diff(formula, v)) for v in variables.values()]
    return [None if isinstance(partial, ufl.classes.Zero) else partial for partial in partials]

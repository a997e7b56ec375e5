"""The linear cost term ∫gT, which gives a manufactured scalar T its exact adjoint."""

import firedrake as fd
from ufl.core.expr import Expr

from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import State
from ..physics.weak import Balance
from .term import CostTerm


class ScalarMoment(CostTerm):
    """The cost term ∫gT, where T is the scalar called `name` and g is the field `weight`."""

    def __init__(self, flow: DiscreteFlow, name: str, weight: Expr) -> None:
        self.flow, self._name = flow, name
        what = f"the cost's derivative in {name!r}, derived from exact,"
        self._sampled, self._fitted = flow.sampled_and_fitted(what, weight)

    def form(self, state: State) -> fd.Form:
        return self._fitted * state[self._name] * self.flow.dx_data

    def sources(self, state: State) -> list[Balance]:
        return [Balance(self._name, self._sampled)]

"""The two steps on the tape for which Firedrake has no block."""

from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from ..costs.measurements import Measurements
from ..flow.discrete_flow import DiscreteFlow


class AsCoefficient(pyadjoint.Block):
    """A number on the tape, for use in a form. `Function.assign` has no second derivative here."""

    def __init__(self, flow: DiscreteFlow, number: Any) -> None:
        super().__init__()
        self._space = fd.FunctionSpace(flow.mesh, "R", 0)
        self.function = self._function(number)
        self.add_dependency(number)
        pyadjoint.get_working_tape().add_block(self)
        self.add_output(self.function.create_block_variable())

    def _function(self, number: Any) -> fd.Function:
        return fd.Function(self._space, val=float(number))

    def recompute_component(self, inputs: list, *_: Any, **__: Any) -> fd.Function:
        return self._function(inputs[0])

    def evaluate_tlm_component(self, _: list, changes: list, *__: Any, **___: Any) -> fd.Function:
        return self._function(changes[0])

    def evaluate_adj_component(self, _: list, duals: list, *__: Any, **___: Any) -> float:
        return float(duals[0].dat.data_ro[0])

    evaluate_hessian_component = evaluate_adj_component


class Misfit(pyadjoint.Block):
    """Of a velocity against measured vectors. It shares only the evaluation at their places with
    the solver, whose adjoint and Hessian take an assembled matrix.
    """

    def __init__(self, data: Measurements, y: fd.Function) -> None:
        super().__init__()
        self._data, self.value = data, pyadjoint.AdjFloat(data.nodal_value(y))
        self.add_dependency(y)
        pyadjoint.get_working_tape().add_block(self)
        self.add_output(self.value.create_block_variable())

    def _dual(self, misses: np.ndarray) -> fd.Cofunction:
        dual = fd.Cofunction(self._data.flow.V.dual())
        dual.dat.data_wo.ravel()[:] = self._data.at.load(self._data.weights * misses)
        return dual

    def recompute_component(self, inputs: list, *_: Any, **__: Any) -> pyadjoint.AdjFloat:
        return pyadjoint.AdjFloat(self._data.nodal_value(inputs[0]))

    def evaluate_tlm_component(self, inputs: list, changes: list, *_: Any, **__: Any) -> float:
        data = self._data
        return float(np.vdot(data.weights * data.misses(inputs[0]), data.at(changes[0])))

    def evaluate_adj_component(
        self, inputs: list, duals: list, *_: Any, **__: Any
    ) -> fd.Cofunction:
        return self._dual(duals[0] * self._data.misses(inputs[0]))

    def evaluate_hessian_component(
        self, inputs: list, seconds: list, duals: list, variable: Any, *_: Any, **__: Any
    ) -> fd.Cofunction:
        data = self._data
        return self._dual(
            seconds[0] * data.misses(inputs[0]) + duals[0] * data.at(variable.tlm_value)
        )

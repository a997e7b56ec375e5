"""The two pyadjoint blocks that the reduced cost needs, and that Firedrake does not have."""

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint.block_variable import BlockVariable

from ..costs.measurements import Measurements
from ..flow.discrete_flow import DiscreteFlow


class AsCoefficient(pyadjoint.Block):
    """A pyadjoint block that turns a taped number into a real-space `function`, for use in a form.

    `Function.assign` has no second derivative here. Creating the block puts it on the working tape.
    """

    def __init__(self, flow: DiscreteFlow, number: float) -> None:
        super().__init__()
        self._space = fd.FunctionSpace(flow.mesh, "R", 0)
        self.function = self._function(number)
        self.add_dependency(number)
        pyadjoint.get_working_tape().add_block(self)
        self.add_output(self.function.create_block_variable())

    def _function(self, number: float) -> fd.Function:
        return fd.Function(self._space, val=float(number))

    def recompute_component(self, inputs: list[float], *_: object, **__: object) -> fd.Function:
        return self._function(inputs[0])

    def evaluate_tlm_component(
        self, _: list[float], changes: list[float], *__: object, **___: object
    ) -> fd.Function:
        return self._function(changes[0])

    def evaluate_adj_component(
        self, _: list[float], duals: list[fd.Cofunction], *__: object, **___: object
    ) -> float:
        return float(duals[0].dat.data_ro[0])

    evaluate_hessian_component = evaluate_adj_component


class Misfit(pyadjoint.Block):
    """A pyadjoint block whose `value` is the misfit of a velocity `y` against measured vectors.

    It shares only the evaluation at their places with the solver, whose adjoint and Hessian take an
    assembled matrix. Creating the block puts it on the working tape.
    """

    def __init__(self, data: Measurements, y: fd.Function) -> None:
        super().__init__()
        self._data, self.value = data, pyadjoint.AdjFloat(data.nodal_value(y))
        self.add_dependency(y)
        pyadjoint.get_working_tape().add_block(self)
        self.add_output(self.value.create_block_variable())

    def _dual(self, misses: np.ndarray) -> fd.Cofunction:
        """Return the load vector of point forces: the weighted `misses` at the measured points."""
        dual = fd.Cofunction(self._data.flow.V.dual())
        dual.dat.data_wo.ravel()[:] = self._data.at.load(self._data.weights * misses)
        return dual

    def recompute_component(
        self, inputs: list[fd.Function], *_: object, **__: object
    ) -> pyadjoint.AdjFloat:
        return pyadjoint.AdjFloat(self._data.nodal_value(inputs[0]))

    def evaluate_tlm_component(
        self, inputs: list[fd.Function], changes: list[fd.Function], *_: object, **__: object
    ) -> float:
        data = self._data
        return float(np.vdot(data.weights * data.misses(inputs[0]), data.at(changes[0])))

    def evaluate_adj_component(
        self, inputs: list[fd.Function], duals: list[float], *_: object, **__: object
    ) -> fd.Cofunction:
        return self._dual(duals[0] * self._data.misses(inputs[0]))

    def evaluate_hessian_component(
        self,
        inputs: list[fd.Function],
        seconds: list[float],
        duals: list[float],
        variable: BlockVariable,
        *_: object,
        **__: object,
    ) -> fd.Cofunction:
        data = self._data
        return self._dual(
            seconds[0] * data.misses(inputs[0]) + duals[0] * data.at(variable.tlm_value)
        )

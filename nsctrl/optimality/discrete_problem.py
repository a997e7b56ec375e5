"""A problem on one mesh: a flow, a sum of cost terms and a list of controls."""

from functools import cached_property

import numpy as np

from ..controls.actuator import DiscreteActuator
from ..controls.body_force.control import BodyForce
from ..controls.boundary import DiscreteBoundaryControl
from ..controls.control import Control, ParametrisedControl
from ..costs.term import CostTerm
from ..costs.tracking import Tracking
from ..problem.boundaries import control_on
from ..problem.control_problem import ControlProblem
from ..problem.manufactured import control_law, flow_of, target_of
from ..problem.settings import Settings
from .discrete_flow import DiscreteFlow
from .parameters import Parameters


class DiscreteProblem:
    """`quantities` are all reported, and those with a weight are among the `terms`."""

    def __init__(self, problem: ControlProblem, settings: Settings) -> None:
        self.problem, self.settings, self.comm = problem, settings, problem.mesh.comm
        self.flow = flow = DiscreteFlow(flow_of(problem), settings)

        self.terms: list[CostTerm] = []
        if (target := target_of(problem)) is not None:
            self.terms.append(Tracking(flow, target, problem.observation_region))
        self.quantities = {name: q._term(name, flow) for name, q in problem.quantities.items()}
        self.terms += [term for term in self.quantities.values() if term.weight]

        # The one control that Newton's method eliminates, since it follows from the adjoint.
        law = control_law(problem)
        self.body_force = None if law is None else BodyForce(flow, law, problem.control_region)
        self.boundary_controls = {
            key: DiscreteBoundaryControl(key, control, flow)
            for key, condition in problem.boundaries.items()
            if (control := control_on(condition)) is not None
        }
        self.actuators = {
            name: DiscreteActuator(name, actuator, flow)
            for name, actuator in problem.actuators.items()
        }
        parametrised: list[ParametrisedControl] = [
            *self.boundary_controls.values(),
            *self.actuators.values(),
        ]
        self.parameters = Parameters(flow, parametrised)
        self.controls: list[Control] = [] if self.body_force is None else [self.body_force]
        self.controls += parametrised

    @cached_property
    def ndof(self) -> int:
        return 2 * self.flow.ndof + sum(control.unknowns for control in self.controls)

    @property
    def may_be_unbounded(self) -> bool:
        """Whether the cost has a term that nothing keeps above zero."""
        return any(term.name is not None and term.target is None for term in self.terms)

    def jumps(self) -> np.ndarray:
        """The vertices at which the state or the adjoint can fail to lie in H¹."""
        jumps = [self.flow.boundary.jumps, *(term.adjoint_jumps() for term in self.terms)]
        return np.concatenate(jumps + [control.jumps() for control in self.parameters.controls])

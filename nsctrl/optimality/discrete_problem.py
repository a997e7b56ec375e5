"""A problem on one mesh: a flow, a sum of cost terms and a list of controls."""

from functools import cached_property

from ..controls.body_force.control import BodyForce
from ..controls.control import Control
from ..costs.term import CostTerm
from ..costs.tracking import Tracking
from ..problem.control_problem import ControlProblem
from ..problem.manufactured import control_law, flow_of, target_of
from ..problem.settings import Settings
from .discrete_flow import DiscreteFlow


class DiscreteProblem:
    def __init__(self, problem: ControlProblem, settings: Settings) -> None:
        self.problem, self.settings, self.comm = problem, settings, problem.mesh.comm
        self.flow = flow = DiscreteFlow(flow_of(problem), settings)
        self.terms: list[CostTerm] = [
            Tracking(flow, target_of(problem), problem.observation_region)
        ]
        # The one control that Newton's method eliminates, since it follows from the adjoint.
        self.body_force = BodyForce(flow, control_law(problem), problem.control_region)
        self.controls: list[Control] = [self.body_force]

    @cached_property
    def ndof(self) -> int:
        return 2 * self.flow.ndof + sum(control.unknowns for control in self.controls)

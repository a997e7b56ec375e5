"""A problem on one mesh: a flow, a sum of cost terms and a list of controls."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..controls.actuator import DiscreteActuator
from ..controls.body_force.control import BodyForce
from ..controls.boundary import DiscreteBoundaryControl
from ..controls.control import Control, ParametrisedControl
from ..controls.scalar_actuator import ScalarActuator
from ..costs.measurements import Measurements
from ..costs.quantity import bounds_of, is_constrained
from ..costs.scalar_moment import ScalarMoment
from ..costs.term import CostTerm
from ..costs.tracking import Tracking
from ..errors import AUTO
from ..fem.cells import bounding_box
from ..fem.dirichlet import vertices_among
from ..flow.choices import VISCOSITY, Choices, Hold
from ..flow.discrete_flow import DiscreteFlow
from ..measurements.measured import MeasuredTarget, is_pointwise, typical_speed
from ..model.boundaries import control_on
from ..physics.written import Law
from ..settings import NotGiven, Settings
from .control_problem import ControlProblem, first_viscosity, fits_viscosity
from .manufactured import control_law, flow_of, target_of
from .parameters import Parameters

# The search for an α of "auto" starts at this share of the α at which the data begin to move the
# control. With a larger one, they would not hold the flow.
FIRST_ALPHA = 1 / 30
# Above this Reynolds number of the domain, a force that is fitted to vectors gets this default
# grad-div weight, over speed × size.
FIT_REYNOLDS, FIT_GRAD_DIV = 2000, 0.05


def _with_grad_div(problem: ControlProblem, settings: Settings) -> Settings:
    """Return the settings, with grad-div stabilisation for a body force fitted to a fast flow.

    Mean flows are measured at Reynolds numbers at which plain Taylor–Hood finds no fit. A weight
    that the user has given stays.
    """
    is_fit = problem.alpha is not None and is_pointwise(problem.target)
    viscosity = first_viscosity(problem)
    if isinstance(viscosity, Law) or not (is_fit and isinstance(settings.grad_div, NotGiven)):
        return settings
    assert isinstance(problem.target, MeasuredTarget)
    low, high = bounding_box(problem.mesh)
    scale = float(typical_speed(problem.target) * np.prod(high - low) ** (1 / len(low)))
    is_fast = scale > FIT_REYNOLDS * viscosity
    return replace(settings, grad_div=FIT_GRAD_DIV * scale) if is_fast else settings


class DiscreteProblem:
    """A `ControlProblem` without scenarios on its mesh: a flow, cost terms and controls.

    Attributes:
        flow: The spaces, the data and the boundary values of the state equation.
        terms: The terms whose sum is the cost: the misfit, each quantity that has a weight, and
            an augmented Lagrangian term for each active constraint.
        measurements: The misfit, if the target is measured vectors with a noise, or else None.
        quantities: The term that evaluates each quantity, by name. All are reported.
        constraints: The quantities that have a bound, by name.
        holds: The active constraints by name, or None until an active set has been chosen.
        controls: The `body_force` if there is one, the `boundary_controls` and the `actuators`.
        parameters: The unknowns of all the controls but the body force.
        auto_controls: The controls whose α is "auto", by its key in the summary.
        chosen: The present value of each such α, and of a fitted viscosity.
        first_choices: The values of `chosen` from which the search starts.
    """

    def __init__(self, problem: ControlProblem, settings: Settings) -> None:
        assert not problem.scenarios
        self.problem, self.settings, self.comm = problem, settings, problem.mesh.comm
        self.flow = flow = DiscreteFlow(flow_of(problem), _with_grad_div(problem, settings))

        self.terms: list[CostTerm] = []
        self.measurements = None
        if isinstance(target := target_of(flow), MeasuredTarget) and is_pointwise(target):
            self.measurements = Measurements(flow, target, problem.observation_region)
            self.terms.append(self.measurements)
        elif target is not None:
            self.terms.append(Tracking(flow, target, problem.observation_region))
        if (made := flow.manufactured) is not None:
            self.terms += [ScalarMoment(flow, n, made.adjoint_source(n)) for n in flow.scalars]
        self.quantities = {name: q._term(name, flow) for name, q in problem.quantities.items()}
        self.terms += [term for term in self.quantities.values() if term.weight]
        self.constraints = {n: q for n, q in problem.quantities.items() if is_constrained(q)}
        self.holds: dict[str, Hold] | None = None

        # The one control that Newton's method eliminates, since it follows from the adjoint.
        self.body_force = None
        if (law := control_law(problem)) is not None:
            self.body_force = BodyForce(flow, law, problem.control_region, problem.alpha == AUTO)
        self.boundary_controls = {
            key: DiscreteBoundaryControl(key, control, flow)
            for key, condition in problem.boundaries.items()
            if (control := control_on(condition)) is not None
        }
        self.actuators = {
            name: (ScalarActuator if actuator.scalar else DiscreteActuator)(name, actuator, flow)
            for name, actuator in problem.actuators.items()
        }
        parametrised: list[ParametrisedControl] = [
            *self.boundary_controls.values(),
            *self.actuators.values(),
        ]
        self.parameters = Parameters(flow, parametrised)
        self.controls: list[Control] = [] if self.body_force is None else [self.body_force]
        self.controls += parametrised

        self.auto_controls = {c.alpha_key: c for c in self.controls if c.alpha_key}
        self.first_choices = {VISCOSITY: flow.viscosity} if fits_viscosity(problem) else {}
        if (data := self.measurements) is not None:
            weight = self.weight_density * flow.volume
            for key, auto in self.auto_controls.items():
                self.first_choices[key] = FIRST_ALPHA * auto.alpha_of_first_effect(
                    weight, typical_speed(data.data)
                )
        self.chosen = dict(self.first_choices)
        self.choose(Choices(self.chosen))

    def choose(self, choices: Choices) -> None:
        """Set what the outer loops decide: α, viscosity, inlet profiles, outliers and active set.

        Choices that do not apply to this problem are ignored. An `OptimalitySystem` that was built
        before the call must not be used after it.
        """
        self.chosen = {key: choices.values.get(key, value) for key, value in self.chosen.items()}
        for key, control in self.auto_controls.items():
            control.set_alpha(self.chosen[key])
        if self.auto_controls:
            self.parameters = Parameters(self.flow, self.parameters.controls)
        if VISCOSITY in self.chosen:
            self.flow.set_viscosity(self.chosen[VISCOSITY])
        boundary = self.flow.boundary
        if choices.rates and boundary.rates and len(choices.rates) == len(boundary.rates):
            boundary.develop(choices.rates)
        data, outliers = self.measurements, choices.outliers
        if data is not None and outliers is not None and outliers.shape == data.outliers.shape:
            data.leave_out(outliers)
        if choices.holds is not None and self.constraints:
            self.holds = {n: hold for n, hold in choices.holds.items() if n in self.constraints}
            for name, hold in self.holds.items():
                # A run that resumes at a finer accuracy knows a fixed value better.
                bound = min(bounds_of(self.constraints[name]), key=lambda b: abs(b - hold.bound))
                self.holds[name] = hold._replace(bound=bound)
            held = [self.quantities[name].holding(hold) for name, hold in self.holds.items()]
            self.terms = self.own_terms + held

    @property
    def own_terms(self) -> list[CostTerm]:
        """The terms of the user's cost, without the augmented Lagrangian's for the constraints."""
        return [term for term in self.terms if term.shift is None]

    @property
    def choices(self) -> Choices:
        """The present automatic α, fitted viscosity, outliers, inlet rates and active constraints.

        The loops outside Newton's method decide these, and `choose` sets them.
        """
        data = self.measurements
        outliers = None if data is None else data.outliers
        return Choices(self.chosen, outliers, self.flow.boundary.rates, self.holds)

    @property
    def weight_density(self) -> float:
        """The weight of the first cost term for each unit of volume, which is 1 for ½‖y − target‖².

        The adjoint is about this many times as large as it would be for that cost.
        """
        return next((term.weight_density for term in self.terms), 1.0)

    @cached_property
    def ndof(self) -> int:
        """The number of unknowns of the state, the adjoint and the controls together."""
        return 2 * self.flow.ndof + sum(control.unknowns for control in self.controls)

    @property
    def checks_resolution(self) -> bool:
        """Whether the flow must be checked for wiggles that show that the mesh is too coarse.

        A fit to noisy vectors need not be, since the data hold it. Nor need a manufactured
        solution, whose true error is reported.
        """
        is_fit = self.measurements is not None and bool(self.controls)
        return not is_fit and self.flow.exact is None

    @property
    def may_be_unbounded(self) -> bool:
        """Whether the cost may have no lower bound, since a quantity has a weight and no target."""
        return any(term.name is not None and term.target is None for term in self.terms)

    @cached_property
    def infinite(self) -> dict[str, np.ndarray]:
        """The cost and quantities that are infinite, and the vertices of the jumps that cause it.

        The jumps are in the boundary velocity, and the keys are the history's column names.
        """
        given, found = self.flow.boundary.jump, {}
        # An actuator that made the cost infinite would stay shut.
        moving = [a.jump for a in self.actuators.values() if a.lower.any() or a.upper.any()]
        for name, term in self.quantities.items():
            jumps = [given] + moving * (not term.weight)
            jumps = [jump for jump in jumps if self.comm.allreduce(jump.any())]
            if jumps and len(places := np.concatenate([term.diverges_at(j) for j in jumps])):
                found[f"quantity_{name}"] = places
                if term.weight:
                    found["cost"] = places
        return found

    def jumps(self) -> np.ndarray:
        """Return the vertices at which the state or the adjoint can fail to lie in H¹."""
        jumps = [self.flow.boundary.jumps, *(term.adjoint_jumps() for term in self.terms)]
        jumps += [scalar.jumps for scalar in self.flow.scalars.values()]
        if self.terms:
            developed = self.flow.boundary.developed.sections
            jumps += [vertices_among(self.flow.V, section.rim) for section in developed]
        return np.concatenate(jumps + [control.jumps() for control in self.parameters.controls])

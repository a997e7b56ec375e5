"""A problem with several operating points, on one mesh."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..flow.choices import Choices, Hold
from ..settings import Settings
from .control_problem import ControlProblem, problems_of, quantities_of
from .discrete_problem import DiscreteProblem

# A scenario's equations are divided by its weight, so one of zero counts as this share of the sum.
LEAST_WEIGHT = 1e-12


class DiscreteScenarios(DiscreteProblem):
    """A `ControlProblem` with scenarios on its mesh, as a `DiscreteProblem` for each.

    The `members` are those problems, by the scenarios' names, each with its cost unweighted. The
    `weights` are their factors in the cost. The quantities, constraints and terms are those of all
    the members. The flow and the controls are the first member's.
    """

    def __init__(self, problem: ControlProblem, settings: Settings) -> None:
        self.members = {n: DiscreteProblem(p, settings) for n, p in problems_of(problem).items()}
        weights = np.array([scenario.weight for scenario in problem.scenarios.values()])
        self.weights = weights.clip(LEAST_WEIGHT * weights.sum()).tolist()
        first, *_ = members = self.members.values()
        vars(self).update(vars(first))
        self.problem = problem
        self.quantities = {
            n: next(m.quantities[n] for m in members if n in m.quantities)
            for n in quantities_of(problem)
        }
        self.constraints = {n: q for m in members for n, q in m.constraints.items()}
        self.terms = [term for member in members for term in member.terms]

    def choose(self, choices: Choices) -> None:
        ends = np.cumsum([len(m.flow.boundary.rates or ()) for m in self.members.values()])
        rates = np.split(np.array(choices.rates or ()), ends[:-1])
        for member, weight, own in zip(self.members.values(), self.weights, rates, strict=True):
            holds = choices.holds and {
                name: Hold(bound, multiplier / weight, stiffness / weight)
                for name, (bound, multiplier, stiffness) in choices.holds.items()
            }
            member.choose(Choices(rates=tuple(own.tolist()), holds=holds))
        if choices.holds is not None and self.constraints:
            bounds = {n: h.bound for m in self.members.values() for n, h in (m.holds or {}).items()}
            self.holds = {n: choices.holds[n]._replace(bound=b) for n, b in bounds.items()}
            self.terms = [term for member in self.members.values() for term in member.terms]

    @property
    def choices(self) -> Choices:
        rates = [rate for m in self.members.values() for rate in m.flow.boundary.rates or ()]
        return replace(super().choices, rates=tuple(rates) or None)

    @cached_property
    def ndof(self) -> int:
        flows = sum(member.flow.ndof for member in self.members.values())
        return 2 * flows + sum(control.unknowns for control in self.controls)

    @cached_property
    def infinite(self) -> dict[str, np.ndarray]:
        pairs = zip(self.members.values(), self.problem.scenarios.values(), strict=True)
        return {
            column: places
            for member, scenario in pairs
            for column, places in member.infinite.items()
            if column != "cost" or scenario.weight
        }

    def jumps(self) -> np.ndarray:
        return np.concatenate([member.jumps() for member in self.members.values()])

    def check_controls_are_shared(self) -> None:
        """Raise InputError if no one value of the controls can serve all the scenarios."""
        (first, ours), *others = ((n, m.parameters) for n, m in self.members.items())
        for name, theirs in others:
            if ours.size != theirs.size or (ours.fluxes is None) != (theirs.fluxes is None):
                raise InputError(
                    f"scenarios {first!r} and {name!r} open different boundaries, so that their "
                    "controls cannot be the same"
                )
            if ours.fluxes is not None and theirs.fluxes is not None:
                given = ours.flow.boundary
                scale = self.comm.allreduce(np.abs(given.flux * given.velocity.ravel()).sum())
                if abs(ours.given_flux - theirs.given_flux) > 1e-9 * scale + 1e-300:
                    raise InputError(
                        f"scenarios {first!r} and {name!r} bring different net flows into a "
                        "closed domain, and one control cannot balance both"
                    )


def discretised(problem: ControlProblem, settings: Settings) -> DiscreteProblem:
    """Return the `DiscreteProblem` of a problem, or its `DiscreteScenarios` if it has scenarios."""
    return (DiscreteScenarios if problem.scenarios else DiscreteProblem)(problem, settings)


def flows_of(discrete: DiscreteProblem) -> list[DiscreteProblem]:
    """Return the discrete problem of each scenario, or `discrete` alone if it has none."""
    return (
        list(discrete.members.values()) if isinstance(discrete, DiscreteScenarios) else [discrete]
    )

"""Where a solve starts: a solution of a coarser level, of a nearby problem, or a stored one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import firedrake as fd

from .choices import Choices


def fields_of(solution: Any) -> list[fd.Function]:
    """Return the state's fields and then the adjoint's, of a solution or of a stored one."""
    state = [solution.velocity, solution.pressure, *solution.scalars.values()]
    adjoint = [solution.adjoint_velocity, solution.adjoint_pressure]
    return [*state, *adjoint, *solution.adjoint_scalars.values()]


class Waypoint(NamedTuple):
    """A solution at a larger viscosity: the optimum there, or else the flow with held controls."""

    viscosity: float
    is_optimum: bool


@dataclass(frozen=True)
class Guess:
    """Its Functions lie on the problem's cells, of any degree and however curved.

    With scenarios, `fields` has those of one after another.
    """

    fields: Sequence[fd.Function]
    boundary_controls: Mapping[str, fd.Function]
    amplitudes: Mapping[str, float]
    quantities: Mapping[str, float]
    choices: Choices
    flux_multiplier: float = 0.0
    waypoint: Waypoint | None = None

    @classmethod
    def of(cls, solution: Any) -> "Guess":
        controls = {str(key): field for key, field in solution.boundary_controls.items()}
        numbers = solution.amplitudes, solution.quantities
        fields = [f for own in solution._members or [solution] for f in fields_of(own)]
        return cls(fields, controls, *numbers, solution._choices)

    @classmethod
    def of_flow(cls, fields: Sequence[fd.Function], choices: Choices) -> "Guess":
        """Return a start at the state's fields, with no adjoint and no control."""
        zeros = [fd.Function(field.function_space()) for field in fields]
        return cls([*fields, *zeros], {}, {}, {}, choices)

    @property
    def functions(self) -> list[fd.Function]:
        return [*self.fields, *self.boundary_controls.values()]

    def with_functions(self, functions: Sequence[fd.Function]) -> "Guess":
        controls = dict(zip(self.boundary_controls, functions[len(self.fields) :], strict=True))
        return replace(self, fields=functions[: len(self.fields)], boundary_controls=controls)

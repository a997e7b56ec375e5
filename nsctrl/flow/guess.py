"""A solve's initial guess: the solution of a coarser level or a nearby problem, or a stored one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import firedrake as fd

from .choices import Choices


class SolvedFields(Protocol):
    """The fields of the state and of the adjoint, as a solution or a stored one has them."""

    @property
    def velocity(self) -> fd.Function: ...
    @property
    def pressure(self) -> fd.Function: ...
    @property
    def scalars(self) -> Mapping[str, fd.Function]: ...
    @property
    def adjoint_velocity(self) -> fd.Function: ...
    @property
    def adjoint_pressure(self) -> fd.Function: ...
    @property
    def adjoint_scalars(self) -> Mapping[str, fd.Function]: ...


class GuessSource(SolvedFields, Protocol):
    """The protocol of a `Solution` or a `StoredSolution` from which an initial guess is made.

    It stands for those classes, which lie in later layers and cannot be imported here.
    """

    @property
    def boundary_controls(self) -> Mapping[str, fd.Function] | Mapping[str | int, fd.Function]: ...
    @property
    def amplitudes(self) -> Mapping[str, float]: ...
    @property
    def quantities(self) -> Mapping[str, float]: ...
    @property
    def _members(self) -> Sequence[SolvedFields]: ...
    @property
    def _choices(self) -> Choices: ...


def fields_of(solution: SolvedFields) -> list[fd.Function]:
    """Return the state's fields and then the adjoint's, of a solution or of a stored one."""
    state = [solution.velocity, solution.pressure, *solution.scalars.values()]
    adjoint = [solution.adjoint_velocity, solution.adjoint_pressure]
    return [*state, *adjoint, *solution.adjoint_scalars.values()]


class Waypoint(NamedTuple):
    """The viscosity at which continuation stopped, which is larger than the one that was asked.

    `is_optimum` says whether the solution there is the optimum, or only the flow with the controls
    held fixed.
    """

    viscosity: float
    is_optimum: bool


@dataclass(frozen=True)
class Guess:
    """The initial guess of a solve: its fields, its controls, and the outer loops' values.

    Those values, the `choices`, are such as an automatic α and the active constraints. The
    Functions lie on the problem's cells, of any degree and however curved. `fields` has the state's
    and then the adjoint's, for one scenario after another. `flux_multiplier` is that of a closed
    domain's zero net flux. With a `waypoint`, the guess is a solution at the larger viscosity where
    continuation stopped.
    """

    fields: Sequence[fd.Function]
    boundary_controls: Mapping[str, fd.Function]
    amplitudes: Mapping[str, float]
    quantities: Mapping[str, float]
    choices: Choices
    flux_multiplier: float = 0.0
    waypoint: Waypoint | None = None

    @classmethod
    def of(cls, solution: GuessSource) -> "Guess":
        """Return the guess that starts from a solution, or from a stored one."""
        controls = {str(key): field for key, field in solution.boundary_controls.items()}
        numbers = solution.amplitudes, solution.quantities
        fields = [f for own in solution._members or [solution] for f in fields_of(own)]
        return cls(fields, controls, *numbers, solution._choices)

    @classmethod
    def of_flow(cls, fields: Sequence[fd.Function], choices: Choices) -> "Guess":
        """Return the guess that has these fields of the state, a zero adjoint and no control."""
        zeros = [fd.Function(field.function_space()) for field in fields]
        return cls([*fields, *zeros], {}, {}, {}, choices)

    @property
    def functions(self) -> list[fd.Function]:
        """All the initial guess's Functions: the state and adjoint, then the boundary controls."""
        return [*self.fields, *self.boundary_controls.values()]

    def with_functions(self, functions: Sequence[fd.Function]) -> "Guess":
        """Return a copy of the guess with other Functions, given in the order of `functions`."""
        controls = dict(zip(self.boundary_controls, functions[len(self.fields) :], strict=True))
        return replace(self, fields=functions[: len(self.fields)], boundary_controls=controls)

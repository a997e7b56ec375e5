"""What the solvers, the estimators, the tape and the output ask of a control."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from scipy import sparse
from ufl.core.expr import Expr

from ..fem.cells import Space
from ..fem.facets import OnFacets, Tags
from ..flow.discrete_flow import DiscreteFlow
from ..flow.guess import Guess
from ..flow.loads import work_of
from ..physics.state import VELOCITY


class Gap(NamedTuple):
    """For each cell, the square of a control's distance from its optimality condition."""

    absolute: np.ndarray
    relative: np.ndarray


class Adjoint(NamedTuple):
    """What a control sees of the adjoint state."""

    velocity: fd.Function
    # The square of a force that is negligible in this flow, integrated over the domain.
    negligible_force: float
    # The cost's derivative in the control's parameters that are at a bound, if it has any.
    gradient: np.ndarray | None


class Profile(NamedTuple):
    """A stored field that is worth drawing along a boundary."""

    title: str
    field: str
    tags: Tags
    bounds: tuple[float, ...] = ()


class Control(ABC):
    """A control on one mesh. Its `value` is in UFL."""

    flow: DiscreteFlow
    description: str  # For messages.
    field = VELOCITY  # The one whose equation or boundary values it changes.
    unknowns: int  # What it adds to ndof.
    # The summary's key for its α, if the data choose that.
    alpha_key: str | None = None

    def set_alpha(self, alpha: float) -> None:
        raise NotImplementedError

    def alpha_of_first_effect(self, weight: float, speed: float) -> float:
        """About the α below which data of this total weight and this speed move it."""
        raise NotImplementedError

    @abstractmethod
    def zero(self) -> fd.Function:
        """In the space that the tape uses."""

    @abstractmethod
    def penalty(self, value: Expr) -> Any:
        """Its part of the cost, as a form."""

    def work(self, value: Expr, v: Expr) -> Any:
        """Its load on its field's equation, as a form. It may be 0."""
        return work_of(self.flow, v, None, self.tractions(value))

    def force(self, value: Expr) -> Expr | None:
        """Its body force or its source, at the data rule's points."""
        return None

    def tractions(self, value: Expr) -> list[OnFacets]:
        return []

    def lifted(self, value: Expr) -> Expr | None:
        """What it adds to its field's prescribed values, as a member of that field's space."""
        return None

    def gap(self, value: Expr, adjoint: Adjoint) -> Gap | None:
        """None if it meets its optimality condition on every mesh."""
        return None

    def fields(self, value: Expr, space: Space) -> dict[str, fd.Function]:
        """What it adds to the stored fields. Vectors in cells lie in this space."""
        return {}

    def profile(self) -> Profile | None:
        return None


class ParametrisedControl(Control):
    """A control with bounded parameters s, which every rank holds, and which Newton solves for.

    The prescribed values gain `lifting`·s and the load gains `load`·s. Both have a row for
    each entry of the state that this rank owns. The cost gains ½ sᵀ`penalty_matrix` s.
    """

    lower: np.ndarray
    upper: np.ndarray
    lifting: sparse.csr_array
    load: sparse.csr_array
    penalty_matrix: sparse.csr_array
    # The norm in which the diagnostics measure it.
    norm_matrix: sparse.csr_array
    # How much of the control each parameter stands for.
    shares: np.ndarray
    # The history's column, if it is one number. Newton's method finds its response directly.
    column: str | None = None
    # The boundary on which it chooses the velocity's shape, so that no data are interpolated.
    freed: Tags = ()

    @abstractmethod
    def value(self, parameters: np.ndarray) -> Expr: ...

    @abstractmethod
    def parameters(self, value: Any) -> np.ndarray:
        """The inverse of `value` and of `taped`."""

    @abstractmethod
    def taped(self, parameters: np.ndarray) -> fd.Function:
        """In the space of `zero`."""

    @abstractmethod
    def from_dual(self, dual: fd.Cofunction) -> np.ndarray:
        """A derivative on the tape, as one in the parameters."""

    @abstractmethod
    def guessed(self, guess: Guess) -> np.ndarray: ...

    @abstractmethod
    def carries_flux(self) -> bool:
        """Whether it can change the net flux through the prescribed velocities."""

    @abstractmethod
    def traction_gradient(self, weight: OnFacets) -> np.ndarray:
        """Of the integral of its traction against this weight."""

    @abstractmethod
    def sample(self, phase: float) -> np.ndarray:
        """Parameters of size about 1 that give a smooth control, for checks."""

    def prescribed(self, value: Expr) -> list[OnFacets]:
        """What it adds to its field's prescribed values, before interpolation."""
        return []

    def jumps(self) -> np.ndarray:
        """The vertices at which it can make the boundary velocity jump."""
        return np.zeros((0, self.flow.dimension))

    def beyond_lower_degree(self, parameters: np.ndarray) -> np.ndarray:
        """The part of them that a space of one degree less cannot hold."""
        return np.zeros_like(parameters)

    def by_cell(self, parts: np.ndarray) -> Any:
        """Share out a number for each parameter among the cells that refinement could help."""
        return 0.0

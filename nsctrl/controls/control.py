"""What the estimators, the tape and the output ask of a control."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..fem.cells import Space
from ..optimality.discrete_flow import DiscreteFlow


class Gap(NamedTuple):
    """For each cell, the square of a control's distance from its optimality condition."""

    absolute: np.ndarray
    relative: np.ndarray


class Adjoint(NamedTuple):
    """What a control sees of the adjoint state."""

    velocity: fd.Function
    # The square of a force that is negligible in this flow, integrated over the domain.
    negligible_force: float


class Control(ABC):
    """A control on one mesh. Its `value` is in UFL."""

    flow: DiscreteFlow
    unknowns: int  # What it adds to ndof.

    @abstractmethod
    def zero(self) -> fd.Function:
        """In the space that the tape uses."""

    @abstractmethod
    def penalty(self, value: Expr) -> Any:
        """Its part of the cost, as a form."""

    @abstractmethod
    def work(self, value: Expr, v: Expr) -> Any:
        """Its load on the momentum equation, as a form."""

    def force(self, value: Expr) -> Expr | None:
        """Its body force, at the data rule's points."""
        return None

    def gap(self, value: Expr, adjoint: Adjoint) -> Gap | None:
        """None if it meets its optimality condition on every mesh."""
        return None

    def fields(self, value: Expr, space: Space) -> dict[str, fd.Function]:
        """What it adds to the stored fields. Vectors in cells lie in this space."""
        return {}

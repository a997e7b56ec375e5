"""What the solvers, the estimators and the tape ask of a term in the cost."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..fem.cells import Space
from ..optimality.discrete_flow import DiscreteFlow


class Sources(NamedTuple):
    """A term's derivative, as it drives the strong form of the adjoint equation."""

    force: Expr


class CostTerm(ABC):
    """A functional of the flow on one mesh: the integral of `form`, plus `constant`."""

    flow: DiscreteFlow
    constant = 0.0

    @abstractmethod
    def form(self, y: Expr, p: Expr) -> fd.Form: ...

    @abstractmethod
    def first_derivative(self, y: fd.Function, p: fd.Function, w: Expr) -> fd.Form:
        """In the velocity's direction w, without the part that `fixed_derivative` holds."""

    def fixed_derivative(self) -> Any:
        """The part of the derivative that no flow changes, assembled."""
        return 0.0

    @abstractmethod
    def second_derivative(self, y: fd.Function, p: fd.Function, dy: Expr, w: Expr) -> fd.Form: ...

    @abstractmethod
    def sources(self, y: fd.Function, p: fd.Function) -> Sources: ...

    @abstractmethod
    def density(self, y: fd.Function, p: fd.Function) -> Expr:
        """What the term gains for each unit of volume that a moved wall adds."""

    def data_means(self, y: fd.Function, chosen: np.ndarray) -> Any:
        """Its mean on the chosen cells, if that depends on how finely data are integrated."""
        return 0.0

    def misfit_scale(self, y: fd.Function) -> float:
        """If it compares y with data: about the squares of both, integrated."""
        return 0.0

    def mass_share(self) -> Any:
        """The factor of the mass matrix in its second derivative, by cell, for preconditioners."""
        return 0

    def fields(self, space: Space) -> dict[str, fd.Function]:
        """What it adds to the stored fields. Vectors lie in this space."""
        return {}

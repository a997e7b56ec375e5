"""What the solvers, the estimators and the tape ask of a term in the cost."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import firedrake as fd
import numpy as np
from ufl import derivative
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..fem.cells import Space
from ..fem.facets import OnFacets
from ..flow.choices import Hold
from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import VELOCITY, Form, State
from ..physics.weak import Balance


class CostTerm(ABC):
    """A number q of the flow on one mesh. The cost gains weight·q, or (weight/2)(q − target)².

    q is the integral of `form`, plus `nodal_value` and `constant`. A term that weighs the stress on
    a boundary, or a scalar's flux, has two more parts: less the residual of the equation of its
    `field`, tested with `lifting`, and the integral of the controls' tractions against
    `traction_weights`.
    """

    flow: DiscreteFlow
    # A term without a name is not reported, and has no weight or target.
    name: str | None = None
    weight = 1.0
    target: float | None = None
    # If it holds a constraint: the estimate μ of its multiplier.
    shift: float | None = None
    constant = 0.0
    # The integral that gives that constant, if it lies where a free wall can move it.
    given: Form = 0
    # What its size gains, if parts of that constant have cancelled.
    cancelled = 0.0
    # Then no flow changes it.
    is_geometric = False
    field = VELOCITY
    lifting: fd.Function | None = None
    traction_weights: Sequence[OnFacets] = ()
    # Then the adjoint is not in H¹.
    has_point_sources = False
    # If it compares y with data: the weight that a unit of volume has, on average.
    weight_density = 1.0

    @abstractmethod
    def form(self, state: State) -> Form:
        """Return its integral."""

    @abstractmethod
    def sources(self, state: State) -> list[Balance]:
        """Return its derivative, as that drives the strong form of the adjoint equation."""

    @property
    def lifted(self) -> np.ndarray:
        """The lifting as a vector of the state, which is zero if there is none."""
        values = 0.0 if self.lifting is None else self.lifting.dat.data_ro
        return self.flow.unknowns.placed(self.field, values)

    def holding(self, hold: Hold) -> Self:
        """Return a copy whose cost is μ(q − bound) + (stiffness/2)(q − bound)²."""
        term = copy(self)
        term.weight, term.shift = hold.stiffness, hold.multiplier
        term.target = hold.bound - hold.multiplier / hold.stiffness
        return term

    @property
    def least_cost(self) -> float:
        """Its cost where it meets its target."""
        return 0.0 if self.shift is None else -(self.shift**2) / (2 * self.weight)

    def cost(self, q: Any) -> Any:
        if self.target is None:
            return self.weight * q
        return self.weight / 2 * (q - self.target) ** 2 + self.least_cost

    def multiplier(self, q: float) -> float:
        """The cost's derivative in q."""
        return self.weight if self.target is None else self.weight * (q - self.target)

    def nodal_value(self, y: fd.Function) -> float:
        """A part that is no integral, and is quadratic in the velocity's values at the nodes."""
        return 0.0

    def nodal_curvature(self) -> Any:
        """That part's PETSc matrix, or None. Its derivative at y = 0 is `fixed_derivative`."""
        return None

    def first_derivative(self, state: State, name: str, test: Expr) -> Form:
        """Return that of `form` in the field with this name, less `fixed_derivative`."""
        return _derivative(self.form(state), state.fields[name], test)

    def fixed_derivative(self) -> np.ndarray | float:
        """Return a part of the derivative that no flow changes, as a vector of the state."""
        return 0.0

    def second_derivative(self, state: State, row: str, column: str) -> Form:
        """Return the bilinear form of its second derivative in the fields with these names."""
        unknowns = self.flow.unknowns
        first = self.first_derivative(state, row, fd.TestFunction(unknowns[row].space))
        return _derivative(first, state.fields[column], fd.TrialFunction(unknowns[column].space))

    def density(self, state: State) -> Expr | int:
        """What q gains for each unit of volume that a moved wall adds."""
        return 0

    def data_means(self, y: fd.Function, chosen: np.ndarray) -> Any:
        """Its mean on the chosen cells, if that depends on how finely data are integrated."""
        return 0.0

    def misfit_scale(self, y: fd.Function) -> float:
        """If it compares y with data: about the squares of both, weighted and summed."""
        return 0.0

    def mass_share(self) -> Any:
        """The factor of the mass matrix in its second derivative, by cell, for preconditioners."""
        return 0

    def diverges_at(self, jumps: np.ndarray) -> np.ndarray:
        """Return the vertices at which it has no finite value, from the boundary velocity's jump
        at each of this rank's nodes.
        """
        return np.zeros((0, self.flow.dimension))

    def adjoint_jumps(self) -> np.ndarray:
        """The vertices at which it makes the adjoint's boundary values jump."""
        return np.zeros((0, self.flow.dimension))

    def fields(self, space: Space) -> dict[str, fd.Function]:
        """What it adds to the stored fields. Vectors lie in this space."""
        return {}


def _derivative(form: Form, field: fd.Function, direction: Expr) -> Form:
    if isinstance(form, int) or field not in form.coefficients():
        return 0
    result = expand_derivatives(derivative(form, field, direction))
    return 0 if result.empty() else result

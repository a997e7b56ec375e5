"""What the solvers, the estimators and the tape ask of a term in the cost."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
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
    """A term of the cost on one mesh: a number q that depends on the flow, with its derivatives.

    The cost gains weight·q, or with a target (weight/2)(q − target)². q is the integral of `form`,
    plus `nodal_value` and `constant`. A term that weighs the stress on a boundary, or a scalar's
    flux, has two more parts. It subtracts the residual of the equation of its `field`, tested with
    the Function `lifting`. And it adds the integral of the controls' tractions against
    `traction_weights`.
    """

    flow: DiscreteFlow
    # A term without a name is not reported, and has no weight or target.
    name: str | None = None
    weight = 1.0
    target: float | None = None
    # The estimate μ of the Lagrange multiplier, if the term enforces an active constraint.
    shift: float | None = None
    # The part of q that depends on neither the flow nor the controls.
    constant = 0.0
    # The form whose integral is `constant`, if moving a free wall can change it.
    given: Form = 0
    # What is added to the scale of q, because parts of `constant` may have cancelled.
    cancelled = 0.0
    # This times the flow's largest pressure is added too, for a q that a given traction sets.
    pressure_factor = 0.0
    # Whether q depends on the domain alone, and not on the flow.
    is_geometric = False
    field = VELOCITY
    lifting: fd.Function | None = None
    traction_weights: Sequence[OnFacets] = ()
    # Whether its derivative has point forces. The adjoint is then not in H¹.
    has_point_sources = False
    # For a misfit to data, the mean weight of a unit of volume.
    weight_density = 1.0

    @abstractmethod
    def form(self, state: State) -> Form:
        """Return the part of a cost term's value that is an integral, as a UFL form or 0."""

    @abstractmethod
    def sources(self, state: State) -> list[Balance]:
        """Return a cost term's derivative in strong form, as sources in the adjoint's residuals.

        It is the derivative of q, before the weight and the target.
        """

    @property
    def lifted(self) -> np.ndarray:
        """The test function by which a force or flux is read off the residual, as a state vector.

        It is zero for a cost term that has no such `lifting`.
        """
        values = 0.0 if self.lifting is None else self.lifting.dat.data_ro
        return self.flow.unknowns.placed(self.field, values)

    def holding(self, hold: Hold) -> Self:
        """Return a copy of the cost term as the augmented Lagrangian of the constraint q = bound.

        Its cost is μ(q − bound) + (stiffness/2)(q − bound)². `hold` has the bound, the stiffness
        and the multiplier μ.
        """
        term = copy(self)
        term.weight, term.shift = hold.stiffness, hold.multiplier
        term.target = hold.bound - hold.multiplier / hold.stiffness
        return term

    @property
    def least_cost(self) -> float:
        """The minimum of a term's quadratic cost: 0, or −μ²/(2·weight) with a multiplier μ.

        It is taken at q = target. Only a term that enforces a constraint has a multiplier.
        """
        return 0.0 if self.shift is None else -(self.shift**2) / (2 * self.weight)

    def cost(self, q: float) -> float:
        """Return what the term adds to the cost at the value q, which pyadjoint may be taping."""
        if self.target is None:
            return self.weight * q
        return self.weight / 2 * (q - self.target) ** 2 + self.least_cost

    def multiplier(self, q: float) -> float:
        """Return dJ/dq, the derivative of the cost in this term's value q, at the given q."""
        return self.weight if self.target is None else self.weight * (q - self.target)

    def nodal_value(self, y: fd.Function) -> float:
        """Return the part of a cost term's value that is no integral, such as a misfit at points.

        It is a quadratic in the nodal values of the velocity y.
        """
        return 0.0

    def nodal_curvature(self) -> PETSc.Mat | None:
        """Return the Hessian of a cost term's pointwise misfit as a PETSc matrix, or None if none.

        That misfit is `nodal_value`, whose gradient at y = 0 is `fixed_derivative`.
        """
        return None

    def first_derivative(self, state: State, name: str, test: Expr) -> Form:
        """Return the derivative of a cost term's integral in field `name`, along `test`.

        It leaves out the part that is the same for every flow, which `fixed_derivative` gives.
        """
        return _derivative(self.form(state), state.fields[name], test)

    def fixed_derivative(self) -> np.ndarray | float:
        """Return the part of a cost term's gradient that is the same for every flow, or 0.

        It is a load vector on the state's unknowns, and is that of q, before the weight.
        """
        return 0.0

    def second_derivative(self, state: State, row: str, column: str) -> Form:
        """Return the second derivative of `form` in two named fields, as a bilinear form or 0.

        The test function is that of the field `row`, and the trial function that of `column`.
        """
        unknowns = self.flow.unknowns
        first = self.first_derivative(state, row, fd.TestFunction(unknowns[row].space))
        return _derivative(first, state.fields[column], fd.TrialFunction(unknowns[column].space))

    def density(self, state: State) -> Expr | int:
        """Return what a cost term's value gains per unit of volume that a moving wall adds."""
        return 0

    def data_means(self, y: fd.Function, chosen: np.ndarray) -> np.ndarray | float:
        """Return a cost integrand's mean on each chosen cell, to estimate its quadrature error.

        It is 0 for a term that does not depend on how finely data are integrated. y is the
        velocity.
        """
        return 0.0

    def misfit_scale(self, y: fd.Function) -> float:
        """Return a misfit's natural size: about the weighted sum of the squares of y and the data.

        It is 0 for a term that does not compare the velocity y with data.
        """
        return 0.0

    def mass_share(self) -> fd.Function | int:
        """Return the factor of the velocity's mass matrix in a cost term's Hessian, in DG0 or 0.

        It is that of q, before the weight. It may be approximate, since it serves the
        preconditioners.
        """
        return 0

    def diverges_at(self, jumps: np.ndarray) -> np.ndarray:
        """Return the vertices where a jump in the boundary velocity makes a cost term infinite.

        `jumps` has that jump at each of this rank's nodes. The result has shape (vertices,
        dimension).
        """
        return np.zeros((0, self.flow.dimension))

    def adjoint_jumps(self) -> np.ndarray:
        """Return the vertices at which this cost term makes the adjoint's Dirichlet values jump."""
        return np.zeros((0, self.flow.dimension))

    def fields(self, space: Space) -> dict[str, fd.Function]:
        """Return the Functions, such as a target, that a cost term saves with the solution.

        They are keyed by name, and those that are vector fields lie in `space`.
        """
        return {}


def _derivative(form: Form, field: fd.Function, direction: Expr) -> Form:
    """Return a form's Gateaux derivative in a Function, or 0 if it does not depend on that."""
    if isinstance(form, int) or field not in form.coefficients():
        return 0
    result = expand_derivatives(derivative(form, field, direction))
    return 0 if result.empty() else result

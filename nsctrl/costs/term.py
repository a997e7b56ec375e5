"""What the solvers, the estimators and the tape ask of a term in the cost."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl import derivative
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..fem.cells import Space
from ..fem.facets import OnFacets
from ..flow.discrete_flow import DiscreteFlow


class Sources(NamedTuple):
    """A term's derivative, as it drives the strong form of the adjoint equation.

    It is (force, w) + (stress + rough_stress, ∇w) + (expansion, s) + Σ (traction, w). `force`
    includes −div stress. The rough stress jumps inside cells, and has no divergence.
    """

    force: Expr | None = None
    stress: Expr | None = None
    rough_stress: Expr | None = None
    expansion: Expr | None = None
    tractions: Sequence[OnFacets] = ()


class CostTerm(ABC):
    """A number q of the flow on one mesh. The cost gains weight·q, or (weight/2)(q − target)².

    q is the integral of `form`, plus `nodal_value` and `constant`. A term that weighs the stress on
    a boundary has two more parts: less the momentum equation's residual tested with `lifting`, and
    the integral of the controls' tractions against `traction_weights`.
    """

    flow: DiscreteFlow
    # A term without a name is not reported, and has no weight or target.
    name: str | None = None
    weight = 1.0
    target: float | None = None
    constant = 0.0
    lifting: fd.Function | None = None
    traction_weights: Sequence[OnFacets] = ()
    # Then the adjoint is not in H¹.
    has_point_sources = False
    # If it compares y with data: the weight that a unit of volume has, on average.
    weight_density = 1.0

    @abstractmethod
    def form(self, y: Expr, p: Expr) -> fd.Form: ...

    @abstractmethod
    def sources(self, y: fd.Function, p: fd.Function) -> Sources: ...

    def cost(self, q: Any) -> Any:
        return self.weight * q if self.target is None else self.weight / 2 * (q - self.target) ** 2

    def multiplier(self, q: float) -> float:
        """The cost's derivative in q."""
        return self.weight if self.target is None else self.weight * (q - self.target)

    def nodal_value(self, y: fd.Function) -> float:
        """A part that is no integral, and is quadratic in the velocity's values at the nodes."""
        return 0.0

    def nodal_curvature(self) -> Any:
        """That part's PETSc matrix, or None. Its derivative at y = 0 is `fixed_derivative`."""
        return None

    def first_derivative(self, y: fd.Function, p: fd.Function, test: Expr) -> Any:
        """Of `form`, in the velocity or the pressure, less `fixed_derivative`. It may be 0."""
        return _derivative(self.form(y, p), y, p, test)

    def fixed_derivative(self) -> Any:
        """A part of the derivative in the velocity that no flow changes, assembled."""
        return 0.0

    def second_derivative(self, y: fd.Function, p: fd.Function, trial: Expr, test: Expr) -> Any:
        return _derivative(self.first_derivative(y, p, test), y, p, trial)

    def density(self, y: fd.Function, p: fd.Function) -> Any:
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


def _derivative(form: Any, y: fd.Function, p: fd.Function, direction: Expr) -> Any:
    field = y if direction.ufl_shape else p
    if not form or field not in form.coefficients():
        return 0
    result = expand_derivatives(derivative(form, field, direction))
    return 0 if result.empty() else result

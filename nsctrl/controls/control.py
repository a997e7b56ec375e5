"""What the solvers, the estimators, the tape and the output ask of a control."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy import sparse
from ufl.core.expr import Expr

from ..fem.cells import Space
from ..fem.facets import OnFacets, Tags
from ..flow.discrete_flow import DiscreteFlow
from ..flow.guess import Guess
from ..flow.loads import work_of
from ..physics.state import VELOCITY, Form


class Gap(NamedTuple):
    """The square of a control's distance from its optimality condition, on each cell.

    `relative` is `absolute` over the square of the control's size.
    """

    absolute: np.ndarray
    relative: np.ndarray


class Adjoint(NamedTuple):
    """The parts of the adjoint solution that a control needs to check its optimality condition."""

    velocity: fd.Function
    # The square of a force that is negligible in this flow, integrated over the domain.
    negligible_force: float
    # The cost's derivative in the control's parameters that are at a bound, if it has any.
    gradient: np.ndarray | None


class Profile(NamedTuple):
    """Which of a control's output fields to plot along a boundary, with its title and bounds."""

    title: str
    field: str
    tags: Tags
    bounds: tuple[float, ...] = ()


class Control(ABC):
    """The base class of a control on one mesh.

    Its methods take the control's `value` in UFL. The tape is pyadjoint's.
    """

    flow: DiscreteFlow
    description: str  # For messages.
    field = VELOCITY  # The one whose equation or boundary values it changes.
    unknowns: int  # The degrees of freedom that it adds to the problem's count.
    # The summary's key for its α, if the data choose that.
    alpha_key: str | None = None

    def set_alpha(self, alpha: float) -> None:
        """Set the weight α of the control's penalty. Only one with an `alpha_key` needs this."""
        raise NotImplementedError

    def alpha_of_first_effect(self, weight: float, speed: float) -> float:
        """Estimate the α below which measured data start to move the control.

        The data have this total `weight` and this typical `speed`.
        """
        raise NotImplementedError

    @abstractmethod
    def zero(self) -> fd.Function:
        """Return the zero control, as a Function in the space that the tape uses."""

    @abstractmethod
    def penalty(self, value: Expr) -> fd.Form:
        """Return the control's part of the cost, as a form."""

    def work(self, value: Expr, v: Expr) -> Form:
        """Return the control's load on its field's equation, tested with `v`, as a form or 0."""
        return work_of(self.flow, v, None, self.tractions(value))

    def force(self, value: Expr) -> Expr | None:
        """Return the control's body force or source at the data's quadrature points, or None."""
        return None

    def tractions(self, value: Expr) -> list[OnFacets]:
        """Return the tractions, or a scalar's fluxes, that the control applies on boundaries."""
        return []

    def lifted(self, value: Expr) -> Expr | None:
        """Return the control's Dirichlet lifting in its field's space, or None if it has none."""
        return None

    def gap(self, value: Expr, adjoint: Adjoint) -> Gap | None:
        """Return the control's distance from its optimality condition, for the error estimator.

        It is None if the control meets that condition on every mesh.
        """
        return None

    def fields(self, value: Expr, space: Space) -> dict[str, fd.Function]:
        """Return the Functions that are stored for the control, by name.

        A vector field over the cells is interpolated into `space`.
        """
        return {}

    def profile(self) -> Profile | None:
        """Return which stored field to draw along the control's boundary, or None."""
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
    # The integral of each parameter's basis function, or 1 for an amplitude.
    shares: np.ndarray
    # The history's column, if it is one number. Newton's method finds its response directly.
    column: str | None = None
    # The boundary on which it chooses the velocity's shape, so that no data are interpolated.
    freed: Tags = ()

    @abstractmethod
    def value(self, parameters: np.ndarray) -> Expr:
        """Return the control that has these parameters, in UFL."""

    @abstractmethod
    def parameters(self, value: Expr) -> np.ndarray:
        """Return the parameters of a control's value. This inverts `value` and `taped`."""

    @abstractmethod
    def taped(self, parameters: np.ndarray) -> fd.Function:
        """Return the control that has these parameters, as a Function for pyadjoint's tape."""

    @abstractmethod
    def from_dual(self, dual: fd.Cofunction) -> np.ndarray:
        """Convert a derivative from the tape into the gradient in the control's parameters."""

    @abstractmethod
    def guessed(self, guess: Guess) -> np.ndarray:
        """Return the control's parameters in a starting guess, or zeros if that has none."""

    @abstractmethod
    def carries_flux(self) -> bool:
        """Return whether the control can change the net flux through the Dirichlet boundaries."""

    @abstractmethod
    def traction_gradient(self, weight: OnFacets) -> np.ndarray:
        """Return the gradient of ∫ traction·`weight` ds in the control's parameters."""

    @abstractmethod
    def sample(self, phase: float) -> np.ndarray:
        """Return parameters of size about 1 that give a smooth control, for derivative checks.

        Each `phase` gives another control.
        """

    def prescribed(self, value: Expr) -> list[OnFacets]:
        """Return what the control adds to its field's Dirichlet data, before interpolation."""
        return []

    def jumps(self) -> np.ndarray:
        """Return the coordinates of the vertices where the control can make Dirichlet data jump."""
        return np.zeros((0, self.flow.dimension))

    def beyond_lower_degree(self, parameters: np.ndarray) -> np.ndarray:
        """Return the parameters of g − Ig, where I interpolates the control g one degree lower."""
        return np.zeros_like(parameters)

    def by_cell(self, parts: np.ndarray) -> np.ndarray:
        """Distribute one number per control parameter over the cells that support it.

        The result has a sum for each of this rank's cells. It is zero for a control that refinement
        cannot improve.
        """
        return np.zeros_like(self.flow.maps.volumes)

"""Quantities of the domain alone: its volume and its centroid."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..fem.coordinates import Coordinates
from ..flow.discrete_flow import DiscreteFlow
from ..geometry.free_form.wall import Integrand, Wall
from ..geometry.moments import integral
from ..model.flow import Setting
from ..physics.state import Form, State
from ..physics.weak import Balance
from .quantity import Quantity, QuantityTerm, checked_direction


class GeometricQuantity(Quantity):
    """A quantity of the domain alone, which is a function of some of its moments.

    A moment is the integral of a polynomial over the domain. The value is that of the true domain,
    however coarse the mesh.
    """

    @abstractmethod
    def _integrands(self, coordinates: Coordinates) -> list[Integrand]:
        """Return the polynomials whose integrals over the domain determine the quantity."""

    @abstractmethod
    def _of_moments(self, moments: np.ndarray) -> np.ndarray:
        """Return the unscaled volume or centroid from the domain's moments, on the first axis."""

    def _term(self, name: str, flow: DiscreteFlow) -> "GeometricTerm":
        term = GeometricTerm(name, self, flow)
        term.constant = geometric_value(self, flow.coordinates)
        term.cancelled = abs(self.scale) * flow.extent * isinstance(self, Centroid)
        return term


def geometric_value(quantity: GeometricQuantity, coordinates: Coordinates) -> float:
    """Return a volume's or a centroid's scaled value on the mesh of these coordinates."""
    return MovedQuantity(quantity, coordinates).value


class MovedQuantity:
    """A volume or a centroid as a function of a free wall's displacement.

    `value` is its scaled value before the wall moves.
    """

    def __init__(self, quantity: GeometricQuantity, coordinates: Coordinates) -> None:
        self._quantity, self._integrands = quantity, quantity._integrands(coordinates)
        self._moments = np.array([integral(coordinates.mesh, f) for f in self._integrands])
        self.value = float(quantity.scale * quantity._of_moments(self._moments))

    def after(self, wall: Wall, move: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the volume or centroid after displacing a free wall, and its shape gradient.

        `move` has the displacements of the wall's nodes. Both results include the quantity's scale.
        """
        moments = self._moments + [wall.integral_change(f, move) for f in self._integrands]
        slopes = np.array([wall.slope_of_integral(f, move) for f in self._integrands])
        # A complex step takes the derivative through a ratio of moments.
        result = self._quantity.scale * self._quantity._of_moments((moments + 1e-30j * slopes.T).T)
        return float(result.real.flat[0]), 1e30 * result.imag


def _weight(coordinates: Coordinates) -> Integrand:
    """Return the volume element as a function of points: 1, or 2πr about an axis."""
    return lambda x: coordinates.weights(x) * np.ones(x.shape[:-1])


class Volume(GeometricQuantity):
    """The volume of the fluid, `∫1` over its domain.

    In 2D it is an area, unless the problem is axisymmetric. It is that of the true domain, however
    coarse the mesh. Only a :class:`FreeShape` or a case's free parameters can change it, and
    `Volume(fixed=True)` then keeps a body's size.

    Args:
        scale: A factor that multiplies the value q. It must not be zero. The default is 1.
        weight: The cost gains `weight·q`. With the default of 0, q is only reported.
        target: If given, the cost gains `(weight/2)(q − target)²` instead.
        lower: If given, a constraint: the optimum keeps q at or above this.
        upper: If given, a constraint: the optimum keeps q at or below this.
        fixed: If true, a constraint in place of those bounds: q keeps the value that it has with
            the first shape and no control. The default is false.

    Raises:
        InputError: From :class:`ControlProblem`, if the scale is zero, a target has a negative
            weight, the bounds conflict, or nothing can change a constrained value.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"area": nsctrl.Volume()},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["area"], 6)
        2.0
    """

    def _integrands(self, coordinates: Coordinates) -> list[Integrand]:
        return [_weight(coordinates)]

    def _of_moments(self, moments: np.ndarray) -> np.ndarray:
        return moments[0]


@dataclass(frozen=True, eq=False)
class Centroid(GeometricQuantity):
    """The position of the fluid's centroid along a direction, `∫x·e / ∫1` over its domain.

    Here x is the position and e the unit direction. It is that of the true domain, however coarse
    the mesh. Only a :class:`FreeShape` or a case's free parameters can change it. Fixing it and the
    :class:`Volume` keeps a body from drifting.

    Args:
        direction: A constant vector, whose length does not matter. In an axisymmetric problem it
            must lie along the axis.
        scale: A factor that multiplies the value q. It must not be zero. The default is 1.
        weight: The cost gains `weight·q`. With the default of 0, q is only reported.
        target: If given, the cost gains `(weight/2)(q − target)²` instead.
        lower: If given, a constraint: the optimum keeps q at or above this.
        upper: If given, a constraint: the optimum keeps q at or below this.
        fixed: If true, a constraint in place of those bounds: q keeps the value that it has with
            the first shape and no control. The default is false.

    Raises:
        InputError: From :class:`ControlProblem`, if the direction is zero or does not suit the
            mesh, the scale is zero, a target has a negative weight, the bounds conflict, or nothing
            can change a constrained value.

    Example:
        >>> import firedrake as fd
        >>> import nsctrl
        >>> problem = nsctrl.ControlProblem(
        ...     fd.RectangleMesh(8, 4, 2, 1),
        ...     viscosity=0.1,
        ...     boundaries={"left": nsctrl.FlowRate(1), "right": nsctrl.Outflow()},
        ...     quantities={"height": nsctrl.Centroid((0, 1))},
        ... )
        >>> round(nsctrl.solve_flow(problem).quantities["height"], 6)
        0.5
    """

    direction: Sequence[float]

    def _checked_keys(self, setting: Setting) -> dict[str, object]:
        return {"direction": checked_direction(self.direction, setting.coordinates, "centroid of")}

    def _integrands(self, coordinates: Coordinates) -> list[Integrand]:
        unit = np.array(self.direction[: coordinates.dimension]) / np.linalg.norm(self.direction)
        return [_weight(coordinates), lambda x: coordinates.weights(x) * (x @ unit)]

    def _of_moments(self, moments: np.ndarray) -> np.ndarray:
        return moments[1] / moments[0]


class GeometricTerm(QuantityTerm):
    """The cost term of a volume or a centroid, whose whole value is its `constant`."""

    is_geometric = True

    def form(self, state: State) -> Form:
        return 0

    def sources(self, state: State) -> list[Balance]:
        return []

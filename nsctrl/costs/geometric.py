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
    """It is that of the true domain, however coarse the mesh."""

    @abstractmethod
    def _integrands(self, coordinates: Coordinates) -> list[Integrand]: ...

    @abstractmethod
    def _of_moments(self, moments: np.ndarray) -> np.ndarray: ...

    def _term(self, name: str, flow: DiscreteFlow) -> "GeometricTerm":
        term = GeometricTerm(name, self, flow)
        term.constant = geometric_value(self, flow.coordinates)
        term.cancelled = abs(self.scale) * flow.extent * isinstance(self, Centroid)
        return term


def geometric_value(quantity: GeometricQuantity, coordinates: Coordinates) -> float:
    """Return a quantity's value on the mesh of these coordinates."""
    return MovedQuantity(quantity, coordinates).value


class MovedQuantity:
    """A geometric quantity, and how a move of a wall changes it."""

    def __init__(self, quantity: GeometricQuantity, coordinates: Coordinates) -> None:
        self._quantity, self._integrands = quantity, quantity._integrands(coordinates)
        self._moments = np.array([integral(coordinates.mesh, f) for f in self._integrands])
        self.value = float(quantity.scale * quantity._of_moments(self._moments))

    def after(self, wall: Wall, move: np.ndarray) -> tuple[float, np.ndarray]:
        """Return its value after a move, and its derivative in each node's place."""
        moments = self._moments + [wall.swept(f, move) for f in self._integrands]
        slopes = np.array([wall.slope_of_integral(f, move) for f in self._integrands])
        # A complex step takes the derivative through a ratio of moments.
        result = self._quantity.scale * self._quantity._of_moments((moments + 1e-30j * slopes.T).T)
        return float(result.real.flat[0]), 1e30 * result.imag


def _weight(coordinates: Coordinates) -> Integrand:
    return lambda x: coordinates.weights(x) * np.ones(x.shape[:-1])


class Volume(GeometricQuantity):
    """The volume of the fluid. In 2D it is an area, unless the problem is axisymmetric."""

    def _integrands(self, coordinates: Coordinates) -> list[Integrand]:
        return [_weight(coordinates)]

    def _of_moments(self, moments: np.ndarray) -> np.ndarray:
        return moments[0]


@dataclass(frozen=True, eq=False)
class Centroid(GeometricQuantity):
    """The place of the fluid's centroid.

    Args:
        direction: The vector along which it is measured.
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
    """Its value is its `constant`."""

    is_geometric = True

    def form(self, state: State) -> Form:
        return 0

    def sources(self, state: State) -> list[Balance]:
        return []

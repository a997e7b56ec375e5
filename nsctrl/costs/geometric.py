"""Quantities of the domain alone: its volume and its centroid."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..fem.coordinates import Coordinates
from ..flow.discrete_flow import DiscreteFlow
from ..geometry.moments import integral
from ..model.flow import Setting
from ..physics.state import Form, State
from ..physics.weak import Balance
from .quantity import Quantity, QuantityTerm, checked_direction


class GeometricQuantity(Quantity):
    """It is that of the true domain, however coarse the mesh."""

    @abstractmethod
    def _value(self, coordinates: Coordinates) -> float: ...

    def _term(self, name: str, flow: DiscreteFlow) -> "GeometricTerm":
        term = GeometricTerm(name, self, flow)
        term.constant = geometric_value(self, flow.coordinates)
        return term


def geometric_value(quantity: GeometricQuantity, coordinates: Coordinates) -> float:
    """Return a quantity's value on the mesh of these coordinates."""
    return quantity.scale * quantity._value(coordinates)


def _volume(coordinates: Coordinates) -> float:
    return integral(coordinates.mesh, lambda x: coordinates.weights(x) * np.ones(x.shape[:-1]))


class Volume(GeometricQuantity):
    """The volume of the fluid. In 2D it is an area, unless the problem is axisymmetric."""

    def _value(self, coordinates: Coordinates) -> float:
        return _volume(coordinates)


@dataclass(frozen=True, eq=False)
class Centroid(GeometricQuantity):
    """The place of the fluid's centroid.

    Args:
        direction: The vector along which it is measured.
    """

    direction: Sequence[float]

    def _checked_keys(self, setting: Setting) -> dict[str, object]:
        return {"direction": checked_direction(self.direction, setting.coordinates, "centroid of")}

    def _value(self, coordinates: Coordinates) -> float:
        unit = np.array(self.direction[: coordinates.dimension]) / np.linalg.norm(self.direction)
        moment = integral(coordinates.mesh, lambda x: coordinates.weights(x) * (x @ unit))
        return moment / _volume(coordinates)


class GeometricTerm(QuantityTerm):
    """Its value is its `constant`."""

    is_geometric = True

    def form(self, state: State) -> Form:
        return 0

    def sources(self, state: State) -> list[Balance]:
        return []

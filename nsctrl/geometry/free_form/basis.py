"""What the two kinds of basis for a wall's moves have in common."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .wall import Wall


class Modes(NamedTuple):
    """Moves that change the wall's form, and moves that slide its points along it."""

    normal: np.ndarray
    tangential: np.ndarray


class Detail(NamedTuple):
    """How fine a form a wall can take.

    In 2D it is a spline with these `knots`, some of which are corners. In 3D it moves by so many
    of its `harmonics`.
    """

    knots: np.ndarray = np.zeros((0, 2))
    is_corner: np.ndarray = np.zeros(0, dtype=bool)
    harmonics: int = 0


class Basis(ABC):
    """The moves of a wall that has some detail. With none, it gets the first."""

    wall: Wall

    @abstractmethod
    def crowded(self) -> np.ndarray:
        """Return which facets must be split before the wall can hold the next richer basis."""

    @abstractmethod
    def modes(self) -> Modes:
        """Return its moves."""

    @abstractmethod
    def detail_after(self, move: np.ndarray) -> Detail:
        """Return its detail on the wall that this move gives."""

    @abstractmethod
    def richer(self) -> "Basis":
        """Return the basis with about twice as many moves."""

    @abstractmethod
    def enriched(self, gains: np.ndarray | None) -> Detail:
        """Return a finer detail, for what the richer basis gains on each facet.

        With no gains, it follows the mesh.
        """

    def is_worn(self) -> bool:
        """Return whether the wall needs a new mesh, whatever its cells are like."""
        return False

    def smoothed(self) -> np.ndarray | None:
        """Return the nodes of the nearest wall that it can hold, if the present one may not be."""
        return None

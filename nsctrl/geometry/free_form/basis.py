"""The base class of the bases that span a free wall's moves: splines in 2D, harmonics in 3D."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .wall import Wall


class Modes(NamedTuple):
    """A basis of a wall's displacements, as two arrays of shape (nodes, d, modes).

    The `normal` modes change the wall's form, and the `tangential` ones slide its points along it.
    """

    normal: np.ndarray
    tangential: np.ndarray


class Detail(NamedTuple):
    """The resolution of a free wall: how fine a form it can take.

    In 2D the wall is a spline whose `knots` lie at these points, and some of them are corners. In
    3D it moves by so many `harmonics`, which are eigenfunctions of its Laplacian.
    """

    knots: np.ndarray = np.zeros((0, 2))
    is_corner: np.ndarray = np.zeros(0, dtype=bool)
    harmonics: int = 0


class Basis(ABC):
    """The space of a free wall's displacements, at the resolution that a `Detail` gives.

    A wall that has no detail yet gets a coarse first one.
    """

    wall: Wall

    @abstractmethod
    def facets_to_split(self) -> np.ndarray:
        """Return a mask of the wall's facets that are too coarse for a basis twice as large."""

    @abstractmethod
    def modes(self) -> Modes:
        """Return the basis's displacements of the free wall, the normal and the tangential ones."""

    @abstractmethod
    def detail_after(self, move: np.ndarray) -> Detail:
        """Return this basis's knots or number of harmonics once the wall is displaced by `move`."""

    @abstractmethod
    def richer(self) -> "Basis":
        """Return a basis with about twice as many displacements of the same free wall."""

    @abstractmethod
    def enriched(self, gains: np.ndarray | None) -> Detail:
        """Return the free wall's knots or harmonics for the next level, with more where that pays.

        `gains` has, for each facet, how far a basis twice as large would lower the cost there. If
        it is None, their number keeps pace with the mesh instead.
        """

    def is_worn(self) -> bool:
        """Return whether the wall's facets are so distorted that it needs a new mesh."""
        return False

    def smoothed(self) -> np.ndarray | None:
        """Return the wall's nodes fitted to this basis, or None if the basis needs no such fit."""
        return None

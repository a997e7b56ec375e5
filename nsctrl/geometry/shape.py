"""A curved domain, as the image of a straight mesh under a piecewise polynomial map.

The straight-sided mesh is called the flat mesh. Refinement bisects flat cells, and their images are
the curved cells, so a map that is one-to-one on the first mesh folds no cell on any level.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..fem import bernstein, cells
from ..fem.maps import CellMaps, determinants
from ..nearest import kd_tree

_BATCH_VALUES = 2_000_000


class Motion(NamedTuple):
    """The affine map `x ↦ x @ matrix + offset`."""

    matrix: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True, eq=False)
class Shape:
    """The piecewise polynomial map from a flat first mesh onto the curved domain.

    Only the first mesh's curved cells, called roots, are held, and every rank has them all.
    Elsewhere the map is the identity. `corners` has each root's flat vertices, and `displacements`
    the Bernstein coefficients of its displacement, with shape (roots, d, functions). `caveat` says
    in words how the shape may differ from the true domain, or is empty.
    """

    degree: int
    corners: np.ndarray
    displacements: np.ndarray
    caveat: str = ""
    is_final: bool = False  # Whether no further repair of folded cells is tried.

    def moved(self, motion: Motion) -> "Shape":
        """Return this curved geometry's image under an affine map."""
        return replace(
            self,
            corners=self.corners @ motion.matrix + motion.offset,
            displacements=motion.matrix.T @ self.displacements,
        )

    @cached_property
    def stretches(self) -> np.ndarray:
        """The least ratio of curved to flat volume in each curved cell of the first mesh."""
        return least_stretch(self.corners, self.degree, self.displacements)

    def roots_of(self, flat_corners: np.ndarray) -> np.ndarray:
        """Return the first mesh's curved cell that contains each straight cell, or −1 for none."""
        centres, roots = flat_corners.mean(axis=1), np.full(len(flat_corners), -1)
        middles = self.corners.mean(axis=1)
        radii = np.linalg.norm(self.corners - middles[:, None], axis=2).max(axis=1)
        nearby = kd_tree(centres).query_ball_point(middles, radii, return_sorted=False)
        root = np.repeat(np.arange(len(nearby)), [len(found) for found in nearby])
        cell = np.fromiter(chain.from_iterable(nearby), dtype=int)
        inverses = np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1])
        reference = np.einsum("pi,pij->pj", centres[cell] - self.corners[root, 0], inverses[root])
        is_inside = (bernstein.barycentric(reference) > 0).all(axis=1)
        roots[cell[is_inside]] = root[is_inside]
        return roots

    def image(self, roots: np.ndarray, flat_points: np.ndarray) -> np.ndarray:
        """Map points of the straight mesh, with shape (cells, points, d), into the curved domain.

        `roots` has the first mesh's curved cell that contains each row of points, or −1 for a row
        that stays.
        """
        points = flat_points.copy()
        size = self.displacements.shape[2] * points.shape[1]
        for batch in cells.batches(roots >= 0, size, _BATCH_VALUES):
            reference = cells.reference_points(self.corners[roots[batch]], points[batch])
            table = bernstein.basis(self.degree, reference)
            points[batch] += (self.displacements[roots[batch]] @ table).swapaxes(1, 2)
        return points


def probe_points(dimension: int, degree: int) -> np.ndarray:
    """Return the reference points at which a curved cell of this degree is checked for folds.

    They lie just inside it, since a cell with two facets on one smooth wall is flat where they
    meet, and rounding must not call that a fold.
    """
    count = min(2 * degree + 2, {2: 16, 3: 8}[dimension])
    return 0.99 * bernstein.lattice(dimension, count) + 0.01 / (dimension + 1)


def least_stretch(corners: np.ndarray, degree: int, displacements: np.ndarray) -> np.ndarray:
    """Return each cell's least ratio of curved to flat volume, which is negative if it folds.

    `displacements` has Bernstein coefficients of this degree, with shape (cells, d, functions).
    """
    probes, least = probe_points(corners.shape[2], degree), np.ones(len(corners))
    flat = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    for batch in cells.batches(
        np.asarray(displacements.any(axis=(1, 2))), 9 * len(probes), _BATCH_VALUES
    ):
        jacobians = flat[batch, None] + bernstein.gradient(degree, displacements[batch], probes)
        least[batch] = (determinants(jacobians) / determinants(flat[batch, None])).min(axis=1)
    return least


def folded_cells(maps: CellMaps) -> np.ndarray:
    """Return a mask of the cells whose Jacobian determinant changes sign."""
    is_folded, probes = np.zeros_like(maps.is_curved), probe_points(maps.dimension, maps.degree)
    for batch in cells.batches(maps.is_curved, 9 * len(probes), _BATCH_VALUES):
        signs = np.sign(determinants(maps.jacobians(batch, probes)))
        is_folded[batch] = (signs != signs[:, :1]).any(axis=1)
    return is_folded

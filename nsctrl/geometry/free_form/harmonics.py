"""The basis for a 3D wall's moves: its harmonics, the lowest eigenfunctions of its Laplacian."""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh

from .basis import Basis, Detail, Modes
from .wall import Wall

# The number of harmonics at first and at most, and the facets that each needs.
FIRST_COUNT, MOST = 16, 128
FACETS_OF_A_HARMONIC = 3
# A mode is normal if its normal part has more than the first share of its squared L² norm, and
# tangential if less than the second.
NORMAL_SHARE, SLIDING_SHARE = 0.3, 0.05


class Harmonics(Basis):
    """A basis of smooth displacements of a 3D wall, from `count` eigenfunctions of its Laplacian.

    Each eigenfunction gives a displacement along each axis. Those are combined into modes that are
    mostly normal and mostly tangential. No mode takes a normal as a factor, so the wall stays as
    smooth as it was. A `count` of 0 gives the first, coarse basis.
    """

    def __init__(self, wall: Wall, count: int) -> None:
        self.wall, self._count = wall, count or FIRST_COUNT

    def facets_to_split(self) -> np.ndarray:
        areas = self.wall.areas
        return areas > 2 * areas.sum() / (FACETS_OF_A_HARMONIC * 2 * self._count)

    def modes(self) -> Modes:
        wall, is_free = self.wall, self.wall.directions > 0
        stiffness, mass = wall.matrices(wall.areas)
        inner = np.ix_(is_free, is_free)
        start = 2 + np.sin(wall.places[is_free] @ [1, 2, 3] / wall.size)
        shift = -1 / wall.areas.sum()
        values, vectors = eigsh(stiffness[inner], self._count, mass[inner], shift, v0=start)
        harmonics = np.zeros((len(is_free), self._count))
        harmonics[is_free] = vectors
        axes = np.tile(np.eye(3), (len(is_free), 1, 1))
        for plane in wall.planes:
            depths = (plane.offset - wall.places @ plane.normal) * values.max() ** 0.5 / 2
            near = (1 - np.tanh(depths))[:, None, None] * np.outer(plane.normal, plane.normal)
            axes -= near @ axes
        axes = wall.freedoms @ wall.freedoms.swapaxes(1, 2) @ axes
        moves = (axes[..., None] * harmonics[:, None, None]).reshape(len(is_free), 3, -1)
        across = np.einsum("nd,ndm->nm", wall.normals, moves)
        whole = sum(part.T @ (mass @ part) for part in moves.swapaxes(0, 1))
        shares, combinations = linalg.eigh(across.T @ (mass @ across), whole)
        kinds = shares > NORMAL_SHARE, shares < SLIDING_SHARE
        return Modes(*(moves @ combinations[:, kind] for kind in kinds))

    def detail_after(self, move: np.ndarray) -> Detail:
        return Detail(harmonics=self._count)

    def richer(self) -> "Harmonics":
        return Harmonics(self.wall, 2 * self._count)

    def enriched(self, gains: np.ndarray | None) -> Detail:
        is_due = gains is not None or len(self.wall.areas) > 16 * FACETS_OF_A_HARMONIC * self._count
        return Detail(harmonics=min(self._count * (1 + is_due), MOST))

"""Repair the cells that a curved wall folds, by bending the edges inside the domain.

Their nodes minimise a distortion energy whose barrier against folds is tightened step by step,
as in Garanzha's regularisation.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from ..fem import bernstein, cells
from ..fem.maps import determinants, is_displaced
from .shape import Shape, least_stretch, probe_points

# A cell is repaired if some part of it keeps less than this share of its volume.
POOR_STRETCH = 0.1
# The rings of neighbours that may move, and the degree of their motion, in each attempt.
ATTEMPTS = ((1, 2), (2, 3), (3, 4))
MAX_TIGHTENINGS = 12


class CurvedCells(NamedTuple):
    """A whole first mesh as arrays, with a polynomial displacement on each curved cell.

    `cells` has each cell's vertices, as rows of `points`. `displaced` has the numbers of the curved
    cells, and `displacements` their Bernstein coefficients of this `degree`. `groups` has each
    cell's group. A repair leaves the borders between groups where they are.
    """

    points: np.ndarray
    cells: np.ndarray
    groups: np.ndarray
    degree: int
    displaced: np.ndarray
    displacements: np.ndarray

    @classmethod
    def straight(
        cls, points: np.ndarray, cells: np.ndarray, groups: np.ndarray, degree: int
    ) -> "CurvedCells":
        """Return a mesh in which no cell is curved yet."""
        return cls(points, cells, groups, degree, np.zeros(0, dtype=int), np.zeros((0, 0, 0)))

    @classmethod
    def between(
        cls,
        corners: np.ndarray,
        groups: np.ndarray,
        degree: int,
        is_curved: np.ndarray,
        displacements: np.ndarray,
    ) -> "CurvedCells":
        """Return the mesh of cells that are given by their corners, with equal corners merged.

        `displacements` belongs to the cells of the mask `is_curved`. Of a cell that is given twice,
        the more curved copy counts, since a rank's halo can lack a part of its wall.
        """
        points, vertices = np.unique(
            corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True
        )
        vertices, bends = vertices.reshape(len(corners), -1), np.zeros(len(corners))
        bends[is_curved] = np.abs(displacements).sum(axis=(1, 2))
        order = np.argsort(-bends, kind="stable")
        own = np.sort(order[np.unique(np.sort(vertices[order]), axis=0, return_index=True)[1]])
        displacements = displacements[np.isin(np.flatnonzero(is_curved), own)]
        displaced = np.flatnonzero(is_curved[own])
        return cls(points, vertices[own], groups[own], degree, displaced, displacements)


def repaired_shape(mesh: CurvedCells, caveat: str | None = None) -> Shape | None:
    """Untangle folded curved cells and return their geometry as a `Shape`, or None if straight.

    A fold that cannot be mended stays. `caveat` says how the shape may differ from the true domain.
    A `caveat` of None means that the cells come with no geometry, and the result's then says so.
    """
    if caveat is None:
        caveat = f"the gap between the true wall and the first mesh's cells of degree {mesh.degree}"
    corners = mesh.points[mesh.cells]
    for rings, degree in ATTEMPTS:
        stretch = least_stretch(corners[mesh.displaced], mesh.degree, mesh.displacements)
        is_poor = stretch <= (POOR_STRETCH if rings == 1 else 0)
        if is_poor.any():
            mesh = _relaxed(
                mesh, _neighbourhood(mesh.cells, mesh.displaced[is_poor], rings), degree
            )
    corners = corners[mesh.displaced]
    keep = is_displaced(corners, mesh.displacements)
    return (
        Shape(mesh.degree, corners[keep], mesh.displacements[keep], caveat) if keep.any() else None
    )


def _neighbourhood(vertices: np.ndarray, patch: np.ndarray, rings: int) -> np.ndarray:
    """Return the cells of a patch and of so many rings of cells around it.

    `vertices` has those of every cell.
    """
    for _ in range(rings):
        patch = np.flatnonzero(np.isin(vertices, vertices[patch]).any(axis=1))
    return patch


def _relaxed(mesh: CurvedCells, patch: np.ndarray, motion_degree: int) -> CurvedCells:
    """Return the mesh with the inner nodes of a patch of cells moved to reduce its distortion.

    The motion is a polynomial of `motion_degree` on each cell. The mesh's degree rises to that.
    """
    dimension, degree = mesh.points.shape[1], max(mesh.degree, motion_degree)

    def raised(coefficients: np.ndarray, own_degree: int) -> np.ndarray:
        return coefficients @ bernstein.elevation(dimension, own_degree, degree)

    displaced = np.union1d(mesh.displaced, patch)
    displacements = np.zeros((len(displaced), dimension, len(bernstein.lattice(dimension, degree))))
    displacements[np.searchsorted(displaced, mesh.displaced)] = raised(
        mesh.displacements, mesh.degree
    )
    rows = np.searchsorted(displaced, patch)
    nodes = _free_nodes(mesh.cells[patch], mesh.groups[patch], motion_degree)
    energy = _Distortion(
        mesh.points[mesh.cells[patch]], degree, displacements[rows], motion_degree, nodes
    )
    displacements[rows] += raised(energy.best_motion(), motion_degree)
    return mesh._replace(degree=degree, displaced=displaced, displacements=displacements)


def _free_nodes(vertices: np.ndarray, groups: np.ndarray, degree: int) -> np.ndarray:
    """Number the Bernstein nodes of a patch's cells that may move, and give the others −1.

    Neighbours share their numbers. The nodes on the border of the patch or of a cell group stay.
    The shape is (cells, nodes of a cell).
    """
    size = vertices.shape[1]
    powers = bernstein.exponents(size - 1, degree)
    names = np.sort(vertices[:, [np.repeat(range(size), row) for row in powers]], axis=2)
    nodes = np.unique(names.reshape(-1, degree), axis=0, return_inverse=True)[1]
    nodes = nodes.reshape(len(vertices), -1)
    sides = [list(side) for side in combinations(range(size), size - 1)]
    facets = np.concatenate([np.column_stack([np.sort(vertices[:, s]), groups]) for s in sides])
    _, facet, counts = np.unique(facets, axis=0, return_inverse=True, return_counts=True)
    is_free = np.ones(nodes.max() + 1, dtype=bool)
    for side, is_border in zip(sides, (counts[facet] == 1).reshape(size, -1), strict=True):
        is_free[nodes[is_border][:, powers[:, side].sum(axis=1) == degree]] = False
    return np.where(is_free, is_free.cumsum() - 1, -1)[nodes]


class _Distortion:
    """The distortion energy of a patch of curved cells, as a function of its free nodes' motion.

    It is `Σ |F|²/χ^(2/d) + (det² F + 1)/χ`, with F the gradient of the map from the flat cells, and
    χ a smooth and positive stand-in for det F.
    """

    def __init__(
        self,
        corners: np.ndarray,
        degree: int,
        displacements: np.ndarray,
        motion_degree: int,
        nodes: np.ndarray,
    ) -> None:
        self.dimension, self.nodes = corners.shape[2], nodes
        probes = probe_points(self.dimension, degree)
        self.to_flat = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)[:, None]
        self.start = np.eye(self.dimension) + (
            bernstein.gradient(degree, displacements, probes) @ self.to_flat
        )
        # `slopes` has the shape (cells, nodes, probes · d). Motions are in units of the nearby
        # cells' size.
        identity = np.eye(nodes.shape[1])[None]
        slopes = bernstein.gradient(motion_degree, identity, probes) @ self.to_flat
        sizes = np.full(nodes.max() + 2, np.inf)
        np.minimum.at(sizes, nodes, cells.volumes(corners)[:, None] ** (1 / self.dimension))
        self.units = np.where(nodes >= 0, sizes[nodes], 0)[:, None]
        self.slopes = slopes.swapaxes(1, 2).reshape(*nodes.shape, -1)

    def _motion(self, x: np.ndarray) -> np.ndarray:
        """Return each cell's Bernstein coefficients of the displacement with the unknowns `x`."""
        padded = np.append(x, np.zeros(self.dimension)).reshape(-1, self.dimension)
        return padded[self.nodes].swapaxes(1, 2) * self.units

    def _gradients(self, x: np.ndarray) -> np.ndarray:
        """Return the deformation gradient at each cell's sample points, with nodes moved by `x`."""
        change = self._motion(x) @ self.slopes
        return self.start + change.reshape(*change.shape[:2], -1, self.dimension).swapaxes(1, 2)

    def _energy(self, x: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
        """Return the cells' distortion energy with their free nodes moved by `x`, and its gradient.

        The barrier against folds steepens as `softness` falls to zero.
        """
        d, F = self.dimension, self._gradients(x)
        det, cofactors = determinants(F), _cofactors(F)
        root = np.hypot(det, softness)
        chi = np.where(det > 0, (det + root) / 2, softness**2 / (2 * (root + np.abs(det))))
        angles, volume = (F**2).sum(axis=(2, 3)) / chi ** (2 / d), (det**2 + 1) / chi
        by_det = 2 * det / chi - (2 / d * angles + volume) / root
        by_F = 2 * F / chi[..., None, None] ** (2 / d) + by_det[..., None, None] * cofactors
        by_node = by_F.swapaxes(1, 2).reshape(len(F), d, -1) @ self.slopes.swapaxes(1, 2)
        slope = np.zeros((len(x) // d + 1, d))
        np.add.at(slope, self.nodes, (by_node * self.units).swapaxes(1, 2))
        return (angles + volume).sum() / det.shape[1], slope[:-1].ravel() / det.shape[1]

    def best_motion(self) -> np.ndarray:
        """Return each cell's Bernstein coefficients of the displacement of least distortion."""
        x = np.zeros((self.nodes.max() + 1) * self.dimension)
        for tightening in range(MAX_TIGHTENINGS if len(x) else 0):
            least = determinants(self._gradients(x)).min()
            if tightening > 0 and least > POOR_STRETCH / 2 ** (tightening - 1):
                break
            softness = 0.5**tightening * np.hypot(0.1, 0.5 * min(least, 0))
            options = {"maxiter": 100}
            x = scipy.optimize.minimize(
                self._energy, x, (softness,), "L-BFGS-B", jac=True, options=options
            ).x
        return self._motion(x)


def _cofactors(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 2:
        return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.cross(np.roll(matrices, -1, axis=-2), np.roll(matrices, -2, axis=-2))

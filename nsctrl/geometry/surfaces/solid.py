"""A curved mesh of the solid that a surface of flat triangles bounds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError, format_point
from ...fem import bernstein
from ..free_form.blending import blended_shape, lattice_keys
from ..free_form.deepening import deepened
from ..free_form.filling import filled
from ..shape import Shape
from ..untangle import CurvedCells
from .closing import Closed
from .crossings import crossings
from .projection import Projection
from .remeshing import Remesher
from .sizes import Sizes, sizes_for
from .surface import Surface, area_vectors, keys_of, sides_of, with_features

# A higher degree would follow the kinks between the given triangles.
DEGREE = 3
# Bumps below this share of the cells' size, or of a tenth of the whole, ask for no smaller cells.
NOISE = 5e-3
# A patch is flat to this share of the largest coordinate, as six digits give it.
FLAT = 1e-5
# Where the new triangles cross, their size is halved so often before the given ones are blamed.
MAX_HALVINGS = 3
# A curved facet keeps this share of its area everywhere.
LEAST_STRETCH = 0.4
# A gap to the given triangles below this share of the domain is worth no caveat.
NO_GAP = 1e-6


class Solid(NamedTuple):
    """The `facets` of its cells, the patch of each, and the given part that each patch lies in."""

    cells: CurvedCells
    shape: Shape | None
    facets: np.ndarray
    patches: np.ndarray
    parts: np.ndarray


def solid_within(given: Closed, size: float) -> Solid:
    """Return a mesh of a closed surface's inside, with cells of about this size or less."""
    extent = float(np.ptp(given.points, axis=0).max())
    size, noise = min(size, extent), NOISE * min(size, extent / 10)
    fine = _flattened(with_features(given.points, given.triangles, given.parts, 100 * noise))
    project = Projection(fine)
    coarse = _uncrossed(fine, project, sizes_for(fine, size, noise))
    straight, places = _curved_cells(coarse, project, size)
    shape = blended_shape(straight, coarse.triangles, places, _caveat(coarse, project, places))
    parts = given.parts[np.unique(fine.patches, return_index=True)[1]]
    is_curved = bool(shape.displacements.any())
    return Solid(straight, shape if is_curved else None, coarse.triangles, coarse.patches, parts)


def _flattened(surface: Surface) -> Surface:
    """An inlet and a mirror must be flat to more digits than a file has."""
    points, planes = surface.points.copy(), []
    vectors, tolerance = area_vectors(surface.corners), FLAT * np.abs(points).max()
    order = np.argsort(surface.patches, kind="stable")
    for own in np.split(order, np.cumsum(np.bincount(surface.patches))[:-1]):
        vertices, normal = np.unique(surface.triangles[own]), vectors[own].sum(axis=0)
        if length := np.linalg.norm(normal):
            heights = points[vertices] @ (normal := normal / length)
            if 0 < np.ptp(heights) < 2 * tolerance and np.ptp(points[vertices], axis=0).all():
                planes.append((vertices, normal, heights.mean()))
    # A vertex on a crease lies in two planes or more.
    for vertices, normal, height in planes * 8:
        points[vertices] -= np.outer(points[vertices] @ normal - height, normal)
    return replace(surface, points=points)


def _uncrossed(coarse: Surface, project: Projection, sizes: Sizes) -> Surface:
    """Triangles that are too large for a narrow gap cross, although the given ones do not."""
    for _ in range(MAX_HALVINGS + 1):
        coarse = Remesher(coarse, project, sizes).run()
        if not len(faults := crossings(coarse)):
            return coarse
        sizes.limit(faults, sizes(faults) / 2)
    raise InputError(f"crosses itself at {format_point(faults[0])}")


def _curved_cells(
    coarse: Surface, project: Projection, size: float
) -> tuple[CurvedCells, np.ndarray]:
    """The cells, and their facets' lattices. Those that would fold bulge less."""
    weights, facets = bernstein.barycentric(bernstein.lattice(2, DEGREE)), coarse.triangles
    flat, shares = weights @ coarse.corners, np.ones(len(coarse.points))
    bulges = lattice_on(coarse, project, DEGREE) - flat
    straight = filled(coarse.points, facets, np.tile([1, 0], (len(facets), 1)), DEGREE, size)
    while True:
        places = flat + bulges * np.where(weights > 0, shares[facets][:, None], 1).min(2)[..., None]
        if not len(faults := facets[_least_stretch(coarse, places) < LEAST_STRETCH]):
            cells, faults = deepened(straight, facets, places)
            if not shares[faults := faults[faults < len(shares)]].any():
                return cells, places
        shares[faults] = shares[faults] / 2 * (shares[faults] > 0.3)


def _least_stretch(coarse: Surface, places: np.ndarray) -> np.ndarray:
    """Of each curved facet's area, as its flat one sees it."""
    coefficients = places.swapaxes(1, 2) @ bernstein.from_values(2, DEGREE)
    tangents = bernstein.gradient(DEGREE, coefficients, bernstein.lattice(2, DEGREE + 1))
    normals, flat = np.cross(tangents[..., 0], tangents[..., 1]), 2 * area_vectors(coarse.corners)
    return np.asarray(np.einsum("fpd,fd->fp", normals, flat).min(axis=1) / (flat**2).sum(axis=1))


def lattice_on(surface: Surface, project: Projection, degree: int) -> np.ndarray:
    """Return where a lattice on each triangle lies on the projection's surface.

    The shape is (triangles, points, 3).
    """
    weights, edges = bernstein.barycentric(bernstein.lattice(2, degree)), surface.edges
    of_sides = edges.curves[
        np.searchsorted(keys_of(edges.ends), keys_of(sides_of(surface.triangles)))
    ]
    is_on_side = weights.min(axis=1) < 1e-9
    curves = np.where(is_on_side, of_sides.reshape(-1, 3)[:, weights.argmin(axis=1)], -1).ravel()
    # Neighbours must agree on each point to the last bit.
    keys = lattice_keys(surface.triangles, degree).ravel()
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    flat, patches = (
        np.concatenate(weights @ surface.corners),
        surface.patches[first // len(weights)],
    )
    places = project(flat[first], patches, curves[first])[numbers].reshape(-1, len(weights), 3)
    places[:, weights.argmax(axis=0)] = surface.corners
    return places


def _caveat(coarse: Surface, project: Projection, places: np.ndarray) -> str:
    probes = (bernstein.lattice(2, 2) * 2 + 1 / 3) / 3
    points = (places.swapaxes(1, 2) @ bernstein.from_values(2, DEGREE)) @ bernstein.basis(
        DEGREE, probes
    )
    points, patches = np.concatenate(points.swapaxes(1, 2)), np.repeat(coarse.patches, len(probes))
    gaps = np.linalg.norm(project(points, patches, np.full(len(points), -1)) - points, axis=1)
    if gaps.max() < NO_GAP * np.ptp(points, axis=0).max():
        return ""
    return (
        f"the gap between the given triangles and the smooth wall that stands for them, which is "
        f"at most {gaps.max():.2g}, near {format_point(points[np.argmax(gaps)])}"
    )

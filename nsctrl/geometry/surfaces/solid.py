"""A curved mesh of the solid that a surface of flat triangles bounds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError, format_point
from ...fem import bernstein
from ..free_form.blending import blended_shape, lattice_keys
from ..free_form.deepening import FACET_STRETCH, facet_stretches, unfolded
from ..free_form.filling import filled
from ..shape import Shape
from ..untangle import CurvedCells
from .closing import Closed
from .crossings import crossings
from .projection import Projection
from .remeshing import Remesher, SizeField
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
# A gap to the given triangles below this share of the domain is worth no caveat.
NO_GAP = 1e-6


class Solid(NamedTuple):
    """A tetrahedral mesh of a closed surface's inside.

    `shape` curves the straight `cells`, or is None if none is curved. `facets` has the boundary's
    triangles, `patches` the patch of each, and `parts` the given part that each patch lies in.
    """

    cells: CurvedCells
    shape: Shape | None
    facets: np.ndarray
    patches: np.ndarray
    parts: np.ndarray


def solid_within(given: Closed, size: float) -> Solid:
    """Return a curved mesh of a closed surface's inside, with cells of about this size or less.

    Raise InputError if the surface crosses itself, or Netgen cannot fill it.
    """
    extent = float(np.ptp(given.points, axis=0).max())
    size, noise = min(size, extent), NOISE * min(size, extent / 10)
    fine = _flattened(with_features(given.points, given.triangles, given.parts, 100 * noise))
    project = Projection(fine)
    sizes = sizes_for(fine, size, noise)
    coarse, places = fitted(fine, project, sizes, sizes)
    if len(faults := crossings(coarse)):
        raise InputError(f"crosses itself at {format_point(faults[0])}")
    sides, is_loose = np.tile([1, 0], (len(coarse.triangles), 1)), np.ones(len(coarse.points), bool)
    straight = filled(coarse.points, coarse.triangles, sides, DEGREE, size)
    straight, places = unfolded(straight, coarse.triangles, places, is_loose)
    shape = blended_shape(straight, coarse.triangles, places, _caveat(coarse, project, places))
    parts = given.parts[np.unique(fine.patches, return_index=True)[1]]
    is_curved = bool(shape.displacements.any())
    return Solid(straight, shape if is_curved else None, coarse.triangles, coarse.patches, parts)


def _flattened(surface: Surface) -> Surface:
    """Return the surface with each nearly plane patch put exactly into its plane.

    An inlet and a mirror plane must be flat to more digits than a file has.
    """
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


def fitted(
    surface: Surface,
    project: Projection,
    field: SizeField,
    sizes: Sizes,
    frozen: np.ndarray | tuple[()] = (),
) -> tuple[Surface, np.ndarray]:
    """Remesh a surface, and return it with the nodes of a cubic on each new triangle.

    Args:
        surface: The old triangles.
        project: The projection onto the true surface, which the nodes lie on.
        field: The new triangles' sizes.
        sizes: A part of that field. It shrinks where triangles cross, or are too wide for a ridge.
        frozen: The patches that keep their triangles.
    """
    for attempt in range(MAX_HALVINGS + 1):
        surface = Remesher(surface, project, field, frozen).run()
        places, faults = _lattice_on(surface, project), crossings(surface)
        # A ridge that is still too sharp after that is a ragged one.
        if not attempt:
            is_folded = facet_stretches(surface.corners, places, DEGREE) < FACET_STRETCH
            faults = np.vstack([faults, surface.corners[is_folded].mean(axis=1)])
        if not len(faults):
            break
        sizes.limit(faults, field(faults) / 2)
    return surface, places


def _lattice_on(surface: Surface, project: Projection) -> np.ndarray:
    """Return each triangle's cubic nodes, projected onto the true surface: (triangles, 10, 3)."""
    weights, edges = bernstein.barycentric(bernstein.lattice(2, DEGREE)), surface.edges
    of_sides = edges.curves[
        np.searchsorted(keys_of(edges.ends), keys_of(sides_of(surface.triangles)))
    ]
    is_on_side = weights.min(axis=1) < 1e-9
    curves = np.where(is_on_side, of_sides.reshape(-1, 3)[:, weights.argmin(axis=1)], -1).ravel()
    # Neighbours must agree on each point to the last bit.
    keys = lattice_keys(surface.triangles, DEGREE).ravel()
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    flat = np.concatenate(weights @ surface.corners)
    patches = surface.patches[first // len(weights)]
    places = project(flat[first], patches, curves[first])[numbers].reshape(-1, len(weights), 3)
    places[:, weights.argmax(axis=0)] = surface.corners
    # The middle node goes with the sides' bulges, as it does in a quadratic.
    middles = places[:, is_on_side].sum(axis=1) / 4 - surface.corners.sum(axis=1) * 5 / 12
    places[:, ~is_on_side] = project(middles, surface.patches, np.full(len(middles), -1))[:, None]
    return places


def _caveat(coarse: Surface, project: Projection, places: np.ndarray) -> str:
    """Return words on the largest gap between the curved facets and the given triangles.

    They are empty if the gap is negligible. `places` has each curved facet's nodes.
    """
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

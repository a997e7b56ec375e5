"""New, even facets on a 3D wall whose own have been drawn out of shape."""

from typing import NamedTuple

import numpy as np

from ...fem import bernstein
from ...nearest import kd_tree
from ..surfaces.crossings import crossings
from ..surfaces.projection import Projection
from ..surfaces.remeshing import qualities
from ..surfaces.sizes import GRADING, sizes_for
from ..surfaces.solid import DEGREE, NOISE, fitted
from ..surfaces.surface import Surface, area_vectors, keys_of, sides_of, with_features
from .blending import lattice_keys
from .surface import small_triangles
from .wall import Wall

# Facets stay while none has a lower quality than this, or is so many times as wide as the wall's
# curvature allows.
WORN, TOO_WIDE = 0.45, 1.4
# Each old facet is divided into flat triangles, so many along an edge. A new facet has the mean
# size of so many nearest old ones.
FINENESS, NEAREST = 8, 8


class Boundary(NamedTuple):
    """A curved, triangulated boundary to fill with tetrahedra.

    Each facet has its vertices among the `points`, the `places` of its equispaced nodes, and its
    `tags`. A vertex `is_loose` if it lies among new facets only.
    """

    points: np.ndarray
    facets: np.ndarray
    places: np.ndarray
    tags: list[tuple[int, ...]]
    is_loose: np.ndarray


def evened(wall: Wall) -> Boundary | None:
    """Return a 3D boundary with the free wall and the mirror planes remeshed into even triangles.

    The other facets stay exactly. It is None if the present triangles are good, if new ones would
    cross, or if the mesh has interfaces between cell groups.
    """
    whole, may_change = wall.whole, wall.is_moving | wall.is_mirror
    corners = whole.points[whole.boundary.vertices]
    if len(whole.interfaces.cells):
        return None
    kinds = {tags: i for i, tags in enumerate(dict.fromkeys(whole.facet_tags))}
    parts = 2 * np.array([kinds[tags] for tags in whole.facet_tags]) + may_change
    fine, coarse = _as_surfaces(wall, parts)
    tree = kd_tree(corners.mean(axis=1))
    widths = (np.linalg.norm(area_vectors(corners), axis=1) * 4 / 3**0.5) ** 0.5
    bends = sizes_for(fine, widths.max(), NOISE * widths.min())
    is_worn = (qualities(corners) < WORN) | (widths > TOO_WIDE * bends(corners.mean(axis=1)))
    if not (is_worn & may_change).any():
        return None

    is_border = may_change[coarse.edges.triangles].sum(axis=1) == 1
    borders = coarse.points[coarse.edges.ends[is_border]]
    lengths, middles = np.linalg.norm(borders[:, 0] - borders[:, 1], axis=1), borders.mean(axis=1)

    def sizes(points: np.ndarray) -> np.ndarray:
        found = np.minimum(widths[tree.query(points, NEAREST)[1]].mean(axis=1), bends(points))
        if len(borders):
            # An edge that stays cannot be split, so the facets beside it must be as wide.
            distances, nearest = kd_tree(middles).query(points)
            found = np.maximum(found, lengths[nearest] - GRADING * distances)
        return np.asarray(found)

    project, frozen = Projection(fine), np.unique(coarse.patches[~may_change])
    new, places = fitted(coarse, project, sizes, bends, frozen)
    if len(crossings(new)):
        return None
    places, is_kept = _raised(places, wall.degree), np.isin(new.patches, frozen)
    places[is_kept] = whole.lattice_on(whole.boundary.among(~may_change), wall.degree)
    # Where two facets share an edge, the first one says how it bends.
    order = np.argsort(~is_kept, kind="stable")
    tags = dict(zip(coarse.patches, whole.facet_tags, strict=True))
    is_loose = ~np.isin(np.arange(len(new.points)), new.triangles[is_kept])
    return Boundary(
        new.points,
        new.triangles[order],
        places[order],
        [tags[p] for p in new.patches[order]],
        is_loose,
    )


def _raised(places: np.ndarray, degree: int) -> np.ndarray:
    """Return cubic facets' points at the equispaced nodes of a higher degree."""
    table = bernstein.from_values(2, DEGREE) @ bernstein.basis(DEGREE, bernstein.lattice(2, degree))
    return np.asarray(table.T @ places)


def _as_surfaces(wall: Wall, parts: np.ndarray) -> tuple[Surface, Surface]:
    """Return the curved boundary as two `Surface`s: of small flat triangles, and of its facets.

    Both have the same patches and creases. `parts` has a number for each facet, and a crease runs
    wherever it changes.
    """
    whole, small = wall.whole, small_triangles(FINENESS)
    keys = lattice_keys(whole.boundary.vertices, FINENESS)
    _, first, nodes = np.unique(keys, return_index=True, return_inverse=True)
    points = np.concatenate(whole.lattice_on(whole.boundary, FINENESS))[first]
    fine = with_features(points, np.concatenate(nodes[:, small]), parts.repeat(len(small)), 0.0)
    powers = bernstein.exponents(2, FINENESS)
    vertices = nodes[:, powers.argmax(axis=0)]
    # The node after each side's first vertex.
    steps = (FINENESS - 1) * np.eye(3)[[1, 2, 0]] + np.eye(3)[[2, 0, 1]]
    after = nodes[:, (powers == steps[:, None]).all(axis=2).argmax(axis=1)].ravel()
    starts = keys_of(np.column_stack([sides_of(vertices)[:, 0], after]))
    curves = fine.edges.curves[np.searchsorted(keys_of(fine.edges.ends), starts)]
    used, facets = np.unique(vertices, return_inverse=True)
    sides = sides_of(facets)
    creases = np.column_stack([sides, curves])[(curves >= 0) & (sides[:, 0] < sides[:, 1])]
    patches = fine.patches[:: len(small)]
    return fine, Surface(points[used], facets, patches, creases, fine.is_corner[used])

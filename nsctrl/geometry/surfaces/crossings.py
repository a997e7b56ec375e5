"""The test for where a triangulated surface passes through itself."""

from itertools import chain

import numpy as np

from ...nearest import kd_tree
from .surface import Surface, area_vectors


def crossings(surface: Surface) -> np.ndarray:
    """Return the points at which a surface intersects itself.

    At each, an edge pierces a triangle that has neither of its ends.
    """
    ends, corners = surface.edges.ends, surface.corners
    lines, centres = surface.points[ends], corners.mean(axis=1)
    reaches = (
        np.linalg.norm(lines[:, 0] - lines[:, 1], axis=1),
        2 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1),
    )
    # The larger of the two finds the other.
    found = [
        _near(lines.mean(axis=1), reaches[0], centres),
        _near(centres, reaches[1], lines.mean(axis=1))[::-1],
    ]
    edges, triangles = np.hstack(found)
    is_apart = (ends[edges, :, None] != surface.triangles[triangles, None]).all(axis=(1, 2))
    lines, corners = lines[edges[is_apart]], corners[triangles[is_apart]]
    normals = area_vectors(corners)
    heights = np.einsum("ped,pd->pe", lines - corners[:, :1], normals)
    margin = 1e-9 * np.linalg.norm(normals, axis=1) ** 1.5
    is_across = (heights.min(axis=1) < -margin) & (heights.max(axis=1) > margin)
    lines, corners, normals, heights = (v[is_across] for v in (lines, corners, normals, heights))
    shares = heights[:, :1] / (heights[:, :1] - heights[:, 1:])
    points = lines[:, 0] + shares * (lines[:, 1] - lines[:, 0])
    arms = corners - points[:, None]
    turns = np.einsum("pvd,pd->pv", np.cross(arms, np.roll(arms, -1, axis=1)), normals)
    return points[(turns >= 0).all(axis=1)]


def _near(centres: np.ndarray, reaches: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return two rows of indices, which pair each centre with the `others` within its reach."""
    found = kd_tree(others).query_ball_point(centres, reaches, return_sorted=False)
    owners = np.repeat(np.arange(len(found)), [len(own) for own in found])
    return np.array([owners, np.fromiter(chain.from_iterable(found), dtype=int)])

"""STL files with a named solid for each boundary."""

from collections.abc import Sequence

import numpy as np

_FACET = "facet normal %.6g %.6g %.6g\nouter loop\n" + "vertex %.10g %.10g %.10g\n" * 3


def as_stl(triangles: np.ndarray, names: Sequence[str]) -> str:
    """Return a file's text.

    Args:
        triangles: Their corners, in groups: shape (groups, triangles, 3, 3).
        names: Of each group.
    """
    parts = []
    for name in dict.fromkeys(names):
        corners = triangles[np.array(names) == name].reshape(-1, 3, 3)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        rows, label = np.hstack([normals, corners.reshape(-1, 9)]), " ".join(name.split())
        facets = (_FACET % tuple(row) + "endloop\nendfacet\n" for row in rows.tolist())
        parts += [f"solid {label}\n", *facets, f"endsolid {label}\n"]
    return "".join(parts)

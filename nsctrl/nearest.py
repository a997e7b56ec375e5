"""A search tree for the nearest of some points."""

import numpy as np
import scipy


def kd_tree(points: np.ndarray) -> "scipy.spatial.KDTree":
    """Return the tree of these points.

    It is not balanced. A compiled kernel makes the processor flush tiny numbers to zero, and SciPy
    then crashes in balancing points of which many have a zero coordinate.
    """
    return scipy.spatial.KDTree(points, balanced_tree=False)

"""A k-d tree for nearest-neighbour searches, built in the way that is safe beside Firedrake."""

import numpy as np
import scipy


def kd_tree(points: np.ndarray) -> "scipy.spatial.KDTree":
    """Return SciPy's k-d tree of these points, for nearest-neighbour searches.

    It is not balanced. A compiled kernel makes the processor flush tiny numbers to zero, and SciPy
    then crashes in balancing points of which many have a zero coordinate.
    """
    return scipy.spatial.KDTree(points, balanced_tree=False)

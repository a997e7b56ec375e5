"""Checks that a first mesh is connected, and that neither it nor a file is too large."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import InputError

MAX_CELLS = 2_000_000


def check_cell_count(cells: float, remedy: str) -> None:
    """Raise InputError, with the advice `remedy`, if a first mesh would have too many cells."""
    if cells > MAX_CELLS:
        raise InputError(
            f"the first mesh would have about {cells:.2g} cells, over the limit of {MAX_CELLS:,}. "
            f"{remedy}: the adaptive loop refines where it is needed."
        )


def check_connected(cells: np.ndarray, source: str) -> None:
    """Raise InputError if the cells, given by their vertices, form more than one piece.

    Each separate piece would have a pressure constant of its own. `source` names the mesh in the
    message.
    """
    vertices = np.unique(cells, return_inverse=True)[1].reshape(cells.shape)
    ends = np.repeat(vertices[:, 0], cells.shape[1]), vertices.ravel()
    graph = coo_array((np.ones(cells.size), ends), shape=(vertices.max() + 1,) * 2)
    if (pieces := connected_components(graph, directed=False)[0]) > 1:
        raise InputError(
            f"{source} is in {pieces} separate pieces, and nsctrl needs one. "
            "Parts that touch must share their faces and nodes."
        )


def check_size(amount: float, limit: float, what: str) -> None:
    """Raise InputError if a file has more than `limit` of `what`, such as "bytes" or "vectors"."""
    if amount > limit:
        raise InputError(f"it has {amount:,.0f} {what}, over the limit of {limit:,}")

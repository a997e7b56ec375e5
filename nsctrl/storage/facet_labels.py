"""Store a mesh's facet tags in a checkpoint, where and as PETSc would.

PETSc waits for the disk after each tag, and an outline or a CAD part can have thousands.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import h5py
import numpy as np

from ..fem.cells import Mesh
from ..fem.internals import plex_of
from ..fem.tags import FACETS, points_by_tag


@contextmanager
def without_facet_tags(mesh: Mesh) -> Iterator[dict[int, np.ndarray]]:
    """Keep PETSc from writing a mesh's facet tags inside the block. Collective.

    On rank 0 it yields the global DMPlex point numbers of each tag, for `write_facet_tags`.
    """
    plex, points = plex_of(mesh), dict[int, list[np.ndarray]]()
    if not plex.hasLabel(FACETS):
        yield {}
        return
    numbers = plex.createPointNumbering().indices
    own = {tag: numbers[part] for tag, part in points_by_tag(mesh, FACETS).items()}
    for of_a_rank in mesh.comm.gather(own) or ():
        for tag, part in of_a_rank.items():
            points.setdefault(tag, []).append(part[part >= 0])
    plex.setLabelOutput(FACETS, False)
    try:
        yield {tag: np.concatenate(parts) for tag, parts in points.items()}
    finally:
        plex.setLabelOutput(FACETS, True)


def write_facet_tags(file: h5py.File, points: dict[int, np.ndarray]) -> None:
    """Write each facet tag's global point numbers to a checkpoint that holds one mesh."""
    (labels,) = (group["labels"] for group in file["topologies"].values() if "labels" in group)
    for tag, numbers in points.items():
        labels[f"{FACETS}/{tag}/indices"] = numbers[:, None]

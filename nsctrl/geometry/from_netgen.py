"""The shape of a Netgen mesh's geometry, from Netgen's own curved cells of a high degree."""

import logging
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .. import parallel
from ..errors import format_point
from ..fem import bernstein, cells
from ..fem.maps import is_displaced
from .shape import Motion, Shape
from .untangle import CurvedCells, repaired_shape

if TYPE_CHECKING:
    from netgen.meshing import Mesh as NetgenMesh

# The degree of the map, by dimension. Its error is about 1e-14 of the radius on a circle with 13
# cells, and 3e-9 on a sphere with 107.
DEGREE = {2: 12, 3: 8}
# Limits on how far a node moves when the degree falls by two, over the cell's diameter. Above the
# first the shape has a caveat. Above the second the mesh does not lie on the geometry at all.
ROUGH, OFF_GEOMETRY = 1e-3, 3e-2


class _ElementArray(Protocol):
    """Netgen's array of triangles or of tetrahedra, whose classes have no common base."""

    def __len__(self) -> int: ...

    def NumPy(self) -> np.ndarray: ...


def _elements(netgen_mesh: "NetgenMesh") -> _ElementArray:
    """Return a Netgen mesh's cells: its tetrahedra in 3D, and its triangles in 2D."""
    return netgen_mesh.Elements3D() if netgen_mesh.dim == 3 else netgen_mesh.Elements2D()


def netgen_shape(
    netgen_mesh: "NetgenMesh", motion: Motion, cell_count: int, comm: parallel.Comm
) -> Shape | None:
    """Return the `Shape` of a Netgen mesh's geometry, moved by the affine map `motion`.

    It is None if no cell is curved, or, with a warning, if the mesh does not lie on its geometry.
    Rank 0 has the whole Netgen mesh, with `cell_count` cells, or else each rank has its own part.
    Collective.
    """
    is_whole = comm.bcast(len(_elements(netgen_mesh)) == cell_count)
    parts = comm.gather(_curved_part(netgen_mesh) if comm.rank == 0 or not is_whole else None)
    return parallel.on_root(comm, lambda: _joined([part for part in parts or () if part], motion))


def _at_geometrys_scale(netgen_mesh: "NetgenMesh") -> tuple["NetgenMesh", float]:
    """Return a copy of a mesh at its geometry's scale, and its factor from `Mesh.Scale`."""
    copy, solid = netgen_mesh.Copy(), getattr(netgen_mesh.GetGeometry(), "shape", None)
    ends = [point.vertices[0].nr - 1 for point in netgen_mesh.Elements0D()]
    if solid is None or not ends or len(ends) != len(set(solid.vertices)):
        return copy, 1.0
    reach = max(np.linalg.norm([vertex.p[i] for i in range(3)]) for vertex in solid.vertices)
    factor = np.linalg.norm(copy.Coordinates()[ends], axis=1).max() / reach if reach else 1.0
    copy.Scale(1 / factor)
    return copy, factor


def _curved_part(netgen_mesh: "NetgenMesh") -> tuple[np.ndarray, ...] | None:
    """Curve a copy of this rank's Netgen mesh, and return its cells as arrays, or None if empty.

    The arrays are each cell's corners and group, a mask of the curved cells, and for those the
    Bernstein coefficients of the displacement and the misfit. That is the farthest that a node
    moves when the degree falls by two, over the cell's diameter.
    """
    if not len(_elements(netgen_mesh)):
        return None
    dimension, table = netgen_mesh.dim, _elements(netgen_mesh).NumPy()
    degree, (copy, factor) = DEGREE[dimension], _at_geometrys_scale(netgen_mesh)
    # Netgen's reference origin is a cell's last vertex.
    vertices = np.roll(table["nodes"][:, : dimension + 1] - 1, 1, axis=1)
    corners, nodes = netgen_mesh.Coordinates()[vertices], bernstein.lattice(dimension, degree)

    def displacements(order: int, chosen: np.ndarray) -> np.ndarray:
        """Return how far curving to the degree `order` moves the nodes of the `chosen` cells."""
        copy.Curve(order)
        parts = []
        # Netgen maps every cell at once, so a few nodes at a time keep the memory small.
        for some in np.array_split(nodes, min(len(nodes), 1 + len(corners) // 10_000)):
            mapped = np.zeros((len(corners), *some.shape))
            copy.CalcElementMapping(np.ascontiguousarray(some), mapped)
            parts.append(factor * mapped[chosen] - cells.physical_points(corners[chosen], some))
        return np.concatenate(parts, axis=1)

    copy.Curve(degree)
    flagged = np.flatnonzero(_elements(copy).NumPy()["curved"])
    moves = displacements(degree, flagged)
    keep = is_displaced(corners[flagged], moves) | ~np.isfinite(moves).all(axis=(1, 2))
    curved, moves = flagged[keep], moves[keep]
    misfits = np.abs(moves - displacements(degree - 2, curved)).max(axis=(1, 2))
    coefficients = moves.swapaxes(1, 2) @ bernstein.from_values(dimension, degree)
    is_curved = np.isin(np.arange(len(corners)), curved)
    misfits /= cells.diameters(corners[curved])
    return corners, table["index"].copy(), is_curved, coefficients, misfits


def _joined(parts: list[tuple[np.ndarray, ...]], motion: Motion) -> Shape | None:
    """Join the ranks' curved Netgen cells into one `Shape`, mapped by `motion` and untangled.

    `parts` has the results of `_curved_part`. The result is None if no cell is curved, or, with a
    warning, if the mesh does not lie on its geometry.
    """
    corners, groups, is_curved, displacements, misfits = map(
        np.concatenate, zip(*parts, strict=True)
    )
    if not is_curved.any():
        return None
    corners = corners @ motion.matrix + motion.offset
    displacements = motion.matrix.T @ displacements
    dimension, caveat = corners.shape[2], ""
    place = format_point(corners[is_curved][np.argmax(misfits)].mean(axis=0))
    if not misfits.max() < OFF_GEOMETRY:
        logging.getLogger("nsctrl").warning(
            f"the mesh does not lie on its Netgen geometry near {place}, or is too coarse to "
            "follow it there, so its cells stay as they are"
        )
        return None
    if misfits.max() > ROUGH:
        caveat = (
            f"the geometry's detail near {place}, which the first mesh follows only to about "
            f"{misfits.max():.1%} of a cell"
        )
    whole = CurvedCells.between(corners, groups, DEGREE[dimension], is_curved, displacements)
    return repaired_shape(whole, caveat)

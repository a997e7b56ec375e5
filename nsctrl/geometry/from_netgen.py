"""The shape of a Netgen mesh's geometry, from Netgen's own curved cells of a high degree."""

import logging
from typing import Any

import numpy as np

from .. import parallel
from ..errors import format_point
from ..fem import bernstein, cells
from ..fem.maps import is_displaced
from .shape import Motion, Shape
from .untangle import CurvedCells, repaired_shape

# They leave about 1e-14 of a circle's radius with 13 cells on it, and 3e-9 of a sphere's in 107.
DEGREE = {2: 12, 3: 8}
# How far two degrees less may move a node, over the cell's diameter. Above the first the shape
# has a caveat. Above the second the mesh does not lie on the geometry at all.
ROUGH, OFF_GEOMETRY = 1e-3, 3e-2


def elements(netgen_mesh: Any) -> Any:
    return netgen_mesh.Elements3D() if netgen_mesh.dim == 3 else netgen_mesh.Elements2D()


def netgen_shape(
    netgen_mesh: Any, motion: Motion, cell_count: int, comm: parallel.Comm
) -> Shape | None:
    """Collective. Rank 0 has the whole Netgen mesh, or else each rank has its own part."""
    is_whole = comm.bcast(len(elements(netgen_mesh)) == cell_count)
    parts = comm.gather(_curved_part(netgen_mesh) if comm.rank == 0 or not is_whole else None)
    return parallel.on_root(comm, lambda: _joined([part for part in parts if part], motion))


def _at_geometrys_scale(netgen_mesh: Any) -> tuple[Any, float]:
    """A copy, and the factor by which `Mesh.Scale` has taken it off its geometry."""
    copy, solid = netgen_mesh.Copy(), getattr(netgen_mesh.GetGeometry(), "shape", None)
    ends = [point.vertices[0].nr - 1 for point in netgen_mesh.Elements0D()]
    if solid is None or not ends or len(ends) != len(set(solid.vertices)):
        return copy, 1.0
    reach = max(np.linalg.norm([vertex.p[i] for i in range(3)]) for vertex in solid.vertices)
    factor = np.linalg.norm(copy.Coordinates()[ends], axis=1).max() / reach if reach else 1.0
    copy.Scale(1 / factor)
    return copy, factor


def _curved_part(netgen_mesh: Any) -> tuple[np.ndarray, ...] | None:
    """Each cell's corners and group, which cells are curved, their displacements and misfits."""
    if not len(elements(netgen_mesh)):
        return None
    dimension, table = netgen_mesh.dim, elements(netgen_mesh).NumPy()
    degree, (copy, factor) = DEGREE[dimension], _at_geometrys_scale(netgen_mesh)
    # Netgen's reference origin is a cell's last vertex.
    vertices = np.roll(table["nodes"][:, : dimension + 1] - 1, 1, axis=1)
    corners, nodes = netgen_mesh.Coordinates()[vertices], bernstein.lattice(dimension, degree)

    def displacements(order: int, chosen: Any) -> np.ndarray:
        copy.Curve(order)
        parts = []
        # Netgen maps every cell at once, so a few nodes at a time keep the memory small.
        for some in np.array_split(nodes, min(len(nodes), 1 + len(corners) // 10_000)):
            mapped = np.zeros((len(corners), *some.shape))
            copy.CalcElementMapping(np.ascontiguousarray(some), mapped)
            parts.append(factor * mapped[chosen] - cells.physical_points(corners[chosen], some))
        return np.concatenate(parts, axis=1)

    copy.Curve(degree)
    flagged = np.flatnonzero(elements(copy).NumPy()["curved"])
    moves = displacements(degree, flagged)
    keep = is_displaced(corners[flagged], moves) | ~np.isfinite(moves).all(axis=(1, 2))
    curved, moves = flagged[keep], moves[keep]
    misfits = np.abs(moves - displacements(degree - 2, curved)).max(axis=(1, 2))
    coefficients = moves.swapaxes(1, 2) @ bernstein.from_values(dimension, degree)
    is_curved = np.isin(np.arange(len(corners)), curved)
    misfits /= cells.diameters(corners[curved])
    return corners, table["index"].copy(), is_curved, coefficients, misfits


def _joined(parts: list[tuple[np.ndarray, ...]], motion: Motion) -> Shape | None:
    corners, groups, is_curved, displacements, misfits = map(
        np.concatenate, zip(*parts, strict=True)
    )
    if not is_curved.any():
        return None
    corners, displacements = (
        corners @ motion.matrix + motion.offset,
        motion.matrix.T @ displacements,
    )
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

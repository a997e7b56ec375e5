"""The first mesh of a case."""

import logging
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from ufl.classes import Condition

from .. import parallel
from ..errors import InputError
from ..fem import internals
from ..fem.cells import Mesh
from ..fem.coordinates import Coordinates
from ..fem.dirichlet import locked_cells, nodes_on
from ..fem.formula import Formula
from ..fem.maps import CellMaps
from ..fem.sampling import indicator
from ..fem.tags import (
    FACETS,
    Names,
    facet_nodes,
    facet_tags,
    names_of,
    set_names,
    tagged_facets,
    tags_on,
)
from ..formats.limits import check_cell_count
from ..formats.mesh_file import mesh_of_file
from ..geometry.chart import chart_of, flat_of, share_geometry
from ..measurements.measured import MeasuredTarget
from ..refinement.refinement import Refinement
from ..refinement.sharing import set_vertices, vertex_positions
from ..transfer.mending import MAX_REPAIRS
from .definitions import Definitions
from .formulas import Formulas
from .schema import Table

if TYPE_CHECKING:
    from ..formats import cad

# The number of cells across the shorter side of the rectangle that measured vectors cover.
WINDOW_CELLS = 10


def first_mesh(
    table: Table,
    path_of: Callable[[str], Path],
    boundaries: Collection[str],
    definitions: Definitions,
    comm: parallel.Comm,
) -> Mesh:
    """Return the mesh of a [mesh] table that has a built-in shape, a mesh file or a geometry.

    `path_of` locates a file that the table names. `boundaries` are the case's boundary names: a
    mesh file is slit along those that are groups of inner facets.
    """
    if "shape" in table:
        build, cells_per_square, dimension = _SHAPES[table["shape"]]
        check_cell_count(
            cells_per_square * float(min(table["cells"], 1e30)) ** dimension, "Lower mesh.cells"
        )
        return build(table["cells"], comm)
    if "file" in table:
        facets = path_of(table["facets"]) if "facets" in table else None
        namer = partial(_where_names_hold, table, definitions) if "names" in table else None
        mesh = mesh_of_file(
            path_of(table["file"]), table["curved"], boundaries, facets, namer, comm
        )
        mesh.coordinates.dat.data[:] *= table.get("scale", 1.0)
        return _repaired(mesh)
    path, scale = path_of(table["geometry"]), table.get("scale", 1.0)
    if path.suffix.lower() == ".stl":
        from ..formats.surface_file import mesh_of_surface

        return _repaired(mesh_of_surface(path, scale, table["size"], comm))
    from ..formats import cad

    part = cad.read_cad(path, scale)
    return mesh_of_part(part, table["size"], comm)


def _where_names_hold(
    table: Table, definitions: Definitions, points: np.ndarray
) -> dict[str, np.ndarray]:
    """Return, for each of mesh.names, a mask of the unscaled `points` at which its condition holds.

    It runs on one rank, before the mesh exists, so a mesh of one cell supplies UFL's coordinates.
    """
    cell = (fd.UnitTriangleMesh if points.shape[1] == 2 else fd.UnitTetrahedronMesh)(
        comm=fd.COMM_SELF
    )
    evaluate, places = (
        Formulas(definitions, Coordinates(cell), []).evaluate,
        points * table.get("scale", 1.0),
    )
    return {
        name: Formula(indicator(evaluate.condition(text), cell), CellMaps(cell)).at(places) != 0
        for name, text in table["names"].items()
    }


def mesh_of_part(part: "cad.Part", size: float, comm: parallel.Comm) -> Mesh:
    """Return a Firedrake mesh of a CAD face or solid, made by Netgen with the cell width `size`."""
    from ..formats import cad

    netgen_mesh = cad.generate(part, size)
    mesh = fd.Mesh(netgen_mesh, comm=comm)
    mesh.coordinates.dat.data[:] = part.true_places(mesh.coordinates.dat.data_ro)
    # The chart is made while the Netgen mesh and PETSc's vertices are still in the part's frame.
    chart_of(mesh)
    set_vertices(internals.plex_of(mesh), vertex_positions(mesh))
    mesh.netgen_mesh = part.at_true_size(netgen_mesh)
    share_geometry(flat_of(mesh), mesh)
    return _repaired(mesh)


def window_of(target: MeasuredTarget, axisymmetric: bool) -> Table:
    """Return the [mesh] keys of the rectangle that the valid measured vectors cover.

    It includes their interrogation windows.
    """
    points = target.points[~np.isnan(target.velocities).all(axis=1)]
    low, high = points.min(axis=0) - target.window / 2, points.max(axis=0) + target.window / 2
    if axisymmetric and low[1] < 0:
        low[1], high[1] = max(-high[1], 0.0), max(high[1], -low[1])
    if (high - low).min() <= 1e-6 * (high - low).max():
        raise InputError("mesh.outline is 'measured', and the vectors lie on one line")
    (left, bottom), (right, top) = low.tolist(), high.tolist()
    return {
        "outline": [[left, bottom], [right, bottom], [right, top], [left, top]],
        "sides": ["axis" if axisymmetric and not bottom else "edge", *["edge"] * 3],
        "size": float((high - low).min()) / WINDOW_CELLS,
    }


def _repaired(mesh: Mesh) -> Mesh:
    """Return the mesh refined round each vertex whose cells have no interior velocity node.

    Mesh generators can leave such a vertex in a corner, and Taylor–Hood elements are singular
    there. An interior node is one off the domain's boundary.
    """
    for _ in range(MAX_REPAIRS):
        space, boundary = fd.FunctionSpace(mesh, "CG", 2), ~tagged_facets(mesh, [])
        locked = locked_cells(space, nodes_on(space, boundary))
        if not (count := parallel.total(mesh.comm, locked)):
            break
        parallel.log(
            mesh.comm, logging.INFO, "splitting %d cells too coarse for Taylor–Hood", count
        )
        mesh = Refinement(mesh, locked).mesh
    return mesh


def name_by_condition(mesh: Mesh, name: str, condition: Condition) -> None:
    """Give a boundary name to a mesh's facet tags on which a condition holds at every vertex."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    fails = fd.Function(space).interpolate(indicator(condition, mesh)).dat.data_ro_with_halos == 0
    everywhere = ~tagged_facets(mesh, [])
    has_failed = fails[facet_nodes(space, everywhere)].reshape(
        len(everywhere), mesh.geometric_dimension
    )
    tags = sorted(set(facet_tags(mesh)[0]) - set(tags_on(mesh, has_failed.any(axis=1))))
    if not tags:
        raise InputError("the condition holds on no whole face of the geometry")
    names = names_of(mesh)
    set_names(mesh, Names(names.facets | {name: tags}, names.cells, names.slit))


def lshape(n: int, comm: parallel.Comm = fd.COMM_WORLD) -> Mesh:
    """Return a mesh of (−1, 1)² without its lower right quarter, with named sides.

    It has `n` squares to a unit length, each cut by both diagonals.
    """
    centres = np.array(
        [
            (i, j)
            for i in range(1 - 2 * n, 2 * n, 2)
            for j in range(1 - 2 * n, 2 * n, 2)
            if i < 0 or j > 0
        ]
    )
    around = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    triangles = np.stack([0 * around, around, np.roll(around, -1, axis=0)], axis=1)
    points, cells = np.unique(
        (centres[:, None, None] + triangles).reshape(-1, 2), axis=0, return_inverse=True
    )
    plex = internals.plex_from_cell_list(2, cells.reshape(-1, 3), points / (2 * n), comm)
    plex.markBoundaryFaces("outside")
    if plex.getStratumSize("outside", 1):
        for facet in plex.getStratumIS("outside", 1).indices:
            x, y = points[plex.getCone(facet) - plex.getDepthStratum(0)[0]].mean(axis=0) / (2 * n)
            plex.setLabelValue(
                FACETS, facet, 1 + [x == -1, x == 1, y == -1, y == 1, True].index(True)
            )
    plex.removeLabel("outside")
    mesh = fd.Mesh(plex, comm=comm)
    sides = ("left", "right", "bottom", "top", "notch")
    set_names(mesh, Names({side: [tag] for tag, side in enumerate(sides, start=1)}))
    return mesh


# Each shape's builder, its cells for one cell per unit length, and its dimension.
_SHAPES: dict[str, tuple[Callable[[int, parallel.Comm], Mesh], int, int]] = {
    "square": (lambda n, comm: fd.UnitSquareMesh(n, n, comm=comm), 2, 2),
    "lshape": (lshape, 12, 2),
    "cube": (lambda n, comm: fd.UnitCubeMesh(n, n, n, comm=comm), 6, 3),
}

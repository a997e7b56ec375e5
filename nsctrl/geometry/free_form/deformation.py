"""Move a mesh with its wall, and keep its cells and their numbers."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...fem import bernstein, cells
from ...fem.cells import Mesh
from ..chart import Chart, flat_mesh
from ..untangle import CurvedCells
from .basis import Modes
from .blending import Blend, blended_shape, lattice_keys
from .wall import CUBIC, Wall, assembled

# A curved tetrahedron keeps this share of its volume everywhere.
LEAST_STRETCH = 0.05


class Deformation:
    """The extension of a free wall's displacement to the whole mesh.

    The vertices follow the wall as an elastic solid would, whose small cells are the stiffest. They
    slide within the mirror planes. A `move` has a vector at each of the wall's nodes, and
    `of_vertices` one at each of the mesh's vertices.
    """

    def __init__(self, wall: Wall) -> None:
        self.wall, self.whole = wall, wall.whole
        whole, d = wall.whole, wall.dimension
        corners = whole.points[whole.cells]
        slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        self._slopes = slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], 1)
        blocks = np.einsum("cak,cbk,ij->caibj", slopes, slopes, np.eye(d))
        blocks += np.einsum("caj,cbi->caibj", slopes, slopes)
        numbers = (d * whole.cells[..., None] + np.arange(d)).reshape(len(corners), -1)
        self._stiffness = assembled(numbers, blocks / 2)
        keys = lattice_keys(np.arange(len(whole.points))[:, None], 1)[:, 0]
        freedoms = wall.freedoms_of(keys, 1)
        freedoms[wall.facets.vertices] = 0
        diagonal = sparse.bsr_array((freedoms, np.arange(len(keys)), np.arange(len(keys) + 1)))
        self._free = sparse.csc_array(diagonal)[:, np.asarray(freedoms.any(axis=1)).ravel()]
        self._factors = splu(
            sparse.csc_array(self._free.T @ self._stiffness @ self._free),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
        )
        self._blend = Blend(whole.cells, wall.facets.vertices, CUBIC)

    def of_vertices(self, moves: np.ndarray) -> np.ndarray:
        """Extend one or several displacements of the free wall elastically to all mesh vertices."""
        given = np.zeros((len(self.whole.points), *moves.shape[1:]))
        given[self.wall.facets.vertices] = moves[self.wall.vertex_nodes]
        load = self._free.T @ (self._stiffness @ given.reshape(self._free.shape[0], -1))
        return given - (self._free @ self._factors.solve(load)).reshape(given.shape)

    @cached_property
    def _along_wall(self) -> np.ndarray:
        """The surface gradient of each of a wall facet's basis functions, at that facet's nodes."""
        return self.wall.gradients(bernstein.lattice(self.wall.dimension - 1, CUBIC))

    def strain(self, move: np.ndarray, of_vertices: np.ndarray) -> float:
        """Return the largest norm of a displacement's gradient, in the cells and along the wall."""
        in_cells = of_vertices[self.whole.cells].swapaxes(1, 2) @ self._slopes
        on_wall = move[self.wall.nodes].swapaxes(1, 2)[:, None] @ self._along_wall
        return max(float(np.linalg.norm(g, axis=(-2, -1)).max()) for g in (in_cells, on_wall))

    def least_strained(self, modes: Modes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each normal wall displacement plus the sliding that strains the mesh least.

        Each sum is scaled to unit strain. The result has the wall's displacements, the vertices'
        displacements, and the matrix of the sum of the strain's squares in that basis.
        """
        moves, count = np.concatenate(modes, axis=2), modes.normal.shape[2]
        vertices = self.of_vertices(moves)
        columns = vertices.reshape(-1, moves.shape[2])
        along = self.wall.matrices(np.ones(len(self.wall.areas)))[0]
        energy = columns.T @ (self._stiffness @ columns)
        energy += sum(part.T @ (along @ part) for part in moves.swapaxes(0, 1))
        sliding = -np.linalg.solve(energy[count:, count:], energy[count:, :count])
        mix = np.vstack([np.eye(count), sliding])
        mix /= [self.strain(moves @ column, vertices @ column) for column in mix.T]
        return moves @ mix, vertices @ mix, mix.T @ energy @ mix

    def in_my_cells(
        self, move: np.ndarray, of_vertices: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """Return the mesh's displacement at reference points of this rank's cells.

        `move` displaces the wall's nodes, and `of_vertices` the mesh's vertices. The shape is
        (cells, d, points).
        """
        mine, touched = self.whole.mine, self._blend.touched
        values = cells.physical_points(of_vertices[self.whole.cells[mine]], points).swapaxes(1, 2)
        is_mine = (mine.start <= touched) & (touched < mine.stop)
        bends = self._blend(move[self.wall.nodes])[is_mine] @ bernstein.basis(CUBIC, points)
        values[touched[is_mine] - mine.start] += bends
        return values

    def moved(self, move: np.ndarray, of_vertices: np.ndarray, degree: int) -> Mesh | None:
        """Return the displaced mesh with cells of this degree, or None if a cell turns inside out.

        In 3D it is also None if a curved cell is nearly flat. A plane wall becomes the cubic
        through its moved nodes.
        """
        wall, whole = self.wall, self.whole
        points = whole.points + of_vertices
        if np.linalg.det(points[whole.cells].swapaxes(1, 2) @ self._slopes).min() <= 0:
            return None
        table = wall.tables(bernstein.lattice(wall.dimension - 1, wall.degree))[0]
        places = wall.lattice if wall.dimension == 3 else table @ wall.places[wall.nodes]
        places = [whole.lattice_on(wall.held, wall.degree), places + table @ move[wall.nodes]]
        shape = blended_shape(
            CurvedCells.straight(points, whole.cells, whole.groups, wall.degree),
            np.concatenate([wall.held.vertices, wall.facets.vertices]),
            np.concatenate(places),
            whole.caveat,
            # In 3D a repair takes far longer than a shorter step, or a new mesh.
            repairs=wall.dimension == 2,
        )
        if wall.dimension == 3 and shape.stretches.min() < LEAST_STRETCH:
            return None
        flat = flat_mesh(whole.mesh, points[whole.cells[whole.mine]])
        if hasattr(flat, "netgen_mesh"):
            del flat.netgen_mesh
        return Chart(shape, flat).mesh(degree)

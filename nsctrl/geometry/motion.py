"""Move a plane mesh with the curves that bound it, and keep its cells and their numbers."""

import firedrake as fd
import numpy as np
from ufl import grad, inner, sym

from .. import parallel
from ..fem import bernstein, cells
from ..fem.cells import Mesh
from ..fem.facets import FacetNodes
from ..fem.maps import is_displaced
from ..fem.sampling import refuse_at
from ..fem.tags import tagged_facets
from .chart import Chart, chart_of, flat_mesh, gathered_shape, set_chart
from .curves import Curves
from .from_netgen import DEGREE

# A vertex may miss its curve by this share of its facet's length.
ON_CURVE = 1e-2
_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def skewness(mesh: Mesh) -> float:
    """Return the largest condition number of the map from a regular simplex to a straight cell.

    It is 1 if every cell is regular. Collective.
    """
    sides = np.diff(np.eye(mesh.geometric_dimension + 1), axis=0)
    maps = np.linalg.solve(
        np.linalg.cholesky(sides @ sides.T), np.diff(cells.vertices(mesh), axis=1)
    )
    stretches = np.linalg.svd(maps, compute_uv=False)
    return parallel.largest(mesh.comm, stretches[:, 0] / stretches[:, -1])


class MeshMotion:
    """The deformation of a plane mesh that follows a change of its boundary curves.

    A vertex of the boundary keeps its parameter t along its curve. The others follow as an elastic
    solid would, whose small cells are the stiffest.
    """

    def __init__(self, mesh: Mesh, curves: Curves) -> None:
        self.mesh, self.corners = mesh, cells.vertices(mesh)
        straight = flat_mesh(mesh, self.corners)
        space = fd.VectorFunctionSpace(straight, "CG", 1)
        self._facets = facets = FacetNodes(space, ~tagged_facets(straight, []))
        # Side i of a cell lies opposite its vertex i.
        self._ends = np.array([[1, 2], [0, 2], [0, 1]])[facets.sides]
        self._places = self.corners[facets.cells[:, None], self._ends]
        self._edges, self._t = self._on(curves)

        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        self._given, self._move = fd.Function(space), fd.Function(space)
        stiffness = inner(sym(grad(u)), sym(grad(v))) / fd.CellVolume(straight) * fd.dx
        self._solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(
                stiffness,
                fd.Cofunction(space.dual()),
                self._move,
                fd.DirichletBC(space, self._given, "on_boundary"),
                constant_jacobian=True,
            ),
            solver_parameters=_DIRECT,
        )

    def _on(self, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
        """Return each boundary facet's curve, and the parameter t of its two ends.

        Raise InputError if a facet does not lie on the curves.
        """
        middles, facets = self._places.mean(axis=1), self._facets
        if (chart := chart_of(self.mesh)) is not None:
            flat = chart.corners[facets.cells[:, None], self._ends].mean(axis=1, keepdims=True)
            middles = chart.shape.image(chart.roots[facets.cells], flat)[:, 0]
        edges, t = curves.locate(middles)
        t = curves.projected(edges, self._places, np.column_stack([t, t]))
        misses = np.linalg.norm(curves.points(edges, t) - self._places, axis=2).max(axis=1)
        is_off = misses > ON_CURVE * np.linalg.norm(np.diff(self._places, axis=1)[:, 0], axis=1)
        refuse_at(self.mesh, middles[is_off], "the mesh does not lie on the problem's geometry")
        return edges, t

    def corners_on(self, curves: Curves) -> np.ndarray:
        """Return each cell's vertices, moved elastically as the boundary moves onto these curves.

        Collective.
        """
        moves = curves.points(self._edges, self._t) - self._places
        # A wall at y = 0.41 stays exactly there.
        moves[np.abs(moves) < 1e-11 * curves.size] = 0
        sums = self._facets.summed(np.concatenate([moves, np.ones((len(moves), 2, 1))], axis=2))
        self._given.dat.data_wo[:] = sums[:, :2] / sums[:, 2:].clip(1)
        self._solver.solve()
        return self.corners + cells.cell_coefficients(self._move).swapaxes(1, 2)

    def _gradients(self, corners: np.ndarray) -> np.ndarray:
        """Return each cell's transposed deformation gradient if its vertices move to `corners`."""
        return np.linalg.solve(*(c[:, 1:] - c[:, :1] for c in (self.corners, corners)))

    def strain(self, corners: np.ndarray) -> float:
        """Return the displacement gradient's largest norm if the vertices move to `corners`."""
        strains = np.linalg.norm(self._gradients(corners) - np.eye(2), axis=(1, 2))
        return parallel.largest(self.mesh.comm, strains)

    def distortion(self, corners: np.ndarray) -> float:
        """Return the largest factor by which a move to these vertices stretches or skews a cell.

        It is infinite if a cell turns inside out.
        """
        gradients = self._gradients(corners)
        long, short = np.linalg.svd(gradients, compute_uv=False).T.clip(1e-12)
        factors = np.max([long, 1 / short, long / short], axis=0)
        is_upright = np.linalg.det(gradients) > 0
        return parallel.largest(self.mesh.comm, np.where(is_upright, factors, np.inf))

    def moved(self, curves: Curves, corners: np.ndarray, degree: int) -> Mesh:
        """Return the mesh with its vertices at `corners`, curved to the boundary at this degree."""
        flat = flat_mesh(self.mesh, corners)
        if hasattr(flat, "netgen_mesh"):
            del flat.netgen_mesh
        chosen, where = np.unique(self._facets.cells, return_inverse=True)
        bulges = np.zeros((len(chosen), 2, len(bernstein.lattice(2, DEGREE[2]))))
        np.add.at(bulges, where, self._bulges(curves))
        is_curved, keep = np.zeros(len(corners), dtype=bool), is_displaced(corners[chosen], bulges)
        is_curved[chosen[keep]] = True
        coefficients = bulges[keep] @ bernstein.from_values(2, DEGREE[2])
        shape = gathered_shape(flat, corners, DEGREE[2], is_curved, coefficients, "")
        if shape is None:
            set_chart(flat, None)
            return flat
        return Chart(shape, flat).mesh(degree)

    def _bulges(self, curves: Curves) -> np.ndarray:
        """Return each boundary facet's offset from its chord to its curve, extended into its cell.

        The extension is Szabó and Babuška's blending, at the cell's equispaced nodes. The shape is
        (facets, 2, nodes).
        """
        lattice = bernstein.barycentric(bernstein.lattice(2, DEGREE[2]))
        first, second = lattice.T[self._ends].swapaxes(0, 1)
        s = (1 + second - first) / 2
        ends = curves.points(self._edges, self._t)
        chords = ends[:, :1] + s[..., None] * np.diff(ends, axis=1)
        gaps = curves.points(self._edges, self._t[:, :1] + s * np.diff(self._t)) - chords
        gaps[np.abs(gaps).max(axis=(1, 2)) < 1e-13 * np.abs(curves.samples).max()] = 0
        blend = first * second / (s * (1 - s)).clip(1e-9)
        return (blend[..., None] * gaps).swapaxes(1, 2)

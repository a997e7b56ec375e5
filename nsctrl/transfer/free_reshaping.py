"""Put a problem on the domain that a move of its free wall gives, or on a new mesh of it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..costs.geometric import GeometricQuantity, MovedQuantity
from ..errors import InputError, format_point
from ..fem.expressions import with_same_values
from ..fem.formula import Formula
from ..fem.maps import CellMaps
from ..fem.tags import ON_AXIS, tags_of_boundaries
from ..geometry.free_form.basis import Basis
from ..geometry.free_form.clearance import Clearance, Limits
from ..geometry.free_form.deformation import Deformation
from ..geometry.free_form.harmonics import Harmonics
from ..geometry.free_form.plane_remeshing import remeshed_plane
from ..geometry.free_form.solid_remeshing import remeshed_solid
from ..geometry.free_form.splines import Splines
from ..geometry.free_form.state import FreeForm
from ..geometry.free_form.wall import Wall
from ..geometry.free_form.whole_mesh import WholeMesh
from ..geometry.motion import skewness
from ..model.boundaries import Symmetry, tags_of
from ..model.free_shape import margins
from ..problem.control_problem import ControlProblem, coordinates_of
from .curving import Fields, cell_degree, has_folds, refined
from .moving import problem_on
from .reshaping import on_other_mesh

MAX_SPLITS = 8
# As shares of the wall's size: the step of the region's derivatives, and how far a wall may lie
# outside it, at first and from then on.
NUDGE, FIRST_OUTSIDE, OUTSIDE = 1e-6, 1e-4, 1e-9


def free_form_of(problem: ControlProblem) -> FreeForm:
    """Return the `FreeForm` of a problem with a free shape: its first mesh and its wall's state."""
    assert isinstance(problem.geometry, FreeForm)
    return problem.geometry


def wall_of(problem: ControlProblem, is_first: bool = False) -> Wall:
    """Return the part of the boundary that a free shape may move. Collective.

    It is that of the problem's mesh, or with `is_first` that of its first mesh.
    """
    assert problem.shape is not None
    mesh = free_form_of(problem).first if is_first else problem.mesh
    whole = WholeMesh(mesh)
    is_mirror = whole.carrying(tags_of(mesh, problem.boundaries, Symmetry))
    if problem.axisymmetric:
        radii = whole.lattice_on(whole.boundary, 2)[..., 1]
        is_mirror |= (np.abs(radii) <= ON_AXIS * whole.size).all(axis=1)
    is_moving = whole.carrying(tags_of_boundaries(mesh, problem.shape.boundary)) & ~is_mirror
    return Wall(whole, is_moving, is_mirror)


def basis_of(problem: ControlProblem) -> Basis:
    """Return the basis of a free wall's moves: splines in 2D, and harmonics in 3D. Collective."""
    wall, detail = wall_of(problem), free_form_of(problem).detail
    if wall.dimension == 2:
        return Splines.on(wall, detail)
    return Harmonics(wall, 0 if detail is None else detail.harmonics)


def region_margins(problem: ControlProblem) -> list[Formula]:
    """Return functions that are all positive in the region allowed to a free wall. Collective."""
    region, maps = problem.shape and problem.shape.region, CellMaps(problem.mesh)
    return [] if region is None else [Formula(margin, maps) for margin in margins(region)]


def _distances(margin: Formula, places: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the signed distance of points from a function's zero set, and the unit gradient.

    The distance is positive where the function `margin` is. `size` is the wall's, and scales the
    step of the finite differences.
    """
    steps = NUDGE * size * np.eye(places.shape[1])
    slopes = np.array([margin.at(places + s) - margin.at(places - s) for s in steps]).T
    lengths = np.linalg.norm(slopes, axis=1).clip(1e-150)
    return 2 * NUDGE * size * margin.at(places) / lengths, slopes / lengths[:, None]


def check_in_region(problem: ControlProblem) -> None:
    """Raise InputError if a free shape's first wall lies outside its region. Collective."""
    if not (found := region_margins(problem)):
        return
    wall = wall_of(problem)
    places = wall.places[wall.directions > 0]
    depths = np.min([_distances(margin, places, wall.size)[0] for margin in found], axis=0)
    if not depths.min() >= -FIRST_OUTSIDE * wall.size:
        place = format_point(places[np.argmin(depths)])
        raise InputError(f"the first shape lies outside its region at {place}")


class WallMover:
    """The displacements of a free wall and its mesh, their constraints, and the displaced problems.

    A `change` is a vector with a coefficient for each of the `modes`, which are basis displacements
    of unit strain. If the mover `is_lenient`, a wall that violates a constraint need not go back.
    """

    is_lenient = False

    def __init__(self, problem: ControlProblem, degree: int, basis: Basis) -> None:
        self.problem, self.basis, self.wall, self._degree = problem, basis, basis.wall, degree
        self.deformation = Deformation(self.wall)

    @cached_property
    def _gentlest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The basis displacements of the wall and of the mesh, and their strain energy matrix.

        Each is a normal displacement plus the tangential one that strains the mesh least.
        """
        return self.deformation.least_strained(self.basis.modes())

    @property
    def modes(self) -> np.ndarray:
        """The basis displacements of the free wall's nodes, with shape (nodes, d, modes)."""
        return self._gentlest[0]

    @property
    def of_vertices(self) -> np.ndarray:
        """The mesh vertices' displacement for each of the wall's basis: (vertices, d, modes)."""
        return self._gentlest[1]

    @property
    def energy(self) -> np.ndarray:
        """The positive definite matrix of the mesh's strain energy, in the wall's basis."""
        return self._gentlest[2]

    def length(self, change: np.ndarray) -> float:
        """Return the mesh's largest strain under the wall displacement with these coefficients."""
        return self.deformation.strain(self.modes @ change, self.of_vertices @ change)

    @cached_property
    def _geometric(self) -> dict[str, MovedQuantity]:
        """The problem's volumes and centroids by name, as functions of the wall's displacement."""
        coordinates, pairs = coordinates_of(self.problem), self.problem.quantities.items()
        return {
            n: MovedQuantity(q, coordinates) for n, q in pairs if isinstance(q, GeometricQuantity)
        }

    def geometric(self, name: str, change: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the named volume or centroid of the displaced domain, and its gradient.

        `change` has the coefficients of the free wall's displacement, and the gradient is in those.
        """
        value, slopes = self._geometric[name].after(self.wall, self.modes @ change)
        return value, np.tensordot(slopes, self.modes, 2)

    @cached_property
    def gaps(self) -> Limits:
        """The linear constraints on a wall's displacement that keep its gaps to boundaries open."""
        return Clearance(self.wall).limits(self.modes, free_form_of(self.problem).least_gap)

    @cached_property
    def _margins(self) -> list[Formula]:
        return region_margins(self.problem)

    def limits(self, change: np.ndarray) -> Limits:
        """Return the linear constraints on a further displacement of the wall, after `change`.

        Both are coefficients in the wall's basis. The constraints that keep the gaps to boundaries
        open come first, and then those that keep the wall in its allowed region.
        """
        wall, (rows, least, places) = self.wall, self.gaps
        # A gap's limit is linear, so what a change has left of its miss is for the next one.
        least = (least - rows @ change).clip(max=0 if change.any() else np.inf)
        parts, places = [(rows, least, places)], wall.places + self.modes @ change
        for margin in self._margins:
            depths, inwards = _distances(margin, places, wall.size)
            rows = np.einsum("nd,ndm->nm", inwards, self.modes)
            parts.append((rows, -depths - OUTSIDE * wall.size, places))
        rows, least, places = map(np.concatenate, zip(*parts, strict=True))
        return Limits(rows, least.clip(max=0) if self.is_lenient else least, places)

    def at(self, change: np.ndarray) -> ControlProblem | None:
        """Return the problem with its wall moved by these coefficients, or None if a cell folds."""
        return self.after(self.modes @ change, self.of_vertices @ change)

    def after(self, move: np.ndarray, of_vertices: np.ndarray) -> ControlProblem | None:
        """Return the problem after any displacement of its wall, or None if that folds a cell.

        `move` displaces the wall's nodes, and `of_vertices` the mesh's vertices.
        """
        problem, degree = self.problem, cell_degree(self.problem, self._degree)
        if (mesh := self.deformation.moved(move, of_vertices, degree)) is None:
            return None
        geometry = replace(free_form_of(problem), detail=self.basis.detail_after(move))
        problem = problem_on(problem, mesh, lambda f: with_same_values(f, mesh), geometry)
        return None if has_folds(problem, self._degree) else problem


def _with_room(
    problem: ControlProblem, degree: int, fields: Fields
) -> tuple[ControlProblem, Fields, Basis]:
    """Refine the mesh along a free wall until it resolves a basis of twice as many displacements.

    Return the problem, the fields and the wall's present basis on that mesh.
    """
    basis = basis_of(problem)
    for _ in range(MAX_SPLITS):
        wall = basis.wall
        if not (is_crowded := basis.facets_to_split()).any():
            break
        marked = np.isin(np.arange(len(wall.whole.cells)), wall.facets.cells[is_crowded])
        problem, fields = refined(problem, degree, fields, marked[wall.whole.mine])
        basis = basis_of(problem)
    return problem, fields, basis


def ready_to_move(
    problem: ControlProblem, degree: int, fields: Fields = ()
) -> tuple[ControlProblem, Fields]:
    """Prepare a free shape's mesh for displacing its wall, and return the problem and `fields`.

    The wall is refined to resolve its basis of displacements, and smoothed on the first call. The
    mesh is then of the kind that `WallMover` gives. If that folds a cell, the domain is meshed
    anew.
    """
    problem, fields, basis = _with_room(problem, degree, fields)
    wall, geometry = basis.wall, free_form_of(problem)
    move = 0 * wall.places
    if geometry.detail is None:
        gap = Clearance(wall).least_gap()
        geometry = replace(geometry, least_gap=gap, skewness=skewness(problem.mesh))
        problem = problem.replace(geometry=geometry)
        move = move if (places := basis.smoothed()) is None else places - wall.places
    mover = WallMover(problem, degree, basis)
    if (moved := mover.after(move, mover.deformation.of_vertices(move))) is None:
        return freshly_meshed(problem, degree, fields)
    return moved, fields


def freshly_meshed(
    problem: ControlProblem, degree: int, fields: Fields = ()
) -> tuple[ControlProblem, Fields]:
    """Mesh a free shape's domain anew, and return the problem and the `fields` on that mesh.

    The mesh is ready for the wall's moves, as after `ready_to_move`. Raise InputError if its folded
    cells cannot be refined away.
    """
    basis = basis_of(problem)
    gap = free_form_of(problem).least_gap
    new = remeshed_plane(basis, gap) if isinstance(basis, Splines) else remeshed_solid(basis)
    mesh = new.built(basis.wall.whole, cell_degree(problem, degree))
    geometry = replace(free_form_of(problem), detail=new.detail)
    problem, fields = on_other_mesh(problem, mesh, geometry, degree, fields)
    for _ in range(MAX_SPLITS):
        problem, fields, basis = _with_room(problem, degree, fields)
        wall = basis.wall
        problem = problem.replace(geometry=replace(geometry, skewness=skewness(problem.mesh)))
        moved = WallMover(problem, degree, basis).after(0 * wall.places, 0 * wall.whole.points)
        if moved is not None:
            return moved, fields
        marked = np.isin(np.arange(len(wall.whole.cells)), wall.facets.cells)[wall.whole.mine]
        problem, fields = refined(problem, degree, fields, marked)
    raise InputError("the new mesh of the shape has folded cells")

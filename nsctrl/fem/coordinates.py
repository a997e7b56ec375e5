"""Gradient, divergence and measures, for UFL and for NumPy, Cartesian or axisymmetric."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from .. import parallel
from ..errors import InputError, flag, format_point
from .cells import extent
from .quadrature import data_measure, facet_measure
from .tags import AXIS, ON_AXIS


@dataclass(frozen=True, eq=False)
class Measure:
    """A UFL measure that multiplies each integrand by its `weight`, if it has one, such as 2πr."""

    plain: ufl.Measure
    weight: Expr | None

    def __rmul__(self, integrand: Expr) -> fd.Form:
        return (integrand if self.weight is None else self.weight * integrand) * self.plain


def resized(vector: Expr, length: int) -> Expr:
    """Return a vector cut to this length, or padded with zeros. A scalar stays as it is."""
    if vector.ufl_shape in ((), (length,)):
        return vector
    return ufl.as_vector([vector[i] if i < len(vector) else 0 for i in range(length)])


class Coordinates:
    """The calculus of Cartesian coordinates on a mesh, and the base class of `Axisymmetric`.

    The mesh has the `dimension`, a stored velocity has so many `components`, and the vectors and
    tensors of the equations lie in physical space, of `space_dimension`. The three differ only
    about an axis.
    """

    is_axisymmetric = False
    # The tags of the facets that have no area.
    axis: tuple[int, ...] = ()
    # What the weight of an integral adds to the degree of its integrand.
    weight_degree = 0

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.dimension = mesh, mesh.geometric_dimension
        self.components = self.space_dimension = self.dimension
        self.weight: Expr | None = None

    @property
    def normal(self) -> Expr:
        """The outward unit normal, as a vector in physical space."""
        return self.lifted(ufl.FacetNormal(self.mesh))

    def lifted(self, value: Expr) -> Expr:
        """Return a vector padded with zeros to the dimension of physical space. A scalar stays."""
        return resized(value, self.space_dimension)

    def lowered(self, value: Expr) -> Expr:
        """Return a vector cut to the components of a stored velocity. A scalar stays."""
        return resized(value, self.components)

    def grad(self, value: Expr, turn: Expr | None = None) -> Expr:
        """Return the gradient in physical space of a scalar, or of a vector in that space.

        Args:
            value: The field.
            turn: Its derivative ∂/∂θ about the axis, if that is not what the method `turn` gives.
        """
        return ufl.grad(value)

    def turn(self, value: Expr) -> Expr | None:
        """Return the azimuthal derivative ∂/∂θ of an axisymmetric field, or None if Cartesian.

        The components do not depend on θ, so only the turning of a vector's basis contributes.
        """
        return None

    def div(self, flux: Expr) -> Expr:
        """Return the divergence of a flux whose last index runs over the mesh or over space."""
        return ufl.div(flux)

    def in_plane(self, flux: Expr) -> Expr:
        """Return a flux without its azimuthal part, which crosses no facet of the mesh.

        A tensor keeps a row for each stored velocity component. A Cartesian flux stays as it is.
        """
        return flux

    def dx(self, degree: int) -> Measure:
        """Return the measure of the cells, with a rule that is exact to this degree."""
        return Measure(fd.dx(domain=self.mesh, degree=degree + self.weight_degree), self.weight)

    def dx_data(self) -> Measure:
        """Return the measure of the cells, with the rule at whose points data are sampled."""
        return Measure(data_measure(self.mesh), self.weight)

    def ds(
        self, tags: Sequence[int] | None = None, degree: int = 0, but: Sequence[int] = ()
    ) -> Measure:
        """Return the measure of boundary facets, without those on an axis of symmetry.

        Args:
            tags: Their tags. The default is the whole boundary.
            degree: The quadrature degree. The default is that of the data rule.
            but: The tags of facets to leave out.
        """
        return Measure(facet_measure(self.mesh, tags, degree, (*but, *self.axis)), self.weight)

    def dS(self, degree: int) -> Measure:
        """Return the measure of the interior facets that is exact to this degree."""
        # The weight is continuous, but its derivative in the coordinates must name a side.
        weight = None if self.weight is None else self.weight("+")
        return Measure(fd.dS(domain=self.mesh, degree=degree + self.weight_degree), weight)

    def weights(self, points: np.ndarray) -> np.ndarray | float:
        """Return the measure's weight at points (..., dimension): 1, or 2πr about an axis."""
        return 1.0

    def gradients(self, plain: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return a velocity's gradients in physical space, from arrays of its plain derivatives.

        Args:
            plain: Its derivatives along the mesh's axes, with shape (..., components, dimension).
            values: Its values, with shape (..., components).
            points: Where they are taken, with shape (..., dimension).
        """
        return plain


class Axisymmetric(Coordinates):
    """The calculus of cylindrical coordinates, on a mesh of the half plane (x, r) with r ≥ 0.

    Vectors are along x, r and θ, and the last is stored only with `swirl`. An integral is that over
    the whole body of revolution.
    """

    is_axisymmetric, axis, weight_degree = True, (AXIS,), 1

    def __init__(self, mesh: fd.MeshGeometry, swirl: bool) -> None:
        super().__init__(mesh)
        self.components, self.space_dimension = 2 + swirl, 3
        self.radius = ufl.SpatialCoordinate(mesh)[1]
        self.weight = 2 * np.pi * self.radius

    def turn(self, value: Expr) -> Expr:
        return ufl.as_vector([0, -value[2], value[1]]) if value.ufl_shape else ufl.zero()

    def grad(self, value: Expr, turn: Expr | None = None) -> Expr:
        turn = self.turn(value) if turn is None else turn
        if value.ufl_shape:
            return ufl.as_tensor([self.grad(value[i], turn[i]) for i in range(3)])
        plain = ufl.grad(value) if extract_domains(value) else ufl.zero(2)
        return ufl.as_vector([plain[0], plain[1], turn / self.radius])

    def div(self, flux: Expr) -> Expr:
        if len(flux.ufl_shape) == 1:
            derivatives = [flux[i].dx(i) for i in (0, 1) if extract_domains(flux[i])]
            return sum(derivatives) + flux[1] / self.radius
        rows = ufl.as_vector([self.div(flux[i, :]) for i in range(flux.ufl_shape[0])])
        return rows + self.turn(flux[:, 2]) / self.radius if flux.ufl_shape[1] == 3 else rows

    def in_plane(self, flux: Expr) -> Expr:
        if len(flux.ufl_shape) == 1:
            return resized(flux, 2)
        return ufl.as_tensor([[flux[i, 0], flux[i, 1]] for i in range(self.components)])

    def weights(self, points: np.ndarray) -> np.ndarray:
        return 2 * np.pi * np.abs(points[..., 1])

    def gradients(self, plain: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        radii, result = points[..., 1:], np.zeros((*values.shape[:-1], 3, 3))
        result[..., : self.components, :2] = plain
        # On the axis, a component over the radius tends to its radial derivative.
        is_off = radii > 1e-9 * np.abs(points).max(initial=0)
        ratios = np.where(is_off, values / np.where(is_off, radii, 1), plain[..., 1])
        result[..., 2, 2], result[..., 1, 2] = ratios[..., 1], -ratios[..., 2:].sum(axis=-1)
        return result


def coordinates_on(mesh: fd.MeshGeometry, axisymmetric: bool, swirl: bool) -> Coordinates:
    """Return the axisymmetric or the Cartesian `Coordinates` of a mesh, without any check."""
    return Axisymmetric(mesh, swirl) if axisymmetric else Coordinates(mesh)


def checked_coordinates(mesh: fd.MeshGeometry, axisymmetric: bool, swirl: bool) -> Coordinates:
    """Return a mesh's `Coordinates`, or raise InputError if the flags do not fit. Collective."""
    if flag("swirl", swirl) > flag("axisymmetric", axisymmetric):
        raise InputError("swirl is the velocity about an axis, so the problem must be axisymmetric")
    if axisymmetric and mesh.geometric_dimension != 2:
        raise InputError("an axisymmetric problem needs a 2D mesh, of the half plane y ≥ 0")
    if axisymmetric:
        points = mesh.coordinates.dat.data_ro
        below = parallel.gather_all(mesh.comm, points[points[:, 1] < -ON_AXIS * extent(mesh)][:1])
        if len(below):
            place = format_point(below[0])
            raise InputError(
                f"y is the radius of an axisymmetric problem, and is negative at {place}"
            )
    return coordinates_on(mesh, axisymmetric, swirl)

"""The spaces, the measures and the sizes of a flow's mesh."""

from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError
from ..fem import cells, sampling
from ..fem.coordinates import Coordinates, Measure
from ..fem.fitting import Fitter
from ..fem.maps import CellMaps
from ..settings import THOROUGH, Settings


class FlowSpaces:
    """The Taylor–Hood spaces, the measures and the domain's sizes on one mesh.

    V is the velocity's space, Q the pressure's, and S that of each scalar. `dx` is the measure of
    the equations' terms, and `dx_data` the finer one for a user's data.
    """

    def __init__(self, coordinates: Coordinates, settings: Settings) -> None:
        self.coordinates, self.settings, self.mesh = coordinates, settings, coordinates.mesh
        self.comm, self.dimension = self.mesh.comm, coordinates.dimension
        self.maps, degree = CellMaps(self.mesh, coordinates), settings.degree
        parallel.keep_petsc_communicator(self.comm)
        self.V = fd.VectorFunctionSpace(self.mesh, "CG", degree, dim=coordinates.components)
        self.Q = fd.FunctionSpace(self.mesh, "CG", degree - 1)
        # Exact on straight cells for the convection term, the equations' highest polynomial.
        self.dx, self.dx_data = coordinates.dx(3 * degree - 1), coordinates.dx_data()
        self.fitter = Fitter(self.maps, degree, settings.quadrature == THOROUGH)

    @cached_property
    def S(self) -> cells.Space:
        """The space of a transported scalar: continuous, and of the velocity's degree."""
        return fd.FunctionSpace(self.mesh, "CG", self.settings.degree)

    def sampled_and_fitted(self, name: str, datum: Expr) -> tuple[Expr, Expr]:
        """Sample an expression at the quadrature points of `dx_data`, and return two versions.

        The first has its true values. The second is fitted so that the rule integrates it exactly
        also where it jumps inside a cell. `name` is for messages.
        """
        if datum.ufl_shape:
            sampled = sampling.sample(name, datum, self.mesh)
            return sampled, self.fitter.force(datum, sampled)
        if isinstance(datum, fd.Constant):
            return (sampling.sample(name, datum, self.mesh),) * 2
        sampled, fitted = self.sampled_and_fitted(name, fd.as_vector([datum]))
        return sampled[0], fitted[0]

    def check_region(self, name: str, weights: fd.Function | None, within: str = "") -> None:
        """Raise InputError if a region's indicator `weights` is zero everywhere. None passes."""
        if weights is not None and not self.comm.allreduce(weights.dat.data_ro.any()):
            raise InputError(
                f"{name} is empty: it holds no part {within or 'of the domain'}, "
                "or too little for this mesh to see"
            )

    def dx_on(self, region: fd.Function | None) -> Measure:
        """Return a measure that is exact for a product of two velocities on this region."""
        return self.dx if region is None and self.maps.degree == 1 else self.dx_data

    @cached_property
    def pressure_mass(self) -> np.ndarray:
        """The integral ∫q of each pressure basis function that this rank owns."""
        integrals = self.maps.integrals(cells.scalar_element(self.Q))
        return cells.sum_over_cells(self.Q, integrals[:, None])

    @cached_property
    def diameters(self) -> fd.Function:
        """The cells' diameters. UFL's own works on straight cells only."""
        return cells.cellwise(self.mesh, cells.diameters(self.maps.corners))

    @cached_property
    def volume(self) -> float:
        """The domain's volume, which is that of the whole body of revolution if there is one."""
        return parallel.total(self.comm, self.maps.volumes)

    @cached_property
    def length(self) -> float:
        """The side of a square, or of a cube, as large as the mesh."""
        return parallel.total(self.comm, self.maps.sizes) ** (1 / self.dimension)

    @cached_property
    def extent(self) -> float:
        """The length of the diagonal of the mesh's bounding box."""
        return cells.extent(self.mesh)

    @cached_property
    def area(self) -> float:
        """The domain's typical cross-sectional area, which gives the system's matrices a scale."""
        return self.extent ** (self.dimension - 1) * self.volume / self.length**self.dimension

    def mean_square(self, function: fd.Function) -> float:
        """Return a field's mean square from its nodal values, which is near enough for a scale."""
        by_cell = cells.nodal_squares(function).mean(axis=1)
        return parallel.total(self.comm, by_cell @ self.maps.volumes) / self.volume

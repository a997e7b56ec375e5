"""A flow on one mesh: its spaces, its sampled force and its boundary values."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .. import parallel
from ..errors import InputError
from ..fem import cells, sampling
from ..fem.fitting import Fitter
from ..fem.maps import CellMaps
from ..fem.quadrature import data_measure
from ..model.boundaries import Condition
from ..model.flow import FlowProblem, fluid_of
from ..physics import equations
from ..settings import THOROUGH, Settings
from .discrete_boundary import DiscreteBoundary

# About the lowest eigenvalue of the Stokes operator on a domain of unit volume.
STOKES_EIGENVALUE = 50


class DiscreteFlow:
    """`force` is fitted where it jumps inside a cell, and serves for integrals. `sampled_force`
    has its true values.
    """

    def __init__(self, problem: FlowProblem, settings: Settings) -> None:
        self.settings, self.exact, self.viscosity = settings, problem.exact, problem.viscosity
        self.density = float(problem.density)
        self.mesh = mesh = problem.mesh
        self.comm, self.maps, self.dimension = mesh.comm, CellMaps(mesh), mesh.geometric_dimension
        parallel.keep_petsc_communicator(self.comm)
        self.V = fd.VectorFunctionSpace(mesh, "CG", settings.degree)
        self.Q = fd.FunctionSpace(mesh, "CG", settings.degree - 1)
        # Continuation changes this viscosity, and not the one in any data.
        self.fluid = fluid_of(problem.viscosity, problem.density, settings.grad_div)

        # Exact on straight cells for the convection term, the equations' highest polynomial.
        self.dx = fd.dx(domain=mesh, degree=3 * settings.degree - 1)
        self.dx_data = data_measure(mesh)

        self.fitter = Fitter(self.maps, settings.degree, settings.quadrature == THOROUGH)
        self.sampled_force = self.sample("the force", problem.force)
        self.force = self.fitter.force(problem.force, self.sampled_force)
        self.boundary = DiscreteBoundary(problem, self.V, self.maps, self.fluid)

    def at_rest(self, boundaries: Mapping[str | int, Condition]) -> "DiscreteFlow":
        """Return the same fluid on the same spaces, with no force and with these conditions."""
        force = fd.Constant(np.zeros(self.dimension))
        problem = FlowProblem(
            self.mesh, self.viscosity, self.density, force, boundaries, None, None
        )
        return DiscreteFlow(problem, self.settings)

    def set_viscosity(self, viscosity: float) -> None:
        self.viscosity = viscosity
        self.fluid.viscosity.assign(viscosity)

    @property
    def dynamic_viscosity(self) -> float:
        """μ = ρν, which relates stresses to velocities."""
        return self.density * self.viscosity

    def mobility(self, speed: float) -> float:
        """Return about the velocity that a unit of body force adds to a flow of this speed."""
        return self.response_time(speed) / self.density

    def response_time(self, speed: float) -> float:
        """Return about the time in which a flow of this speed settles after a change."""
        length = self.volume ** (1 / self.dimension)
        return length**2 / (STOKES_EIGENVALUE * self.viscosity + speed * length)

    def momentum(self, y: Expr, p: Expr, v: Expr) -> fd.Form:
        """The state equation's, without its load."""
        form = equations.state_momentum(self.fluid, y, p, v) * self.dx
        return form + self.boundary.slip_momentum(y, p, v)

    def continuity(self, y: Expr, q: Expr) -> fd.Form:
        return equations.continuity(y, q) * self.dx + self.boundary.slip_continuity(y, q)

    def sample(self, name: str, datum: Expr) -> Expr:
        origin = "" if self.exact is None else " derived from exact"
        return sampling.sample(name + origin, datum, self.mesh)

    def check_region(self, name: str, weights: fd.Function | None, within: str = "") -> None:
        if weights is not None and not self.comm.allreduce(weights.dat.data_ro.any()):
            raise InputError(
                f"{name} is empty: it holds no part {within or 'of the domain'}, "
                "or too little for this mesh to see"
            )

    def dx_on(self, region: fd.Function | None) -> Any:
        """Exact for a product of two velocities on this region."""
        return self.dx if region is None and self.maps.degree == 1 else self.dx_data

    @cached_property
    def ndof(self) -> int:
        return int(self.V.dim() + self.Q.dim())

    @cached_property
    def pressure_mass(self) -> np.ndarray:
        """∫q for each basis function."""
        return cells.sum_over_cells(
            self.Q, self.maps.integrals(cells.scalar_element(self.Q))[:, None]
        )

    @cached_property
    def diameters(self) -> fd.Function:
        """UFL's own works on straight cells only."""
        return cells.cellwise(self.mesh, cells.diameters(self.maps.corners))

    @cached_property
    def volume(self) -> float:
        return self.comm.allreduce(float(self.maps.volumes.sum()))

    @cached_property
    def extent(self) -> float:
        return cells.extent(self.mesh)

    def mean_square(self, function: fd.Function) -> float:
        """From nodal values, which is near enough for a scale."""
        by_cell = cells.nodal_squares(function).mean(axis=1)
        return self.comm.allreduce(float(by_cell @ self.maps.volumes)) / self.volume

"""A problem on one mesh: its spaces, sampled data, boundary values and control scheme."""

from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from .controls import SCHEMES
from .data import control_law, data_of
from .equations import Fluid
from .errors import InputError
from .fem import cells, dirichlet, sampling
from .fem.fitting import Fitter, Region
from .fem.maps import CellMaps
from .fem.quadrature import data_measure, facet_measure
from .fem.tags import boundary_tags
from .measured import MeasuredTarget
from .problem import ControlProblem, Outflow, Velocity
from .settings import THOROUGH, Settings


class Samples(NamedTuple):
    """The data's own values at the data rule's points. A region that is everywhere is None."""

    force: Any
    target: Any
    observed: fd.Function | None
    actuated: fd.Function | None


class Discretization:
    """`force`, `target`, `observed` and `actuated` are fitted where they jump inside a cell, and
    serve for integrals. `sampled` has their true values.
    """

    def __init__(self, problem: ControlProblem, settings: Settings) -> None:
        if problem.sparsity and settings.scheme != "variational":
            raise InputError(
                f"sparsity needs the variational scheme, and cannot be combined with "
                f"scheme = {settings.scheme!r}"
            )
        self.problem, self.settings = problem, settings
        self.mesh = mesh = problem.mesh
        self.comm, self.maps = mesh.comm, CellMaps(mesh)
        self.V = fd.VectorFunctionSpace(mesh, "CG", settings.degree)
        self.Q = fd.FunctionSpace(mesh, "CG", settings.degree - 1)
        grad_div = fd.Constant(settings.grad_div) if settings.grad_div else None
        self.fluid = Fluid(fd.Constant(problem.viscosity), grad_div)

        # Exact on straight cells for the convection term, the equations' highest polynomial.
        self.dx = fd.dx(domain=mesh, degree=3 * settings.degree - 1)
        self.dx_data = data_measure(mesh)

        # Its own Constant, since continuation changes the equations' viscosity and not the data.
        self.data = data_of(problem, fd.Constant(problem.viscosity))
        self.sampled = self._sample()
        self.fitter = Fitter(self.maps, settings.degree, settings.quadrature == THOROUGH)
        region = self._fit()
        self.scheme = SCHEMES[settings.scheme](
            self.V, self.maps, control_law(problem), region, settings
        )
        self._set_boundaries()

    def _sample(self) -> Samples:
        problem, mesh = self.problem, self.mesh
        origin = "" if problem.exact is None else " derived from exact"
        force = sampling.sample(f"the force{origin}", self.data.force, mesh)
        if isinstance(self.data.target, MeasuredTarget):
            target, known = sampling.sample_measured(self.data.target, mesh)
        else:
            target, known = sampling.sample(f"the target{origin}", self.data.target, mesh), None
        observed = sampling.sample_region(problem.observation_region, mesh, known)
        return Samples(
            force, target, observed, sampling.sample_region(problem.control_region, mesh)
        )

    def _fit(self) -> Region | None:
        """Returns the control region."""
        problem, sampled, fitter = self.problem, self.sampled, self.fitter
        self.force = fitter.force(self.data.force, sampled.force)
        self.observed, self.target, self.target_remainder = fitter.observation(
            problem.observation_region, self.data.target, sampled.observed, sampled.target
        )
        region = None
        if sampled.actuated is not None:
            has_mass_matrix = self.settings.scheme == "discrete"
            region = fitter.region(problem.control_region, sampled.actuated, has_mass_matrix)
        self.actuated = None if region is None else region.weights
        is_measured = isinstance(problem.target, MeasuredTarget)
        for name, weights, where in (
            ("observation", self.observed, "that the measured target covers" * is_measured),
            ("control", self.actuated, ""),
        ):
            if weights is not None and not self.comm.allreduce(weights.dat.data_ro.any()):
                raise InputError(
                    f"the {name} region is empty: it holds no part {where or 'of the domain'}, "
                    "or too little for this mesh to see"
                )
        return region

    def _set_boundaries(self) -> None:
        conditions = [
            (key, boundary_tags(self.mesh, key), condition)
            for key, condition in self.problem.boundaries.items()
        ]
        self.outflow = tuple(
            sorted(tag for _, tags, c in conditions if isinstance(c, Outflow) for tag in tags)
        )
        self.inflows = [
            (key, tags, c.value) for key, tags, c in conditions if isinstance(c, Velocity)
        ]
        self.ds_outflow = facet_measure(self.mesh, self.outflow) if self.outflow else None
        self.bc = dirichlet.AllButOutflow(self.V, 0, self.outflow)
        self.is_fixed = np.zeros(self.V.node_set.total_size, dtype=bool)
        self.is_fixed[self.bc.nodes] = True

        self.boundary_velocity, self.jumps = dirichlet.boundary_velocity(
            self.V, self.inflows, self.outflow
        )
        self.boundary_adjoint = np.zeros_like(self.boundary_velocity)
        if (exact := self.problem.exact) is not None:
            self.boundary_velocity, self.boundary_adjoint = (
                dirichlet.values_on(f"exact.{name}", getattr(exact, name), self.V, self.is_fixed)
                for name in ("velocity", "adjoint_velocity")
            )

    @property
    def dx_observed(self) -> Any:
        """For a product of two velocities on the observation region."""
        return self.dx_on(self.observed)

    def dx_on(self, region: fd.Function | None) -> Any:
        """Exact for a product of two velocities on this region."""
        return self.dx if region is None and self.maps.degree == 1 else self.dx_data

    @cached_property
    def ndof(self) -> int:
        return int(2 * (self.V.dim() + self.Q.dim()) + self.scheme.unknowns)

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

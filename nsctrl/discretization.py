"""A problem on one mesh: its spaces, sampled data, boundary values and control scheme."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from .controls import SCHEMES
from .data import control_law, data_of
from .equations import Fluid
from .errors import InputError
from .fem import cells, dirichlet, sampling
from .fem.quadrature import basis_at, data_measure, data_rule, facet_measure
from .fem.tags import boundary_tags
from .measured import MeasuredTarget
from .problem import ControlProblem, Outflow, Velocity
from .settings import Settings


class Discretization:
    def __init__(
        self, problem: ControlProblem, settings: Settings, same_data: "Discretization | None" = None
    ) -> None:
        """`same_data`, if given, has sampled this problem already."""
        if problem.sparsity and settings.scheme != "variational":
            raise InputError(
                f"sparsity needs the variational scheme, and cannot be combined with "
                f"scheme = {settings.scheme!r}"
            )
        self.problem, self.settings = problem, settings
        self.mesh = mesh = problem.mesh
        self.comm = mesh.comm
        self.V = fd.VectorFunctionSpace(mesh, "CG", settings.degree)
        self.Q = fd.FunctionSpace(mesh, "CG", settings.degree - 1)
        grad_div = fd.Constant(settings.grad_div) if settings.grad_div else None
        self.fluid = Fluid(fd.Constant(problem.viscosity), grad_div)

        # Exact for the convection term, the highest polynomial in the equations.
        self.dx = fd.dx(domain=mesh, degree=3 * settings.degree - 1)
        self.dx_data = data_measure(mesh)

        # Its own Constant, since continuation changes the equations' viscosity and not the data.
        self.data = data_of(problem, fd.Constant(problem.viscosity))
        self.force, self.target, self.observed, self.actuated = (
            self._sample() if same_data is None else same_data.samples
        )
        self.scheme = SCHEMES[settings.scheme](
            self.V, control_law(problem), self.actuated, settings
        )
        self._set_boundaries()

    def _sample(self) -> tuple[Any, Any, Any, Any]:
        problem, mesh = self.problem, self.mesh
        origin = "" if problem.exact is None else " derived from exact"
        force = sampling.sample(f"the force{origin}", self.data.force, mesh)
        if isinstance(self.data.target, MeasuredTarget):
            target, known = sampling.sample_measured(self.data.target, mesh)
        else:
            target, known = sampling.sample(f"the target{origin}", self.data.target, mesh), None
        return (
            force,
            target,
            sampling.sample_region("observation region", problem.observation_region, mesh, known),
            sampling.sample_region("control region", problem.control_region, mesh),
        )

    @property
    def samples(self) -> tuple[Any, Any, Any, Any]:
        return self.force, self.target, self.observed, self.actuated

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
        return self.dx if self.observed is None else self.dx_data

    @cached_property
    def ndof(self) -> int:
        return int(2 * (self.V.dim() + self.Q.dim()) + self.scheme.unknowns)

    @cached_property
    def pressure_mass(self) -> np.ndarray:
        """∫q for each basis function."""
        rule = data_rule(self.mesh.geometric_dimension)
        means = basis_at(cells.scalar_element(self.Q), rule) @ rule.weights
        return cells.sum_over_cells(self.Q, self.scheme.volumes[:, None, None] * means)

    @cached_property
    def volume(self) -> float:
        return self.comm.allreduce(float(self.scheme.volumes.sum()))

    @cached_property
    def extent(self) -> float:
        return cells.extent(self.mesh)

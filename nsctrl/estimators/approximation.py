"""Each cell's part in the cost's error from approximating the problem itself: its walls, its
boundary values, its control and its data.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import dot, grad, inner, sqrt
from ufl.core.expr import Expr

from .. import parallel
from ..fem import cells
from ..fem.facets import OnFacets, summed_on
from ..fem.quadrature import basis_at, data_rule
from ..fem.sampling import as_samples
from ..flow.discrete_flow import DiscreteFlow
from ..flow.guess import fields_of
from ..optimality.system import OptimalitySystem
from ..physics import equations
from ..problem.discrete_problem import DiscreteProblem
from ..results.solution import Solution, discrete_of, terms_of

# Boundary values that miss the data by this share of the top speed have met a jump.
JUMP_MISS = 1e-2


def _data_means(solution: Solution, discrete: DiscreteProblem, chosen: np.ndarray) -> np.ndarray:
    """The cell means of the cost's terms and of f·z, as `discrete` integrates them."""
    flow, z = discrete.flow, solution.adjoint_velocity
    rule = data_rule(flow.dimension)
    basis = basis_at(cells.scalar_element(z.function_space()), rule)
    force = cells.cell_coefficients(as_samples(flow.force, flow.mesh))[chosen]
    work = (force * (cells.cell_coefficients(z)[chosen] @ basis)).sum(axis=1)
    means = (
        work * flow.maps.densities(chosen, rule.points) @ rule.weights / flow.maps.volumes[chosen]
    )
    return means + sum(term.data_means(solution.velocity, chosen) for term in discrete.terms)


def control_parts(solution: Solution, richer: OptimalitySystem) -> np.ndarray:
    """Of the rule across the control's kinks and border, and of the discrete scheme's gap to
    Π(−z/α). The richer system must still be at its start.
    """
    force, z = discrete_of(solution).body_force, solution.adjoint_velocity
    if force is None or richer.scheme is None:
        return np.zeros_like(richer.flow.maps.volumes)
    scheme = force.scheme
    change = richer.scheme.mean_lagrangian(richer.adjoint.velocity) - scheme.mean_lagrangian(z)
    can_differ = scheme.may_have_kink(cells.cell_coefficients(z)) | scheme.is_cut
    return change * can_differ * scheme.volumes


def data_parts(solution: Solution, richer: DiscreteProblem) -> np.ndarray:
    """Of the rule for the force, the target and the observation region."""
    ours = discrete_of(solution)
    volumes, chosen = ours.flow.maps.volumes, np.flatnonzero(richer.flow.fitter.is_fitted)
    parts = np.zeros_like(volumes)
    if parallel.total(ours.comm, len(chosen)):
        change = _data_means(solution, richer, chosen) - _data_means(solution, ours, chosen)
        parts[chosen] = change * volumes[chosen]
    return parts


class BoundaryErrors:
    """Each cell's part in a goal's error, from the goal's adjoint (z, r) on the richer problem."""

    def __init__(self, solution: Solution, richer: OptimalitySystem) -> None:
        self.solution, self.richer, flow = solution, richer, richer.flow
        self._adjoint = fd.Function(flow.V), fd.Function(flow.Q)
        self._nothing = np.zeros_like(flow.maps.volumes)
        self._is_moved = flow.mesh is not solution.mesh
        self._traction = equations.adjoint_traction(
            flow.fluid, richer.state.velocity, *self._adjoint, flow.boundary.normal
        )

    def _take(self, z: fd.Function, r: fd.Function) -> None:
        for ours, theirs in zip(self._adjoint, (z, r), strict=True):
            ours.dat.data_wo[:] = theirs.dat.data_ro

    def _move(self, mesh: cells.Mesh) -> fd.Function:
        """From this level's cells to the richer ones."""
        both = self.richer.flow.maps, discrete_of(self.solution).flow.maps
        move = fd.Function(fd.VectorFunctionSpace(mesh, "CG", both[0].degree))
        nodes = cells.reference_nodes(cells.scalar_element(move.function_space()))
        there, here = (maps.points(maps.everywhere, nodes) for maps in both)
        return cells.set_cell_coefficients(move, (there - here).swapaxes(1, 2))

    def cost_wall_parts(self) -> np.ndarray:
        """The cost's shape derivative, for the move of the walls."""
        flow, (y, p, z, r) = discrete_of(self.solution).flow, fields_of(self.solution)
        if not (self._is_moved and discrete_of(self.solution).terms):
            return self._nothing
        gain = sum(factor * term.density(y, p) for factor, term in terms_of(self.solution))
        traction = equations.adjoint_traction(flow.fluid, y, z, r, flow.boundary.normal)
        return self._shape_derivative(flow, y, traction, gain)()[0]

    def _shape_derivative(self, flow: DiscreteFlow, y: Expr, traction: Expr, gain: Any) -> Callable:
        n = flow.boundary.normal
        density = (gain + inner(traction, dot(grad(y), n))) * dot(self._move(flow.mesh), n)
        return cells.cell_integrals(flow.mesh, [lambda chi: chi * density * flow.boundary.ds()])

    @cached_property
    def _wall_integrals(self) -> Callable:
        return self._shape_derivative(
            self.richer.flow, self.richer.state.velocity, self._traction, 0
        )

    def wall_parts(self, z: fd.Function, r: fd.Function) -> np.ndarray:
        if not self._is_moved:
            return self._nothing
        self._take(z, r)
        return self._wall_integrals()[0]

    @cached_property
    def _data_integrals(self) -> Callable | None:
        flow, state = self.richer.flow, self.richer.state
        given = [OnFacets(tags, velocity) for _, tags, velocity in flow.boundary.inflows]
        for control, s in self.richer.border.parameters.split(state.parameters):
            given += control.velocities(control.value(s))
        tags = tuple(dict.fromkeys(tag for part in given for tag in part.tags))
        parts = [
            (miss, flow.boundary.ds(on)) for on, miss in summed_on(tags, given, -state.velocity)
        ]
        forms = [
            lambda chi: sum(chi * inner(miss, self._traction) * ds for miss, ds in parts),
            lambda chi: sum(chi * abs(inner(miss, self._traction)) * ds for miss, ds in parts),
            lambda chi: sum(chi * sqrt(inner(miss, miss)) * ds for miss, ds in parts),
            lambda chi: sum(chi * ds for _, ds in parts),
        ]
        return cells.cell_integrals(flow.mesh, forms) if parts else None

    def data_parts(self, z: fd.Function, r: fd.Function) -> np.ndarray:
        """The size of what even the richer boundary values miss. It matters where the data jump."""
        if self._data_integrals is None:
            return self._nothing
        self._take(z, r)
        signed, unsigned, misses, areas = self._data_integrals()
        speed = parallel.largest(self.richer.comm, np.abs(self.richer.state.boundary_values))
        # No quadrature locates a jump well enough to trust a cancellation across it.
        return np.maximum((misses > JUMP_MISS * speed * areas) * unsigned, np.abs(signed))

"""Each cell's part in the error that comes from approximating the problem itself.

Curved walls and boundary values are interpolated, and the control and the data are integrated by
quadrature. Each is compared with the richer problem, of one degree more.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import FacetNormal, dot, grad, inner, sqrt
from ufl.core.expr import Expr

from .. import parallel
from ..fem import cells
from ..fem.facets import OnFacets, summed_on
from ..fem.quadrature import basis_at, data_rule
from ..fem.sampling import as_samples
from ..flow.discrete_flow import DiscreteFlow
from ..flow.loads import flatten
from ..optimality.system import OptimalitySystem
from ..physics.state import VELOCITY, State
from ..physics.weak import flux_through, summed
from ..problem.discrete_problem import DiscreteProblem
from ..results.solution import Solution, discrete_of, dual_of, states_of, terms_of

# Boundary values that miss the data by this share of the top speed have met a jump.
JUMP_MISS = 1e-2


def _data_means(solution: Solution, discrete: DiscreteProblem, chosen: np.ndarray) -> np.ndarray:
    """Return each `chosen` cell's mean of force·adjoint velocity plus the cost's terms with data.

    The means are taken with the quadrature of `discrete`.
    """
    flow, z = discrete.flow, solution.adjoint_velocity
    rule = data_rule(flow.dimension)
    basis = basis_at(cells.scalar_element(z.function_space()), rule)
    force = cells.cell_coefficients(as_samples(flow.sources[VELOCITY], flow.mesh))[chosen]
    work = (force * (cells.cell_coefficients(z)[chosen] @ basis)).sum(axis=1)
    means = (
        work * flow.maps.densities(chosen, rule.points) @ rule.weights / flow.maps.volumes[chosen]
    )
    return means + sum(term.data_means(solution.velocity, chosen) for term in discrete.terms)


def control_parts(solution: Solution, richer: OptimalitySystem) -> np.ndarray:
    """Return each cell's part in the cost's error from discretising the body force.

    That error comes from the quadrature across the control's kinks and its region's border, and
    from the discrete scheme's gap to Π(−z/α). The richer system must still be at its start.
    """
    force, z = discrete_of(solution).body_force, dual_of(solution).driver
    if force is None or richer.scheme is None:
        return np.zeros_like(richer.flow.maps.volumes)
    scheme = force.scheme
    change = richer.scheme.mean_lagrangian(richer.driver) - scheme.mean_lagrangian(z)
    can_differ = scheme.may_have_kink(cells.cell_coefficients(z)) | scheme.is_cut
    return change * can_differ * scheme.volumes


def data_parts(solution: Solution, richer: DiscreteProblem) -> np.ndarray:
    """Return each cell's part in the cost's error from the quadrature of the data.

    The data are the force, the target and the observation region. Collective.
    """
    ours = discrete_of(solution)
    volumes, chosen = ours.flow.maps.volumes, np.flatnonzero(richer.flow.fitter.is_fitted)
    parts = np.zeros_like(volumes)
    if parallel.total(ours.comm, len(chosen)):
        change = _data_means(solution, richer, chosen) - _data_means(solution, ours, chosen)
        parts[chosen] = change * volumes[chosen]
    return parts


def _adjoint_tractions(flow: DiscreteFlow, state: State, dual: State) -> dict[str, Expr]:
    """Return the adjoint's flux out through the boundary, for the velocity and each scalar."""
    balances, names = flow.physics.strong_adjoint(state, dual), [VELOCITY, *flow.scalars]
    return {name: flux_through(summed(name, balances), flow.coordinates) for name in names}


class BoundaryErrors:
    """Each cell's part in a number's error from interpolating curved walls and boundary values.

    The methods' `duals` are the fields of that number's adjoint on the richer problem.
    """

    def __init__(self, solution: Solution, richer: OptimalitySystem) -> None:
        self.solution, self.richer, flow = solution, richer, richer.flow
        self._adjoint = flow.unknowns.functions()
        self._dual, self._nothing = flow.state_of(self._adjoint), np.zeros_like(flow.maps.volumes)
        self._is_moved = flow.mesh is not solution.mesh

    @cached_property
    def _tractions(self) -> dict[str, Expr]:
        """The boundary fluxes, in UFL and by field, of the adjoint that `_take` stored last."""
        return _adjoint_tractions(self.richer.flow, self.richer.state.symbolic, self._dual)

    def _take(self, duals: Sequence[fd.Function]) -> None:
        """Copy an adjoint's fields into the Functions that the boundary integrals read."""
        self.richer.flow.unknowns.assign(self._adjoint, flatten(*duals))

    def _move(self, mesh: cells.Mesh) -> fd.Function:
        """Return the displacement on `mesh` from the solution's curved cells to the richer ones."""
        both = self.richer.flow.maps, discrete_of(self.solution).flow.maps
        move = fd.Function(fd.VectorFunctionSpace(mesh, "CG", both[0].degree))
        nodes = cells.reference_nodes(cells.scalar_element(move.function_space()))
        there, here = (maps.points(maps.everywhere, nodes) for maps in both)
        return cells.set_cell_coefficients(move, (there - here).swapaxes(1, 2))

    def cost_wall_parts(self) -> np.ndarray:
        """Return each cell's part in the cost's error from interpolating the curved walls.

        It is the cost's shape derivative, for the move to the richer problem's walls.
        """
        flow, (state, dual) = discrete_of(self.solution).flow, states_of(self.solution)
        if not (self._is_moved and discrete_of(self.solution).terms):
            return self._nothing
        gain = sum(factor * term.density(state) for factor, term in terms_of(self.solution))
        return self._shape_derivative(flow, state, _adjoint_tractions(flow, state, dual), gain)()[0]

    def _shape_derivative(
        self, flow: DiscreteFlow, state: State, tractions: dict[str, Expr], gain: Expr | int
    ) -> Callable[[], np.ndarray]:
        """Return a function that assembles, by cell, a shape derivative due to the walls' curving.

        Its direction is the displacement from the solution's walls to the richer problem's.
        `tractions` has the adjoint's boundary fluxes, and `gain` is the cost's density at the wall.
        """
        n = FacetNormal(flow.mesh)
        gain = gain + sum(
            inner(t, dot(grad(state.fields[name]), n)) for name, t in tractions.items()
        )
        density = gain * dot(self._move(flow.mesh), n)
        return cells.cell_integrals(flow.mesh, [lambda chi: chi * density * flow.boundary.ds()])

    @cached_property
    def _wall_integrals(self) -> Callable[[], np.ndarray]:
        """A function that assembles the shape derivative by cell, with the adjoint stored last."""
        return self._shape_derivative(
            self.richer.flow, self.richer.state.symbolic, self._tractions, 0
        )

    def wall_parts(self, duals: Sequence[fd.Function]) -> np.ndarray:
        """Return each cell's part in a number's error from interpolating the curved walls.

        `duals` has the fields of that number's adjoint.
        """
        if not self._is_moved:
            return self._nothing
        self._take(duals)
        return self._wall_integrals()[0]

    @cached_property
    def _data_integrals(self) -> dict[str, Callable[[], np.ndarray]]:
        """For each field with Dirichlet data, the assembler of the data's interpolation error."""
        flow, state = self.richer.flow, self.richer.state
        given = {name: list(scalar.given) for name, scalar in flow.scalars.items()}
        given[VELOCITY] = [OnFacets(tags, velocity) for _, tags, velocity in flow.boundary.inflows]
        for control, s in self.richer.border.parameters.split(state.parameters):
            given[control.field] += control.prescribed(control.value(s))
        return {name: self._misses(name, parts) for name, parts in given.items() if parts}

    def _misses(self, name: str, given: list[OnFacets]) -> Callable[[], np.ndarray]:
        """Return a function that integrates, by cell, a field's error in its boundary values.

        Its four rows are the error times the adjoint's flux, that product's absolute value, the
        error's norm, and the boundary's area.
        """
        flow, state, traction = self.richer.flow, self.richer.state.symbolic, self._tractions[name]
        if name != VELOCITY:
            # At an inlet the adjoint has a layer that no cell resolves, and this flux goes into it.
            n, width = flow.coordinates.normal, flow.diameters / flow.settings.degree
            traction = traction + abs(dot(state.velocity, n)) * width * dot(
                self._dual.grad(name), n
            )
        tags = tuple(dict.fromkeys(tag for part in given for tag in part.tags))
        parts = [
            (miss, flow.boundary.ds(on)) for on, miss in summed_on(tags, given, -state.fields[name])
        ]
        forms = [
            lambda chi: sum(chi * inner(miss, traction) * ds for miss, ds in parts),
            lambda chi: sum(chi * abs(inner(miss, traction)) * ds for miss, ds in parts),
            lambda chi: sum(chi * sqrt(inner(miss, miss)) * ds for miss, ds in parts),
            lambda chi: sum(chi * ds for _, ds in parts),
        ]
        return cells.cell_integrals(flow.mesh, forms)

    def data_parts(self, duals: Sequence[fd.Function]) -> np.ndarray:
        """Return the size, by cell, of an output's error from interpolating Dirichlet data.

        It is the interpolation error that the richer problem still has, weighted by the flux of the
        adjoint `duals`. It matters where the data jump.
        """
        state, parts = self.richer.state, self._nothing
        self._take(duals)
        for name, integrals in self._data_integrals.items():
            signed, unsigned, misses, areas = integrals()
            values = state.boundary_values[state.unknowns.slices[name]]
            top = parallel.largest(state.comm, np.abs(values))
            if name != VELOCITY:
                top = np.ptp(state.flow.scales.spans[name]) or top
            # No quadrature locates a jump well enough to trust a cancellation across it.
            parts = parts + np.maximum(
                (misses > JUMP_MISS * top * areas) * unsigned, np.abs(signed)
            )
        return parts

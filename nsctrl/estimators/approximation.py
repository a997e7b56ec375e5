"""Each cell's part in the cost's error from approximating the problem itself: its walls, its
boundary values, its control and its data.
"""

import firedrake as fd
import numpy as np
from ufl import FacetNormal, dot, grad, inner, sqrt

from .. import equations, parallel
from ..fem import cells
from ..fem.quadrature import basis_at, data_rule, facet_measure
from ..fem.sampling import as_samples
from ..optimality.discrete_flow import DiscreteFlow
from ..optimality.discrete_problem import DiscreteProblem
from ..optimality.solution import Solution, discrete_of, fields_of
from ..optimality.system import OptimalitySystem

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
    scheme, z = discrete_of(solution).body_force.scheme, solution.adjoint_velocity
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


def wall_parts(solution: Solution, richer: DiscreteFlow) -> np.ndarray:
    """The cost's shape derivative, for the move from this mesh's walls to the richer one's."""
    flow = discrete_of(solution).flow
    if richer.mesh is flow.mesh:
        return np.zeros_like(flow.maps.volumes)
    move = fd.Function(fd.VectorFunctionSpace(flow.mesh, "CG", richer.maps.degree))
    nodes = cells.reference_nodes(cells.scalar_element(move.function_space()))
    there, here = (maps.points(maps.everywhere, nodes) for maps in (richer.maps, flow.maps))
    cells.set_cell_coefficients(move, (there - here).swapaxes(1, 2))
    (y, p, z, r), n = fields_of(solution), FacetNormal(flow.mesh)
    gain = sum(term.density(y, p) for term in discrete_of(solution).terms)
    shear = inner(equations.adjoint_traction(flow.fluid, y, z, r, n), dot(grad(y), n))
    density = (gain + shear) * dot(move, n)
    return cells.integrate_by_cell(
        flow.mesh, [lambda chi: chi * density * facet_measure(flow.mesh)]
    )[0]


def boundary_data_parts(richer: OptimalitySystem) -> np.ndarray:
    """The size of what even the richer boundary values miss. It matters where the data jump."""
    flow, y, n = richer.flow, richer.state.velocity, FacetNormal(richer.flow.mesh)
    if not flow.boundary.inflows:
        return np.zeros_like(flow.maps.volumes)
    traction = equations.adjoint_traction(
        flow.fluid, y, richer.adjoint.velocity, richer.adjoint.pressure, n
    )
    parts = [(g - y, facet_measure(flow.mesh, tuple(tags))) for _, tags, g in flow.boundary.inflows]
    signed, unsigned, misses, areas = cells.integrate_by_cell(
        flow.mesh,
        [
            lambda chi: sum(chi * inner(miss, traction) * ds for miss, ds in parts),
            lambda chi: sum(chi * abs(inner(miss, traction)) * ds for miss, ds in parts),
            lambda chi: sum(chi * sqrt(inner(miss, miss)) * ds for miss, ds in parts),
            lambda chi: sum(chi * ds for _, ds in parts),
        ],
    )
    # No quadrature locates a jump well enough to trust a cancellation across it.
    at_jump = (
        misses > JUMP_MISS * parallel.largest(flow.comm, np.abs(flow.boundary.velocity)) * areas
    )
    return np.maximum(at_jump * unsigned, np.abs(signed))

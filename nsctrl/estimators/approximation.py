"""Each cell's part in the cost's error from approximating the problem itself: its walls, its
boundary values, its control and its data.
"""

import firedrake as fd
import numpy as np
from ufl import FacetNormal, dot, grad, inner, sqrt

from .. import equations, parallel
from ..discretization import Discretization
from ..fem import cells
from ..fem.quadrature import basis_at, data_rule, facet_measure
from ..fem.sampling import as_samples
from ..solution import Solution, fields_of
from ..solvers.systems import OptimalitySystem

# Boundary values that miss the data by this share of the top speed have met a jump.
JUMP_MISS = 1e-2


def _data_terms(solution: Solution, d: Discretization, chosen: np.ndarray) -> np.ndarray:
    """The cell means of ½|y − y_Ω|² and of f·z, as `d` integrates them."""
    rule = data_rule(d.maps.dimension)
    basis = basis_at(cells.scalar_element(solution.velocity.function_space()), rule)
    y, z = (cells.cell_coefficients(f) for f in (solution.velocity, solution.adjoint_velocity))
    force, target = (cells.cell_coefficients(as_samples(f, d.mesh)) for f in (d.force, d.target))
    tracking = 0.5 * ((y[chosen] @ basis - target[chosen]) ** 2).sum(axis=1)
    if d.observed is not None:
        tracking *= cells.cell_coefficients(d.observed)[chosen, 0]
    work = (force[chosen] * (z[chosen] @ basis)).sum(axis=1)
    terms = (np.array([tracking, work]) * d.maps.densities(chosen, rule.points)) @ rule.weights
    terms[0] += d.target_remainder[chosen]
    return terms / d.maps.volumes[chosen]


def control_parts(solution: Solution, richer: OptimalitySystem) -> np.ndarray:
    """Of the rule across the control's kinks and border, and of the discrete scheme's gap to
    Π(−z/α). The richer system must still be at its start.
    """
    d, z = solution._discretization, solution.adjoint_velocity
    ours = d.scheme.mean_lagrangian(z)
    theirs = richer.d.scheme.mean_lagrangian(richer.adjoint.velocity)
    can_differ = d.scheme.may_have_kink(cells.cell_coefficients(z)) | d.scheme.is_cut
    return (theirs - ours) * can_differ * d.maps.volumes


def data_parts(solution: Solution, richer: Discretization) -> np.ndarray:
    """Of the rule for the force, the target and the observation region."""
    d = solution._discretization
    parts, chosen = np.zeros_like(d.maps.volumes), np.flatnonzero(richer.fitter.is_fitted)
    if parallel.total(d.comm, len(chosen)):
        change = _data_terms(solution, richer, chosen) - _data_terms(solution, d, chosen)
        parts[chosen] = change.sum(axis=0) * d.maps.volumes[chosen]
    return parts


def wall_parts(solution: Solution, richer: Discretization) -> np.ndarray:
    """The cost's shape derivative, for the move from this mesh's walls to the richer one's."""
    d = solution._discretization
    if richer.mesh is d.mesh:
        return np.zeros_like(d.maps.volumes)
    move = fd.Function(fd.VectorFunctionSpace(d.mesh, "CG", richer.maps.degree))
    nodes = cells.reference_nodes(cells.scalar_element(move.function_space()))
    there, here = (maps.points(maps.everywhere, nodes) for maps in (richer.maps, d.maps))
    cells.set_cell_coefficients(move, (there - here).swapaxes(1, 2))
    (y, _, z, r), n = fields_of(solution), FacetNormal(d.mesh)
    tracking = cells.cellwise(d.mesh, _data_terms(solution, d, d.maps.everywhere)[0])
    shear = inner(equations.adjoint_traction(d.fluid, y, z, r, n), dot(grad(y), n))
    density = (tracking + shear) * dot(move, n)
    return cells.integrate_by_cell(d.mesh, [lambda chi: chi * density * facet_measure(d.mesh)])[0]


def boundary_data_parts(richer: OptimalitySystem) -> np.ndarray:
    """The size of what even the richer boundary values miss. It matters where the data jump."""
    d, y, n = richer.d, richer.state.velocity, FacetNormal(richer.d.mesh)
    if not d.inflows:
        return np.zeros_like(d.maps.volumes)
    traction = equations.adjoint_traction(
        d.fluid, y, richer.adjoint.velocity, richer.adjoint.pressure, n
    )
    parts = [(g - y, facet_measure(d.mesh, tuple(tags))) for _, tags, g in d.inflows]
    signed, unsigned, misses, areas = cells.integrate_by_cell(
        d.mesh,
        [
            lambda chi: sum(chi * inner(miss, traction) * ds for miss, ds in parts),
            lambda chi: sum(chi * abs(inner(miss, traction)) * ds for miss, ds in parts),
            lambda chi: sum(chi * sqrt(inner(miss, miss)) * ds for miss, ds in parts),
            lambda chi: sum(chi * ds for _, ds in parts),
        ],
    )
    # No quadrature locates a jump well enough to trust a cancellation across it.
    at_jump = misses > JUMP_MISS * parallel.largest(d.comm, np.abs(d.boundary_velocity)) * areas
    return np.maximum(at_jump * unsigned, np.abs(signed))

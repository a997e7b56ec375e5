"""Each cell's part in an error: the residuals, weighted by fields of the richer problem."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from ufl import grad, inner

from ..fem import cells
from ..fem.expressions import pointwise_space
from ..flow.discrete_flow import DiscreteFlow
from ..results.solution import Solution, discrete_of
from .residuals import Residual, adjoint_residual, state_residual


class WeightedResiduals:
    """The residuals' moments on each cell are assembled once, and serve every weight."""

    def __init__(self, solution: Solution) -> None:
        discrete = discrete_of(solution)
        # In the order of the fields that weigh them: y, p, z and r.
        self._moments: list[fd.Cofunction | None] = [None, None]
        if discrete.terms:
            self._moments = list(_moments(discrete.flow, adjoint_residual(solution)))
        self._moments += _moments(discrete.flow, state_residual(solution))

    def __call__(self, weights: Sequence[fd.Function]) -> np.ndarray:
        """The residuals vanish on the solution's own space, so only what lies beyond it counts."""
        parts = []
        for moments, weight in zip(self._moments, weights, strict=True):
            if moments is not None:
                nodes = cells.reference_nodes(cells.scalar_element(moments.function_space()))
                table = cells.tabulate(cells.scalar_element(weight.function_space()), nodes)
                values = cells.beyond_lower_degree(weight) @ table
                parts.append((cells.cell_coefficients(moments) * values).sum(axis=(1, 2)))
        return np.sum(parts, axis=0)


def _moments(flow: DiscreteFlow, residual: Residual) -> list[fd.Cofunction]:
    degree, ds = flow.settings.degree, flow.boundary.ds
    w = fd.TestFunction(pointwise_space(flow.mesh, degree + 1, (flow.dimension,)))
    q = fd.TestFunction(pointwise_space(flow.mesh, degree, ()))
    form = inner(residual.momentum, w) * flow.dx_data
    if residual.rough_stress is not None:
        form += inner(residual.rough_stress, grad(w)) * flow.dx_data
    form -= inner(residual.jump, fd.avg(w)) * fd.dS(domain=flow.mesh, degree=2 * degree)
    form -= inner(residual.traction, w) * ds()
    for tags, traction in residual.given:
        form += inner(traction, w) * ds(tags)
    for tags in residual.controlled:
        form += inner(residual.traction, w) * ds(tags)
    return [fd.assemble(form), fd.assemble(residual.divergence * q * flow.dx_data)]

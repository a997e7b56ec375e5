"""Each cell's part in an error: the residuals, weighted by fields of the richer problem."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from ufl import grad, inner

from ..fem import cells
from ..fem.expressions import pointwise_space
from ..flow.discrete_flow import DiscreteFlow
from ..physics.state import PRESSURE
from ..results.solution import Solution, discrete_of
from .residuals import Residual, adjoint_residuals, state_residuals


class WeightedResiduals:
    """A solution's strong residuals, to be weighted on each cell by fields of one degree more.

    The residuals' moments on each cell are assembled once, and serve every weight.
    """

    def __init__(self, solution: Solution) -> None:
        discrete = discrete_of(solution)
        flow, self._count = discrete.flow, len(discrete.flow.unknowns.fields)
        # In the order of the fields that weigh them: the state's, and then the adjoint's.
        self._moments: list[fd.Cofunction | None] = [None] * self._count
        if discrete.terms:
            self._moments = [_moments(flow, *pair) for pair in adjoint_residuals(solution).items()]
        self._moments += [_moments(flow, *pair) for pair in state_residuals(solution).items()]
        self._nothing = np.zeros_like(flow.maps.volumes)

    def __call__(self, weights: Sequence[fd.Function]) -> np.ndarray:
        """Return each cell's weighted residual, in a row for the flow and one for each scalar.

        `weights` has fields like the state's, which weight the adjoint's residuals, and then fields
        like the adjoint's, which weight the state's. The residuals vanish on the solution's own
        space, so only what lies beyond it counts.
        """
        parts = np.array([self._nothing] * (self._count - 1))
        for i, (moments, weight) in enumerate(zip(self._moments, weights, strict=True)):
            if moments is not None:
                nodes = cells.reference_nodes(cells.scalar_element(moments.function_space()))
                table = cells.tabulate(cells.scalar_element(weight.function_space()), nodes)
                values = cells.beyond_lower_degree(weight) @ table
                row = max(i % self._count - 1, 0)
                parts[row] += (cells.cell_coefficients(moments) * values).sum(axis=(1, 2))
        return parts


def _moments(flow: DiscreteFlow, name: str, residual: Residual) -> fd.Cofunction:
    """Assemble one field's residual against a discontinuous basis of the field's next degree."""
    degree, ds = flow.settings.degree, flow.boundary.ds
    w = fd.TestFunction(
        pointwise_space(flow.mesh, degree + (name != PRESSURE), residual.cell.ufl_shape)
    )
    form = inner(residual.cell, w) * flow.dx_data
    if residual.rough_flux is not None:
        form += inner(residual.rough_flux, grad(w)) * flow.dx_data
    if residual.jump is not None:
        form -= inner(residual.jump, fd.avg(w)) * flow.coordinates.dS(2 * degree)
        form -= inner(residual.traction, w) * ds()
    for tags, traction in residual.given:
        form += inner(traction, w) * ds(tags)
    for tags in residual.controlled:
        form += inner(residual.traction, w) * ds(tags)
    return fd.assemble(form)

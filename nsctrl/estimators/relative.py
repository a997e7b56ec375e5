"""The energy indicators, made free of units and relative to the solution."""

from typing import NamedTuple

import numpy as np

from .. import parallel
from ..fem import cells
from ..flow.discrete_flow import DiscreteFlow
from ..results.solution import Solution, discrete_of, dual_of, misfit_scale
from .energy import FlowSquares

# A field that vanishes is measured against this share of the size that the data could give it.
VANISHING = 1e-3
# A pressure that only balances a force leaves this share of itself in the residual, as rounding.
PRESSURE_ROUNDING = 1e-6


class Sizes(NamedTuple):
    """The squared norms that make the energy indicators relative.

    They are about ‖∇y‖², about ‖∇z‖², and ‖u‖² for a force that is too small to matter.
    """

    state: float
    adjoint: float
    negligible_force: float


def sizes_of(solution: Solution, state: FlowSquares, adjoint: FlowSquares) -> Sizes:
    """Return the squared norms of state, adjoint and force that make the indicators relative.

    The first two have a floor, so that a field which vanishes can converge too. The third is that
    of a force too small to matter. Collective.
    """
    flow = discrete_of(solution).flow
    length, speed = flow.length, flow.mean_square(solution.velocity) ** 0.5
    mobility = flow.mobility(speed)
    size = parallel.total(flow.comm, state.gradient) + flow.volume * (speed / length) ** 2
    density = discrete_of(solution).weight_density
    size += VANISHING**2 * misfit_scale(solution) / density / length**2
    pressure = flow.volume * flow.mean_square(solution.pressure)
    size += (PRESSURE_ROUNDING / flow.dynamic_viscosity) ** 2 * pressure
    adjoint_size = parallel.total(flow.comm, adjoint.gradient)
    adjoint_size += (VANISHING * mobility * density) ** 2 * size * bool(misfit_scale(solution))
    if least := dual_of(solution).least_adjoint:
        # A quantity's adjoint can be a uniform flow, or a pressure alone.
        z, r = map(flow.mean_square, (solution.adjoint_velocity, solution.adjoint_pressure))
        adjoint_size += flow.volume * (
            z / length**2 + (PRESSURE_ROUNDING / flow.dynamic_viscosity) ** 2 * r
        )
        adjoint_size += least**2 / flow.dynamic_viscosity
    return Sizes(size, adjoint_size, (VANISHING * length / mobility) ** 2 * size)


def relative_squares(squares: FlowSquares, flow: DiscreteFlow, size: float) -> np.ndarray:
    """Return each cell's squared indicator of a flow or its adjoint, free of units, over `size`.

    `size` is that field's squared norm. If it is zero, so is the result.
    """
    absolute = squares.momentum / flow.dynamic_viscosity**2 + squares.divergence
    return absolute / size if size else np.zeros_like(absolute)


def scalar_squares(
    solution: Solution, state: FlowSquares, adjoint: FlowSquares, sizes: Sizes
) -> np.ndarray:
    """Return each cell's sum of the relative squared indicators of the scalars and their adjoints.

    Where convection rules a cell, a residual there is carried off before it can build up an error.
    """
    flow = discrete_of(solution).flow
    total, h = np.zeros_like(state.momentum), flow.diameters.dat.data_ro
    for i, field in enumerate(flow.unknowns.scalars):
        diffusivity = flow.scalars[field.name].scalar.diffusivity
        carried = diffusivity + h * cells.nodal_squares(solution.velocity).mean(axis=1) ** 0.5
        # A scalar that is uniform, or an adjoint that vanishes, is measured against the flow's.
        dual_unit = flow.dynamic_viscosity / (field.diffusivity * field.unit)
        floors = sizes.state * field.unit**2, sizes.adjoint * dual_unit**2
        for squares, floor in zip((state, adjoint), floors, strict=True):
            in_cells, on_facets, gradient = squares.scalars[i]
            if size := parallel.total(flow.comm, gradient) + VANISHING**2 * floor:
                total += (in_cells / carried**2 + on_facets / diffusivity**2) / size
    return total

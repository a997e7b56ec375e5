"""The energy indicators, made free of units and relative to the solution."""

import firedrake as fd
import numpy as np

from .. import parallel
from ..fem import cells
from ..fem.quadrature import data_rule
from ..solution import Solution
from .energy import Squares

# A field that vanishes is measured against this share of the size that the data could give it.
VANISHING = 1e-3
# A pressure that only balances a force leaves this share of itself in the residual, as rounding.
PRESSURE_ROUNDING = 1e-6
# About the lowest eigenvalue of the Stokes operator on a domain of unit volume.
STOKES_EIGENVALUE = 50


def _nodal_squares(function: fd.Function) -> np.ndarray:
    """Shape (cells, nodes of a cell)."""
    space = function.function_space()
    values = function.dat.data_ro_with_halos.reshape(-1, space.block_size)
    return np.einsum("ni,ni->n", values, values)[space.cell_node_map().values]


def _mean_square(solution: Solution, function: fd.Function) -> float:
    """From nodal values, which is near enough for a scale."""
    d = solution._discretization
    return parallel.total(d.comm, _nodal_squares(function).mean(axis=1) @ d.maps.volumes) / d.volume


def observed_square(solution: Solution) -> float:
    """‖y‖² + ‖y_Ω‖² on the observation region, roughly."""
    d = solution._discretization
    target, observed = d.sampled.target, d.sampled.observed
    weights = data_rule(d.maps.dimension).weights
    if observed is not None:
        weights = weights * cells.cell_coefficients(observed)[:, 0]
    squares = _nodal_squares(solution.velocity).mean(axis=1, keepdims=True)
    is_constant = isinstance(target, fd.Constant)
    squares = squares + (np.sum(target.values() ** 2) if is_constant else _nodal_squares(target))
    return parallel.total(d.comm, (squares * weights).sum(axis=1) @ d.maps.volumes)


def relative_squares(solution: Solution, squares: Squares) -> np.ndarray:
    """For each cell. The root of their sum is the relative estimator."""
    d, viscosity = solution._discretization, solution.problem.viscosity
    length, speed = (
        d.volume ** (1 / d.maps.dimension),
        _mean_square(solution, solution.velocity) ** 0.5,
    )
    time = length**2 / (STOKES_EIGENVALUE * viscosity + speed * length)
    state = parallel.total(d.comm, squares.state.gradient) + d.volume * (speed / length) ** 2
    state += VANISHING**2 * observed_square(solution) / length**2
    state += (
        (PRESSURE_ROUNDING / viscosity) ** 2 * d.volume * _mean_square(solution, solution.pressure)
    )
    adjoint = parallel.total(d.comm, squares.adjoint.gradient) + (VANISHING * time) ** 2 * state
    control = (VANISHING * length / time) ** 2 * state
    if d.scheme.unknowns:
        control += d.volume * _mean_square(solution, solution._uncut_control)
    if not state:
        return np.zeros_like(squares.control)
    return squares.control / control + sum(
        (flow.momentum / viscosity**2 + flow.divergence) / size
        for flow, size in ((squares.state, state), (squares.adjoint, adjoint))
    )

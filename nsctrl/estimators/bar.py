"""The error bar: how far an exact value may lie from ours, given an estimate of the distance.

The estimate comes from the richer problem, and leaves out that problem's own error. Each cell keeps
a remainder of its part in the estimate, the more so the slower its polynomials decay with their
degree, and those remainders need not cancel where the parts do. So the bar stays open where the
estimate changes sign.
"""

import firedrake as fd
import numpy as np
from FIAT import FiniteElement

from .. import parallel
from ..fem import bernstein, cells
from ..fem.quadrature import basis_at, gauss_rule
from ..flow.discrete_flow import DiscreteFlow

# The safety factor for the remainders that add up over many cells, as the estimate's parts do.
MARGIN = 1.5
# At the sharpest corner, one degree more leaves k/2 of a cell's part, and the decay is about 1/2.
# A remainder is this factor times k, the decay and the part, which is twice that.
REMAINDER = 2.0
# About the decay of a field that jumps inside a cell.
JUMP_DECAY = 0.5
# A value that may be zero is measured against at least this share of its scale.
ZERO_SHARE = 1e-4


def decay(field: fd.Function) -> np.ndarray:
    """Return how slowly a field's polynomial expansion decays on each cell, from 0 to 1.

    It is the L² norm of the field's part of the top degree, over that of the top two degrees. It is
    small where the field is smooth, and about ½ at a singularity.
    """
    return decay_of(cells.scalar_element(field.function_space()), cells.cell_coefficients(field))


def decay_of(element: FiniteElement, coefficients: np.ndarray) -> np.ndarray:
    """Return how slowly a polynomial's expansion by degree decays on each cell, from 0 to 1.

    It is the L² norm of the part of the top degree, over that of the top two degrees. The
    `coefficients` in this element have the shape (cells, components, nodes), and may be complex.
    """
    degree, dimension = element.degree(), element.get_reference_element().get_spatial_dimension()
    rule = gauss_rule(dimension, 2 * degree)
    root = np.sqrt(rule.weights)
    values = coefficients @ (basis_at(element, rule) * root)
    tails = []
    for lower in (degree - 1, degree - 2):
        table = bernstein.basis(lower, rule.points) * root
        tail = values - values @ np.linalg.pinv(table) @ table
        tails.append((np.abs(tail) ** 2).sum(axis=(1, 2)))
    return np.sqrt(tails[0] / np.where(tails[1] > 0, tails[1], 1))


def bar_around(
    flow: DiscreteFlow,
    estimate: float,
    residual_parts: np.ndarray,
    decays: np.ndarray,
    approximation_parts: np.ndarray,
    unsigned: float,
) -> float:
    """Return the error bar of a number whose error is estimated as `estimate`. Collective.

    Args:
        flow: The flow on this level.
        estimate: The estimated error, with its sign.
        residual_parts: Each cell's weighted residual: a row for the flow, and one for each scalar.
        decays: How slowly the richer fields decay with their degree, in the same layout.
        approximation_parts: Each cell's part from the walls, the data and the control's quadrature.
        unsigned: The size of the errors whose sign is not known.
    """
    remainders = REMAINDER * flow.settings.degree * (decays * np.abs(residual_parts)).sum(axis=0)
    scatter = parallel.norm(flow.comm, remainders + np.abs(approximation_parts))
    margin = MARGIN * (1 + flow.settings.degree * _share_in_layers(flow, residual_parts, decays))
    return margin * abs(estimate) + MARGIN * unsigned + scatter


def _share_in_layers(flow: DiscreteFlow, parts: np.ndarray, decays: np.ndarray) -> float:
    """Return the share of the weighted residuals that may lie in unresolved layers.

    A layer that is thinner than its cells leaves an error of one sign all along it, and of the size
    h/k. So one degree more removes only 1/(k + 1) of it. A scalar has such layers, and so has the
    flow where its viscosity varies.
    """
    first = 0 if flow.viscous.is_variable else 1
    if len(parts) <= first:
        return 0.0
    layers = np.abs(parts[first:]) * (decays[first:] / JUMP_DECAY).clip(max=1) ** 2
    return parallel.total(flow.comm, layers) / (parallel.total(flow.comm, np.abs(parts)) or 1)


def relative_bar(value: float, bar: float, scale: float) -> float:
    """Return an error bar over the size of its value.

    A value whose bar holds zero has no relative error. Its size then counts as at least
    `ZERO_SHARE` of `scale`, the size that it would have if nothing in it cancelled.
    """
    size = abs(value) if abs(value) > bar else max(abs(value), ZERO_SHARE * scale)
    return bar / size if size else np.inf if bar else 0.0

"""A dense model of the cost in all the parameters, in which targets couple a boundary control.

A boundary control's own curvature is local. If its penalty is small against a target that it cannot
reach, a model with that alone throws it from one bound to the other.
"""

import numpy as np

from ..quadratic import minimum
from .deflation import pseudo_inverse
from .unknowns import Border


class CoupledModel:
    """A dense, convex quadratic model of the cost in the controls' parameters.

    It predicts which bounds are active. `field_curvature` is the Hessian's block of the boundary
    controls. `columns` has the reduced Hessian's row for each amplitude and multiplier.
    """

    def __init__(self, border: Border, field_curvature: np.ndarray, columns: np.ndarray) -> None:
        self._border, s, targets = border, border.s, border.multipliers
        hessian, is_field = np.zeros((border.size, border.size)), border.is_field
        hessian[np.ix_(is_field, is_field)] = field_curvature
        hessian[~is_field], hessian[:, ~is_field] = columns, columns.T
        inverse = pseudo_inverse(hessian[targets, targets])
        hessian = hessian[s, s] - hessian[s, targets] @ inverse @ hessian[targets, s]
        self._units = 1 / np.sqrt(np.abs(hessian.diagonal()).clip(1e-300))
        values, vectors = np.linalg.eigh(
            (hessian + hessian.T) / 2 * np.outer(self._units, self._units)
        )
        self._hessian = (vectors * np.abs(values).clip(1e-12)) @ vectors.T

    def sides(self, rows: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return which bounds are active at the minimum of the cost's quadratic model.

        `b` has the parameters and multipliers, and `rows` their residual. The result is −1 at a
        lower bound, +1 at an upper one, and 0 where free.
        """
        border, s, axes = self._border, self._border.s, np.diag(self._units)
        limits, least = [*axes, *-axes], [*(border.lower - b)[s], *(b - border.upper)[s]]
        if (fluxes := border.parameters.fluxes) is not None:
            limits += [fluxes @ axes, -fluxes @ axes]
            least += [-rows[-1], rows[-1]]
        is_finite, is_active = np.isfinite(least), np.zeros(len(least), dtype=bool)
        model = self._hessian, self._units * rows[s]
        is_active[is_finite] = minimum(
            *model, np.array(limits)[is_finite], np.array(least)[is_finite]
        )[1]
        at_lower, at_upper = is_active[: 2 * s.stop].reshape(2, -1)
        is_pinned = (border.lower == border.upper)[s]
        return border.padded(np.select([at_lower | is_pinned, at_upper], [-1, 1])).astype(int)

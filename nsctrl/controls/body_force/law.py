"""The pointwise control law u = Π(shrink(−z, β)/α)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

# Kernels are compiled with finite maths only, so this stands for an infinite bound.
UNBOUNDED = 1e300
Values = TypeVar("Values", np.ndarray, Expr)


def _shrink_and_clip(
    g: Values,
    threshold: float | Expr | None,
    lower: Values,
    upper: Values,
    maximum: Callable[[Values, Values | float], Values],
    minimum: Callable[[Values, Values | float], Values],
) -> Values:
    """Soft-threshold `g`, unless `threshold` is None, and clip it, in NumPy or in UFL."""
    if threshold is not None:
        g = g - minimum(maximum(g, -threshold), threshold)
    return minimum(maximum(g, lower), upper)


@dataclass(frozen=True)
class ControlLaw:
    """The pointwise formula u = Π(shrink(−z, β)/α) for the body force, from the adjoint velocity z.

    Π clips to the bounds, and shrink is soft thresholding by the L¹ weight β, which is `sparsity`.
    Arrays have shape (cells, components, values).
    """

    alpha: float
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    sparsity: float = 0.0

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The body force's lower and upper bounds, each of shape (components, 1)."""
        return np.array(self.lower)[:, None], np.array(self.upper)[:, None]

    def project(self, g: np.ndarray, step: float) -> np.ndarray:
        """Return `g` soft-thresholded by `step`·β and clipped to the bounds.

        The control law is this at g = −z/α, with step 1/α.
        """
        threshold = step * self.sparsity or None
        return _shrink_and_clip(g, threshold, *self.box, np.maximum, np.minimum)

    def at_bound(self, u: np.ndarray) -> np.ndarray:
        """Return a mask of the force's values that lie at their lower or upper bound."""
        lower, upper = self.box
        return (u <= lower) | (u >= upper)

    def is_free(self, u: np.ndarray) -> np.ndarray:
        """Return a mask of the inactive set: within the bounds, and not zeroed by sparsity."""
        return ~self.at_bound(u) & (u != 0) if self.sparsity else ~self.at_bound(u)

    def kinks(self) -> np.ndarray:
        """Return the values of −z/α at which the body force's slope in z can jump.

        z is the adjoint velocity. Shape (components, kinks).
        """
        threshold = self.sparsity / self.alpha
        kinks = [bound + np.sign(bound) * threshold for bound in self.box]
        if self.sparsity:
            kinks += [np.full_like(kinks[0], sign * threshold) for sign in (-1, 1)]
        return np.hstack(kinks)

    def expression(self, z: Expr) -> Expr:
        """Return the body force for the adjoint velocity `z`, in UFL.

        Its numbers are Constants, so changing them compiles nothing.
        """
        g = -z / fd.Constant(self.alpha)
        threshold = fd.Constant(self.sparsity / self.alpha) if self.sparsity else None
        a, b = (fd.Constant(np.clip(bound[:, 0], -UNBOUNDED, UNBOUNDED)) for bound in self.box)
        return ufl.as_vector(
            [
                _shrink_and_clip(g[i], threshold, a[i], b[i], ufl.max_value, ufl.min_value)
                for i in range(len(self.lower))
            ]
        )

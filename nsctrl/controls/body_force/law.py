"""The pointwise control law u = Π(shrink(−z, β)/α)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

# Kernels are compiled with finite maths only, so this stands for an infinite bound.
UNBOUNDED = 1e300


def _shrink_and_clip(
    g: Any, threshold: Any, lower: Any, upper: Any, maximum: Callable, minimum: Callable
) -> Any:
    if threshold is not None:
        g = g - minimum(maximum(g, -threshold), threshold)
    return minimum(maximum(g, lower), upper)


@dataclass(frozen=True)
class ControlLaw:
    """Arrays have shape (cells, components, values)."""

    alpha: float
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    sparsity: float = 0.0

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.lower)[:, None], np.array(self.upper)[:, None]

    def project(self, g: np.ndarray, step: float) -> np.ndarray:
        """Π(shrink(g, step·β)). The law is this at g = −z/α, with step 1/α."""
        threshold = step * self.sparsity or None
        return _shrink_and_clip(g, threshold, *self.box, np.maximum, np.minimum)

    def at_bound(self, u: np.ndarray) -> np.ndarray:
        lower, upper = self.box
        return (u <= lower) | (u >= upper)

    def is_free(self, u: np.ndarray) -> np.ndarray:
        """Where u follows z: the inactive set."""
        return ~self.at_bound(u) & (u != 0) if self.sparsity else ~self.at_bound(u)

    def kinks(self) -> np.ndarray:
        """The values of −z/α at which the law's slope can change. Shape (components, kinks)."""
        threshold = self.sparsity / self.alpha
        kinks = [bound + np.sign(bound) * threshold for bound in self.box]
        if self.sparsity:
            kinks += [np.full_like(kinks[0], sign * threshold) for sign in (-1, 1)]
        return np.hstack(kinks)

    def expression(self, z: Expr) -> Expr:
        """The law in UFL. Its numbers are Constants, so changing them compiles nothing."""
        g = -z / fd.Constant(self.alpha)
        threshold = fd.Constant(self.sparsity / self.alpha) if self.sparsity else None
        a, b = (fd.Constant(np.clip(bound[:, 0], -UNBOUNDED, UNBOUNDED)) for bound in self.box)
        return ufl.as_vector(
            [
                _shrink_and_clip(g[i], threshold, a[i], b[i], ufl.max_value, ufl.min_value)
                for i in range(len(self.lower))
            ]
        )

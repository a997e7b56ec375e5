"""The values that loops outside Newton's method decide, and that one solve takes as given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

VISCOSITY = "viscosity"


class Hold(NamedTuple):
    """An active constraint on a quantity q, as a term of the augmented Lagrangian.

    The cost gains `multiplier`·(q − `bound`) + (`stiffness`/2)(q − `bound`)².
    """

    bound: float
    multiplier: float
    stiffness: float


@dataclass(frozen=True, eq=False)
class Choices:
    """The present decisions of the loops outside Newton's method.

    Attributes:
        values: Each α that is "auto", and a fitted viscosity, by its key in the summary.
        outliers: A mask of the measured vectors that are left out.
        rates: The flow rates whose profiles the developed boundaries have, if the viscosity varies.
        holds: The active constraints, by the names of their quantities.
    """

    values: Mapping[str, float] = field(default_factory=dict)
    outliers: np.ndarray | None = None
    rates: tuple[float, ...] | None = None
    holds: Mapping[str, Hold] | None = None

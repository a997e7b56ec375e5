"""What outer loops decide: each α that is "auto", the viscosity, the outliers, the constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

VISCOSITY = "viscosity"


class Hold(NamedTuple):
    """An active constraint, as a term of the augmented Lagrangian."""

    bound: float
    multiplier: float
    stiffness: float


@dataclass(frozen=True, eq=False)
class Choices:
    """`values` are by their keys in the summary, and `outliers` is a mask of the vectors.

    `rates` are the flows whose profiles the developed boundaries have, if the viscosity varies.
    `holds` are by the names of their quantities.
    """

    values: Mapping[str, float] = field(default_factory=dict)
    outliers: np.ndarray | None = None
    rates: tuple[float, ...] | None = None
    holds: Mapping[str, Hold] | None = None

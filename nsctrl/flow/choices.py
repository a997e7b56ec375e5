"""What the data decide besides the controls: each α that is "auto", the viscosity, the outliers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

VISCOSITY = "viscosity"


@dataclass(frozen=True, eq=False)
class Choices:
    """`values` are by their keys in the summary, and `outliers` is a mask of the vectors.

    `rates` are the flows whose profiles the developed boundaries have, if the viscosity varies.
    """

    values: Mapping[str, float] = field(default_factory=dict)
    outliers: np.ndarray | None = None
    rates: tuple[float, ...] | None = None

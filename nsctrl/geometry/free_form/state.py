"""What a run knows of its free wall, besides the mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...fem.cells import Mesh
from .basis import Detail


@dataclass(frozen=True, eq=False, repr=False)
class FreeForm:
    """The state of a free shape's optimisation that passes from one mesh to the next.

    The run began on the `first` mesh. The rest is known once the wall has been smoothed. `detail`
    is the wall's resolution. No gap may shrink below `least_gap`, and that limit stopped the last
    step at the points `contacts`. The mesh had this `skewness` when it was made. `cost_bar` is the
    cost's error bar on the level before, if that is known.
    """

    first: Mesh
    detail: Detail | None = None
    least_gap: float = 0.0
    skewness: float = 0.0
    cost_bar: float | None = None
    contacts: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def record(self) -> dict[str, object]:
        """Return what a run needs to resume its free shape, as values that JSON can hold."""
        numbers = {
            "least_gap": self.least_gap,
            "skewness": self.skewness,
            "cost_bar": self.cost_bar,
        }
        assert self.detail is not None
        return numbers | {"detail": [np.asarray(part).tolist() for part in self.detail]}

    def restored(self, record: Mapping[str, Any]) -> "FreeForm":
        """Return a free shape's optimisation state from a saved `record`, with this first mesh."""
        knots, is_corner, count = record["detail"]
        detail = Detail(np.array(knots), np.array(is_corner, dtype=bool), count)
        return FreeForm(self.first, **{**record, "detail": detail})

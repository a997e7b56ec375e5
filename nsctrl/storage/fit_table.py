"""fit.csv: each vector as it was measured and as it is fitted."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..results.fit import Fit
from . import files

_ROWS_AT_ONCE = 50_000


class Vectors(NamedTuple):
    """The columns of fit.csv: arrays of shape (vectors, dimension), and a mask of the outliers."""

    points: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray
    is_outlier: np.ndarray


def vectors_of(fit: Fit) -> Vectors:
    """Return a fit's points, measured and fitted vectors and mask of outliers, for fit.csv."""
    return Vectors(fit.points, fit.measured, fit.fitted, fit.is_outlier)


def write_fit(folder: Path, vectors: Vectors) -> None:
    """Write the measured and the fitted vectors to a folder's fit.csv."""
    table, dimension = np.column_stack(vectors), vectors.points.shape[1]
    components = "uvw"[:dimension]
    names = [*"xyz"[:dimension], *components, *(f"fitted_{u}" for u in components), "outlier"]
    line = "%.12g," * dimension + "%.9g," * (2 * dimension) + "%d\n"
    with files.writing(folder / files.FIT) as temporary:
        with temporary.open("w") as file:
            file.write(",".join(names) + "\n")
            for rows in np.split(table, range(_ROWS_AT_ONCE, len(table), _ROWS_AT_ONCE)):
                file.write(line * len(rows) % tuple(rows.ravel().tolist()))
        files.publish(folder / files.FIT)


def read_fit(folder: Path) -> Vectors | None:
    """Read a folder's fit.csv, or return None if it has none."""
    if not (path := folder / files.FIT).exists():
        return None
    try:
        table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
        points, measured, fitted = np.split(table[:, :-1], 3, axis=1)
    except ValueError:
        raise InputError(f"{path} is not as nsctrl wrote it") from None
    return Vectors(points, measured, fitted, table[:, -1] > 0)

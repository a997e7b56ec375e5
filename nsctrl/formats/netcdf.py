"""The variables of a NetCDF file: a classic one by SciPy, and one of version 4 by h5py."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .blocks import text_of
from .text import read_bytes


class Variable(NamedTuple):
    """A NetCDF variable, whose array is read when its values are asked for."""

    read: Callable[[], np.ndarray]
    attributes: Mapping[str, object]
    axes: tuple[str, ...] = ()

    @property
    def values(self) -> np.ndarray:
        """The NetCDF variable's array as it is stored, with no scaling or masking."""
        return self.read()

    def text(self, attribute: str) -> str:
        """Return an attribute of the NetCDF variable as text, or "" if it has no such attribute."""
        value = self.attributes.get(attribute, "")
        return text_of(value) if isinstance(value, bytes) else str(value)


Variables = Mapping[str, Variable]


@contextmanager
def variables_of(path: Path) -> Iterator[Variables]:
    """Open a NetCDF file of any version, and yield its variables by name."""
    start = read_bytes(path, 4)
    if start in (b"CDF\1", b"CDF\2"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False) as file:
            yield {
                n: Variable(partial(np.array, v.data), v._attributes, v.dimensions)
                for n, v in file.variables.items()
            }
    elif start == b"CDF\5":
        import netCDF4

        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            yield {
                n: Variable(partial(np.array, v), vars(v), v.dimensions)
                for n, v in file.variables.items()
            }
    else:
        import h5py

        with h5py.File(path, "r") as file:
            arrays = {n: v for n, v in file.items() if isinstance(v, h5py.Dataset)}
            yield {n: Variable(partial(np.array, v), v.attrs) for n, v in arrays.items()}

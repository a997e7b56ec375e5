"""MATLAB's files: up to version 7 by SciPy, and 7.3 by h5py. PIVlab's export is one of them."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .limits import check_size
from .text import read_bytes

if TYPE_CHECKING:
    import h5py

# An array, and whether its first axis counts the entries of a cell array.
Variables = dict[str, tuple[np.ndarray, bool]]


def read_matlab(path: Path, max_bytes: int) -> tuple[Variables, dict[str, str], str]:
    """Return a MAT file's arrays by path, their units where stated, and "MATLAB" or "PIVlab".

    Raise InputError if it would unpack to more than `max_bytes`.
    """
    values = (
        _of_version_7_3(path, max_bytes)
        if b"7.3" in read_bytes(path, 10)
        else _of_version_5(path, max_bytes)
    )
    if "resultslist" in values:
        raise InputError("it is a session of PIVlab. In PIVlab, export the results as a MAT file.")
    found = dict(_flattened(values, ""))
    if "u_original" not in found:
        return found, {}, "MATLAB"
    return _of_pivlab(found, re.findall(r"\[(.*?)\]", str(values.get("units", ""))))


def _of_pivlab(found: Variables, stated: list[str]) -> tuple[Variables, dict[str, str], str]:
    """Rename the arrays of PIVlab's export to x, y, u and v, and return them as `read_matlab` does.

    Each stage of processing becomes a group. The first of filtered, original and smoothed that is
    there is also the default. `stated` has the units of length and of speed.
    """
    stages = [s for s in ("filtered", "original", "smoothed") if f"u_{s}" in found]
    chosen = {axis: found[axis] for axis in "xy"}
    for prefix, stage in (("", stages[0]), *((f"{s}/", s) for s in stages)):
        chosen |= {prefix + u: found[f"{u}_{stage}"] for u in "uvw" if f"{u}_{stage}" in found}
        if mask := found.get(f"typevector_{stage}") or found.get("typevector_original"):
            chosen[f"{prefix}vector_type"] = mask
    lengths, speeds = [*stated, "", ""][:2]
    units = {n: lengths if n in "xy" else speeds for n in chosen if not n.endswith("type")}
    return chosen, units, "PIVlab"


def _flattened(values: dict[str, object], prefix: str) -> list[tuple[str, tuple[np.ndarray, bool]]]:
    """Flatten nested structures into numeric arrays by path, each with whether it is a series.

    The entries of a cell array, or of an array of structures, are stacked along a first axis.
    """
    found = []
    for name, value in values.items():
        if isinstance(value, list) and value and all(isinstance(part, dict) for part in value):
            value = {key: [part.get(key) for part in value] for key in value[0]}
        if isinstance(value, dict):
            found += _flattened(value, f"{prefix}{name}/")
            continue
        parts = value if isinstance(value, list) else [value]
        arrays = [np.asarray(p) for p in parts if isinstance(p, np.ndarray | int | float)]
        arrays = [array for array in arrays if array.size]
        if len(arrays) == len(parts) and len({array.shape for array in arrays}) == 1:
            is_place = name.lower() in ("x", "y", "z")
            is_fixed = is_place and all(np.array_equal(arrays[0], other) for other in arrays)
            is_series = len(arrays) > 1 and not is_fixed
            found.append((prefix + name, (np.stack(arrays) if is_series else arrays[0], is_series)))
    return found


def _of_version_5(path: Path, max_bytes: int) -> dict[str, object]:
    """Read the variables of a MAT file up to version 7, as nested dicts, lists and arrays."""
    from scipy.io import loadmat, whosmat

    def plain(value: object) -> object:
        if isinstance(value, dict):
            return {key: plain(part) for key, part in value.items() if not key.startswith("__")}
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = list(value.ravel())
        return [plain(part) for part in value] if isinstance(value, list) else value

    check_size(sum(8 * math.prod(shape) for _, shape, _ in whosmat(path)), max_bytes, "bytes")
    return {name: plain(value) for name, value in loadmat(path, simplify_cells=True).items()}


def _of_version_7_3(path: Path, max_bytes: int) -> dict[str, object]:
    """Read the variables of a MAT file of version 7.3, as nested dicts, lists and arrays."""
    import h5py

    def plain(item: "h5py.HLObject") -> object:
        if isinstance(item, h5py.Group):
            return {name: plain(part) for name, part in item.items()}
        if item.attrs.get("MATLAB_empty"):
            return None
        if h5py.check_ref_dtype(item.dtype):
            return [plain(file[reference]) for reference in item[()].ravel()]
        if item.attrs.get("MATLAB_class") == b"char":
            return "".join(map(chr, item[()].ravel()))
        # It is stored column by column.
        return item[()].T.squeeze()

    with h5py.File(path, "r") as file:
        sizes: list[int] = []
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        check_size(sum(sizes), max_bytes, "bytes")
        return {name: plain(item) for name, item in file.items() if not name.startswith("#")}

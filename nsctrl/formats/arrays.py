"""The named arrays in a file of HDF5, NetCDF, MATLAB, NumPy, VTK or DaVis."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from .blocks import text_of
from .limits import check_size
from .netcdf import variables_of
from .text import read_bytes

if TYPE_CHECKING:
    import h5py

# The limits on the vectors of one frame, and on the bytes that a file unpacks to at once.
MAX_VECTORS, MAX_UNPACKED = 20_000_000, 4_000_000_000
# An HDF5 dataset with at least this many numbers is memory-mapped.
MAPPED_FROM = 100_000
VTK_SUFFIXES = (".vtk", ".vtu", ".vtp", ".vti", ".vts", ".vtr", ".vtm", ".pvtu", ".pvti", ".pvtp")
# The first bytes of the formats that are read.
_MARKS = b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5", b"MATLAB 5.0", b"MATLAB 7.3", b"\x93NUMPY"
# What NetCDF holds where nothing was written, unless the file says otherwise.
_UNWRITTEN = 9.969209968386869e36
_IMAGE = "a camera's image, and no vectors. Run it through PIV software first"
# By their first bytes, the files that cannot be read: what each is, and what to do about it.
_UNREADABLE = {
    (b"\x89PNG", b"II*\0", b"MM\0*", b"\xff\xd8\xff"): _IMAGE,
    (b"PK\3\4",): "a spreadsheet or an archive. From a spreadsheet, export it as CSV",
    (b"\xd0\xcf\x11\xe0",): "an old spreadsheet. Export it as CSV",
    (b"\x1f\x8b",): "compressed by gzip. Unpack it",
    (b"PAR1",): "a Parquet table. Export it as CSV or HDF5",
    (b"#!TDV",): "a binary Tecplot file. Export it as text",
    (b"\x0e\3\x13\1",): "an HDF4 file. Convert it with h4toh5",
    (b"%PDF",): "a PDF document",
}


class Array(NamedTuple):
    """An array of a binary file, with its attributes.

    `data` may still lie in the file. `axes` has the names of its dimensions, if it has any.
    """

    data: "np.ndarray | h5py.Dataset"
    attributes: Mapping[str, object] = {}
    axes: tuple[str, ...] = ()
    # Whether its first axis is known to count frames.
    has_frames: bool = False
    # Whether y comes first and x second unless the shape says otherwise, as in MATLAB.
    is_matlab: bool = False

    @property
    def unit(self) -> str:
        """The unit that the array's attributes state, or "" if they state none."""
        found = [v for key, v in self.attributes.items() if key.lower() in ("units", "unit")]
        return next((text_of(v) if isinstance(v, bytes) else str(v) for v in found), "")

    def values(self, index: tuple[int | slice, ...]) -> np.ndarray:
        """Read part of the array as floats, scaled and offset as NetCDF's conventions say.

        Fill values and missing values become NaN.
        """
        stored, given = np.asarray(self.data[index]), self.attributes
        values = stored.astype(float, copy=False)
        kind = stored.dtype if stored.dtype.kind == "f" else float
        for key in {"_FillValue", "missing_value"} & set(given):
            if not np.isnan(marks := np.asarray(given[key], kind)).all():
                values = np.where(np.isin(values, marks), np.nan, values)
        if self.axes and (is_unwritten := values == _UNWRITTEN).any():
            values = np.where(is_unwritten, np.nan, values)
        if {"scale_factor", "add_offset"} & set(given):
            values = values * np.asarray(given.get("scale_factor", 1), float).item()
            values += np.asarray(given.get("add_offset", 0), float).item()
        return values


class Arrays(NamedTuple):
    """A binary file's arrays by their paths in the file, and the name of its format."""

    by_name: dict[str, Array]
    kind: str


def is_binary(path: Path) -> bool:
    """Return whether a file of measurements is to be read as arrays, and not as a text table.

    Raise InputError for a known format that is neither, such as an image or a spreadsheet.
    """
    start, suffix = read_bytes(path, 132), path.suffix.lower()
    if start.startswith(_MARKS) or suffix in (*VTK_SUFFIXES, ".npz", ".vc7"):
        return True
    what = next((text for marks, text in _UNREADABLE.items() if start.startswith(marks)), None)
    if start[128:] == b"DICM" or suffix == ".im7":
        what = (
            _IMAGE if suffix == ".im7" else "a DICOM image. Export its velocities as VTK or NumPy"
        )
    if what:
        raise InputError(f"{path} is not a text file: it is {what}.")
    return False


@contextmanager
def arrays_in(path: Path) -> Iterator[Arrays]:
    """Open a binary file of any known format, and yield its arrays.

    An exception in the reader, or in the `with` block, becomes an InputError.
    """
    start, suffix = read_bytes(path, 10), path.suffix.lower()
    if not start.startswith(b"\x89HDF"):
        check_size(path.stat().st_size, MAX_UNPACKED, "bytes")
    try:
        with ExitStack() as stack:
            if start.startswith(b"\x89HDF"):
                import h5py

                yield Arrays(_of_hdf5(stack.enter_context(h5py.File(path, "r"))), "HDF5 or NetCDF")
            elif start.startswith(b"CDF"):
                variables = stack.enter_context(variables_of(path)).items()
                yield Arrays(
                    {n: Array(v.values, v.attributes, v.axes) for n, v in variables}, "NetCDF"
                )
            elif start.startswith(b"MATLAB"):
                from .matlab import read_matlab

                found, units, kind = read_matlab(path, MAX_UNPACKED)
                named = {
                    n: Array(v, {"units": units.get(n, "")}, (), f, True)
                    for n, (v, f) in found.items()
                }
                yield Arrays(named, kind)
            elif suffix == ".vc7":
                yield Arrays(_of_davis(path), "DaVis")
            else:
                yield (
                    Arrays(_of_vtk(path), "VTK")
                    if suffix in VTK_SUFFIXES
                    else Arrays(_of_numpy(path), "NumPy")
                )
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"it needs the package {error.name}. Run: pip install {error.name}"
        ) from None
    except Exception as error:  # Each library has exceptions of its own.
        raise InputError(f"it is damaged, or is not what its name says: {error}") from None


def _of_hdf5(file: "h5py.File") -> dict[str, Array]:
    """Return every dataset of an HDF5 file by its path. A compound one gives an array per field."""
    found: dict[str, Array] = {}

    def visit(name: str, item: "h5py.HLObject") -> None:
        if not hasattr(item, "dtype") or "not a netCDF variable" in str(item.attrs.get("NAME")):
            return
        if item.dtype.names:
            check_size(item.nbytes, MAX_UNPACKED, "bytes")
            found.update({f"{name}/{column}": Array(item[column]) for column in item.dtype.names})
            return
        axes = tuple(axis[0].name.rpartition("/")[2] for axis in item.dims if len(axis))
        keys = set(item.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"}
        own = (name.rpartition("/")[2],) if item.is_scale else axes
        found[name] = Array(_mapped(item), {key: item.attrs[key] for key in keys}, own)

    file.visititems(visit)
    return found


def _mapped(dataset: "h5py.Dataset") -> "np.ndarray | h5py.Dataset":
    """Return a memory map of a large, contiguous dataset of floats, or else the dataset itself.

    The map saves a copy.
    """
    import h5py

    if dataset.size is None or dataset.size < MAPPED_FROM or dataset.dtype.kind != "f":
        return dataset
    is_plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    if not is_plain or (offset := dataset.id.get_offset()) is None:
        return dataset
    return np.memmap(dataset.file.filename, dataset.dtype, "r", offset, dataset.shape)


def _of_numpy(path: Path) -> dict[str, Array]:
    """Return the arrays of an .npz file, or the fields or the columns of an .npy file, by name."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(sum(part.file_size for part in archive.infolist()), MAX_UNPACKED, "bytes")
        with np.load(path) as named:
            return {name: Array(values) for name, values in named.items()}
    table = np.load(path, mmap_mode="r")
    if table.dtype.names:
        return {name: Array(table[name]) for name in table.dtype.names}
    if table.ndim != 2 or table.shape[1] not in (4, 6):
        raise InputError(
            f"its array has the shape {table.shape}, and needs the columns x, y, u, v or x, y, z, "
            "u, v, w. Or save named arrays with numpy.savez."
        )
    return dict(zip("xyuv" if table.shape[1] == 4 else "xyzuvw", map(Array, table.T), strict=True))


def _of_vtk(path: Path) -> dict[str, Array]:
    """Return a VTK file's arrays by name, after checking the size that its header states."""
    from .vtk_files import samples

    header = read_bytes(path, 10_000)
    for count in re.findall(rb'(?:NumberOfPoints="|POINTS )\s*(\d+)', header):
        check_size(int(count), MAX_VECTORS, "points")
    for extent in re.findall(rb'WholeExtent="([-\d\s]+)"', header):
        ends = np.array(extent.split(), float).reshape(-1, 2)
        check_size(np.prod(np.diff(ends) + 1), MAX_VECTORS, "points")
    return {name: Array(values) for name, values in samples(path).items()}


def _of_davis(path: Path) -> dict[str, Array]:
    """Return the coordinates and the velocity's components in a DaVis .vc7 file of one plane.

    LaVision's reader, lvpyio, is not free software, so it is an optional dependency.
    """
    import lvpyio

    frames = list(lvpyio.read_buffer(str(path)))
    scales, grid = frames[0].scales, frames[0].grid
    planes = np.ma.stack([frame.as_masked_array() for frame in frames])
    if len(frames[0]) > 1:
        raise InputError("it has several planes. Export the volume from DaVis as text.")
    found = {
        name: Array(planes[name].filled(np.nan), {"units": scales.i.unit}, ("frame", "y", "x"))
        for name in planes.dtype.names or ()
    }
    for name, scale, step, count in (
        ("x", scales.x, grid.x, planes.shape[2]),
        ("y", scales.y, grid.y, planes.shape[1]),
    ):
        # A vector lies at the centre of its window.
        places = scale.offset + scale.slope * step * (np.arange(count) + 0.5)
        found[name] = Array(places, {"units": scale.unit}, (name,))
    return found

"""Read a measured target from what PIV software, flow solvers and spreadsheets export."""

import csv
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from mpi4py import MPI

from .. import parallel
from ..errors import InputError, checked_frame, number, one_of, unknown_name, whole
from ..measurements.measured import UNKNOWN, Lengths, MeasuredTarget, Noise, rows_of
from ..measurements.rows import Rows, Unshared
from .array_table import ArrayTable, SeveralFields
from .arrays import arrays_in, is_binary
from .table_columns import COORDINATES, ROLES, VELOCITIES, Given
from .table_header import Layout, find_layout
from .text import matching, read_text
from .vectors import NOISE, Table

MAX_BYTES = 1_000_000_000
_SI_UNITS = {"", "-", "1", "m", "meter", "metre", "m/s", "m_s", "m s", "m/sec"}
_SI_UNITS |= {"ms-1", "m s-1", "m s^-1", "meters", "metres", "m s**-1", "m.s-1"}


def read_table(
    path: str | PathLike,
    *,
    scale: float | Sequence[float] | None = None,
    offset: Sequence[float] | None = None,
    velocity_scale: float | None = None,
    columns: Mapping[str, str | int] | None = None,
    decimal: str | None = None,
    dimension: int | None = None,
    noise: Noise = None,
    window: Lengths = 0,
    reject_outliers: bool = True,
    field: str | None = None,
    frame: int | str | None = None,
    correlation: Lengths = 0,
) -> MeasuredTarget:
    r"""Read measured velocities from a text table or a binary file, as a target for a problem.

    It reads the columns x, y, u and v, with z and w in 3D, and a point lies at `scale * (the file's
    point) + offset`. The delimiter, the encoding, the header and the flags of missing vectors are
    recognised, also in the exports of DaVis, TSI Insight, Dantec, PIVview, PIVlab, OpenPIV,
    Tecplot, COMSOL, Fluent, OpenFOAM and ParaView. What was read, and any guess, goes to the logger
    `"nsctrl"`.

    Args:
        path: A text table, or a VTK, HDF5, NetCDF, MATLAB, NumPy or DaVis `.vc7` file. A name
            with `*` or `?` stands for all the files that match, in the order of their numbers.
        scale: The factor on the coordinates, or one for each axis. The default is 1, but it is
            required if the file gives a unit other than m. A negative one mirrors its axis and
            that component of the velocity.
        offset: What is added to the scaled coordinates, with a number for each axis. The default
            is zero. With `noise` the file may lack a coordinate, and this then places its plane.
        velocity_scale: The factor on the velocities. The default is 1, but it is required if the
            file gives a unit other than m/s.
        columns: Names, or in a text table numbers from 1, for any of `"x"`, `"y"`, `"z"`, `"u"`,
            `"v"` and `"w"` that are not recognised. The key `"valid"` names a column that is 0 at
            a missing vector, and `"invalid"` one that is not 0 there.
        decimal: The decimal mark, `"."` or `","`. It is detected, unless every mark could group
            thousands, as in `1,250`.
        dimension: That of the problem, 2 or 3. By default it is 3 if z varies, so give 3 for one
            plane of a 3D flow. In 2D, the w and the constant z of stereo PIV are ignored.
        noise: A component's standard deviation in the problem's units, the name of a column that
            has it, or `"unknown"`. A list has a number, or a name, for each component. A column
            is scaled as the velocities are. With `noise`, each vector counts at its own place,
            and the file may lack components. By default the vectors are interpolated.
        window: With `noise`, the width of the square or cube over which a vector averages the
            flow, or one for each axis, in the problem's units. The default, 0, is a point.
        reject_outliers: With `noise`, whether wild vectors are left out, as they are by default.
        field: In a binary file, the velocity's array or group, if several could be it.
        frame: With several frames or files, a number from 1, or `"mean"`. Each vector's mean is
            over the frames in which it is valid. A `noise` that is a number is that of the mean,
            and a column is that of each frame.
        correlation: With `noise`, the distance at which two vectors share no noise, or one for
            each axis, in the problem's units. For overlapping interrogation windows it is their
            width. The default, 0, is independent noise.

    Returns:
        A :class:`MeasuredTarget`, for the `target` of a :class:`ControlProblem`.

    Raises:
        InputError: If the file cannot be read, if it leaves its columns, units, decimal mark,
            field or frame in doubt and no argument settles that, or if :class:`MeasuredTarget`
            refuses the vectors.

    Example:
        >>> from pathlib import Path
        >>> import nsctrl
        >>> rows = ["x [mm],y [mm],u [m/s],v [m/s]", "0,0,1,0", "500,0,2,0", "0,250,3,0"]
        >>> _ = Path("piv.csv").write_text("\n".join(rows))
        >>> target = nsctrl.read_table("piv.csv", scale=1e-3, noise=0.05)
        >>> target.points.tolist()
        [[0.0, 0.0], [0.5, 0.0], [0.0, 0.25]]
        >>> target.velocities[:, 0].tolist()
        [1.0, 2.0, 3.0]
    """

    def frames_of(file: Path, stack: ExitStack) -> list[Callable[[], Table]]:
        return _frames_of(file, field, given, dimension, noise is not None, stack)

    def vectors(table: Table) -> tuple[np.ndarray, np.ndarray]:
        _check_units(table.units, COORDINATES, "coordinates", "scale", scale)
        _check_units(table.units, VELOCITIES, "velocities", "velocity_scale", velocity_scale)
        return table.vectors(decimal and one_of("decimal", decimal, (".", ",")))

    try:
        given = {**_checked_columns(columns), **_noise_columns(noise)}
        tables = _chosen_tables(
            Path(path), None if frame is None else checked_frame("frame", frame), frames_of
        )
        table, points, velocities, frames = _mean_of(tables, vectors)
        if (unplaced := table.lacking(COORDINATES)) and offset is None:
            raise InputError(
                f"it has no column {unplaced[0]}. Place its plane with the target's offset."
            )
        factors = _per_axis("scale", scale, 1.0, points.shape[1])
        if not factors.all():
            raise InputError("scale must not be zero")
        speed = 1.0 if velocity_scale is None else number("velocity_scale", velocity_scale)
        if scale is not None:
            points *= factors
        if offset is not None:
            points += _per_axis("offset", offset, 0.0, points.shape[1])
        if (np.sign(factors) * speed != 1).any():
            velocities *= np.sign(factors) * speed
        target = MeasuredTarget(
            points.view(Unshared),
            velocities.view(Unshared),
            noise=noise if table.noise is None else table.noise * abs(speed),
            window=window,
            reject_outliers=reject_outliers,
            correlation=correlation,
        )
    except (InputError, csv.Error) as error:
        raise _naming(Path(path), error) from None
    target._origin = f"{Path(path).name}: {table.summary(rows_of(target), len(points))}"
    target._origin += f"; the mean of {frames:,} frames" * (frames > 1)
    parallel.log(MPI.COMM_WORLD, logging.INFO, "read %s", target._origin)
    for doubt in table.doubts:
        parallel.log(MPI.COMM_WORLD, logging.WARNING, "%s %s", path, doubt)
    return target


def _naming(path: Path, error: Exception) -> InputError:
    """Return an InputError with the message of `error`, and the file's name if that lacks it."""
    return InputError(str(error) if str(path) in str(error) else f"{path}: {error}")


class VectorSurvey(NamedTuple):
    """What was found in a file of vectors: its first snapshot with data, in the file's own units.

    `frames` is the number of snapshots. If several arrays could be the velocity, `fields` lists
    them, and the vectors are the first one's.
    """

    table: Table
    points: np.ndarray
    velocities: np.ndarray
    summary: str
    frames: int
    fields: list[str]


def survey_vectors(path: Path) -> VectorSurvey:
    """Read a table or a binary file with no options, and return a survey of its vectors.

    Of the files that a pattern matches, only the first is read.
    """
    files, fields = matching(path), []
    try:
        with ExitStack() as stack:
            try:
                frames = _frames_of(files[0], None, {}, None, True, stack)
            except SeveralFields as error:
                fields = error.choices
                frames = _frames_of(files[0], fields[0], {}, None, True, stack)
            for frame in frames:
                points, velocities = (table := frame()).vectors(None)
                if not np.isnan(velocities).all():
                    break
        summary = table.summary(Rows.of(points, velocities), len(points))
    except (InputError, csv.Error) as error:
        raise _naming(path, error) from None
    return VectorSurvey(table, points, velocities, summary, len(files) * len(frames), fields)


def is_si(unit: str) -> bool:
    """Return whether a unit is m, m/s or none at all, and so needs no scale."""
    return unit.lower() in _SI_UNITS


def _checked_columns(columns: object) -> Given:
    """Return the user's label or number of the column for x, u and so on, or raise InputError."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must map x, y, u and v to names or numbers, not {columns!r}")
    for role in columns or {}:
        if role not in ROLES:
            raise unknown_name("key of columns", role, ROLES)
    return {
        role: key if isinstance(key, str) else whole(f"columns.{role}", key)
        for role, key in (columns or {}).items()
    }


def _noise_columns(noise: object) -> Given:
    """Return the labels of the columns that hold the noise, or {} if `noise` names no columns.

    There is one for all the velocity's components, or one for each.
    """
    names = noise if isinstance(noise, list | tuple) else [noise]
    if not all(isinstance(name, str) and name != UNKNOWN for name in names):
        return {}
    roles = [f"{NOISE} of {u}" for u in VELOCITIES] if len(names) > 1 else [NOISE]
    return {role: str(name) for role, name in zip(roles, names, strict=False)}


def _per_axis(
    name: str, value: float | Sequence[float] | None, default: float, dimension: int
) -> np.ndarray:
    """Return an option as a number for each axis, given one for all or one for each.

    None gives the `default`.
    """
    value = default if value is None else value
    parts = list(cast(Sequence[float], value)) if np.ndim(value) else [value] * dimension
    if len(parts) != dimension:
        raise InputError(f"{name} must have a number for each of the {dimension} axes")
    return np.array([number(name, part) for part in parts])


def _check_units(
    units: dict[str, str], roles: str, what: str, key: str, scale: float | Sequence[float] | None
) -> None:
    """Raise InputError if measured positions or velocities have no `scale` and are not in SI units.

    `roles` is "xyz" or "uvw". Mixed units need a scale for each axis. `what` and `key` name the
    columns and the option in the message.
    """
    found = {units.get(role, "") for role in roles}
    odd = sorted(unit for unit in found if not is_si(unit))
    if odd and len(found - {""}) > 1 and (scale is None or not np.ndim(scale)):
        raise InputError(f"its {what} have different units: {', '.join(sorted(found - {''}))}")
    if odd and scale is None:
        raise InputError(
            f"its {what} are in {odd[0]}, so they may need scaling. Set the target's {key} to the "
            f"factor that gives the problem's units (0.001 from mm to m), or to 1 if they match."
        )


def _frames_of(
    path: Path,
    field: str | None,
    given: Given,
    dimension: int | None,
    is_pointwise: bool,
    stack: ExitStack,
) -> list[Callable[[], Table]]:
    """Open a file of measured vectors, and return a function to read each snapshot's `Table`.

    A text table has one snapshot. A binary file stays open until `stack` closes.
    """
    if not is_binary(path):

        def table() -> Table:
            if field is not None:
                raise InputError(
                    "it is a table, so choose its velocity by columns, and not by field"
                )
            layout = find_layout(read_text(path, MAX_BYTES), given, is_pointwise)
            return Table(layout, given, dimension, is_pointwise)

        return [table]
    arrays = stack.enter_context(arrays_in(path))
    source = ArrayTable(arrays.by_name, field, given)

    def frame(index: int) -> Table:
        layout, roles = Layout(source.columns, "", "", 0, ""), {**given, **source.roles}
        table = Table(
            layout, roles, dimension, is_pointwise, source.values(index), f"{arrays.kind} arrays"
        )
        table.doubts += source.doubts
        return table

    return [partial(frame, index) for index in range(source.frames)]


def _chosen_tables(
    path: Path,
    frame: int | str | None,
    frames_of: Callable[[Path, ExitStack], list[Callable[[], Table]]],
) -> Iterator[Table]:
    """Yield the table of measured vectors of snapshot `frame`, or of every snapshot for "mean".

    The snapshots are numbered from 1 through all the files that match `path`. With None, there must
    be only one.
    """
    files, count = matching(path), 0
    for file in files:
        with ExitStack() as stack:
            frames = frames_of(file, stack)
            if frame is None and len(files) * len(frames) > 1:
                several = f"{len(frames)} frames" if len(files) == 1 else f"{len(files)} files"
                raise InputError(
                    f"it has {several}. Set the target's frame to a number, or to 'mean'."
                )
            for table in frames:
                count += 1
                if frame in (None, "mean", count):
                    yield table()
                if frame == count:
                    return
    if isinstance(frame, int):
        raise InputError(f"it has no frame {frame}, since it has {count}")


def _mean_of(
    tables: Iterator[Table], vectors: Callable[[Table], tuple[np.ndarray, np.ndarray]]
) -> tuple[Table, np.ndarray, np.ndarray, int]:
    """Average snapshots of measured vectors. Return the first table, points, mean and count.

    Each vector's mean is over the snapshots in which it is valid. The first table's `noise` becomes
    that of the mean, for independent snapshots. `vectors` reads a table's points and velocities.
    """
    points, velocities = vectors(first := next(tables))
    frames, counts, squares = 1, np.zeros(0), np.zeros(0)
    for frames, table in enumerate(tables, 2):
        if frames == 2:
            counts, velocities = 1.0 * ~np.isnan(velocities), np.nan_to_num(velocities)
            squares = np.nan_to_num(counts * (0.0 if first.noise is None else first.noise**2))
        places, more = vectors(table)
        if places.shape != points.shape or np.abs(places - points).max() > 1e-6 * np.ptp(points):
            raise InputError(
                f"frame {frames} has other places than the first, so they have no mean"
            )
        counts, velocities = counts + ~np.isnan(more), velocities + np.nan_to_num(more)
        if table.noise is not None:
            squares += np.where(np.isnan(more), 0, table.noise**2)
    if frames > 1:
        counts[counts == 0] = np.nan
        velocities, first.noise = (
            velocities / counts,
            None if first.noise is None else squares**0.5 / counts,
        )
    return first, points, velocities, frames

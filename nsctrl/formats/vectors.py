"""Which columns of a table are its places and its vectors, and which of those are missing."""

import re

import numpy as np

from ..errors import InputError, format_point
from ..measurements.rows import Rows
from . import exporters
from .table_columns import (
    COORDINATES,
    PIXELS,
    VELOCITIES,
    Column,
    Given,
    candidates,
    column,
    is_complete,
    listed,
    refusal,
)
from .table_header import Layout
from .table_numbers import read_columns

# The start of the role of each column that holds standard deviations.
NOISE = "noise"
_TOTAL = re.compile(r"\W*((sub|grand )?total|summe?|sum|gesamt|average|mean)\b", re.IGNORECASE)


def _check_no_totals(values: list[np.ndarray]) -> None:
    """Raise InputError if one of a table's last rows is labelled as a total or a mean.

    A spreadsheet's row of sums would pass for a vector.
    """
    for words in (v for v in values if v.dtype.kind == "U"):
        for word in words[-5:]:
            if _TOTAL.match(word) and word != words[0]:
                raise InputError(f"its row {str(word)!r} is no measurement. Delete it.")


class Table:
    """One frame of measured vectors, as columns whose roles and units have been identified.

    Args:
        layout: The labels, and the rows as text.
        given: The user's choice of columns.
        dimension: That of the problem, or None to take it from the data.
        is_pointwise: Whether the target has a noise, so that it may lack some columns.
        values: The columns of a binary file, in place of the layout's text.
        kind: What the summary calls that binary file.

    Attributes:
        roles: The indices of the columns for each role, such as "x" or "u".
        units: The unit of each role, or "".
        doubts: Warnings, each the rest of a sentence that starts with the file's name.
        noise: The columns of standard deviations, if any, once `vectors` has read them.
    """

    def __init__(
        self,
        layout: Layout,
        given: Given,
        dimension: int | None,
        is_pointwise: bool,
        values: list[np.ndarray] | None = None,
        kind: str = "",
    ) -> None:
        self.layout, self.given, self._values, self._kind = layout, given, values, kind
        self.dimension, self.is_pointwise = dimension, is_pointwise
        self.noise: np.ndarray | None = None
        self.exporter, self.doubts = exporters.exporter_of(self.layout), list[str]()
        self.columns = self._labelled()
        partial = is_pointwise and not is_complete(candidates(self.columns, given))
        self.roles = {
            role: self._preferred(indices) if role not in given else indices
            for role, indices in candidates(self.columns, given, partial).items()
        }
        for role, key in given.items():
            if role not in self.roles or self.roles[role][0] >= len(self.columns):
                raise self._refusal(f"it has no column {key!r} for {role}")
        if not is_complete(self.roles, partial):
            unknown = [role for role in "xyuv" if role not in self.roles]
            raise self._refusal(f"no column is known to be {', '.join(unknown)}")
        if partial and (lacking := [role for role in "uv" if role not in self.roles]):
            self.doubts.append(
                f"has no column known to be {' or '.join(lacking)}, so that is not observed. If "
                "it has one, name it in the target's columns."
            )
        stated = exporters.stated_units(self.layout.preamble)
        self.units = {
            role: self.columns[indices[0]].unit or stated.get(role, "")
            for role, indices in self.roles.items()
        }
        self._flags: list[str] = []

    def _labelled(self) -> list[Column]:
        """Return a table's column labels: its header's, or else guessed from its origin or width.

        The origin is the program that wrote it, and the width its number of columns.
        """
        columns, names = self.layout.columns, COORDINATES[: self.dimension or 2]
        if self.layout.has_header:
            return columns
        if implied := exporters.implied_labels(self.exporter, len(columns)):
            return implied
        names += VELOCITIES[: len(names)]
        if len(columns) != len(names) or self.given:
            return columns
        self.doubts.append(f"has no header, so its columns are read as {', '.join(names)}")
        return [column(name) for name in names]

    def _preferred(self, indices: list[int]) -> list[int]:
        """Of the columns that could hold one variable, keep those in physical units, if any are.

        The others are in pixels, or are Dantec's indices.
        """
        units = {i: self.columns[i].unit for i in indices}
        calibrated = [i for i, unit in units.items() if not PIXELS.match(unit)]
        if self.exporter == "Dantec":
            calibrated = [i for i in calibrated if units[i]] or [i for i in units if units[i]]
        return calibrated or indices

    def _refusal(self, complaint: str) -> InputError:
        """Return an InputError with this complaint, the table's columns, and how to choose them."""
        if any(c.label for c in self.columns):
            return refusal(complaint, f"Its columns are {listed(self.columns)}")
        first = self.layout.body.partition("\n")[0].strip()[:200]
        return refusal(complaint, f"It has {len(self.columns)} unnamed columns, as in {first!r}")

    def vectors(self, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Read the points and the velocities, each of shape (rows, dimension), in the file's units.

        What is missing or flagged is NaN, and a coordinate with no column is 0. Stereo PIV has a w,
        and one z for its plane: a two-dimensional problem drops both. It also sets `dimension` and
        `noise`. `decimal` is the decimal mark, or None to detect it.
        """
        numeric = {
            i: role
            for role, indices in self.roles.items()
            for i in indices
            if role not in ("valid", "invalid")
        }
        places = [i for i, role in numeric.items() if role in COORDINATES]
        values = self._values or read_columns(self.layout, numeric, places, decimal)
        for role, (first, *others) in self.roles.items():
            if not all(np.array_equal(values[first], values[i], len(role) == 1) for i in others):
                raise self._refusal(f"two columns could be {role!r}")
        _check_no_totals(values)
        named = {role: values[indices[0]] for role, indices in self.roles.items()}
        self.dimension = dimension = self._dimension(named)
        # Column by column in memory, which is several times faster to fill and to scale.
        points, velocities = (np.empty((dimension, len(values[0]))).T for _ in range(2))
        for array, roles, fill in ((points, COORDINATES, 0.0), (velocities, VELOCITIES, np.nan)):
            for part, role in zip(array.T, roles, strict=False):
                part[:] = named.get(role, fill)
        if noises := [column for role, column in named.items() if role.startswith(NOISE)]:
            self.noise = np.column_stack(noises)
        if (is_missing := self._missing(values, named, numeric)).any():
            velocities[is_missing] = np.nan
        return points, velocities

    def _dimension(self, named: dict[str, np.ndarray]) -> int:
        """Return the space dimension asked for, or else that of the measured points.

        Raise InputError if the measurements do not suit it.
        """
        widths = (np.ptp(named[role]) for role in COORDINATES if role in named)
        is_planar = (
            "z" not in named or not (depth := np.ptp(named["z"])) or depth <= 1e-9 * max(widths)
        )
        dimension = self.dimension or (2 if is_planar else 3)
        if dimension == 2 and not is_planar:
            raise InputError("its z varies, and the mesh is two-dimensional")
        if dimension == 3 and (is_planar or "w" not in named) and not self.is_pointwise:
            raise InputError(
                "to be interpolated, a three-dimensional target needs columns z and w, and more "
                "than one plane. Give the target's noise, and each vector counts as it is."
            )
        return dimension

    def lacking(self, roles: str) -> list[str]:
        """Return the coordinates or components in `roles`, "xyz" or "uvw", that have no column.

        Only those of the table's dimension count.
        """
        return [role for role in roles[: self.dimension] if role not in self.roles]

    def _missing(
        self, values: list[np.ndarray], named: dict[str, np.ndarray], numeric: dict[int, str]
    ) -> np.ndarray:
        """Return a mask of the vectors that flag columns, or DaVis's zeros, mark as missing.

        An unknown column that looks like a flag adds to `doubts`.
        """
        is_missing = np.zeros(len(values[0]), dtype=bool)
        rules = {"valid": exporters.unless_valid, "invalid": exporters.if_invalid}
        given = {self.roles[role][0]: rule for role, rule in rules.items() if role in self.roles}
        for i, (label, name, _) in enumerate(self.columns):
            shown = repr(label) if label else f"column {i + 1}"
            if i in numeric:
                continue
            if rule := given.get(i) or exporters.flag_rule(self.exporter, name):
                is_missing |= rule(values[i])
                self._flags.append(shown)
            elif (
                not given
                and self.exporter != "Dantec"
                and exporters.looks_like_a_flag(name, values[i])
            ):
                self.doubts.append(
                    f"has a column {label or i + 1!r} that looks like a flag, and is ignored. If "
                    f"it is one, set the target's columns.valid or columns.invalid to {i + 1}."
                )
        if self.exporter == "DaVis" and not self._flags:
            is_missing |= np.all([named[role] == 0 for role in VELOCITIES if role in named], axis=0)
            self._flags.append("zero vectors")
        return is_missing

    def summary(self, kept: Rows, rows: int) -> str:
        """Describe in words what was read: the exporter, the columns, the counts and the extent.

        `rows` is the number of rows in the file, and `kept` has the vectors made of them.
        """
        (count, dimension), missing = kept.points.shape, kept.missing
        parts = [self._kind or (self.exporter + " export" if self.exporter else "a plain table")]
        for group in (COORDINATES, VELOCITIES):
            roles = [role for role in group[:dimension] if role in self.roles]
            labels = ", ".join(
                repr(self.columns[i].label) if self.layout.has_header else f"column {i + 1}"
                for i in (self.roles[role][0] for role in roles)
            )
            unit = self.units[roles[0]]
            parts.append(
                f"{', '.join(roles)} from {labels}, " + (f"in {unit}" if unit else "with no unit")
            )
        counts = f"{count - missing:,} valid and {missing:,} missing vectors"
        counts += f" (by {', '.join(self._flags)})" * bool(self._flags)
        observed = [axis for axis in range(dimension) if VELOCITIES[axis] in self.roles]
        if partial := kept.lacking(observed) - missing:
            counts += f", and a missing component in {partial:,} of the valid ones"
        if rows > count:
            counts += f", the means of {rows:,} rows"
        low, high = kept.box
        return "; ".join([*parts, f"{counts}, from {format_point(low)} to {format_point(high)}"])

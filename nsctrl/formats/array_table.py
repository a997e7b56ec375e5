"""Find the velocity among a file's arrays, and lay each frame of it out as a table's columns."""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .arrays import MAX_VECTORS, Array
from .exporters import flag_rule
from .limits import check_size
from .table_columns import COORDINATES, ROLES, VELOCITIES, Column, Given, candidates, column


class SeveralFields(InputError):
    """The error for a file in which the velocity is ambiguous, or is not the field asked for.

    `choices` has the names of the arrays or groups that could be the velocity.
    """

    def __init__(self, message: str, choices: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.choices = list(choices)


class _Entry(NamedTuple):
    """A candidate for a table's column: a whole array, or one component of a vector array.

    `component` is the axis that counts the components, and the index along it.
    """

    column: Column
    array: Array
    component: tuple[int, int] | None = None

    @property
    def axes(self) -> list[int]:
        """The array's axes that are longer than 1, other than the one that counts components."""
        sizes = enumerate(self.array.data.shape)
        return [i for i, size in sizes if size > 1 and (self.component or [None])[0] != i]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.data.shape[i] for i in self.axes)

    @property
    def names(self) -> list[str]:
        """The names of the axes along which this column's array varies, or [] if it has none."""
        is_named = len(self.array.axes) == self.array.data.ndim
        return [self.array.axes[i] for i in self.axes] if is_named else []

    def values(self, frame: tuple[int, int] | None = None) -> np.ndarray:
        """Read this array, or its one component, as floats: all snapshots or only one.

        `frame` is the axis of `shape` that counts the snapshots, and an index along that axis.
        """
        index: list[int | slice] = [
            slice(None) if i in self.axes else 0 for i in range(self.array.data.ndim)
        ]
        if self.component is not None:
            index[self.component[0]] = self.component[1]
        if frame is not None:
            index[self.axes[frame[0]]] = frame[1]
        return self.array.values(tuple(index))


def _component_axes(array: Array) -> list[int]:
    """Return the axes of an array that could count a vector's components, the likeliest first.

    They have 2 or 3 entries, and are not known to count frames or positions.
    """
    shape, names = array.data.shape, dict(enumerate(array.axes))
    return [
        axis
        for axis in range(len(shape) - 1, array.has_frames - 1, -1)
        if len(shape) > 1 and shape[axis] in (2, 3)
        if names.get(axis, "").lower() not in (*COORDINATES, "t", "time", "frame", "frames")
    ]


def _entries(label: str, array: Array) -> list[_Entry]:
    """Return an array's candidate columns: itself, and each component if it may be a vector."""
    own = column(label)
    own = own._replace(unit=array.unit or own.unit)
    return [_Entry(own, array)] + [
        _Entry(Column(f"{label}:{i}", f"{own.name}:{i}", own.unit), array, (axis, i))
        for axis in _component_axes(array)[:1]
        for i in range(array.data.shape[axis])
    ]


def _roles(entries: list[_Entry], roles: str, given: Given) -> dict[str, _Entry]:
    """Return the array or component that holds each coordinate or each velocity component.

    `roles` is "xyz" or "uvw", and `given` has the user's choices. The result is {} if too few are
    recognised. Whole arrays are tried before components, so that a `u` of two columns is not taken
    for a vector.
    """
    own = {role: key for role, key in given.items() if role in roles}
    for is_partial in (False, True):
        for pool in (
            [e for e in entries if e.component is None],
            [e for e in entries if e.component],
        ):
            found = candidates([entry.column for entry in pool], own, is_partial)
            found = {role: found[role] for role in roles if role in found}
            chosen = {role: pool[indices[0]] for role, indices in found.items()}
            # OpenFOAM's U is a vector, and its V the cells' volumes.
            if roles == VELOCITIES and len({math.prod(e.shape) for e in chosen.values()}) > 1:
                continue
            least = 1 if is_partial and roles == VELOCITIES else 2
            if len(chosen) >= least and set(own) <= set(chosen):
                return chosen
    return {}


class ArrayTable:
    """A binary file's arrays, seen as a table of points, velocities and flags for each snapshot.

    `field` names the velocity's array or group, and `given` has the user's choice of columns.
    `frames` is the number of snapshots, and `doubts` has a warning for each guess about the axes.
    """

    def __init__(self, arrays: Mapping[str, Array], field: str | None, given: Given) -> None:
        if any(isinstance(key, int) for key in given.values()):
            raise InputError("its arrays have names, so columns must give those, and no numbers")
        self._groups: dict[str, list[_Entry]] = {}
        self._listing = ", ".join(
            f"{n} {tuple(a.data.shape)}" for n, a in list(arrays.items())[:30]
        )
        for name, array in arrays.items():
            if array.data.dtype.kind in "biuf" and array.data.size:
                group, _, label = name.rpartition("/")
                self._groups.setdefault(group, []).extend(_entries(label, array))
        self.doubts: list[str] = []
        group, velocities = self._velocities(field, given)
        self._velocity, (home, places) = next(iter(velocities.values())), self._places(group, given)
        if self._velocity.component and len(axes := _component_axes(self._velocity.array)) > 1:
            self.doubts.append(
                f"does not say which axis of the velocity counts its components. Of the shape "
                f"{self._velocity.array.data.shape}, axis {axes[0] + 1} is taken."
            )
        self._spread, self._frame_axis = self._fitted(places)
        self.frames = 1 if self._frame_axis is None else self._velocity.shape[self._frame_axis]
        check_size(math.prod(self._velocity.shape) / self.frames, MAX_VECTORS, "vectors")
        wanted = {column(str(key)).name for role, key in given.items() if role not in "xyzuvw"}
        noises = {column(str(key)).name for role, key in given.items() if role not in ROLES}
        # A flag is taken as it is stored, since its fill value is one of its meanings.
        others = {
            name: entry
            if name in noises
            else entry._replace(array=entry.array._replace(attributes={}))
            for entry in self._groups[home] + self._groups[group]
            if entry.component is None
            and ((name := entry.column.name) in wanted or flag_rule("", name))
        }
        self._entries = [*places.values(), *velocities.values(), *others.values()]
        self.columns = [entry.column for entry in self._entries]
        # The number, from 1, of the column for each coordinate and each component.
        self.roles = {role: i for i, role in enumerate([*places, *velocities], 1)}

    def _refusal(self, complaint: str) -> InputError:
        """Return an InputError with this complaint and a list of the file's arrays."""
        return InputError(f"{complaint}. Its arrays are {self._listing}.")

    def _velocities(self, field: str | None, given: Given) -> tuple[str, dict[str, _Entry]]:
        """Return the file's group of arrays that holds the velocity, and each component's data.

        Raise `SeveralFields` if the user must choose, and InputError if there is no candidate.
        """
        found = {
            g: own
            for g, entries in self._groups.items()
            if (own := _roles(entries, VELOCITIES, given))
        }
        if field is None and (len(found) == 1 or "" in found):
            group = "" if "" in found else next(iter(found))
            return group, found[group]
        if field is not None and field.strip("/") in found:
            return field.strip("/"), found[field.strip("/")]
        abscissae = {
            group: _roles(entries, COORDINATES, given).get("x")
            for group, entries in self._groups.items()
        }
        vectors = {
            f"{group}/{e.column.label.rpartition(':')[0]}".lstrip("/"): (group, e.array)
            for group, entries in self._groups.items()
            for e in entries
            if e.component and e.array is not getattr(abscissae[group], "array", None)
        }
        names = [
            n for n in vectors if field is None or field.strip("/") in (n, n.rpartition("/")[2])
        ]
        if field is not None and field.strip("/") in names:
            names = [field.strip("/")]
        if len(names) == 1 and (field is not None or not found):
            group, array = vectors[names[0]]
            parts = [e for e in self._groups[group] if e.array is array and e.component]
            return group, dict(zip(VELOCITIES, parts, strict=False))
        if choices := list(found) if field is None and found else [*filter(None, found), *vectors]:
            opening = (
                "several could be the velocity"
                if field is None
                else f"it has no velocity {field!r}"
            )
            advice = f"Set the target's field to one of {', '.join(map(repr, choices))}."
            raise SeveralFields(f"{opening}. {advice}", choices)
        raise self._refusal(
            "no array is known to be the velocity, so name u and v in the target's columns"
        )

    def _places(self, group: str, given: Given) -> tuple[str, dict[str, _Entry]]:
        """Return the file's group of arrays that holds the coordinates, and each one's data.

        The velocity's own `group` is tried first, then those that contain it, then the others.
        """
        for other in sorted(
            self._groups, key=lambda g: (not f"{group}/".startswith(f"{g}/".lstrip("/")), -len(g))
        ):
            if found := _roles(self._groups[other], COORDINATES, given):
                return other, found
        raise self._refusal(
            "no arrays are known to be the places, so name x and y in the target's columns"
        )

    def _fitted(self, places: dict[str, _Entry]) -> tuple[dict[int, int], int | None]:
        """Work out which axes of the velocity's array run over space, and which over snapshots.

        Return the velocity's axis for each coordinate that is a grid's 1D axis, by the `id` of its
        `_Entry`, and the axis that counts the snapshots, or None. A guess adds a warning to
        `doubts`.
        """
        velocity, varying = self._velocity, [entry for entry in places.values() if entry.shape]
        shape, shapes = velocity.shape, {entry.shape for entry in varying}
        if all(len(own) == 1 for own in shapes) and (ways := self._as_axes(varying)):
            if len(ways) > 1:
                roles = dict(zip(ways[0], (r for r, e in places.items() if e.shape), strict=True))
                order = ", ".join(roles.get(axis, "frame") for axis in range(len(shape)))
                self.doubts.append(
                    "has axes of the same length, and does not say which is which. The velocity's "
                    f"are taken to be ({order})."
                )
            rest = [axis for axis in range(len(shape)) if axis not in ways[0]]
            return dict(zip(map(id, varying), ways[0], strict=True)), next(iter(rest), None)
        axes = []
        for axis in (0,) if velocity.array.has_frames else (None, 0, len(shape) - 1):
            own = shape if axis is None else shape[:axis] + shape[axis + 1 :]
            if shapes <= {own, shape} and (own in shapes or velocity.array.has_frames):
                axes.append(axis)
        if not axes:
            raise self._refusal("the shapes of its places and of its velocity do not go together")
        if None in axes or len(set(axes)) == 1:
            return {}, axes[0]
        spatial = {name for entry in varying for name in entry.names}
        if (
            len(unplaced := [i for i, name in enumerate(velocity.names) if name not in spatial])
            == 1
        ):
            return {}, unplaced[0]
        end = "last" if velocity.array.is_matlab else "first"
        self.doubts.append(f"does not say which axis counts the frames. The {end} one is taken.")
        return {}, axes[-velocity.array.is_matlab]

    def _as_axes(self, places: list[_Entry]) -> list[tuple[int, ...]]:
        """Return the ways to assign 1D coordinate arrays to the velocity's axes, likeliest first.

        Each way has an axis for each coordinate, and leaves at most one over, for the frames. There
        is no way unless every coordinate is strictly monotonic.
        """
        velocity = self._velocity
        shape, first = velocity.shape, int(velocity.array.has_frames)
        if len(shape) - len(places) not in (0, 1):
            return []
        for entry in places:
            check_size(entry.shape[0], MAX_VECTORS, "places")
        if not all(abs(np.sign(np.diff(e.values())).sum()) == e.shape[0] - 1 for e in places):
            return []
        ways = [
            way
            for way in permutations(range(len(shape) - 1, first - 1, -1), len(places))
            if all(shape[axis] == e.shape[0] for axis, e in zip(way, places, strict=True))
        ]
        if velocity.array.is_matlab:
            ways.sort(key=lambda way: way[1::-1] + way[2:])
        names = velocity.names
        named = [
            w
            for w in ways
            if names and all((names[a],) == e.array.axes for a, e in zip(w, places, strict=True))
        ]
        return named or ways

    def values(self, frame: int) -> list[np.ndarray]:
        """Return a flat array for each column of measurements, in the snapshot `frame` from 0."""
        whole, axis, found = self._velocity.shape, self._frame_axis, []
        kept = [i for i in range(len(whole)) if i != axis]
        shape = tuple(whole[i] for i in kept)
        for entry in self._entries:
            if id(entry) in self._spread:
                values = entry.values().reshape(
                    [-1 if i == self._spread[id(entry)] else 1 for i in kept]
                )
            elif entry.shape in (whole, shape, ()):
                own, names = entry.names, self._velocity.names
                if axis is not None and entry.shape == whole:
                    at = own.index(names[axis]) if names and names[axis] in own else axis
                    values, own = entry.values((at, frame)), own[:at] + own[at + 1 :]
                else:
                    values = entry.values()
                order = [names[i] for i in kept] if names else []
                if order and sorted(own) == sorted(set(order)):
                    values = values.transpose([own.index(name) for name in order])
            else:
                raise self._refusal(f"the shape of {entry.column.label!r} is not the velocity's")
            found.append(np.broadcast_to(values, shape).reshape(-1))
        return found

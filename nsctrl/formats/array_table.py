"""Find the velocity among a file's arrays, and lay each frame of it out as a table's columns."""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .arrays import MAX_VECTORS, Array, check_size
from .exporters import flag_rule
from .table_columns import COORDINATES, VELOCITIES, Column, Given, candidates, column


class SeveralFields(InputError):
    """The `choices` could each be a file's velocity."""

    def __init__(self, message: str, choices: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.choices = list(choices)


class _Entry(NamedTuple):
    """One number at each point: an array, or one component along its `component` axis."""

    column: Column
    array: Array
    component: tuple[int, int] | None = None

    @property
    def axes(self) -> list[int]:
        """Those of the array along which it varies."""
        sizes = enumerate(self.array.data.shape)
        return [i for i, size in sizes if size > 1 and (self.component or [None])[0] != i]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.data.shape[i] for i in self.axes)

    def values(self, frame: tuple[int, int] | None = None) -> np.ndarray:
        """`frame` is an axis of its shape, and a place along that."""
        index: list[int | slice] = [
            slice(None) if i in self.axes else 0 for i in range(self.array.data.ndim)
        ]
        if self.component is not None:
            index[self.component[0]] = self.component[1]
        if frame is not None:
            index[self.axes[frame[0]]] = frame[1]
        return self.array.values(tuple(index))


def _entries(label: str, array: Array) -> list[_Entry]:
    """An array whose first or last axis has 2 or 3 entries may be a vector."""

    def entry(name: str, component: tuple[int, int] | None = None) -> _Entry:
        own = column(name)
        return _Entry(own._replace(unit=array.unit or own.unit), array, component)

    shape = array.data.shape
    axis = next((i for i in (len(shape) - 1, 0) if len(shape) > 1 and shape[i] in (2, 3)), None)
    parts = [] if axis is None else [entry(f"{label}:{i}", (axis, i)) for i in range(shape[axis])]
    return [entry(label), *parts]


def _roles(entries: list[_Entry], roles: str, given: Given) -> dict[str, _Entry]:
    """Whole arrays come before components, so that a `u` of two columns is no vector."""
    own = {role: key for role, key in given.items() if role in roles}
    for is_partial in (False, True):
        for pool in (
            [e for e in entries if e.component is None],
            [e for e in entries if e.component],
        ):
            found = candidates([entry.column for entry in pool], own, is_partial)
            found = {role: found[role] for role in roles if role in found}
            if len(found) >= (1 if is_partial and roles == VELOCITIES else 2) and set(own) <= set(
                found
            ):
                return {role: pool[indices[0]] for role, indices in found.items()}
    return {}


class ArrayTable:
    """The `columns` of a file's velocity, its places and its flags, in each of its `frames`."""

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
        self._like, places = next(iter(velocities.values())), self._places(group, given)
        self._spread, self._frame_axis = self._fitted(places)
        self.frames = 1 if self._frame_axis is None else self._like.shape[self._frame_axis]
        check_size(math.prod(self._like.shape) / self.frames, MAX_VECTORS, "vectors")
        wanted = {column(str(key)).name for role, key in given.items() if role not in "xyzuvw"}
        others = [
            entry
            for entry in self._groups[group]
            if entry.component is None
            and (entry.column.name in wanted or flag_rule("", entry.column.name))
        ]
        self._entries = [*places.values(), *velocities.values(), *others]
        self.columns = [entry.column for entry in self._entries]
        # By the columns' numbers, from 1.
        self.roles = {role: i for i, role in enumerate([*places, *velocities], 1)}

    def _refusal(self, complaint: str) -> InputError:
        return InputError(f"{complaint}. Its arrays are {self._listing}.")

    def _velocities(self, field: str | None, given: Given) -> tuple[str, dict[str, _Entry]]:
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
        vectors = {
            f"{group}/{e.column.label.rpartition(':')[0]}".lstrip("/"): (group, e.array)
            for group, entries in self._groups.items()
            for e in entries
            if e.component
            and e.array is not getattr(_roles(entries, COORDINATES, given).get("x"), "array", None)
        }
        names = [
            n for n in vectors if field is None or field.strip("/") in (n, n.rpartition("/")[2])
        ]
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

    def _places(self, group: str, given: Given) -> dict[str, _Entry]:
        """They lie in the velocity's group, or else in the one nearest to it."""
        for other in sorted(
            self._groups, key=lambda g: (not f"{group}/".startswith(f"{g}/".lstrip("/")), -len(g))
        ):
            if found := _roles(self._groups[other], COORDINATES, given):
                return found
        raise self._refusal(
            "no arrays are known to be the places, so name x and y in the target's columns"
        )

    def _fitted(self, places: dict[str, _Entry]) -> tuple[dict[int, int], int | None]:
        """The velocity's axis for each place that is a grid's axis, and the axis of the frames."""
        like, varying = self._like, [entry for entry in places.values() if entry.shape]
        shape, shapes = like.shape, {entry.shape for entry in varying}
        if all(len(own) == 1 for own in shapes) and (ways := self._as_axes(varying)):
            if len(ways) > 1:
                self.doubts.append(
                    "has axes of the same length, and does not say which is which. The velocity's "
                    "last axis is taken for x, as meshgrid has it."
                )
            rest = [axis for axis in range(len(shape)) if axis not in ways[0]]
            return dict(zip(map(id, varying), ways[0], strict=True)), next(iter(rest), None)
        for axis in (0,) if like.array.has_frames else (None, 0, len(shape) - 1):
            own = shape if axis is None else shape[:axis] + shape[axis + 1 :]
            if shapes <= {own, shape} and (own in shapes or like.array.has_frames):
                return {}, axis
        raise self._refusal("the shapes of its places and of its velocity do not go together")

    def _as_axes(self, places: list[_Entry]) -> list[tuple[int, ...]]:
        """The ways to lay these along the velocity's axes, with at most one left over."""
        like = self._like
        shape, first = like.shape, int(like.array.has_frames)
        if len(shape) - len(places) not in (0, 1):
            return []
        for entry in places:
            check_size(entry.shape[0], MAX_VECTORS, "places")
        if not all(abs(np.sign(np.diff(e.values())).sum()) == e.shape[0] - 1 for e in places):
            return []
        names = (
            [like.array.axes[i] for i in like.axes]
            if len(like.array.axes) == like.array.data.ndim
            else []
        )
        ways = [
            way
            for way in permutations(range(len(shape) - 1, first - 1, -1), len(places))
            if all(shape[axis] == e.shape[0] for axis, e in zip(way, places, strict=True))
        ]
        named = [
            w
            for w in ways
            if names and all((names[a],) == e.array.axes for a, e in zip(w, places, strict=True))
        ]
        return named or ways

    def values(self, frame: int) -> list[np.ndarray]:
        """Return each column in the frame with this index."""
        whole, axis, found = self._like.shape, self._frame_axis, []
        kept = [i for i in range(len(whole)) if i != axis]
        shape = tuple(whole[i] for i in kept)
        for entry in self._entries:
            if id(entry) in self._spread:
                values = entry.values().reshape(
                    [-1 if i == self._spread[id(entry)] else 1 for i in kept]
                )
            elif entry.shape in (whole, shape, ()):
                values = entry.values(
                    (axis, frame) if axis is not None and entry.shape == whole else None
                )
            else:
                raise self._refusal(f"the shape of {entry.column.label!r} is not the velocity's")
            found.append(np.broadcast_to(values, shape).reshape(-1))
        return found

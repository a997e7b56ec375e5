"""What the labels of a table's columns stand for.

A column's role is what it holds: one of x, y, z, u, v and w, a flag of validity, or the noise.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ..errors import InputError

COORDINATES, VELOCITIES = "xyz", "uvw"
UNIT = r"(?:[mcdkuµμn]?m|px|pix|pixels?|in|inch|ft|microns?)(?:[/_ ]\w+)?"
PIXELS = re.compile(r"px|pix", re.IGNORECASE)
# The roles that a user can assign in `columns`.
ROLES = (*COORDINATES, *VELOCITIES, "valid", "invalid")
# The columns that a user has chosen: for each role, a label or a number from 1.
Given = Mapping[str, str | int]


def _usual_names() -> dict[str, str]:
    """Map each common name of a column of positions or velocities to x, y, z, u, v or w."""
    names: dict[str, str] = {}
    for i, (x, u) in enumerate(zip(COORDINATES, VELOCITIES, strict=True)):
        for word in ("", "pos", "position", "coord", "coordinate"):
            names |= dict.fromkeys((word + x, x + word), x)
        for word in ("u", "v", "vel", "velocity"):
            names |= dict.fromkeys((word + x, x + word), u)
        names |= dict.fromkeys((u, f"vel{u}", f"velocity{u}", f"{u}velocity", f"{u}component"), u)
        names |= {f"points:{i}": x, f"u:{i}": u, f"velocity:{i}": u}
    return names


def _rarer_names(vectors: Sequence[str], places: Sequence[str] = ()) -> dict[str, str]:
    """Map column names such as "vel0" or "points:x", made from these stems, to x, y, z, u, v or w.

    `vectors` has the stems for the velocity, and `places` those for the coordinates.
    """
    names: dict[str, str] = {}
    for i, (x, u) in enumerate(zip(COORDINATES, VELOCITIES, strict=True)):
        for words, role in ((places, x), (vectors, u)):
            for word in words:
                names |= dict.fromkeys((f"{word}{i}", f"{word}:{i}", word + x, f"{word}:{x}"), role)
    return names


# A role is looked for in each of these in turn, so a mean flow is taken only if there is no other.
_TIERS = (
    _usual_names(),
    _rarer_names(
        ("u", "vel", "velocity", "velocityvectors"), ("points", "coordinates", "cellcenters")
    )
    | {f"comp1{u}": u for u in VELOCITIES},
    _rarer_names(("umean", "uavg", "meanvelocity", "velocitymean", "averagev"))
    | {f"mean{x}velocity": u for x, u in zip(COORDINATES, VELOCITIES, strict=True)},
)


class Column(NamedTuple):
    """A column's label as the file has it, and the name and the unit that it holds."""

    label: str
    name: str  # In lower case, without its unit, spaces and separators.
    unit: str


def column(given: str) -> Column:
    """Parse a label such as "Position x [mm]" into a `Column`, with its name and its unit."""
    label = unicodedata.normalize("NFKC", given)  # Such as full-width brackets.
    match = re.fullmatch(r"(.*?)\s*(?:\([^)]*\)\s*)?\[(.*)\]", label)
    match = match or re.fullmatch(r"(.*?)\s*\((.*)\)", label)
    match = match or re.fullmatch(rf"(.+?)(?:\s+in\s+|\s*[/_ ,]\s*)({UNIT})", label, re.IGNORECASE)
    name, unit = match.groups() if match else (label, "")
    name = re.sub(r"\s+pix$", "", name)
    return Column(given, re.sub(r"[\s_.?-]", "", name.lower()), unit.strip())


def _called(columns: Sequence[Column], wanted: str) -> list[int]:
    """Return the indices of the columns labelled `wanted`, or else so named apart from the unit."""
    for same in (lambda c: c.label == wanted, lambda c: c.name == column(wanted).name):
        if found := [i for i, c in enumerate(columns) if same(c)]:
            return found
    return []


def candidates(
    columns: Sequence[Column], given: Given, partial: bool = False
) -> dict[str, list[int]]:
    """Return the indices of the table's columns that could hold each of x, y, u, v and so on.

    What no column could hold is left out. The user's choices in `given` come first. Other
    coordinates and components are recognised only if there are enough: x and y, or u and v. For a
    `partial` table, any two coordinates or any one component will do.
    """
    found = {
        role: _called(columns, key) if isinstance(key, str) else [key - 1]
        for role, key in given.items()
    }
    taken = {i for indices in found.values() for i in indices}
    for roles in (COORDINATES, VELOCITIES):
        for tier in _TIERS:
            named = {
                role: [
                    i for i, c in enumerate(columns) if tier.get(c.name) == role and i not in taken
                ]
                for role in roles
            }
            # A vector that the user names takes no component from another.
            if set(roles[:2]) <= set(given) and roles == VELOCITIES:
                break
            if _suffices({role for role in roles if named[role] or role in given}, roles, partial):
                found = named | found
                break
    return {role: indices for role, indices in found.items() if indices}


def _suffices(found: Collection[str], roles: str, partial: bool) -> bool:
    """Return whether the columns `found` include the first two of `roles`, "xyz" or "uvw".

    For a `partial` table, any two coordinates or any one velocity component will do.
    """
    if not partial:
        return set(roles[:2]) <= set(found)
    return len(set(roles) & set(found)) >= (2 if roles == COORDINATES else 1)


def is_complete(found: Collection[str], partial: bool = False) -> bool:
    """Return whether the columns `found` in a table of measurements include x, y, u and v.

    For a `partial` table, any two coordinates and any one component will do.
    """
    return all(_suffices(found, roles, partial) for roles in (COORDINATES, VELOCITIES))


def listed(columns: Sequence[Column]) -> str:
    """Return the numbers and the labels of the first 30 columns, as text for a message."""
    shown = [f"{i} {c.label[:40]!r}" for i, c in enumerate(columns[:30], start=1)]
    return ", ".join(shown) + ", ..." * (len(columns) > 30)


def refusal(complaint: str, found: str) -> InputError:
    """Return an InputError that says how to choose columns. `found` describes the file's own."""
    return InputError(
        f"{complaint}. {found}. Say which to read with the target's columns, by name or by number, "
        "such as columns = { x = 1, y = 2, u = 3, v = 4 }."
    )

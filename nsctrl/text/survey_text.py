"""What a mesh, a geometry or a file of vectors holds, and the lines of a case that would use it."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import format_point
from ..formats.sides import Side, groups_of, measures
from ..formats.survey import DomainSurvey
from ..formats.table import VectorSurvey, is_si
from ..formats.table_columns import COORDINATES, VELOCITIES, listed

_MEASURES = {1: "length", 2: "area", 3: "volume"}
_METRES = {"mm": 1e-3, "cm": 1e-2, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "in": 0.0254}
MOST_ROWS = 60


def _quoted(text: object) -> str:
    """Return text as a quoted TOML string, with no character that a terminal would act on."""
    return "".join(
        c if c.isprintable() else f"\\U{ord(c):08x}"
        for c in json.dumps(str(text), ensure_ascii=False)
    )


def label_of(side: Side) -> str:
    """Return a boundary's name with unprintable characters escaped, or "(unnamed)"."""
    return _quoted(side.name)[1:-1] or "(unnamed)"


def _span(points: np.ndarray) -> str:
    """Return the bounding box of points as text, such as "(0, 0) to (2, 1)"."""
    points = points.reshape(-1, points.shape[-1])
    low, high = (
        np.where(np.abs(end) > 1e-9 * np.ptp(points), end, 0)
        for end in (points.min(axis=0), points.max(axis=0))
    )
    return f"{format_point(low)} to {format_point(high)}"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield a blank line and a table in aligned columns, cut off after `MOST_ROWS` rows."""
    shown = rows[: MOST_ROWS + 1]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    yield ""
    for row in shown:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
    if more := len(rows) - len(shown):
        yield f"  and {more:,} more"


def _tags(tags: Sequence[int]) -> str:
    """Return the first four of some mesh tags as text, or "none"."""
    return ", ".join(map(str, tags[:4])) + ", ..." * (len(tags) > 4) or "none"


def domain_lines(path: Path, found: DomainSurvey) -> Iterator[str]:
    """Yield lines on a mesh or a geometry: its size, its boundaries and its cell groups."""
    domain, dimension = found.domain, found.domain.points.shape[1]
    corners = domain.points[domain.cells]
    sizes, cells = measures(corners), "triangles" if dimension == 2 else "tetrahedra"
    kind = "mesh of" if found.size is None else f"geometry. A size of {found.size:g} gives"
    yield f"{path}: a {dimension}D {kind} {len(corners):,} {cells}."
    yield f"It spans {_span(corners)}, and its {_MEASURES[dimension]} is {sizes.sum():.4g}."
    if found.is_curved:
        yield "These measures are those of straight cells. In a run they follow the curved walls."
    rows = [("boundary", "tags", "facets", _MEASURES[dimension - 1], "place")]
    for side in found.sides:
        place = _span(side.corners) + ", inside the domain" * bool(side.is_inside)
        size = measures(side.corners).sum()
        rows.append(
            (label_of(side), _tags(side.tags), f"{len(side.corners):,}", f"{size:.4g}", place)
        )
    yield from _table(rows)
    rows = [("cell group", "tags", "cells", _MEASURES[dimension], "place")]
    for name, tags in groups_of(domain.names.cells, domain.regions):
        if len(own := np.unique([c for t in tags for c in domain.regions.get(t, [])]).astype(int)):
            size, place = sizes[own].sum(), _span(corners[own])
            rows.append((_quoted(name)[1:-1], _tags(tags), f"{len(own):,}", f"{size:.4g}", place))
    if len(rows) > 2:
        yield from _table(rows)


def mesh_table(path: Path, facets: Path | None, found: DomainSurvey) -> Iterator[str]:
    """Yield the lines of a [mesh] table that would use this mesh or geometry file."""
    yield "[mesh]"
    yield f"{'file' if found.size is None else 'geometry'} = {_quoted(path)}"
    if facets is not None:
        yield f"facets = {_quoted(facets)}"
    if found.size is not None:
        yield f"size = {found.size:g}"
    if path.suffix.lower() in (".step", ".stp"):
        yield "# These are millimetres. For metres, set scale = 0.001 and scale the size too."
    for side in found.sides:
        if side.condition:
            yield f"names.{side.name} = {_quoted(side.condition)}"
    if names := [side.name for side in found.sides if side.name and not side.is_inside]:
        key = names[0] if names[0].isascii() and names[0].isalnum() else _quoted(names[0])
        yield f"# A boundary is a wall, unless it has a table such as [boundary.{key}]."


def vector_lines(path: Path, found: VectorSurvey) -> Iterator[str]:
    """Yield lines on a file of measured vectors: what was read, its columns and any doubts."""
    origin, *parts = found.summary.split("; ")
    yield f"{path}: {origin}" + f", in {found.frames:,} frames. The first with data has" * (
        found.frames > 1
    )
    yield from (f"  {part}" for part in parts)
    speeds = np.sqrt(np.nansum(found.velocities**2, axis=1))
    yield f"  a top speed of {speeds.max():.4g}"
    if any(column.label for column in found.table.columns):
        yield f"  the columns {listed(found.table.columns)}"
    yield from (f"It {doubt}" for doubt in found.table.doubts)


def target_table(path: Path, found: VectorSurvey) -> Iterator[str]:
    """Yield the lines of an [objective.target] table that would use this file of vectors."""
    yield "[objective.target]"
    yield f"file = {_quoted(path)}"
    if found.fields:
        others = ", ".join(map(_quoted, found.fields[1:]))
        yield f"field = {_quoted(found.fields[0])}" + f"    # Or {others}." * bool(others)
    if found.frames > 1:
        yield f'frame = "mean"    # Or a number from 1 to {found.frames}.'
    for key, roles, time in (("scale", COORDINATES, ""), ("velocity_scale", VELOCITIES, "/s")):
        units = {found.table.units.get(role, "") for role in roles} - {""}
        if all(map(is_si, units)):
            continue
        factors = [f for name, f in _METRES.items() if units == {name + time}]
        stated = " and ".join(_quoted(unit)[1:-1] for unit in sorted(units))
        if factors:
            yield f"{key} = {factors[0]:g}    # From {stated} to m{time}."
        else:
            yield f"# {key} = ?    # It must be given, from {stated} to the case's units."
    if lacking := found.table.lacking(COORDINATES):
        yield f"# offset = ?    # It must be given, since the file has no {lacking[0]}."
    yield 'noise = "unknown"    # Or the standard deviation of a component, or its column.'
    yield "# If its interrogation windows overlap, give their width as correlation."

"""A domain's boundary, group by group, and conditions that would name what has no group."""

from collections.abc import Iterable
from math import factorial
from typing import NamedTuple

import numpy as np

from ..fem.domain import Domain
from ..geometry.surfaces.surface import SHARP, components
from .raw_mesh import numbered, sides_of_cell

# This many of the largest untagged sides are listed one by one, and the rest as one.
MOST_SIDES = 20


class Side(NamedTuple):
    """A group of a domain's facets, or a smooth part of its boundary that has no tag.

    `corners` has the coordinates of the facets' vertices, and `is_inside` says that no facet is on
    the boundary. For an untagged part, `condition` is a formula that holds on its facets alone, or
    "" if none was found.
    """

    name: str
    tags: list[int]
    corners: np.ndarray
    is_inside: bool = False
    condition: str = ""


def measures(corners: np.ndarray) -> np.ndarray:
    """Return the length, area or volume of each simplex, in a space of any dimension."""
    edges = corners[:, 1:] - corners[:, :1]
    squares = np.linalg.det(edges @ edges.swapaxes(1, 2))
    return np.sqrt(squares.clip(0)) / factorial(edges.shape[1])


def groups_of(names: dict[str, list[int]], tags: Iterable[int]) -> list[tuple[str, list[int]]]:
    """Return the name and the tags of each named group, and then of each tag that has no name.

    Such a tag is named by its number. The result is a list, since a true name can be that number
    too.
    """
    return [*names.items(), *((str(t), [t]) for t in sorted(set(tags).difference(*names.values())))]


def sides_of(domain: Domain) -> list[Side]:
    """List a domain's boundaries: those named, those only tagged, and each smooth untagged piece.

    Tagged facets inside the domain are listed too.
    """
    points, dimension = domain.points, domain.points.shape[1]
    facets = domain.cells[:, sides_of_cell(dimension)].reshape(-1, dimension)
    numbers = numbered(np.concatenate([facets, *domain.facets.values()]))
    ends = np.cumsum([len(facets), *map(len, domain.facets.values())])
    of_cells, *of_tags = np.split(numbers, ends[:-1])
    first, counts = np.unique(of_cells, return_index=True, return_counts=True)[1:]
    tagged = dict(zip(domain.facets, of_tags, strict=True))
    groups = groups_of(domain.names.facets, tagged)
    found, is_bare = [], counts == 1
    for name, tags in groups:
        if len(own := np.unique([n for tag in tags for n in tagged.get(tag, [])]).astype(int)):
            found.append(Side(name, tags, points[facets[first[own]]], (counts[own] == 2).all()))
            is_bare[own] = False
    bare, outer = first[is_bare], points[facets[first[counts == 1]]]
    centres = points[domain.cells[bare // (dimension + 1)]].mean(axis=1)
    names = (name for i in range(1, len(groups) + 99) if (name := f"side{i}") not in dict(groups))
    for part in _smooth_parts(points, facets[bare], centres):
        corners = points[facets[bare[part]]]
        condition = _condition(corners, outer)
        found.append(Side(next(names) if condition else "", [], corners, False, condition))
    return found


def _normals(corners: np.ndarray) -> np.ndarray:
    """Return a unit normal, of either sign, for each facet with these corners."""
    return np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]


def _smooth_parts(points: np.ndarray, facets: np.ndarray, centres: np.ndarray) -> list[np.ndarray]:
    """Divide boundary facets at sharp edges, and return the indices of each part's facets.

    `centres` are those of the facets' cells, and orient the normals. The parts are sorted by
    position.
    """
    if not len(facets):
        return []
    corners, dimension = points[facets], points.shape[1]
    normals = _normals(corners)
    normals *= np.sign(np.sum(normals * (corners[:, 0] - centres), axis=1))[:, None]
    ridges = numbered(facets[:, sides_of_cell(dimension - 1)].reshape(-1, dimension - 1))
    order = np.argsort(ridges)
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(ridges[order]) == 0] // dimension
    is_smooth = normals[pairs].prod(axis=1).sum(axis=1) > np.cos(SHARP)
    labels = components(pairs[is_smooth], len(facets))
    ranks = np.argsort(np.argsort(-np.bincount(labels, measures(corners))))[labels]
    ranks = ranks.clip(max=MOST_SIDES)
    parts = [np.flatnonzero(ranks == rank) for rank in np.unique(ranks)]
    width = np.ptp(points, axis=0).max()
    return sorted(parts, key=lambda p: np.round(_middle(corners[p]) / width, 6).tolist())


def _middle(corners: np.ndarray) -> np.ndarray:
    """Return the centre of the bounding box of some facets."""
    return (corners.min(axis=(0, 1)) + corners.max(axis=(0, 1))) / 2


def _condition(corners: np.ndarray, outer: np.ndarray) -> str:
    """Return a condition on x, y and z that picks the facets `corners` out of those in `outer`.

    It tests for a plane and a bounding box, with no needless term. It is "" if those tests cannot
    tell the facets from the others.
    """
    shortest = np.linalg.norm(outer[:, 1] - outer[:, 0], axis=1).min()
    digits = 2 - int(np.floor(np.log10(shortest)))
    gap, terms = 10.0**-digits, {}

    def shown(value: float, more: int = 0) -> str:
        return f"{round(value, digits + more) + 0.0:.15g}"

    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    for i, axis in enumerate("xyz"[: len(low)]):
        above, below = shown(low[i] - 2 * gap), shown(high[i] + 2 * gap)
        terms[f"{axis} > {above}"] = outer[..., i] > float(above)
        terms[f"{axis} < {below}"] = outer[..., i] < float(below)
    normal = _normals(corners[:1])[0].round(9)
    if np.ptp(heights := corners @ normal) < gap:
        level = shown(heights.mean(), 1)
        plane = " + ".join(f"{n:.9g}*{axis}" for n, axis in zip(normal, "xyz", strict=False) if n)
        text = f"abs({plane} - {level}) < {shown(gap)}".replace("+ -", "- ").replace("- -", "+ ")
        terms = {text: np.abs(outer @ normal - float(level)) < gap} | terms
    holds = {text: at_corners.all(axis=1) for text, at_corners in terms.items()}

    def is_exact(texts: list[str]) -> bool:
        return bool(texts) and np.all([holds[t] for t in texts], axis=0).sum() == len(corners)

    kept = list(holds)
    for text in holds:
        if is_exact(fewer := [other for other in kept if other != text]):
            kept = fewer
    return " and ".join(kept) if is_exact(kept) else ""

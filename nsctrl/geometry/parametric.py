"""A plane domain that a few numbers describe, each between its bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Protocol

import firedrake as fd
import numpy as np

from .. import parallel
from ..errors import InputError
from .curves import SAMPLES, Curves

# No gap between two edges, and no edge, may shrink below this share of its first size.
LEAST_GAP = 0.05
# A step cannot bring a gap that is wider than this share to that limit.
NARROW = 0.5
# A change of a parameter that shows how it moves the edges, as a share of its size.
NUDGE = 1e-5


class Drawing(Protocol):
    """What makes the domain from its parameters. It refuses values that give none."""

    def curves(self, values: Mapping[str, float]) -> Curves:
        """Return its edges."""

    def mesh(self, values: Mapping[str, float], comm: parallel.Comm) -> fd.MeshGeometry:
        """Return a first mesh of it."""

    def write_step(self, values: Mapping[str, float], path: Path) -> None:
        """Write it as a STEP file."""


class Gap(NamedTuple):
    """The gap between two edges, which had the width `first` and has the `share` of that left."""

    edge: int
    other: int
    first: float
    share: float
    place: np.ndarray

    def share_in(self, curves: Curves) -> float:
        """Return the share of its first width that it has in these curves."""
        return float(curves.gaps(self.edge, np.array([self.other]))[0][0]) / self.first


@dataclass(frozen=True, eq=False, repr=False)
class ParametricGeometry:
    """The parameters have these `values` now, and began at the `first`.

    Since the mesh was made, no cell has been stretched by more than the factor `distortion`.
    """

    drawing: Drawing
    names: tuple[str, ...]
    first: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    values: np.ndarray
    distortion: float = 1.0

    @property
    def by_name(self) -> dict[str, float]:
        """The present values."""
        return self.named(self.values)

    def table(self) -> dict[str, dict[str, float]]:
        """Return each parameter's first value and its bounds, as a case has them."""
        rows = zip(self.names, self.first, self.lower, self.upper, strict=True)
        return {name: {"value": v, "lower": low, "upper": high} for name, v, low, high in rows}

    def named(self, values: np.ndarray) -> dict[str, float]:
        """Return these values of the parameters by their names."""
        return dict(zip(self.names, values.tolist(), strict=True))

    @cached_property
    def curves(self) -> Curves:
        """The present edges."""
        return self.drawing.curves(self.by_name)

    @cached_property
    def first_curves(self) -> Curves:
        """The edges at the first values."""
        return self.drawing.curves(self.named(self.first))

    def curves_at(self, values: np.ndarray) -> Curves:
        """Return the edges at other values, or refuse those if they give other edges."""
        curves = self.drawing.curves(self.named(values))
        if curves.names != self.curves.names:
            words = ", ".join(f"{name} = {value:g}" for name, value in self.named(values).items())
            raise InputError(
                f"at {words} the geometry gains or loses an edge, since a boundary meets another "
                "or passes a corner. Start the parameters further from there."
            )
        return curves

    @property
    def sizes(self) -> np.ndarray:
        """About how large each parameter is, which is never more than its range."""
        bounds = np.abs([self.lower, self.upper])
        nearest = np.where(bounds > 0, bounds, np.inf).min(axis=0)
        typical = np.where(np.isfinite(nearest), nearest, self.curves.size)
        typical = np.where(self.first != 0, np.abs(self.first), typical)
        return np.maximum(typical, np.abs(self.values)).clip(max=self.upper - self.lower)

    def nudged(self, i: int) -> tuple[float, Curves]:
        """Return a small change of one parameter that its bounds allow, and the edges after it."""
        nudge = NUDGE * self.sizes[i]
        nudge *= 1 if self.values[i] + nudge <= self.upper[i] else -1
        return abs(nudge), self.curves_at(self.values + nudge * np.eye(len(self.names))[i])

    @cached_property
    def moving_edges(self) -> np.ndarray:
        """Which edges some parameter moves. Those that only slide count if there are no others."""
        curves, found = self.curves, np.zeros(len(self.curves.names), dtype=bool)
        normals = curves.at(SAMPLES, order=1)[..., ::-1] * [1, -1]
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        for i in range(len(self.names)):
            moves = self.nudged(i)[1].samples - curves.samples
            sizes, least = np.abs(moves).max(axis=(1, 2)), 1e-3 * np.abs(moves).max()
            is_across = np.abs((moves * normals).sum(axis=2)).max(axis=1) > least
            found |= is_across if is_across.any() else sizes >= least
        return found

    @cached_property
    def narrow_gaps(self) -> list[Gap]:
        """Those that have shrunk so far that the next step must mind them."""
        first, found = self.first_curves, []
        has_moved = first.differ(self.curves)
        for edge in np.flatnonzero(has_moved).tolist():
            is_counted = has_moved & (np.arange(len(has_moved)) < edge)
            others = np.flatnonzero(~first.meets(edge) & ~is_counted)
            before, (now, places) = first.gaps(edge, others)[0], self.curves.gaps(edge, others)
            found += [
                Gap(edge, others[i], before[i], now[i] / before[i], places[i])
                for i in np.flatnonzero(now < NARROW * before)
            ]
        return found

    @property
    def contacts(self) -> list[Gap]:
        """The gaps that are at their limit."""
        return [gap for gap in self.narrow_gaps if gap.share < 1.01 * LEAST_GAP]

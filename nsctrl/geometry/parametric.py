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
# One step cannot bring a gap to that limit while it has more than this share of its first width.
NARROW = 0.5
# The finite-difference step that shows how a parameter moves the edges, as a share of its size.
NUDGE = 1e-5


class Drawing(Protocol):
    """A recipe that makes a plane domain from its parameters, and refuses values that give none."""

    def curves(self, values: Mapping[str, float]) -> Curves:
        """Return the domain's edges at these values of the parameters."""

    def mesh(self, values: Mapping[str, float], comm: parallel.Comm) -> fd.MeshGeometry:
        """Return a first mesh of the domain at these values of the parameters."""

    def write_step(self, values: Mapping[str, float], path: Path) -> None:
        """Write the domain at these values of the parameters as a STEP file."""


class Gap(NamedTuple):
    """The least distance between two edges of a moving domain, and its `place`.

    It had the width `first` at the start, and has the `share` of that left. If `other` is `edge`,
    the width is that edge's length.
    """

    edge: int
    other: int
    first: float
    share: float
    place: np.ndarray

    def share_in(self, curves: Curves) -> float:
        """Return the distance between the gap's two edges in these curves, over its first value."""
        return float(curves.gaps(self.edge, np.array([self.other]))[0][0]) / self.first


@dataclass(frozen=True, eq=False, repr=False)
class ParametricGeometry:
    """A plane domain with free parameters: their first and present values, and their bounds.

    The `drawing` makes the domain, and the arrays are in the order of the `names`. Since the mesh
    was made, no cell has been stretched by more than the factor `distortion`.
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
        """The parameters' present values, by name."""
        return self.named(self.values)

    def table(self) -> dict[str, dict[str, float]]:
        """Return each parameter's initial value and bounds by its name, as in a case file."""
        rows = zip(self.names, self.first, self.lower, self.upper, strict=True)
        return {name: {"value": v, "lower": low, "upper": high} for name, v, low, high in rows}

    def named(self, values: np.ndarray) -> dict[str, float]:
        """Return an array of the geometry's parameter values as a dict by name."""
        return dict(zip(self.names, values.tolist(), strict=True))

    @cached_property
    def curves(self) -> Curves:
        """The domain's edges at the parameters' present values."""
        return self.drawing.curves(self.by_name)

    @cached_property
    def first_curves(self) -> Curves:
        """The domain's edges at the parameters' first values."""
        return self.drawing.curves(self.named(self.first))

    def curves_at(self, values: np.ndarray) -> Curves:
        """Return the domain's edges at other values of the parameters.

        Raise InputError if the domain gains or loses an edge there.
        """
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
        """The typical magnitude of each parameter, which is never more than its range."""
        bounds = np.abs([self.lower, self.upper])
        nearest = np.where(bounds > 0, bounds, np.inf).min(axis=0)
        typical = np.where(np.isfinite(nearest), nearest, self.curves.size)
        typical = np.where(self.first != 0, np.abs(self.first), typical)
        return np.maximum(typical, np.abs(self.values)).clip(max=self.upper - self.lower)

    def nudged(self, i: int) -> tuple[float, Curves]:
        """Return the size of a small feasible step in parameter `i`, and the boundary after it."""
        nudge = NUDGE * self.sizes[i]
        nudge *= 1 if self.values[i] + nudge <= self.upper[i] else -1
        return abs(nudge), self.curves_at(self.values + nudge * np.eye(len(self.names))[i])

    @cached_property
    def moving_edges(self) -> np.ndarray:
        """A mask of the domain's boundary edges that some parameter moves.

        Edges that only slide along themselves count if that parameter moves no others.
        """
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
        """The gaps between boundary edges that have shrunk below `NARROW` of their first width.

        The optimiser's next step must keep them open.
        """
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
        """The gaps between edges that have shrunk to their least allowed width."""
        return [gap for gap in self.narrow_gaps if gap.share < 1.01 * LEAST_GAP]

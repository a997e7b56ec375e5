"""Outlines and CAD files, meshed by Netgen."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from netgen import occ

from ..errors import InputError, format_point
from .limits import check_cell_count, check_connected
from .text import read_bytes

Shape = Any
CAD_SUFFIXES = (".step", ".stp", ".brep")


class Frame(NamedTuple):
    """Netgen and OpenCASCADE have absolute tolerances, so they work on a part of width 1."""

    origin: np.ndarray
    width: float

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray) -> "Frame":
        width = float(np.max(high - low)) or 1.0
        return cls(low * (np.abs(low).max() > 100 * width), width)

    def length(self, length: float) -> float:
        """Rounded, so that the same part gets the same mesh in any units."""
        return float(f"{length / self.width:.12e}")

    def point(self, point: Any) -> list[float]:
        return [self.length(x) for x in point - self.origin]


class Part(NamedTuple):
    """`shape` is in the frame, and its corners, the `landmarks`, are at their true places."""

    shape: Shape
    frame: Frame
    landmarks: np.ndarray

    def true_places(self, points: np.ndarray) -> np.ndarray:
        """A wall that was given at y = 0.41 is exactly there."""
        places = points * self.frame.width + self.frame.origin
        for column, marks in zip(places.T, np.sort(self.landmarks.T), strict=True):
            nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, column)]
            column[:] = np.where(
                np.abs(column - nearest) < 1e-12 * self.frame.width, nearest, column
            )
        return places

    def at_true_size(self, netgen_mesh: Any) -> Any:
        """The Netgen mesh with the geometry that Firedrake's own refinement can follow."""
        origin = [*self.frame.origin, 0][:3]
        shape = self.shape.Scale(occ.Pnt(0, 0, 0), self.frame.width).Move(occ.Vec(*origin))
        copy = netgen_mesh.Copy()
        copy.Coordinates()[:] = self.true_places(netgen_mesh.Coordinates())
        copy.SetGeometry(occ.OCCGeometry(shape, dim=netgen_mesh.dim))
        return copy


@contextmanager
def silenced() -> Iterator[None]:
    """OpenCASCADE and Netgen write to the terminal themselves."""
    sys.stdout.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    with open(os.devnull, "w") as nowhere:
        try:
            for stream in saved:
                os.dup2(nowhere.fileno(), stream)
            yield
        finally:
            for stream, copy in saved.items():
                os.dup2(copy, stream)
                os.close(copy)


def read_cad(path: Path, scale: float) -> Part:
    if path.suffix.lower() not in CAD_SUFFIXES:
        raise InputError(f"mesh.geometry must be a {', '.join(CAD_SUFFIXES)} file, not {path}")
    is_step = path.suffix.lower() != ".brep"
    if b"END-ISO-10303-21" not in read_bytes(path) and is_step:
        raise InputError(f"{path} is truncated, or is not a STEP file")
    try:
        with silenced():
            shape = occ.OCCGeometry(str(path)).shape
    except Exception as error:  # Netgen raises plain exceptions of several types.
        raise InputError(f"cannot read the geometry in {path}: {error}") from None
    # Loose curves and points are left out.
    if len(parts := shape.solids if len(shape.solids) else shape.faces):
        shape = occ.Compound(list(parts))
    low, high = shape.bounding_box
    is_flat = len(shape.faces) and max(abs(low.z), abs(high.z)) < 1e-5 * (high - low).Norm()
    if not len(shape.solids) and not is_flat:
        raise InputError(
            f"{path} holds a surface, and nsctrl needs a solid or a face in the plane z = 0"
        )
    axes = range(3 if len(shape.solids) else 2)
    corners = np.array([[vertex.p[i] for i in axes] for vertex in shape.vertices])
    # The bounding box is padded by a tolerance, so the corners give the width if they span enough.
    box = np.array([[end[i] for i in axes] for end in (low, high)])
    frame = Frame.around(corners.min(axis=0), corners.max(axis=0))
    if np.ptp(corners, axis=0).max() < 0.1 * np.ptp(box, axis=0).max():
        frame = Frame.around(*box)
    shape = shape.Move(occ.Vec(*[*-frame.origin, 0][:3])).Scale(occ.Pnt(0, 0, 0), 1 / frame.width)
    # Otherwise the face between two parts that touch would be a wall.
    if len(parts := shape.solids if len(shape.solids) else shape.faces) > 1:
        shape = occ.Glue(list(parts))
    return Part(shape, Frame(scale * frame.origin, scale * frame.width), scale * corners)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _polygon(name: str, corners: list, sides: list[str] | None, frame: Frame) -> Shape:
    points = np.array(corners[:-1] if corners[0] == corners[-1] else corners)
    if sides is not None and len(sides) != len(points):
        raise InputError(f"{name} has {len(points)} sides, and mesh.sides has {len(sides)} names")
    edges = np.roll(points, -1, axis=0) - points
    offsets = points[None] - points[:, None]
    straddles = _cross(edges[:, None], offsets) * _cross(edges[:, None], offsets + edges[None]) < 0
    is_bad = (straddles & straddles.T).any(axis=1) | ((offsets == 0).all(axis=2).sum(axis=1) > 1)
    area = _cross(offsets[0], edges).sum() / 2
    if is_bad.any() or area == 0:
        place = format_point(points[np.argmax(is_bad)])
        raise InputError(f"{name} crosses or touches itself, at the side that starts at {place}")
    names = list(sides or [None] * len(points))  # type: ignore[list-item]
    if area < 0:
        points, names = np.roll(points[::-1], 1, axis=0), names[::-1]
    plane = occ.WorkPlane().MoveTo(*frame.point(points[0]))
    for end, side in zip(np.roll(points, -1, axis=0), names, strict=True):
        plane.LineTo(*frame.point(end), name=side)
    return plane.Face()


def outline(corners: list, sides: list[str] | None, holes: list[dict[str, Any]]) -> Part:
    frame = Frame.around(np.min(corners, axis=0), np.max(corners, axis=0))
    shape = _polygon("mesh.outline", corners, sides, frame)
    for number, hole in enumerate(holes, start=1):
        if "outline" in hole:
            cut = _polygon(f"hole {number}", hole["outline"], None, frame)
        else:
            circle = *frame.point(hole["center"]), frame.length(hole["radius"])
            cut = occ.WorkPlane().Circle(*circle).Face()
        cut.edges.name = hole.get("name", f"hole{number}")
        if "size" in hole:
            rim_cells = sum(edge.mass for edge in cut.edges) * frame.width / hole["size"]
            check_cell_count(20 * rim_cells, f"Raise the size of hole {number}")
            cut.edges.maxh = frame.length(hole["size"])
        area, shape = _measure(shape.faces), shape - cut
        if len(shape.faces) != 1 or _measure(shape.faces) > area - 1e-6 * cut.mass:
            raise InputError(
                f"hole {number} lies outside the outline, covers it, or cuts it in two"
            )
    landmarks = corners + [corner for hole in holes for corner in hole.get("outline", [])]
    return Part(shape, frame, np.array(landmarks))


def _measure(parts: Any) -> float:
    return sum(abs(part.mass) for part in parts)


def generate(part: Part, size: float) -> Any:
    """The Netgen mesh, in the part's frame."""
    shape, frame, dimension = part.shape, part.frame, len(part.frame.origin)
    width = frame.width * _measure(shape.solids if dimension == 3 else shape.faces) ** (
        1 / dimension
    )
    # The cells that fill a unit volume when their edges have unit length.
    check_cell_count(
        {2: 2.3, 3: 8.5}[dimension] * min(width / size, 1e30) ** dimension, "Raise mesh.size"
    )
    try:
        with silenced():
            mesh = occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=frame.length(size))
    except Exception as error:
        raise InputError(f"Netgen could not mesh the geometry at size {size:g}: {error}") from None
    cells = mesh.Elements3D() if dimension == 3 else mesh.Elements2D()
    if not len(cells):
        raise InputError(f"Netgen could not mesh the geometry at size {size:g}")
    check_connected(cells.NumPy()["nodes"][:, : dimension + 1], "the geometry")
    return mesh

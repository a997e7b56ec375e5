"""Outlines and CAD files, meshed by Netgen."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple, TypedDict

import numpy as np
from netgen import meshing, occ

from ..errors import InputError, positive
from ..fem import bernstein
from ..geometry.curves import Curves
from ..quiet import silenced
from . import faces
from .limits import check_cell_count, check_connected
from .text import read_bytes

CAD_SUFFIXES = (".step", ".stp", ".brep")


class Hole(TypedDict, total=False):
    """A hole in an outline, as in a case's `mesh.holes`: a circle, an ellipse or an outline.

    `angle` is in degrees, and `size` is that of the cells on its rim.
    """

    center: list[float]
    radius: float
    semi_axes: list[float]
    angle: float
    outline: list[list[float]]
    spline: bool
    name: str
    size: float


class Frame(NamedTuple):
    """The shift and the scaling that take a geometry to coordinates in which its width is 1.

    Netgen and OpenCASCADE have absolute tolerances, so they work in these coordinates.
    """

    origin: np.ndarray
    width: float

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray) -> "Frame":
        """Return the scaling that gives the box from `low` to `high` a width of 1.

        It includes a shift only if the box is far from the origin.
        """
        width = float(np.max(high - low)) or 1.0
        return cls(low * (np.abs(low).max() > 100 * width), width)

    def length(self, length: float) -> float:
        """Convert a true length to the scaled coordinates, in which the geometry's width is 1.

        The result is rounded, so that the same geometry gets the same mesh in any units.
        """
        return float(f"{length / self.width:.12e}")

    def point(self, point: Sequence[float] | np.ndarray) -> list[float]:
        """Convert a true point to the scaled coordinates, in which the geometry's width is 1."""
        return [self.length(x) for x in point - self.origin]


class Part(NamedTuple):
    """A domain as an OpenCASCADE face or solid, scaled to a width of about 1.

    `shape` is in the coordinates of `frame`. Its corners, the `landmarks`, are in true coordinates.
    """

    shape: occ.TopoDS_Shape
    frame: Frame
    landmarks: np.ndarray

    def true_places(self, points: np.ndarray) -> np.ndarray:
        """Convert points from the CAD geometry's coordinates of unit width to true coordinates.

        A coordinate within rounding error of a corner's is snapped to it, so a wall that was given
        at y = 0.41 is exactly there.
        """
        places = points * self.frame.width + self.frame.origin
        for column, marks in zip(places.T, np.sort(self.landmarks.T), strict=True):
            nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, column)]
            column[:] = np.where(
                np.abs(column - nearest) < 1e-12 * self.frame.width, nearest, column
            )
        return places

    @property
    def true_shape(self) -> occ.TopoDS_Shape:
        """The OpenCASCADE face or solid, scaled back to its true size and position."""
        origin = [*self.frame.origin, 0][:3]
        return self.shape.Scale(occ.Pnt(0, 0, 0), self.frame.width).Move(occ.Vec(*origin))

    def at_true_size(self, netgen_mesh: meshing.Mesh) -> meshing.Mesh:
        """Return a copy of a Netgen mesh scaled back to true size, with the CAD geometry attached.

        Firedrake's own refinement can follow that geometry.
        """
        copy = netgen_mesh.Copy()
        copy.Coordinates()[:] = self.true_places(netgen_mesh.Coordinates())
        copy.SetGeometry(occ.OCCGeometry(self.true_shape, dim=netgen_mesh.dim))
        return copy


def read_cad(path: Path, scale: float) -> Part:
    """Read the solid, or the face in the plane z = 0, of a STEP or BREP file.

    Its coordinates are multiplied by `scale`, and pieces that touch are glued together.
    """
    if path.suffix.lower() not in CAD_SUFFIXES:
        raise InputError(
            f"mesh.geometry must be a {', '.join(CAD_SUFFIXES)} or .stl file, not {path}"
        )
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


def outline(
    corners: list[list[float]],
    sides: list[str] | None,
    holes: list[Hole],
    spline: bool,
    is_movable: bool,
) -> Part:
    """Return the plane part inside an outline and outside its holes, as a case describes them.

    Args:
        corners: The outline's points.
        sides: The name of the side that starts at each corner.
        holes: The holes to cut out.
        spline: Whether neighbouring sides of one name make a smooth curve.
        is_movable: Whether the outline has free parameters. The arc that a wall leaves of a
            circle is then one edge, wherever the circle lies.
    """
    frame = Frame.around(np.min(corners, axis=0), np.max(corners, axis=0))
    shape = faces.polygon("mesh.outline", corners, sides, frame.point, spline)
    for number, hole in enumerate(holes, start=1):
        cut = _hole(f"hole {number}", hole, frame, shape, is_movable)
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


def _hole(
    name: str, hole: Hole, frame: Frame, domain: occ.TopoDS_Shape, is_movable: bool
) -> occ.TopoDS_Shape:
    """Return a hole's CAD face, scaled by `frame`, to be cut out of `domain`.

    `name` is for messages.
    """
    if "outline" in hole:
        return faces.polygon(name, hole["outline"], None, frame.point, hole.get("spline", False))
    key: Literal["radius", "semi_axes"] = "radius" if "radius" in hole else "semi_axes"
    centre = frame.point(hole["center"])
    radii = [frame.length(positive(f"the {key} of {name}", r)) for r in np.ravel(hole[key])]
    conic = faces.Ellipse(centre, (radii[0], radii[-1]), np.radians(hole.get("angle", 0.0)))
    seam = conic.furthest_from(domain) if is_movable or key == "semi_axes" else None
    if key == "radius" and seam is None:
        return occ.WorkPlane().Circle(*centre, *radii).Face()
    return conic.face(seam)


def edge_points(part: Part, nodes: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the names of a CAD face's edges, and their points at these parameters in [−1, 1]."""
    edges = list(part.shape.edges)
    points = [
        edge.Value(s) for edge in edges for s in np.interp(nodes, [-1, 1], edge.parameter_interval)
    ]
    places = part.true_places(np.array([(point.x, point.y) for point in points]))
    return [edge.name or "" for edge in edges], places.reshape(len(edges), -1, 2)


def part_within(curves: Curves) -> Part:
    """Return the plane CAD domain to the left of some closed loops of polynomial curves."""
    frame = Frame.around(curves.samples.min(axis=(0, 1)), curves.samples.max(axis=(0, 1)))
    is_there, controls = np.abs(curves.series).max(axis=2) > 1e-11 * curves.size, []
    for edge, terms in enumerate(is_there.T):
        degree = int(np.flatnonzero(terms).max())
        points = curves.points(np.array([edge]), np.linspace([-1], [1], degree + 1).T)[0]
        controls.append(bernstein.from_values(1, degree).T @ (points - frame.origin) / frame.width)
    return Part(faces.face_within(controls, curves.names), frame, curves.samples[:, 0])


def write_step(part: Part, path: Path) -> None:
    """Write a CAD domain as a STEP file, at its true size and with the names of its boundaries."""
    with silenced():
        part.true_shape.WriteStep(str(path))


def _measure(parts: occ.ListOfShapes) -> float:
    """Return the total area of some faces, or the total volume of some solids."""
    return sum(abs(part.mass) for part in parts)


def generate(part: Part, size: float) -> meshing.Mesh:
    """Return a Netgen mesh of a CAD domain scaled to unit width, for the true cell width `size`.

    Raise InputError if Netgen fails, or if the mesh would be too large or is not connected.
    """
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

"""What a file holds, for `nsctrl inspect`, which has no case: a domain, vectors, or both."""

from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..fem.domain import Domain
from . import cad
from .arrays import VTK_SUFFIXES
from .high_order import curved_shape
from .mesh_file import is_mesh, raw_with_facets
from .netgen_vol import as_raw_mesh
from .raw_mesh import as_domain
from .sides import Side, sides_of
from .surface_file import cells_within, closed_surface, volume_and_area
from .table import VectorSurvey, survey_vectors

# The size that is suggested for a geometry gives at most about this many cells.
MOST_CELLS = 20_000


class DomainSurvey(NamedTuple):
    """What was found in a mesh or geometry file: its cells, and the parts of its boundary.

    `size` is the suggested cell width if the file is a geometry, and None if it is a mesh.
    """

    domain: Domain
    sides: list[Side]
    size: float | None = None
    is_curved: bool = False


def survey(path: Path, facets: Path | None = None) -> list[DomainSurvey | VectorSurvey]:
    """Read a file of any kind, and return a survey of the domain or the vectors in it, or of both.

    `facets` is a second file, with a mesh's tagged facets. Call it on one rank.
    """
    suffix = path.suffix.lower()
    if facets is None and suffix in (*cad.CAD_SUFFIXES, ".stl"):
        domain, size = _of_surface(path) if suffix == ".stl" else _of_cad(path)
        return [DomainSurvey(domain, sides_of(domain), size, True)]
    if facets is not None or (suffix not in VTK_SUFFIXES and is_mesh(path)):
        return [_of_mesh(path, facets)]
    if suffix not in VTK_SUFFIXES:
        return [survey_vectors(path)]
    found: list[DomainSurvey | VectorSurvey] = []
    complaints = []
    for kind, read in (("a mesh", _of_mesh), ("vectors", survey_vectors)):
        try:
            found.append(read(path))
        except InputError as error:
            complaints.append(f"As {kind}: {error}")
    if not found:
        raise InputError("\n".join([f"{path} cannot be used.", *complaints]))
    return found


def _of_mesh(path: Path, facets: Path | None = None) -> DomainSurvey:
    """Read a mesh file, and return its cells, its boundaries and whether it is curved."""
    raw, dimension = raw_with_facets(path, facets)
    domain = as_domain(raw, str(path), ())
    return DomainSurvey(
        domain, sides_of(domain), None, curved_shape(raw, dimension, str(path)) is not None
    )


def _size(content: float, boundary: float, dimension: int) -> float:
    """Suggest a cell width that puts about four cells across a channel or a pipe.

    `content` and `boundary` are the measures of the domain and of its boundary. The width is raised
    to keep to about `MOST_CELLS` cells, and is rounded to one digit.
    """
    least = ({2: 2.3, 3: 8.5}[dimension] * content / MOST_CELLS) ** (1 / dimension)
    return float(f"{max((dimension - 1) / 2 * content / boundary, least):.1g}")


def _of_cad(path: Path) -> tuple[Domain, float]:
    """Mesh a STEP or BREP file at a suggested cell width, and return the domain and that width."""
    part = cad.read_cad(path, 1.0)
    shape, dimension = part.shape, len(part.frame.origin)
    pieces = (shape.edges, shape.faces, shape.solids)[dimension - 2 : dimension]
    boundary, content = (
        sum(abs(piece.mass) for piece in set(own)) * part.frame.width**power
        for power, own in enumerate(pieces, dimension - 1)
    )
    size = _size(content, boundary, dimension)
    domain = as_domain(as_raw_mesh(cad.generate(part, size)), str(path), ())
    return domain._replace(points=part.true_places(domain.points)), size


def _of_surface(path: Path) -> tuple[Domain, float]:
    """Mesh an STL file's inside at a suggested cell width. Return the domain and that width."""
    given, labels = closed_surface(path, 1.0)
    size = _size(*volume_and_area(given), 3)
    return cells_within(path, given, labels, size)[0], size

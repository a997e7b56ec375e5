"""Describe and draw a file, and print the lines of a case that would use it."""

import re
from pathlib import Path

from firedrake import COMM_WORLD

from .. import parallel
from ..errors import InputError
from ..formats.survey import DomainSurvey, survey
from ..isolation import isolated
from ..pictures.png import as_png
from ..pictures.survey_picture import survey_figure
from ..storage import files
from ..text import survey_text
from .terminal import terminal


@isolated
def inspect(path: Path, facets: Path | None, out: Path | None) -> int:
    """Describe and draw a mesh, a geometry or measured vectors, and return the exit status.

    It also prints the lines of a case that would use the file. `facets` is a second file with a
    mesh's tagged facets, and `out` is the picture's path. Collective.
    """
    picture = out or Path(re.sub(r"[*?]", "", path.stem) + "-inspected.png")
    if picture.suffix.lower() != ".png":
        raise InputError(f"--out must name a .png file, not {picture}")

    def describe() -> None:
        surveys, case = survey(path, facets), []
        for found in surveys:
            if isinstance(found, DomainSurvey):
                lines = survey_text.domain_lines(path, found)
                case += ["", *survey_text.mesh_table(path, facets, found)]
            else:
                lines = survey_text.vector_lines(path, found)
                case += ["", *survey_text.target_table(path, found)]
            screen.say("\n".join([*lines, ""]))
        screen.say("\n".join(["In a case file:", *case, ""]))
        files.write_atomically(picture, as_png(survey_figure(surveys)))
        screen.say(f"Drew {picture}")

    with terminal(COMM_WORLD.rank == 0) as screen:
        parallel.on_root(COMM_WORLD, describe)
    return 0

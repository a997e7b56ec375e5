"""Run every bundled case, and write gallery.md and its pictures from the results.

    ci/with-firedrake python docs/gallery.py [FOLDER]

The runs take about five minutes. With a FOLDER they are kept there, and not done again.
"""

import json
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

import nsctrl
from nsctrl.text.answer import headline
from nsctrl.text.digits import rounded

DOCS = Path(__file__).parent
WIDEST_PICTURE = 1500
SHAPES = "flow-first-shape.png", "flow.png"
FLOWS = "flow-uncontrolled.png", "flow.png"
INTRODUCTION = """\
# Gallery

These cases come with nsctrl. Each command leaves a report with more pictures, and
`nsctrl init` with a case's name writes its file, as a start for your own.

`docs/gallery.py` writes this page from a run of each.
"""


class Exhibit(NamedTuple):
    """A bundled case's place in the gallery. Its run's `pictures` stand side by side."""

    title: str
    question: str
    pictures: tuple[str, ...]
    description: str


EXHIBITS = {
    "body": Exhibit(
        "The body of least drag",
        "Which shape with a cylinder's area has the least drag, in a channel at Re 20?",
        SHAPES,
        "The flow round the cylinder, and round the pointed body that it becomes",
    ),
    "distributor": Exhibit(
        "The shape of a manifold",
        "Which shell gives three pipes equal flows at the least loss, with no more room?",
        SHAPES,
        "The flow through a straight header, and through the tapered one that it becomes",
    ),
    "drag": Exhibit(
        "Suction on a cylinder",
        "How strongly should two patterns of blowing and suction act, to lower a cylinder's drag?",
        FLOWS,
        "The cylinder's wake without control, and the shorter one with it",
    ),
    "manifold": Exhibit(
        "Valves for equal flows",
        "How should two valves and a slot be set, so that each of three outlets gets a third?",
        FLOWS,
        "The flow through three branches, without and with control",
    ),
    "cooling": Exhibit(
        "Cooling a cylinder",
        "How much suction cools a hot cylinder best for its price?",
        ("scalars.png",),
        "The temperature behind the cylinder, without and with control",
    ),
    "cylinder": Exhibit(
        "A force that hides a wake",
        "Which bounded force near a cylinder makes the flow behind it look as if there were none?",
        FLOWS,
        "The cylinder's wake without control, and what is left of it with control",
    ),
    "vortex": Exhibit(
        "Stirring a vortex",
        "Which bounded force stirs a fluid at rest most nearly into a given vortex?",
        ("solution.png",),
        "The mesh, the target, the flow, the force, and where it is at its bounds",
    ),
    "piv": Exhibit(
        "Pressure from PIV",
        "Which flow and pressure lie behind a window of noisy vectors with a few wild ones?",
        ("fit.png",),
        "The measured vectors, the reconstruction, the residuals and the pressure",
    ),
    "nozzle": Exhibit(
        "The FDA's nozzle",
        "How many pascals does the benchmark nozzle lose at Re 500? There is no control.",
        ("flow.png",),
        "The jet that leaves the nozzle's throat",
    ),
    "lshape": Exhibit(
        "The paper's corner singularity",
        "Does the estimator follow the true error at a re-entrant corner? "
        "This is Example 1, [corrected](paper.md#misprints), to about 30,000 unknowns.",
        ("solution.png",),
        "The mesh refined at the corner, the flow, the force and its active sets",
    ),
    "lshape-printed": Exhibit(
        "The same example as printed",
        "What does Example 1 give with its misprint, which holds the force at a bound everywhere?",
        ("solution.png",),
        "The mesh refined at the corner, the flow, and a force that is at its upper bound",
    ),
    "cube": Exhibit(
        "The paper's boundary layer in 3D",
        "Does the estimator follow the true error in a cube with a thin layer? This is Example 2.",
        ("convergence.png",),
        "The errors and the estimator against the number of unknowns",
    ),
}


def side_by_side(paths: list[Path]) -> Image.Image:
    """Return the pictures in a row, with a palette that keeps the file small."""
    parts = [Image.open(path).convert("RGB") for path in paths]
    ends = np.cumsum([part.width for part in parts])
    row = Image.new("RGB", (ends[-1], max(part.height for part in parts)), "white")
    for part, end in zip(parts, ends, strict=True):
        row.paste(part, (end - part.width, 0))
    row.thumbnail((WIDEST_PICTURE, row.height))
    return row.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE)


def answer(folder: Path) -> str:
    """Return the sentences in which a finished run gives its answer and the error."""
    summary, stored = json.loads((folder / "summary.json").read_text()), nsctrl.load(folder)
    sentences = headline(summary, stored.history)
    if stored.velocity_deviation is not None:
        deviation = rounded(float(np.median(stored.velocity_deviation.dat.data_ro)), 2)
        sentences.append(f"The velocity's standard deviation has a median of {deviation}.")
    return " ".join(sentences)


def section(name: str, folder: Path, docs: Path = DOCS) -> str:
    """Save a case's picture from its run in `folder`, and return its part of the page."""
    exhibit, picture = EXHIBITS[name], f"images/gallery/{name}.png"
    (docs / picture).parent.mkdir(parents=True, exist_ok=True)
    side_by_side([folder / file for file in exhibit.pictures]).save(docs / picture, optimize=True)
    paragraphs = [
        f"## {exhibit.title}",
        exhibit.question,
        f"![{exhibit.description}]({picture})",
        textwrap.fill(answer(folder), 120, initial_indent="> ", subsequent_indent="> "),
        f"```sh\nnsctrl run {name}\n```\n",
    ]
    return "\n\n".join(paragraphs)


def main(runs: Path) -> None:
    """Run the cases that have no report in `runs` yet, and write the page."""
    sections = [INTRODUCTION]
    for name in EXHIBITS:
        folder = runs / f"{name}-results"
        if not (folder / "report.html").exists():
            command = ["nsctrl", "run", name, "--out", str(folder), "--overwrite"]
            subprocess.run([sys.executable, "-m", *command], check=True)
    sections += [section(name, runs / f"{name}-results") for name in EXHIBITS]
    (DOCS / "gallery.md").write_text("\n".join(sections))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else temporary))

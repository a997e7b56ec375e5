"""The time of a level round a polygon of 2,000 corners, against one round a circle.

    ci/with-firedrake python benchmarks/corners.py

Both first meshes have about as many facets on the body. The time is that of the second level of a
whole command, from the end of the first to the end of its checkpoint, for each unknown.
"""

import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from flows.case import Flow, outline, through

from nsctrl.cli.main import main
from nsctrl.output.folder import RunFolder


def level_time(corners, is_polygon):
    """The seconds and the unknowns of the second level."""
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    hole = {"center": [0, 0], "radius": 0.5, "size": np.pi / corners}
    if is_polygon:
        hole = {"outline": (0.5 * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()}
    box = outline((-3, -3, "wall"), (8, -3, "outlet"), (8, 3, "wall"), (-3, 3, "inlet"))
    tables = {
        "mesh": box | {"holes": [hole | {"name": "body"}], "curved": False},
        "flow": {"viscosity": 0.05},
        "boundary": through(6),
        "quantity": {"drag": {"kind": "force", "boundary": "body", "direction": [1, 0]}},
    }
    ends, save_level = [], RunFolder.save_level

    def timed(folder, result):
        save_level(folder, result)
        ends.append((time.perf_counter(), result.solution.ndof))

    limits = "adapt.accuracy=1e-9", "adapt.max_levels=2", "adapt.max_dofs=1e9"
    with tempfile.TemporaryDirectory() as folder, patch.object(RunFolder, "save_level", timed):
        with patch.object(RunFolder, "finish"), patch("nsctrl.cli.commands.closing_summary"):
            path = Flow("body", 20, 1, tables).write(2, Path(folder))
            words = [word for limit in limits for word in ("--set", limit)]
            main(["run", str(path), "--out", f"{folder}/out", "--quiet", *words])
    return ends[1][0] - ends[0][0], ends[1][1]


def compare(corners):
    """The polygon's time over the circle's, for each unknown."""
    runs = {name: level_time(corners, name == "polygon") for name in ("circle", "polygon")}
    for name, (seconds, ndof) in runs.items():
        print(f"  {name}, {corners} facets: {seconds:.2f} s for {ndof:,} unknowns", flush=True)
    circle, polygon = (seconds / ndof for seconds, ndof in runs.values())
    return polygon / circle


if __name__ == "__main__":
    compare(40)  # It compiles the kernels.
    print(f"the polygon over the circle: {compare(2000):.2f}")

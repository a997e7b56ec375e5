"""Time whole runs with three operating points, against the same runs with the middle one alone.

    ci/with-firedrake python benchmarks/scenarios.py [NAME...]

One level of each case runs first, so that its kernels are compiled.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SHAPES = Path(__file__).parent / "shapes"
# The case with its overrides, the key that changes, and its value in the two outer scenarios.
CASES = {
    "actuators": (["drag"], "flow.viscosity", 2e-3, 7e-4),
    "free shape": (["body"], "boundary.inlet.flow_rate", 0.05, 0.12),
    "parameters": ([SHAPES / "ellipse.toml"], "flow.viscosity", 2e-3, 7e-4),
    "body force": (["cylinder", "adapt.accuracy=1e-3"], "flow.viscosity", 2e-3, 7e-4),
    "boundary field": (["manifold"], "definitions.inflow", 1.5e-3, 2.5e-3),
}


def timed(case, *overrides):
    """The seconds of a whole run, and its summary."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "nsctrl", "run", case, "--out", folder, "--quiet"]
        for override in ("adapt.max_dofs=1000000", *overrides):
            command += ["--set", override]
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - started, json.loads(Path(folder, "summary.json").read_text())


def main(names):
    print("| design | one: unknowns | seconds | three: unknowns | seconds | ratio |")
    for name in names or CASES:
        case, key, low, high = CASES[name]
        three = [f"scenario.low.{key}={low}", "scenario.middle.weight=2"]
        three.append(f"scenario.high.{key}={high}")
        timed(*case, "adapt.max_levels=1")
        (one, alone), (all_three, together) = timed(*case), timed(*case, *three)
        assert alone["status"] == together["status"] == "tolerance"
        print(
            f"| {name} | {alone['ndof']:,} | {one:.0f} | {together['ndof']:,} | {all_three:.0f} "
            f"| {all_three / one:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])

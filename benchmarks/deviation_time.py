"""The time that the standard deviations add to a whole run, once its kernels are compiled.

ci/with-firedrake python benchmarks/deviation_time.py [CASE...]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from nsctrl.cli.main import main
from nsctrl.output import findings

DUCT = """
mesh = { shape = "cube", cells = 5 }
flow.viscosity = 0.05
boundary.left = { velocity = "measured", control = { alpha = "auto" } }
boundary.right.outflow = true
objective.target = { file = "duct.csv", noise = "unknown" }
quantity.drop = { kind = "mean_pressure", boundary = "left" }
adapt.max_dofs = 20_000
"""


def duct(folder):
    """Noisy vectors of the developed flow in a square duct."""
    random = np.random.default_rng(0)
    points, odd = random.random((2000, 3)), np.arange(1, 40, 2)
    across, up = (np.sin(np.pi * np.outer(points[:, i], odd)) / odd for i in (1, 2))
    velocities = 0.03 * random.standard_normal(points.shape)
    velocities[:, 0] += 2.2 * np.einsum("pi,pj,ij->p", across, up, 1 / (odd**2 + odd[:, None] ** 2))
    table = np.hstack([points, velocities])
    np.savetxt(folder / "duct.csv", table, delimiter=",", header="x,y,z,u,v,w", comments="")
    (folder / "duct.toml").write_text(DUCT)
    return folder / "duct.toml"


def timed(*words):
    """The seconds of a run without its deviations, and those of the deviations."""
    record, spent = findings.uncertainty_record, []

    def timing(solution):
        started = time.perf_counter()
        found = record(solution)
        spent.append(time.perf_counter() - started)
        return found

    findings.uncertainty_record, started = timing, time.perf_counter()
    assert main(["run", *map(str, words), "--quiet", "--overwrite"]) == 0
    findings.uncertainty_record = record
    return time.perf_counter() - started - spent[0], spent[0]


if __name__ == "__main__":
    print("| case | run | deviations | share |")
    with tempfile.TemporaryDirectory() as name:
        for case in sys.argv[1:] or ["piv", "duct"]:
            words = [duct(Path(name)) if case == "duct" else case, "--out", Path(name, "out")]
            timed(*words, "--set", "adapt.max_levels=1")
            rest, own = timed(*words)
            print(f"| {case} | {rest:.1f} s | {own:.1f} s | {own / rest:.0%} |", flush=True)

"""Hold `cost_bar` against the true error, on the cases in error_bar/, and print a table.

    ci/with-firedrake python benchmarks/error_bar.py [NAME...]

The true cost is that of a far finer run: one degree higher, on curved cells, with its own estimate
added. Every level goes to standard error. All the cases take about 20 minutes.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from netgen import occ

import nsctrl

CASES = Path(__file__).parent / "error_bar"
# The unknowns at which a run and its reference stop, by dimension.
SIZES = {2: (30_000, 200_000), 3: (25_000, 100_000)}


def write_inputs(folder):
    """The cases, the pipe, and a jet on a grid with noise, a masked disc and dropouts."""
    shutil.copytree(CASES, folder, dirs_exist_ok=True)
    occ.Cylinder((0, 0, 0), occ.X, r=0.5, h=1.5).WriteStep(str(folder / "pipe.step"))
    rng = np.random.default_rng(0)
    x, y = (
        a.ravel() for a in np.meshgrid(np.linspace(0.63, 2.58, 40), np.linspace(0.07, 0.92, 18))
    )
    centre = 0.5 + 0.12 * np.sin(3 * x)
    u = 1.2 * np.exp(-(((y - centre) / 0.3) ** 2))
    vectors = np.column_stack([u, 0.36 * np.cos(3 * x) * u]) + rng.normal(0, 0.02, (len(x), 2))
    vectors[(np.hypot(x - 1.5, y - 0.6) < 0.2) | (rng.random(len(x)) < 0.03)] = np.nan
    table = np.column_stack([x, y, vectors])
    np.savetxt(folder / "measured.csv", table, delimiter=",", header="x,y,u,v", comments="")


def history(path, max_dofs, *overrides):
    problem, options = nsctrl.load_case(path, *overrides)
    options |= {"goal": "cost", "tolerance": 0, "max_dofs": max_dofs}
    return nsctrl.solve_adaptive(problem, **options).history


def compare(path):
    """A run's history, the true error of each level, and the last level of the reference."""
    problem, options = nsctrl.load_case(path)
    size, reference_size = SIZES[problem.mesh.geometric_dimension]
    finer = (f"discretization.degree={options['degree'] + 1}", "discretization.scheme=variational")
    reference = history(path, reference_size, "mesh.curved=true", *finer)[-1]
    rows = history(path, size)
    return rows, [reference.cost + reference.cost_error - row.cost for row in rows], reference


def main(names):
    print(
        "| case | true cost | its own bar | levels | last relative error | least | median | most |"
    )
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        for name in names or sorted(path.stem for path in CASES.glob("*.toml")):
            rows, errors, reference = compare(Path(folder) / f"{name}.toml")
            ratios = np.array([row.cost_bar for row in rows]) / np.abs(errors)
            cost = reference.cost + reference.cost_error
            print(
                f"| `{name}` | {cost:.10g} | {reference.cost_bar / cost:.0e} | {len(rows)} "
                f"| {abs(errors[-1]) / cost:.0e} | {ratios.min():.2f} | {np.median(ratios):.2f} "
                f"| {ratios.max():.1f} |",
                flush=True,
            )
            for row, error, ratio in zip(rows, errors, ratios, strict=True):
                print(
                    f"{row.ndof:10,}  error {error:9.2e}  estimate {row.cost_error:9.2e}  "
                    f"bar/error {ratio:7.2f}{row.seconds:7.1f} s",
                    file=sys.stderr,
                )


if __name__ == "__main__":
    main(sys.argv[1:])

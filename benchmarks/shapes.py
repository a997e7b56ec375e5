"""Optimise the shapes in shapes/, and print how far the answers can be trusted.

    ci/with-firedrake python benchmarks/shapes.py [NAME...]

Each runs from three first meshes. Every level's bars are held against a run of degree 3, and a
fresh run on the exported STEP file must give the same cost.
"""

import re
import sys
import tempfile
from itertools import combinations
from pathlib import Path

import numpy as np

import nsctrl
from nsctrl.case.reader import read_case
from nsctrl.storage.outlines import write_shape

CASES = Path(__file__).with_suffix("")
FINER = "discretization.degree=3", "adapt.max_dofs=40000"


def run(path, *overrides):
    problem, options = nsctrl.load_case(path, *overrides)
    return nsctrl.solve_adaptive(problem, **options)


def numbers(row):
    """The value and the bar of the cost, and of each parameter and multiplier."""
    columns = row.as_dict()
    kinds = "cost", "parameter_", "multiplier_"
    return {
        name: (value, columns[f"{name}_bar"])
        for name, value in columns.items()
        if name.startswith(kinds) and f"{name}_bar" in columns
    }


def on_the_export(path, result):
    """The gap between a fresh run's cost and the result's, over the two bars."""
    solution, tables = result.solution, read_case(str(path)).tables
    overrides = [f"parameter.{name}={{value = 1}}" for name in solution.parameters]
    for name, amplitude in solution.amplitudes.items():
        overrides += [f"actuator.{name}.{key}={amplitude}" for key in ("lower", "upper")]
    for name in tables["quantity"]:
        overrides += [f"quantity.{name}.{k}" for k in ("lower=-inf", "upper=inf", "fixed=false")]
    with tempfile.TemporaryDirectory() as folder:
        write_shape(Path(folder), solution.problem)
        with tempfile.NamedTemporaryFile("w", suffix=".toml", dir=folder) as case:
            case.write(re.sub(r"\[shape\][^[]*(= \[.*\][^[]*)?", "", path.read_text()))
            case.flush()
            fresh = run(case.name, "mesh.geometry='shape.step'", *overrides).history[-1]
    return abs(fresh.cost - solution.cost) / (fresh.cost_bar + result.estimate.cost_bar)


def between_first_meshes(results):
    """The largest gap between two runs' costs, over their two bars."""
    pairs = combinations([result.history[-1] for result in results], 2)
    return max(abs(a.cost - b.cost) / (a.cost_bar + b.cost_bar) for a, b in pairs)


def main(names):
    print("| case | numbers | covered | least | median | export | first meshes | seconds |")
    for path in sorted(CASES.glob("*.toml")):
        if path.stem not in (names or [path.stem]):
            continue
        tables = read_case(str(path)).tables
        finer = f"adapt.accuracy={tables['adapt']['accuracy'] / 10}"
        size, truth = tables["mesh"]["size"], run(path, *FINER, finer).history[-1]
        results = [run(path, f"mesh.size={factor * size}") for factor in (1, 0.7, 1.5)]
        ratios = np.array(
            [
                bar / abs(value - numbers(truth)[name][0])
                for result in results
                for row in result.history
                for name, (value, bar) in numbers(row).items()
                if abs(value - numbers(truth)[name][0]) > 3 * numbers(truth)[name][1]
            ]
        )
        print(
            f"| `{path.stem}` | {len(ratios)} | {(ratios >= 1).sum()} | {ratios.min():.2f} "
            f"| {np.median(ratios):.1f} | {on_the_export(path, results[0]):.2f} "
            f"| {between_first_meshes(results):.2f} "
            f"| {sum(row.seconds for row in results[0].history):.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])

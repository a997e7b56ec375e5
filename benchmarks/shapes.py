"""Optimise the shapes in shapes/, and print how far the answers can be trusted.

    ci/with-firedrake python benchmarks/shapes.py [NAME...]

Each runs from three first meshes. Every level's bars are held against a run of degree 3, and a
fresh run on the exported STEP or STL file must give the same cost. The duct in 3D has no run of
degree 3.
"""

import re
import sys
import tempfile
from itertools import combinations
from pathlib import Path

import numpy as np
from netgen import occ

import nsctrl
from nsctrl.case.reader import read_case
from nsctrl.storage.outlines import write_shape

CASES = Path(__file__).with_suffix("")
FINER = "discretization.degree=3", "adapt.max_dofs=40000"


def draw_duct(path):
    """Half of a pipe of radius 5 mm, which two bends of 60° shift by twice its width."""
    radius, bend, angle = 5.0, 20.0, np.radians(60)
    shift = 2 * bend * np.array([np.sin(angle), 1 - np.cos(angle)])

    def disc(x, y):
        return occ.WorkPlane(occ.Axes((x, y, 0), occ.X, occ.Y)).Circle(radius).Face()

    stubs = [disc(0, 0).Extrude(-10, occ.X), disc(*shift).Extrude(10, occ.X)]
    arcs = [
        disc(0, 0).Revolve(occ.Axis((0, bend, 0), occ.Z), 60),
        disc(*shift).Revolve(occ.Axis((shift[0], shift[1] - bend, 0), occ.Z), 60),
    ]
    for name, parts in (("pipe", stubs), ("bend", arcs)):
        for part in parts:
            part.faces.name = name
    half = occ.Box((-99, -99, 0), (99, 99, 99))
    half.faces.name = "mirror"
    duct = (stubs[0] + arcs[0] + arcs[1] + stubs[1]) * half
    duct.faces.Min(occ.X).name, duct.faces.Max(occ.X).name = "inlet", "outlet"
    duct.WriteStep(str(path))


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
            export = "step" if solution.mesh.geometric_dimension == 2 else "stl"
            overrides += [f"mesh.geometry='shape.{export}'", "mesh.scale=1"]
            fresh = run(case.name, *overrides).history[-1]
    return abs(fresh.cost - solution.cost) / (fresh.cost_bar + result.estimate.cost_bar)


def between_first_meshes(results):
    """The largest gap between two runs' costs, over their two bars."""
    pairs = combinations([result.history[-1] for result in results], 2)
    return max(abs(a.cost - b.cost) / (a.cost_bar + b.cost_bar) for a, b in pairs)


def coverage(path, results):
    """The table's cells on each bar over its error."""
    finer = f"adapt.accuracy={read_case(str(path)).tables['adapt']['accuracy'] / 10}"
    try:
        history = run(path, *FINER, finer).history
    except nsctrl.ConvergenceError as error:
        history = error.result.history
        print(f"{path.stem}: the finer run ends after {len(history)} levels: {error}")
    truth = numbers(history[-1])
    ratios = np.array(
        [
            bar / abs(value - truth[name][0])
            for result in results
            for row in result.history
            for name, (value, bar) in numbers(row).items()
            if abs(value - truth[name][0]) > 3 * truth[name][1]
        ]
    )
    if not len(ratios):
        return "0 | | |"
    return f"{len(ratios)} | {(ratios >= 1).sum()} | {ratios.min():.2f} | {np.median(ratios):.1f}"


def main(names):
    print("| case | numbers | covered | least | median | export | first meshes | seconds |")
    for path in sorted(CASES.glob("*.toml")):
        if path.stem not in (names or [path.stem]):
            continue
        mesh, is_solid = read_case(str(path)).tables["mesh"], path.stem == "duct"
        with tempfile.TemporaryDirectory() as folder:
            drawn = [f"mesh.geometry='{folder}/duct.step'"] * is_solid
            if is_solid:
                draw_duct(Path(folder, "duct.step"))
            results = [run(path, *drawn, f"mesh.size={k * mesh['size']}") for k in (1, 0.7, 1.5)]
        print(
            f"| `{path.stem}` | {' | | |' if is_solid else coverage(path, results)} "
            f"| {on_the_export(path, results[0]):.2f} | {between_first_meshes(results):.2f} "
            f"| {sum(row.seconds for row in results[0].history):.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])

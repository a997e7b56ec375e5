"""Run the comparisons side by side, each job in a process of its own, and print a table.

    ci/with-firedrake python benchmarks/run.py [NAME...]

With no name it runs them all, which takes about two hours and 20 GB.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import cache
from pathlib import Path

import numpy as np

import nsctrl
from nsctrl.case.reader import bundled_cases
from nsctrl.results.history import HistoryRow, fitted_slope

JOBS = Path(__file__).parent / "jobs.py"
NSCTRL = [sys.executable, "-m", "nsctrl"]


@cache
def job(name, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    output = subprocess.run(
        [*launcher, sys.executable, JOBS, name], stdout=subprocess.PIPE, check=True
    ).stdout
    figures = json.loads(output.splitlines()[-1])
    counts = [
        f"{key} {figures[key]:,}"
        for key in ("ndof", "newton", "krylov", "evaluations")
        if key in figures
    ]
    counts += [f"cost {figures['cost']:.9g}"] if "cost" in figures else []
    label = name + f", {ranks} ranks" * (ranks > 1)
    print(
        f"  {label:20}{figures['seconds']:8.3f} s{figures['gigabytes']:6.2f} GB ",
        ", ".join(counts),
        flush=True,
    )
    return figures


def ratio(description, numerator, denominator, key="seconds"):
    print(f"{description}: {numerator[key] / denominator[key]:.2f}", flush=True)


def newton():
    ratio("monolithic Newton over nsctrl", job("monolithic-297k"), job("vortex-297k"))


def peer():
    ratio("nested Newton over nsctrl", job("nested-297k"), job("vortex-297k"))


def flow():
    ratio("nsctrl over a nested flow solve", job("vortex-297k"), job("nested-flow-297k"))
    ratio("nsctrl over one flow solve", job("vortex-297k"), job("flow-297k"))


def lbfgsb():
    ratio("pyadjoint with L-BFGS-B over nsctrl", job("lbfgsb-75k"), job("vortex-75k"))
    ratio("the same with a scaled control", job("lbfgsb-scaled-75k"), job("vortex-75k"))


def scaling():
    ratio("time for ten times the size", job("vortex-1M"), job("vortex-100k"))
    ratio("memory for ten times the size", job("vortex-1M"), job("vortex-100k"), "gigabytes")


def quadrature():
    ratio("control load, degree 19 over auto", job("load-19"), job("load-auto"))


def iterative():
    ratio("direct over iterative", job("cube-direct"), job("cube-iterative"))


def ranks():
    print_steps("channel-500k")
    ratio("one rank over two", job("channel-500k"), job("channel-500k", ranks=2))


def actuators():
    for goal in ("energy", "cost"):
        runs = job(f"jets-{goal}"), job(f"no-jets-{goal}")
        ratio(f"ten actuators over the flow alone, {goal} goal", *runs)
        ratio("the same for each unknown of all the levels", *runs, "per unknown")


def convection():
    runs = job("wake"), job("wake-flow")
    ratio("a body force over the flow alone, for each unknown", *runs, "per unknown")


def bars():
    for name in ("drag", "cylinder", "channel"):
        run = job(f"bars-{name}")
        print(f"{name}, with bars over without: {run['seconds'] / run['without']:.2f}", flush=True)


def bundled():
    for name in bundled_cases():
        run = job(f"run-{name}")
        share = run["stability"] / (run["seconds"] - run["stability"])
        print(f"{name}: {run['status']}, and stability adds {share:.0%}", flush=True)


def million():
    history = job("cube-1M")["history"]
    steps = [
        row["krylov_iterations"] / row["newton_iterations"]
        for row in history
        if row["ndof"] >= 50_000
    ]
    print("Krylov steps per Newton step from 50k:", *(f"{count:.0f}" for count in steps))
    levels = [HistoryRow(**row) for row in history]
    for column in ["estimator", *(name for name in history[0] if name.startswith("error"))]:
        print(f"slope of {column} over the last decade: {fitted_slope(levels, column):.2f}")


def print_steps(name):
    for row in job(name)["history"]:
        newton, krylov = row["newton_iterations"], row["krylov_iterations"]
        print(
            f"{row['ndof']:10,} unknowns: {row['seconds']:4.0f} s, "
            f"{newton} Newton steps of {krylov / newton:.0f} Krylov steps"
        )


def channel():
    print_steps("channel-1M")


def bend():
    print_steps("bend-1M")


def large():
    print_steps("channel-2.5M")


def hard():
    for name in ("channel-alpha", "channel-Re100"):
        print_steps(name)


def drag3d():
    last = job("channel-drag")["history"][-1]
    print(f"drag coefficient: {last['quantity_drag']:.5f} ± {last['quantity_drag_bar']:.5f}")


def table():
    rows = np.random.default_rng(0).random((1_000_000, 4))
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/piv.csv"
        for name in ("scattered", "on a grid"):
            np.savetxt(path, rows, "%.8g", ",", header="x,y,u,v", comments="")
            ours, numpys = (
                min(timeit.repeat(read, number=1, repeat=3))
                for read in (
                    lambda: nsctrl.read_table(path),
                    lambda: np.loadtxt(path, delimiter=",", skiprows=1),
                )
            )
            print(f"a million rows, {name}: {ours:.2f} s, {ours / numpys:.1f} times numpy.loadtxt")
            rows[:, :2] = np.mgrid[:1000, :1000].reshape(2, -1).T[:, ::-1] / 1000


def startup():
    def seconds(*words, **variables):
        started = time.perf_counter()
        subprocess.run([*NSCTRL, *words], capture_output=True, env=os.environ | variables)
        return time.perf_counter() - started

    print(f"nsctrl --help: {seconds('--help'):.2f} s")
    print(f"a wrong key: {seconds('run', 'lshape', '--set', 'adapt.tolerence=1'):.2f} s")
    for case in ("drag", "vortex", "lshape"):
        with tempfile.TemporaryDirectory() as folder:
            warm = min(seconds("run", case, "--out", folder, "--overwrite") for _ in range(3))
        print(f"nsctrl run {case}: {warm:.1f} s", flush=True)
    for case in ("drag", "vortex", "lshape", "cube"):
        with tempfile.TemporaryDirectory() as folder:
            caches = {
                "PYOP2_CACHE_DIR": f"{folder}/pyop2",
                "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{folder}/tsfc",
            }
            words = [
                "run",
                case,
                "--out",
                f"{folder}/out",
                "--overwrite",
                "--set",
                "adapt.max_levels=2",
            ]
            first, second = seconds(*words, **caches), seconds(*words, **caches)
        print(f"compiling for {case}: {first - second:.0f} s", flush=True)


COMPARISONS = {
    f.__name__: f
    for f in (
        peer,
        newton,
        flow,
        lbfgsb,
        scaling,
        quadrature,
        iterative,
        ranks,
        actuators,
        convection,
        bars,
        bundled,
        million,
        channel,
        bend,
        large,
        hard,
        drag3d,
        table,
        startup,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(COMPARISONS):
        sys.exit(f"unknown comparison {unknown.pop()!r}. Known: {', '.join(COMPARISONS)}")
    for name in sys.argv[1:] or COMPARISONS:
        COMPARISONS[name]()

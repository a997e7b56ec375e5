"""Whether ordinary flows are solved from coarse first meshes, and give one answer from all.

    ci/with-firedrake python benchmarks/ordinary_flows.py [tuned | unseen | NAME...]

Each flow runs from first meshes with 2, 3 and 5 cells across its narrowest passage. The method was
tuned on the flows of flows/tuned.py, and those of flows/unseen.py were written afterwards.
"""

import sys
import tempfile
import time
from itertools import combinations
from pathlib import Path

from flows import tuned, unseen

import nsctrl
from nsctrl.results.history import named_columns

CELLS_ACROSS = (2, 3, 5)
HALVES = {"tuned": tuned.flows, "unseen": unseen.flows}


def run(flow, cells, folder):
    """The result, or None if the run ends without one."""
    problem, options = nsctrl.load_case(flow.write(cells, folder))
    try:
        return nsctrl.solve_adaptive(problem, **options)
    except nsctrl.ConvergenceError as error:
        print(f"  {flow.name} from {cells} cells: {error}", flush=True)
        return None


def worst_gap(results):
    """Between two runs' values of any number, over the sum of their bars."""
    rows = [result.history[-1] for result in results]
    return max(
        (
            abs(getattr(a, column) - getattr(b, column)) / bars
            for a, b in combinations(rows, 2)
            for column in ("cost", *named_columns(a))
            if (bars := getattr(a, f"{column}_bar") + getattr(b, f"{column}_bar"))
        ),
        default=0.0,
    )


def has_several_flows(result):
    """A run says so if a mode grows and does not oscillate."""
    eigenvalue = nsctrl.stability(result).eigenvalue
    return eigenvalue.real > 0 and not eigenvalue.imag


def compare(flow):
    """The runs that gave an answer, those that reached the accuracy, and the verdict."""
    results, columns = [], ""
    for cells in CELLS_ACROSS:
        started = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            result = run(flow, cells, Path(folder))
        results += [result] * (result is not None)
        size = "failed" if result is None else f"{result.solution.ndof:,}"
        is_short = result is not None and result.status != "tolerance"
        columns += f"{size:>10}{'*' if is_short else ' '}{time.perf_counter() - started:4.0f} s"
    gap = worst_gap(results)
    verdict = (
        "agree" if gap <= 1 else "several" if any(map(has_several_flows, results)) else "DIFFER"
    )
    print(
        f"{flow.name:14}{flow.reynolds:6.0f} {flow.control:9}{columns}{gap:7.2f} {verdict}",
        flush=True,
    )
    return len(results), sum(result.status == "tolerance" for result in results), verdict


def main(names):
    print("flow              Re control  unknowns and time from each first mesh (* not accurate)")
    for half, flows in HALVES.items():
        chosen = [flow for flow in flows() if not names or {half, flow.name} & set(names)]
        if chosen:
            answers, accurate, verdicts = zip(*map(compare, chosen), strict=True)
            print(
                f"{half}: {sum(answers)} of {len(CELLS_ACROSS) * len(chosen)} runs gave an answer, "
                f"and {sum(accurate)} reached their accuracy. The meshes agree on "
                f"{verdicts.count('agree')} flows, {verdicts.count('several')} have several "
                f"solutions, and {verdicts.count('DIFFER')} differ."
            )


if __name__ == "__main__":
    main(sys.argv[1:])

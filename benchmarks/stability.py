"""Whether the growth rate's error bar covers the true error, and whether the verdict is right.

    ci/with-firedrake python benchmarks/stability.py [finer] [tuned | unseen | NAME...]

Each flow of flows/onsets.py runs from three first meshes, and every bar on the way to its verdict
counts. `finer` finds the reference values instead, by refining for the eigenvalue at degree 4.
"""

import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from flows import onsets

import nsctrl
from nsctrl.output.findings import Examiner
from nsctrl.verdicts.steady_flow import optimal_flow
from nsctrl.verdicts.verdict import Verdict, verdicts

CELLS_ACROSS = (2, 3, 5)
HALVES = {"tuned": onsets.tuned, "unseen": onsets.unseen}
# The limits of the runs, and of those that find the reference values.
MAX_DOFS, FINER_DOFS = 60_000, 80_000


def solved(flow, cells, callback=None, **changes):
    with tempfile.TemporaryDirectory() as folder:
        problem, options = nsctrl.load_case(flow.write(cells, Path(folder)))
    options |= {"accuracy": None, "goal": "energy", "max_dofs": MAX_DOFS} | changes
    return nsctrl.solve_adaptive(problem, callback=callback, **options)


def run(flow, cells):
    """The run's record, each growth rate that it stated with its bar, and the share of time."""
    examiner, stated, started = Examiner(), [], time.perf_counter()
    solved(flow, cells, examiner.consider)
    solving = time.perf_counter() - started

    def note(found):
        stated.append((found.eigenvalue.real, found.growth_rate_bar))

    with patch("nsctrl.verdicts.verdict._report", note):
        record = examiner.findings({}).records["stability"]
    return record, stated, (time.perf_counter() - started) / solving - 1


def compare(known):
    """The bars over the true errors, the number of bars that miss, and the runs' verdicts."""
    ratios, misses, outcomes, true = [], 0, [], known.eigenvalue.real
    for cells in CELLS_ACROSS:
        record, stated, share = run(known.flow, cells)
        stated = [(abs(rate - true), bar) for rate, bar in stated if np.isfinite(bar)]
        misses += sum(error > bar + known.uncertainty for error, bar in stated)
        ratios += (ours := [bar / error for error, bar in stated if error > known.uncertainty])
        right, verdict = "stable" if true < 0 else "unstable", record["verdict"]
        outcomes.append({right: "right", "undecided": verdict}.get(verdict, "WRONG"))
        print(
            f"{known.flow.name:20}{cells} {record['growth_rate']:10.4g} ± "
            f"{record['growth_rate_bar']:<8.2g}{record['frequency']:8.4g}{record['ndof']:9,} "
            f"{outcomes[-1]:10}{share:5.0%} ",
            *(f"{ratio:.2g}" for ratio in ours),
            flush=True,
        )
    return ratios, misses, outcomes


def finer(known):
    is_plane = known.flow.solid is None
    result = solved(known.flow, 3, degree=4, max_dofs=FINER_DOFS // 5)
    with patch.object(Verdict, "is_settled", False):
        for found in verdicts(optimal_flow(result.solution), 1, FINER_DOFS if is_plane else 0, 20):
            value, bar = found.eigenvalue, found.growth_rate_bar
            print(f"{known.flow.name:20}{found.ndof:9,} {value:.6g} ± {bar:.2g}", flush=True)
            if bar < 5e-3 * abs(value.real):
                break


def main(names):
    is_finer, names = "finer" in names, set(names) - {"finer"}
    if not is_finer:
        print("flow           cells growth rate      frequency unknowns verdict   adds  bar/error")
    for half, flows in HALVES.items():
        chosen = [known for known in flows() if not names or {half, known.flow.name} & names]
        if is_finer:
            for known in chosen:
                if known.source == onsets.FINER:
                    finer(known)
        elif chosen:
            ratios, misses, outcomes = zip(*map(compare, chosen), strict=True)
            ratios, outcomes = sum(ratios, []), sum(outcomes, [])
            print(
                f"{half}: {sum(misses)} bars miss. Over {len(ratios)} errors that the references "
                f"can tell, bar/error is at least {min(ratios, default=np.nan):.2f}, and its "
                f"median is {np.median(ratios or np.nan):.1f}. Of {len(outcomes)} verdicts, "
                f"{outcomes.count('right')} are right, {outcomes.count('undecided')} undecided "
                f"and {outcomes.count('WRONG')} wrong."
            )


if __name__ == "__main__":
    main(sys.argv[1:])

"""How well the bars of the cost, the quantities and the amplitudes cover their true errors.

    ci/with-firedrake python benchmarks/quantity_bars.py [NAME...]

The cases are those in quantity_bars/. The true values are those of one degree more, on a finer
mesh of its own.
"""

import sys
from pathlib import Path

import numpy as np

import nsctrl

CASES = Path(__file__).with_suffix("")
MAX_DOFS, REFERENCE_DOFS = 30_000, 100_000


def history(path, max_dofs, degree):
    problem, options = nsctrl.load_case(path, f"discretization.degree={degree}")
    limits = {"goal": "cost", "tolerance": 0, "max_dofs": max_dofs}
    return nsctrl.solve_adaptive(problem, **options | limits).history


def main(names):
    print("case     column               true value  its bar  levels  covered  least  median")
    for path in [CASES / f"{name}.toml" for name in names] or sorted(CASES.glob("*.toml")):
        rows, truth = history(path, MAX_DOFS, 2), history(path, REFERENCE_DOFS, 3)[-1].as_dict()
        for column in (c for c in truth if f"{c}_bar" in truth and truth[c]):
            errors = np.abs([getattr(row, column) - truth[column] for row in rows])
            ratios = np.array([getattr(row, f"{column}_bar") for row in rows]) / errors
            print(
                f"{path.stem:9}{column:17}{truth[column]:14.7g}"
                f"{truth[f'{column}_bar'] / abs(truth[column]):9.0e}{len(rows):8}"
                f"{(ratios >= 1).sum():9}{ratios.min():7.2f}{np.median(ratios):8.2f}"
            )
        print(f"{path.stem:9}Newton steps:", *(row.newton_iterations for row in rows), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

"""The drag and the lift of Schäfer and Turek's benchmark DFG 2D-1, with their error bars."""

from dataclasses import replace

from firedrake.petsc import PETSc

import nsctrl

PUBLISHED = {"drag": 5.57953523384, "lift": 0.010618948146}


def main(accuracy=1e-4):
    jets = nsctrl.load_case("drag").problem
    reported = {name: replace(force, weight=0) for name, force in jets.quantities.items()}
    # With no control and no cost, the accuracy applies to each quantity.
    problem = jets.replace(actuators={}, quantities=reported)
    result = nsctrl.solve_adaptive(problem, degree=3, accuracy=accuracy, max_dofs=300_000)
    PETSc.Sys.Print(f"{result.solution.ndof:,} unknowns")
    for name, value in result.solution.quantities.items():
        bar, error = result.estimate.quantity_bars[name], value / PUBLISHED[name] - 1
        PETSc.Sys.Print(f"{name} {value:.9f} ± {bar:.1e}, relative error {error:.1e}")
    return result


if __name__ == "__main__":
    main()

"""Watch the adaptive loop through a callback, and stop it by a rule of your own."""

from firedrake.petsc import PETSc

import nsctrl


def main(change=1e-5):
    def until_the_cost_settles(result):
        costs = [row.cost for row in result.history]
        PETSc.Sys.Print(f"{result.solution.ndof:8,} unknowns, cost {costs[-1]:.9f}")
        return len(costs) > 1 and abs(costs[-1] / costs[-2] - 1) < change

    problem = nsctrl.load_case("vortex", "mesh.cells=8").problem
    return nsctrl.solve_adaptive(problem, callback=until_the_cost_settles)


if __name__ == "__main__":
    main()

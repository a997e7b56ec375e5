"""Compare the two goals: the estimate of J - J_h, and the unknowns that six digits need."""

from firedrake.petsc import PETSc

import nsctrl

SMALL_REGION = "objective.region=0.25 < x < 0.375 and 0.5 < y < 0.625"


def unknowns_needed(history, cost, accuracy):
    """From this level on the error stays small, so a lucky change of sign does not count."""
    misses = [row.level for row in history if abs(row.cost / cost - 1) > accuracy]
    first = max(misses, default=-1) + 1
    return history[first].ndof if first < len(history) else None


def main(max_dofs=150_000, accuracy=1e-6):
    findings = {}
    for name, overrides in {"vortex": [], "small region": [SMALL_REGION]}.items():
        problem = nsctrl.load_case("vortex", "mesh.cells=8", *overrides).problem
        # The true cost, from cubic elements on a mesh of their own.
        finer = nsctrl.solve_adaptive(
            problem, degree=3, goal="cost", tolerance=0, max_dofs=max_dofs
        )
        cost = finer.solution.cost + finer.estimate.cost_error
        ways = {
            "cost": {"goal": "cost", "max_dofs": max_dofs // 3},
            "scaled": {"max_dofs": max_dofs},
            "paper": {"indicators": "paper", "max_dofs": max_dofs},
        }
        runs = {
            way: nsctrl.solve_adaptive(problem, tolerance=0, **options).history
            for way, options in ways.items()
        }
        ratios = [row.cost_error / (cost - row.cost) for row in runs["cost"][-3:]]
        needed = {way: unknowns_needed(history, cost, accuracy) for way, history in runs.items()}
        findings[name] = ratios, needed
        PETSc.Sys.Print(
            f"{name}: J = {cost:.11g}, estimate / error = {', '.join(f'{r:.3f}' for r in ratios)}, "
            f"unknowns for {accuracy:g}: {needed}"
        )
    return findings


if __name__ == "__main__":
    main()

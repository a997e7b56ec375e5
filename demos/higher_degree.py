"""What a higher degree and grad-div stabilisation buy on the cube, at about equal size."""

import time

from firedrake.petsc import PETSc

import nsctrl

# The degree, the grad-div weight, and the cells along an edge for about 31,000 unknowns.
VARIANTS = ((2, 0, 8), (2, 1, 8), (3, 1, 5), (4, 1, 4))


def main(variants=VARIANTS):
    errors = []
    for degree, grad_div, cells in variants:
        problem = nsctrl.load_case("cube", f"mesh.cells={cells}").problem
        started = time.perf_counter()
        (row,) = nsctrl.solve_adaptive(
            problem, degree=degree, grad_div=grad_div, max_levels=1
        ).history
        errors.append(row.error_velocity)
        PETSc.Sys.Print(
            f"degree {degree}, grad_div {grad_div}: {row.ndof:7,} unknowns, velocity error "
            f"{errors[-1]:.2e} ({errors[0] / errors[-1]:.0f} times less), "
            f"{time.perf_counter() - started:.1f} s"
        )
    return errors


if __name__ == "__main__":
    main()

"""Minimise `reduced_functional` with PETSc's TAO, and compare with nsctrl."""

import firedrake as fd
from firedrake.petsc import PETSc

import nsctrl


def main(cells=6):
    problem = nsctrl.load_case("vortex", f"mesh.cells={cells}").problem
    functional = nsctrl.reduced_functional(problem)
    u = fd.Function(functional.controls[0].control.function_space())

    def cost_and_gradient(_, coefficients, gradient):
        u.dat.data[:] = coefficients.array_r.reshape(u.dat.data.shape)
        cost = float(functional(u))
        gradient.array_w[:] = functional.derivative().dat.data_ro.ravel()
        return cost

    with u.dat.vec_ro as start:
        x, lower, upper = start.copy(), start.duplicate(), start.duplicate()
    lower.set(problem.lower[0])
    upper.set(problem.upper[0])
    tao = PETSc.TAO().create(problem.mesh.comm)
    tao.setType("bqnls")
    tao.setObjectiveGradient(cost_and_gradient, x.duplicate())
    tao.setVariableBounds(lower, upper)
    tao.setTolerances(gatol=0, grtol=0, gttol=1e-5)
    tao.solve(x)
    newton = nsctrl.solve(problem, scheme="discrete")
    PETSc.Sys.Print(f"TAO {tao.objective:.10f} in {tao.its} steps, nsctrl {newton.cost:.10f}")
    return tao.objective, newton.cost


if __name__ == "__main__":
    main()

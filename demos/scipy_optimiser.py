"""Minimise `reduced_functional` with SciPy's L-BFGS-B, and compare with nsctrl. One rank only."""

import firedrake as fd
from scipy.optimize import Bounds, minimize

import nsctrl


def main(cells=6):
    problem = nsctrl.load_case("vortex", f"mesh.cells={cells}").problem
    functional = nsctrl.reduced_functional(problem)
    # Bounds on this space's coefficients hold at every point.
    u = fd.Function(functional.controls[0].control.function_space())
    # L-BFGS-B works best when the Hessian is near the identity.
    scale = u.function_space().dim() / problem.alpha

    def cost_and_gradient(coefficients):
        u.dat.data[:] = coefficients.reshape(u.dat.data.shape)
        return scale * float(functional(u)), scale * functional.derivative().dat.data_ro.ravel()

    bounds = Bounds(problem.lower[0], problem.upper[0])
    best = minimize(
        cost_and_gradient,
        u.dat.data_ro.flatten(),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        tol=1e-11,
    )
    newton = nsctrl.solve(problem, scheme="discrete")
    print(f"L-BFGS-B {best.fun / scale:.10f} in {best.nfev} flow solves, nsctrl {newton.cost:.10f}")
    return best.fun / scale, newton.cost


if __name__ == "__main__":
    main()

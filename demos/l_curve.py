"""Sweep alpha with warm starts, and draw the misfit against the control's size."""

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import nsctrl


def main(cells=24, picture="l_curve.png"):
    problem = nsctrl.load_case("vortex", f"mesh.cells={cells}").problem.replace(lower=-10, upper=10)
    alphas, points, solution = np.logspace(-1, -5, 9), [], None
    for alpha in alphas:
        solution = nsctrl.solve(problem.replace(alpha=alpha), initial=solution)
        points.append((fd.norm(solution.velocity - problem.target), fd.norm(solution.control)))

    if problem.mesh.comm.rank == 0:
        figure = Figure(layout="constrained")
        axes = figure.add_subplot(xlabel=r"misfit $\|y - y_\Omega\|$", ylabel=r"control $\|u\|$")
        axes.loglog(*np.transpose(points), "o-")
        axes.margins(0.18)
        for alpha, point in list(zip(alphas, points, strict=True))[::2]:
            axes.annotate(rf"$\alpha$ = {alpha:.0e}", point, (6, 6), textcoords="offset points")
        figure.savefig(picture)
        print(f"Wrote {picture}")
    return np.array(points)


if __name__ == "__main__":
    main()

"""Run one of the paper's examples in its four variants, and redraw its figures."""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import nsctrl
from nsctrl.results.history import fitted_slope

TITLES = {
    "estimator": "estimator",
    "error": "total error",
    "error_velocity": r"$\|\nabla e_y\|$",
    "error_pressure": r"$\|e_p\|$",
    "error_adjoint_velocity": r"$\|\nabla e_z\|$",
    "error_adjoint_pressure": r"$\|e_r\|$",
    "error_control": r"$\|e_u\|$",
}


def reproduce(case, high_degree, guides, max_dofs, out):
    """`guides` gives the paper's slopes by marking and column. Returns the fitted ones."""
    variants = {
        f"degree {high_degree}": {"quadrature": high_degree},
        "degree 5": {"quadrature": 5},
        "composite": {"quadrature": "composite"},
        "discrete": {"scheme": "discrete"},
    }
    problem, options = nsctrl.load_case(case)
    out, slopes = Path(out), {}
    out.mkdir(parents=True, exist_ok=True)
    for marking, size in (("uniform", max_dofs / 3), ("maximum", max_dofs)):
        options |= {"marking": marking, "max_dofs": int(size)}
        results = {
            name: nsctrl.solve_adaptive(problem, **options | variant)
            for name, variant in variants.items()
        }
        rates(results, guides[marking]).savefig(out / f"{case}-{marking}.png", dpi=80)
        print(
            f"\n{marking:12}  unknowns effectivity",
            *(f"{column.removeprefix('error_'):>9.16}" for column in TITLES),
        )
        for name, result in results.items():
            slopes[marking, name] = fitted = {
                column: fitted_slope(result.history, column) for column in TITLES
            }
            last = result.history[-1]
            print(
                f"{name:12}{last.ndof:10,}{last.effectivity:12.2f}",
                *(f"{s:9.2f}" for s in fitted.values()),
            )
    meshes_and_borders(results).savefig(out / f"{case}-meshes.png", dpi=80)
    return slopes


def rates(results, guides):
    figure = Figure(figsize=(15, 7), layout="constrained")
    panels = dict(zip([*TITLES, "effectivity"], figure.subplots(2, 4).flat, strict=True))
    for column, axes in panels.items():
        for (name, result), style in zip(results.items(), ("o-", "x--", "+:", "s-"), strict=True):
            ndof, values = np.array([(row.ndof, getattr(row, column)) for row in result.history]).T
            fitted = f", {fitted_slope(result.history, column):.2f}" if column in TITLES else ""
            axes.plot(ndof, values, style, markersize=3.5, linewidth=1, label=name + fitted)
        if column in TITLES:
            span, guide = np.array([ndof[-1] / 20, ndof[-1]]), guides.get(column, guides["others"])
            axes.loglog(
                span,
                2.5 * values[-1] * (span / span[1]) ** guide,
                "k-.",
                label=f"paper, {guide:.2f}",
            )
        axes.set(xscale="log", xlabel="unknowns", ylabel=TITLES.get(column, column))
        axes.legend(fontsize=9)
    return figure


def meshes_and_borders(results):
    """In 3D, the mesh on the face x = 1, and the borders in the plane x = 1/2."""
    figure = Figure(figsize=(15, 11.5), layout="constrained")
    for panels, (name, result) in zip(figure.subplots(3, 4).T, results.items(), strict=True):
        solution, problem = result.solution, result.solution.problem
        coordinates, names = solution.mesh.coordinates, "xyz"[: len(problem.lower)][-2:]
        points, cells = coordinates.dat.data_ro, coordinates.cell_node_map().values
        if points.shape[1] == 3:
            on_face = points[cells, 0] == 1
            cells = cells[on_face & (on_face.sum(axis=1) == 3)[:, None]].reshape(-1, 3)
        panels[0].triplot(*points[:, -2:].T, cells, color="k", linewidth=0.2)
        panels[0].set_title(f"{name}: {solution.ndof:,} unknowns")

        grid = np.meshgrid(
            *(
                np.linspace(low, high, 250)
                for low, high in zip(points.min(0)[-2:], points.max(0)[-2:], strict=True)
            )
        )
        plane = np.column_stack([np.full(grid[0].size, 0.5), *(axis.ravel() for axis in grid)])[
            :, -points.shape[1] :
        ]
        evaluator = fd.PointEvaluator(
            solution.mesh, plane, tolerance=1e-8, missing_points_behaviour="ignore"
        )
        exact = fd.Function(fd.VectorFunctionSpace(solution.mesh, "CG", 4)).interpolate(
            problem.exact.adjoint_velocity
        )
        lines = {
            "exact": (exact, "magenta", 2.5),
            "computed": (solution.adjoint_velocity, "black", 0.8),
        }
        for z, colour, width in lines.values():
            unclipped = -evaluator.evaluate(z)[:, -2:] / problem.alpha
            for axes, values, component in zip(panels[1:], unclipped.T, names, strict=True):
                bounds = [problem.lower[0], problem.upper[0]]
                axes.contour(
                    *grid,
                    values.reshape(grid[0].shape),
                    bounds,
                    colors=colour,
                    linewidths=width,
                    linestyles="solid",
                )
                axes.set_title(f"border of the active set of $u_{component}$")
        panels[1].legend(
            [Line2D([], [], color=c, linewidth=w) for _, c, w in lines.values()],
            lines,
            loc="lower right",
        )
        for axes in panels:
            axes.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    return figure


def arguments(description, max_dofs):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--max-dofs", type=float, default=max_dofs)
    parser.add_argument("--out", default="paper-results", help="the folder for the figures")
    return vars(parser.parse_args())

"""How well flows are recovered from noisy vectors. The true ones are solved on other meshes.

python benchmarks/reconstruction.py wake|alpha|viscosity|duct|vectors

`wake` and `alpha` take a table of a true mean wake as a second argument, in place of their own,
and `wake` a table of measurements as a third.
"""

import resource
import subprocess
import sys
import time

import firedrake as fd
import numpy as np
from netgen import occ

import nsctrl

OUTER = {"inlet": nsctrl.Velocity((1, 0)), "side": nsctrl.Slip(), "outlet": nsctrl.Outflow()}


def sampled(field, points):
    mesh = field.function_space().mesh()
    return fd.PointEvaluator(mesh, points, missing_points_behaviour="error").evaluate(field)


def around_cylinder(left, bottom, width, height, size, names):
    box = occ.WorkPlane().MoveTo(left, bottom).Rectangle(width, height).Face()
    box.edges.name, box.edges.Min(occ.X).name, box.edges.Max(occ.X).name = names
    cylinder = occ.WorkPlane().Circle(0, 0, 0.5).Face()
    cylinder.edges.name, cylinder.edges.maxh = "cylinder", 0.15
    return fd.Mesh(occ.OCCGeometry(box - cylinder, dim=2).GenerateMesh(maxh=size))


def wake_problem(size=0.8, **arguments):
    mesh = around_cylinder(-5, -5, 20, 10, size, ("side", "inlet", "outlet"))
    return nsctrl.ControlProblem(mesh, viscosity=0.01, boundaries=OUTER, **arguments)


def true_wake(path=None):
    """At Re 100, shortened by a force like that of the Reynolds stresses."""
    if path:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        table = table[np.hypot(*table[:, :2].T) > 0.505]
        return table[:, :2], table[:, 2:]
    problem = wake_problem(0.5)
    x, y = fd.SpatialCoordinate(problem.mesh)
    stress = fd.exp(-(((x - 2.2) / 1.5) ** 2) - (y / 0.6) ** 2)
    force = fd.as_vector([0.25 * (y * stress).dx(1), -0.2 * stress.dx(1)])
    flow = nsctrl.solve_adaptive(problem.replace(force=force), degree=3, max_dofs=100_000).solution
    points = np.mgrid[-1.5:6.01:0.05, -2:2.01:0.05].reshape(2, -1).T
    points = points[np.hypot(*points.T) > 0.505]
    return points, sampled(flow.velocity, points)


def measured(truth, density, noise, seed):
    """On a grid of this spacing, or at this many random places."""
    (points, velocities), random = truth, np.random.default_rng(seed)
    if density > 1:
        rows = random.choice(len(points), density, replace=False)
    else:
        rows = np.flatnonzero(np.isclose(points / density, np.round(points / density)).all(axis=1))
    return points[rows], velocities[rows] + noise * random.standard_normal((len(rows), 2))


def error(solution, truth):
    return np.linalg.norm(sampled(solution.velocity, truth[0]) - truth[1]) / np.linalg.norm(
        truth[1]
    )


def timed(problem, **options):
    started = time.perf_counter()
    solution = nsctrl.solve_adaptive(problem, **options).solution
    return solution, time.perf_counter() - started


def wake(true_table=None, measured_table=None):
    truth = true_wake(true_table)
    points, velocities = measured(truth, 0.25, 0.02, 0)
    if measured_table:
        points, velocities = np.split(np.loadtxt(measured_table, delimiter=",", skiprows=1), 2, 1)

    def report(label, problem):
        solution = nsctrl.solve_adaptive(problem, max_dofs=30_000).solution
        outliers = solution.fit.is_outlier.sum()
        print(f"{label:24} error {error(solution, truth):.2%}, {outliers} outliers", flush=True)

    for noise in (0.02, "unknown"):
        target = nsctrl.MeasuredTarget(points, velocities, noise=noise)
        report(f"noise {noise}", wake_problem(target=target, alpha="auto"))
        edge = nsctrl.Velocity("measured", control=nsctrl.BoundaryControl("auto"))
        mesh = around_cylinder(-1.5, -2, 7.5, 4, 0.4, ["edge"] * 3)
        window = {"target": target, "alpha": "auto", "boundaries": {"edge": edge}}
        report("  the window alone", nsctrl.ControlProblem(mesh, viscosity=0.01, **window))
        for seed, largest in enumerate((0.5, 1, 3)):
            random, spoilt = np.random.default_rng(100 + seed), velocities.copy()
            rows = random.choice(len(points), round(0.03 * len(points)), replace=False)
            spoilt[rows] = random.uniform(-largest, largest, (len(rows), 2))
            target = nsctrl.MeasuredTarget(points, spoilt, noise=noise)
            report(
                f"  {len(rows)} wild, up to {largest}", wake_problem(target=target, alpha="auto")
            )


def least_error(solution, truth):
    """Over α, in steps of a factor of 2, until it has not fallen for two."""
    errors = [error(solution, truth)]
    for factor in (2, 0.5):
        last, alpha, idle = solution, solution.chosen["alpha"], 0
        while idle < 2:
            alpha *= factor
            last = nsctrl.solve(solution.problem.replace(alpha=alpha), initial=last)
            errors.append(error(last, truth))
            idle += errors[-1] > 0.998 * min(errors[:-1])
    return min(errors)


def alpha(true_table=None):
    truth = true_wake(true_table)
    sets = [(0.5, 0.02), (0.5, 0.1), (0.25, 0.005), (0.25, 0.05), (0.1, 0.05), (200, 0.02)]
    print("data    noise  given  error  over the best  time over a fixed α's")
    for seed, (density, noise) in enumerate([*sets, (1000, 0.1), (3000, 0.02)], start=20):
        for given in (noise, "unknown"):
            target = nsctrl.MeasuredTarget(*measured(truth, density, noise, seed), noise=given)
            solution, seconds = timed(wake_problem(target=target, alpha="auto"), max_dofs=15_000)
            problem = wake_problem(target=target, alpha=solution.chosen["alpha"])
            slower, ours = seconds / timed(problem, max_dofs=15_000)[1], error(solution, truth)
            print(
                f"{density:<7} {noise:<6} {given != 'unknown'!s:6} {ours:.2%}  "
                f"{ours / least_error(solution, truth):<14.2f} {slower:.1f}",
                flush=True,
            )


def viscosity():
    """The DFG channel, with its inflow and its viscosity unknown."""
    channel = nsctrl.load_case("cylinder").problem.replace(
        alpha=None,
        target=None,
        lower=None,
        upper=None,
        control_region=None,
        observation_region=None,
    )
    flow = nsctrl.solve_adaptive(channel, degree=3, max_dofs=50_000).solution
    for seed in range(5):
        random = np.random.default_rng(seed)
        points = random.random((1100, 2)) * (2.2, 0.41)
        points = points[np.hypot(*(points - 0.2).T) > 0.05][:1000]
        velocities = sampled(flow.velocity, points) + 0.006 * random.standard_normal((1000, 2))
        control = nsctrl.BoundaryControl("auto")
        problem = channel.replace(
            viscosity={"guess": (3e-3, 1e-2, 5e-4)[seed % 3]},
            target=nsctrl.MeasuredTarget(points, velocities, noise=0.006),
            boundaries={"inlet": nsctrl.Velocity(control=control), "outlet": nsctrl.Outflow()},
            quantities={"drag": nsctrl.Force("cylinder", (1, 0), scale=500)},
        )
        solution, seconds = timed(problem, max_dofs=20_000)
        print(
            f"seed {seed}: viscosity {solution.viscosity / 1e-3 - 1:+.2%} "
            f"(deviation {solution.fit.viscosity_deviation / 1e-3:.2%}), "
            f"drag {solution.quantities['drag'] / 5.57953523384 - 1:+.2%}, {seconds:.0f} s",
            flush=True,
        )


def duct(planes="along"):
    """A square duct at Re 50, with a skewed and swirling inflow."""

    def problem(cells, **arguments):
        return nsctrl.ControlProblem(
            fd.BoxMesh(2 * cells, cells, cells, 3, 1, 1),
            viscosity=0.02,
            quantities={end: nsctrl.MeanPressure(end) for end in ("left", "right")},
            **arguments,
        )

    def drop(solution):
        return solution.quantities["left"] - solution.quantities["right"]

    true = problem(9)
    _, y, z = fd.SpatialCoordinate(true.mesh)
    bump = 36 * y * (1 - y) * z * (1 - z)
    inflow = bump * fd.as_vector(
        [1 + 0.8 * (y - 0.5) + 0.4 * (z - 0.5), 0.3 * (0.5 - z), 0.3 * (y - 0.5)]
    )
    ends = {"left": nsctrl.Velocity(inflow), "right": nsctrl.Outflow()}
    flow = nsctrl.solve(true.replace(boundaries=ends), linear="direct")
    grids = {
        "along": np.mgrid[0.05:3:0.1, 0.05:1:0.1, 0.25:0.8:0.25],
        "across": np.mgrid[0.3:3:1, 0.025:1:0.05, 0.025:1:0.05],
    }
    points = grids[planes].reshape(3, -1).T
    for seed, noise in enumerate((0.045, "unknown")):
        velocities = sampled(flow.velocity, points)
        velocities += 0.045 * np.random.default_rng(seed).standard_normal(points.shape)
        velocities[:, 2] = np.nan
        control = nsctrl.BoundaryControl("auto")
        unknown = problem(
            4,
            target=nsctrl.MeasuredTarget(points, velocities, noise=noise),
            boundaries=ends | {"left": nsctrl.Velocity(control=control)},
        )
        solution, seconds = timed(unknown, max_dofs=25_000)
        places = np.random.default_rng(0).random((5000, 3)) * (3, 1, 1)
        print(
            f"noise {noise}: pressure drop {drop(solution) / drop(flow) - 1:+.2%}, velocity error "
            f"{error(solution, (places, sampled(flow.velocity, places))):.2%}, "
            f"{solution.ndof:,} unknowns, {seconds:.0f} s",
            flush=True,
        )


def one_size(count, window=0, levels=3):
    """Print the seconds and the memory of a fit to Kovasznay's flow, at so many random places."""
    random, rate = np.random.default_rng(0), 20 - (400 + 4 * np.pi**2) ** 0.5
    points = random.random((int(count), 2))
    wave = np.exp(rate * points[:, 0] + 2j * np.pi * points[:, 1])
    velocities = np.column_stack([1 - wave.real, rate / (2 * np.pi) * wave.imag])
    velocities += 0.05 * random.standard_normal(points.shape)
    started = time.perf_counter()
    edge = nsctrl.Velocity("measured", control=nsctrl.BoundaryControl("auto"))
    problem = nsctrl.ControlProblem(
        fd.UnitSquareMesh(12, 12),
        viscosity=1 / 40,
        alpha="auto",
        target=nsctrl.MeasuredTarget(points, velocities, noise=0.05, window=float(window)),
        boundaries=dict.fromkeys(("left", "right", "bottom", "top"), edge),
    )
    result = nsctrl.solve_adaptive(problem, marking="uniform", max_levels=levels)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(time.perf_counter() - started, memory)
    return result.solution.fit


def vectors():
    for window in ("0", "0.01"):
        runs = [
            subprocess.check_output([sys.executable, __file__, "one_size", count, window]).split()
            for count in ("1000", "100000", "1000000")
        ]
        (fewer, more) = np.array(runs[1:], dtype=float)
        print(
            f"window {window}: {fewer[0]:.0f} s and {fewer[1]:.2f} GB, then {more[0]:.0f} s and "
            f"{more[1]:.2f} GB: {more[0] / fewer[0]:.1f} and {more[1] / fewer[1]:.1f} times"
        )


if __name__ == "__main__":
    parts = (wake, alpha, viscosity, duct, vectors, one_size)
    {part.__name__: part for part in parts}[sys.argv[1]](*sys.argv[2:])

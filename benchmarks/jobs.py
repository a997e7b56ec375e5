"""The things that are timed. `python jobs.py NAME` runs one, and prints its figures as JSON.

Each runs once at a small size first, so that no kernel is compiled while the clock runs.
"""

import json
import resource
import statistics
import sys
import tempfile
import time
import timeit
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import baselines
from firedrake import COMM_WORLD, And, Mesh, SpatialCoordinate, atan2, cos, sin
from netgen import occ

import nsctrl
from nsctrl.case.reader import bundled_cases
from nsctrl.cli.main import main
from nsctrl.estimators.cost import goal_errors
from nsctrl.output.findings import Examiner


def adaptive(name, cells, **options):
    problem, defaults = nsctrl.load_case(name, f"mesh.cells={cells}", "adapt.goal=energy")
    return figures_of(nsctrl.solve_adaptive(problem, **defaults | options).history)


def figures_of(history):
    last = history[-1]
    return {
        "ndof": last.ndof,
        "cost": last.cost,
        "newton": last.newton_iterations,
        "krylov": last.krylov_iterations,
        "history": [row.as_dict() for row in history],
    }


def uniform_vortex(cells, levels):
    return adaptive(
        "vortex", cells, marking="uniform", tolerance=0, max_dofs=1e9, max_levels=levels
    )


def cube_on_one_mesh(cells, linear):
    solution = nsctrl.solve(nsctrl.load_case("cube", f"mesh.cells={cells}").problem, linear=linear)
    return {
        "ndof": solution.ndof,
        "cost": solution.cost,
        "newton": solution.newton_iterations,
        "krylov": solution.krylov_iterations,
    }


def channel_problem(alpha=1e-2):
    """Schäfer and Turek's 3D-1Z, with a bounded force around the cylinder to shorten the wake."""
    box = occ.Box((0, 0, 0), (2.5, 0.41, 0.41))
    box.faces.name, box.faces.Min(occ.X).name, box.faces.Max(occ.X).name = "wall", "inlet", "outlet"
    cylinder = occ.Cylinder((0.5, 0.2, -0.1), occ.Z, r=0.05, h=0.61)
    cylinder.faces.name, cylinder.faces.maxh = "cylinder", 0.04
    mesh = Mesh(occ.OCCGeometry(box - cylinder).GenerateMesh(maxh=0.12))
    x, y, z = SpatialCoordinate(mesh)
    inflow = 7.2 * y * z * (0.41 - y) * (0.41 - z) / 0.41**4, 0, 0
    return nsctrl.ControlProblem(
        mesh,
        viscosity=1e-3,
        alpha=alpha,
        target=inflow,
        lower=-0.3,
        upper=0.3,
        observation_region=And(x > 0.6, x < 1.3),
        control_region=(x - 0.55) ** 2 + (y - 0.2) ** 2 < 0.12**2,
        boundaries={"inlet": nsctrl.Velocity(inflow), "outlet": nsctrl.Outflow()},
    )


def channel(max_dofs, alpha=1e-2, fraction=0.25):
    options = {"linear": "iterative", "fraction": fraction, "max_dofs": max_dofs}
    return figures_of(nsctrl.solve_adaptive(channel_problem(alpha), **options).history)


def faster_channel(reynolds):
    """From rest, on a first mesh that was adapted at Re 20."""
    options = {"linear": "iterative", "fraction": 0.25, "max_dofs": 2e5}
    problem = nsctrl.solve_adaptive(channel_problem(), **options).solution.problem
    options |= {"fraction": 0.2, "max_dofs": 3.5e5}
    result = nsctrl.solve_adaptive(problem.replace(viscosity=0.02 / reynolds), **options)
    return figures_of(result.history)


def channel_drag(accuracy):
    """Without control, as a coefficient."""
    problem = channel_problem()
    flow = nsctrl.ControlProblem(
        problem.mesh,
        viscosity=problem.viscosity,
        boundaries=problem.boundaries,
        quantities={"drag": nsctrl.Force("cylinder", (1, 0, 0), scale=2 / (0.2**2 * 0.1 * 0.41))},
    )
    return figures_of(nsctrl.solve_adaptive(flow, linear="iterative", accuracy=accuracy).history)


def bend(max_dofs):
    """Water at Re 500 in a pipe of 8 mm, with a tight bend of 90°, from cells of 3 mm."""
    inlet = occ.WorkPlane(occ.Axes((-16, 0, 0), n=occ.X, h=occ.Y)).Circle(4).Face()
    turn = occ.ArcOfCircle((0, 0, 0), occ.Vec(1, 0, 0), (10, 10, 0))
    legs = occ.Segment((-16, 0, 0), (0, 0, 0)), occ.Segment((10, 10, 0), (10, 50, 0))
    pipe = occ.Pipe(occ.Wire([legs[0], turn, legs[1]]), inlet)
    pipe.faces.name = "wall"
    pipe.faces.Min(occ.X).name, pipe.faces.Max(occ.Y).name = "inlet", "outlet"
    mesh = Mesh(occ.OCCGeometry(pipe).GenerateMesh(maxh=3))
    _, y, z = SpatialCoordinate(mesh)
    inflow = nsctrl.Velocity((125 * (1 - (y**2 + z**2) / 16), 0, 0))
    ends = {"inlet": inflow, "outlet": nsctrl.Outflow()}
    problem = nsctrl.ControlProblem(mesh, viscosity=1 if max_dofs > 1e5 else 20, boundaries=ends)
    return figures_of(nsctrl.solve_adaptive(problem, max_dofs=max_dofs).history)


def with_bars(name, max_dofs):
    """A run for the cost, and the seconds of it that the same meshes would take without bars."""
    problem, options = (channel_problem(), {"fraction": 0.25})
    if name != "channel":
        problem, options = nsctrl.load_case(name)
    options |= {"goal": "cost", "accuracy": None, "tolerance": 0, "max_dofs": max_dofs}
    spent = []

    def timed(solution):
        started, errors = time.perf_counter(), goal_errors(solution)
        spent.append(time.perf_counter() - started)
        return errors

    with patch("nsctrl.estimators.estimate.goal_errors", timed):
        started = time.perf_counter()
        figures = figures_of(nsctrl.solve_adaptive(problem, **options).history)
    seconds = time.perf_counter() - started
    return figures | {"seconds": seconds, "without": seconds - sum(spent)}


def control_load(quadrature, cells):
    """Only the assembly of (u, v) is timed. It is short, so this is the median of many."""
    solution = nsctrl.solve(
        nsctrl.load_case("vortex", f"mesh.cells={cells}").problem, quadrature=quadrature
    )
    scheme, z = solution._discrete.body_force.scheme, solution.adjoint_velocity
    times = timeit.repeat(lambda: scheme.load(scheme.following(z)), number=1, repeat=200)
    return {"seconds": statistics.median(times)}


def ten_jets(max_dofs, controlled, goal):
    """The DFG channel, with or without ten Fourier modes of blowing on the cylinder."""
    problem = nsctrl.load_case("drag").problem
    x, y = (c - 0.2 for c in SpatialCoordinate(problem.mesh))
    angle = atan2(y, x)
    modes = [cos(k * angle) for k in range(5)] + [sin(k * angle) for k in range(1, 6)]
    jets = {
        f"mode{i}": nsctrl.Actuator(
            boundary="cylinder",
            velocity=(20 * x * m, 20 * y * m),
            alpha=300,
            lower=-0.03,
            upper=0.03,
        )
        for i, m in enumerate(modes)
    }
    reported = {name: replace(q, weight=0) for name, q in problem.quantities.items()}
    problem = problem.replace(
        **{"actuators": jets} if controlled else {"actuators": {}, "quantities": reported}
    )
    started = time.perf_counter()
    history = nsctrl.solve_adaptive(problem, goal=goal, tolerance=0, max_dofs=max_dofs).history
    last, seconds = history[-1], time.perf_counter() - started
    return {
        "ndof": last.ndof,
        "cost": last.cost,
        "newton": last.newton_iterations,
        "krylov": last.krylov_iterations,
        "seconds": seconds,
        "per unknown": seconds / sum(row.ndof for row in history),
    }


def wake(max_dofs, controlled):
    """`cylinder`, or its flow alone."""
    problem = nsctrl.load_case("cylinder").problem
    if not controlled:
        problem = nsctrl.ControlProblem(
            problem.mesh, viscosity=problem.viscosity, boundaries=problem.boundaries
        )
    started = time.perf_counter()
    history = nsctrl.solve_adaptive(problem, tolerance=0, max_dofs=max_dofs).history
    seconds = time.perf_counter() - started
    return figures_of(history) | {"per unknown": seconds / sum(row.ndof for row in history)}


def command(case, *flags):
    """A whole `nsctrl run` but for its imports, and the seconds of it that stability takes."""
    add_stability, figures = Examiner._add_stability, {"stability": 0}

    def timed(*arguments):
        figures["stability"] += timeit.timeit(
            lambda: add_stability(*arguments), "gc.enable()", number=1
        )

    with tempfile.TemporaryDirectory() as out, patch.object(Examiner, "_add_stability", timed):
        main(["run", case, "--quiet", "--out", out, *flags])
        summary = json.loads(Path(out, "summary.json").read_text())
    return figures | {key: summary[key] for key in ("ndof", "status")}


def sized(job, small, large):
    return partial(job, *small), partial(job, *large)


def adaptive_cube(max_dofs):
    return adaptive("cube", 2, max_dofs=max_dofs)


# Each job's warm-up, and the job.
JOBS = {
    "vortex-75k": sized(uniform_vortex, (8, 2), (16, 3)),
    "vortex-297k": sized(uniform_vortex, (8, 2), (16, 4)),
    "vortex-100k": sized(uniform_vortex, (8, 2), (19, 3)),
    "vortex-1M": sized(uniform_vortex, (8, 2), (15, 5)),
    "flow-297k": sized(baselines.one_flow_solve, (8,), (128,)),
    "nested-flow-297k": sized(baselines.nested_flow_solve, (8, 2), (16, 4)),
    "nested-297k": sized(baselines.nested_newton, (8, 2), (16, 4)),
    "monolithic-297k": sized(baselines.monolithic_newton, (8,), (128,)),
    "lbfgsb-75k": sized(baselines.pyadjoint_lbfgsb, (4, False), (64, False)),
    "lbfgsb-scaled-75k": sized(baselines.pyadjoint_lbfgsb, (4, True), (64, True)),
    "load-auto": sized(control_load, ("auto", 8), ("auto", 64)),
    "load-19": sized(control_load, (19, 8), (19, 64)),
    "cube-direct": sized(cube_on_one_mesh, (3, "direct"), (21, "direct")),
    "cube-iterative": sized(cube_on_one_mesh, (3, "iterative"), (21, "iterative")),
    **{
        f"{name}-{goal}": sized(ten_jets, (6000, controlled, goal), (1e5, controlled, goal))
        for name, controlled in (("jets", True), ("no-jets", False))
        for goal in ("energy", "cost")
    },
    "wake": sized(wake, (6000, True), (1e5, True)),
    "wake-flow": sized(wake, (6000, False), (1e5, False)),
    **{
        f"run-{name}": sized(command, (name, "--set", "adapt.max_levels=2"), (name,))
        for name in bundled_cases()
    },
    **{
        f"bars-{name}": sized(with_bars, (name, small), (name, 1e5))
        for name, small in (("drag", 1e4), ("cylinder", 1e4), ("channel", 1))
    },
    "bend-1M": sized(bend, (2.5e4,), (1e6,)),
    "channel-1M": sized(channel, (1e3,), (1e6,)),
    "channel-500k": sized(channel, (1e3,), (5e5,)),
    "channel-2.5M": sized(channel, (1e3,), (2.5e6, 1e-2, 0.264)),
    "channel-alpha": sized(channel, (1e3,), (4e5, 1e-4)),
    "channel-Re100": (partial(channel, 1e3), partial(faster_channel, 100)),
    "channel-drag": sized(channel_drag, (1,), (2e-3,)),
    "cube-1M": sized(adaptive_cube, (2e4,), (1e6,)),
}

if __name__ == "__main__":
    warm_up, job = JOBS[sys.argv[1]]
    warm_up()
    COMM_WORLD.barrier()
    started = time.perf_counter()
    figures = job()
    figures.setdefault("seconds", time.perf_counter() - started)
    figures["gigabytes"] = (
        COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    )
    if COMM_WORLD.rank == 0:
        print(json.dumps(figures))

"""Problems, files and processes that several tests use."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
from netgen import occ

import nsctrl
from nsctrl.fem import cells

ROOT = Path(__file__).parent.parent
NSCTRL = [sys.executable, str(ROOT / "ci" / "bin" / "nsctrl")]
# Half the squared norm of the vortex target, from its two one-dimensional integrals.
UNCONTROLLED = 0.17845453091812669


def bundled(name, *overrides):
    return nsctrl.load_case(name, *overrides).problem


def vortex(cells=16, **changes):
    return bundled("vortex", f"mesh.cells={cells}").replace(**changes)


def curl(psi):
    return fd.as_vector([psi.dx(1), -psi.dx(0)])


def manufactured(n, **arguments):
    """A smooth optimum on the unit square. Both velocities are zero on the boundary."""
    mesh = fd.UnitSquareMesh(n, n)
    x, y = fd.SpatialCoordinate(mesh)
    bump = (fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2
    exact = nsctrl.ExactSolution(
        0.3 * curl(bump), fd.cos(2 * x + y), 0.05 * curl(x * bump), 0.1 * fd.sin(x - 2 * y)
    )
    return nsctrl.ControlProblem(
        mesh, **{"viscosity": 0.5, "alpha": 0.1, "exact": exact} | arguments
    )


def channel(n=4, **changes):
    """An inflow, an outflow and both regions, whose borders cut through cells."""
    mesh = fd.RectangleMesh(2 * n, n, 2, 1)
    x, y = fd.SpatialCoordinate(mesh)
    return nsctrl.ControlProblem(
        mesh,
        viscosity=0.1,
        alpha=1e-2,
        lower=-1,
        upper=(1, 0.5),
        target=(6 * y * y * (1 - y), 0),
        boundaries={"left": nsctrl.Velocity((4 * y * (1 - y), 0)), "right": nsctrl.Outflow()},
        control_region=x + 0.3 * y < 1.2,
        observation_region=x > 0.9,
    ).replace(**changes)


def stirred_cube(n=2, **changes):
    mesh = fd.UnitCubeMesh(n, n, n)
    x, y, z = fd.SpatialCoordinate(mesh)
    target = (y - 0.5, 0.5 - x + 0.3 * z, 0.2 * fd.sin(3 * x))
    return nsctrl.ControlProblem(
        mesh, viscosity=0.1, alpha=1e-2, target=target, lower=-1, upper=1
    ).replace(**changes)


def uniformly(problem, levels, **options):
    return nsctrl.solve_adaptive(
        problem, marking="uniform", max_levels=levels, tolerance=0, **options
    ).history


def last_slope(history, column):
    coarse, fine = history[-2:]
    return np.log(getattr(fine, column) / getattr(coarse, column)) / np.log(fine.ndof / coarse.ndof)


def values_at(function, reference_points):
    """Shape (cells, components, points)."""
    element = cells.scalar_element(function.function_space())
    return cells.cell_coefficients(function) @ cells.tabulate(element, reference_points)


def environment():
    # Ranks that share a core must give way while they wait.
    sharing = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}
    # A pytest worker inherits what MPI set in its parent, and a new process must not.
    set_by_mpi = ("PMIX_", "ORTE_", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "OMPI_APP")
    own = {name: value for name, value in os.environ.items() if not name.startswith(set_by_mpi)}
    return own | sharing | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}


def _launcher(ranks):
    """A worker's ranks share one core: one that gave way to another worker would wait long."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if not (launcher and worker and shutil.which("taskset")):
        return launcher
    cores = sorted(os.sched_getaffinity(0))
    return ["taskset", "-c", str(cores[int(worker.removeprefix("gw")) % len(cores)]), *launcher]


def launch(command, ranks=1, **options):
    options = {"env": environment(), "timeout": 600} | options
    return subprocess.run(
        [*_launcher(ranks), *map(str, command)], capture_output=True, text=True, **options
    )


def sets(*assignments):
    return [word for assignment in assignments for word in ("--set", assignment)]


def same_history(ours, theirs, rtol=1e-7):
    assert [(row.level, row.cells, row.ndof) for row in ours] == [
        (row.level, row.cells, row.ndof) for row in theirs
    ]
    for column in ("cost", "estimator"):
        np.testing.assert_allclose(
            *([getattr(row, column) for row in rows] for rows in (ours, theirs)), rtol=rtol
        )


def ball_mesh(dimension=2, size=0.7, **options):
    """Of the unit disc or ball."""
    shape = occ.Circle((0, 0), 1).Face() if dimension == 2 else occ.Sphere((0, 0, 0), 1)
    geometry = occ.OCCGeometry(shape, dim=dimension)
    return fd.Mesh(geometry.GenerateMesh(maxh=size, curvaturesafety=1), **options)


def manufactured_ball(dimension=2, **arguments):
    """A smooth optimum in the unit disc or ball. The adjoint velocity is zero on the wall."""
    mesh = ball_mesh(dimension)
    position = fd.SpatialCoordinate(mesh)
    x, y, bump = position[0], position[1], (1 - fd.dot(position, position)) ** 2
    velocity, adjoint = (
        fd.as_vector([*curl(psi), 0][:dimension])
        for psi in (0.3 * fd.sin(x + 2 * y), 0.05 * fd.exp(x) * bump)
    )
    exact = nsctrl.ExactSolution(velocity, fd.cos(2 * x + y), adjoint, 0.1 * fd.sin(x - 2 * y))
    return nsctrl.ControlProblem(
        mesh, **{"viscosity": 0.5, "alpha": 0.1, "exact": exact} | arguments
    )


def stirred(mesh, **changes):
    x = fd.SpatialCoordinate(mesh)
    target = (x[1], -x[0], 0)[: len(x)]
    return nsctrl.ControlProblem(mesh, viscosity=0.1, alpha=1e-2, target=target).replace(**changes)


def volume(mesh):
    return fd.assemble(1 * fd.dx(domain=mesh, degree=10))


def plain_channel(n=4, **arguments):
    """Poiseuille flow at a mean speed of 2/3, with no cost and no control."""
    mesh = fd.RectangleMesh(2 * n, n, 2, 1)
    y = fd.SpatialCoordinate(mesh)[1]
    ends = {"left": nsctrl.Velocity((4 * y * (1 - y), 0)), "right": nsctrl.Outflow()}
    boundaries = ends | arguments.pop("boundaries", {})
    return nsctrl.ControlProblem(mesh, **{"viscosity": 0.1, "boundaries": boundaries} | arguments)


def fully_controlled(mesh, closed=False):
    """Every kind of control, and a quantity of every kind, on a rectangle or a box."""
    x, n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    along, up = np.eye(len(x))[[0, -1]]
    across = x[len(x) - 1]
    profile = 4 * across * (1 - across) * fd.as_vector(along)
    free = nsctrl.BoundaryControl(0.1, lower=-0.2, upper=0.2)
    normal = nsctrl.BoundaryControl(0.05, smoothing=0.1, direction="normal", lower=-0.1, upper=0.1)
    boundaries = {
        "left": nsctrl.Velocity(profile),
        "right": nsctrl.Velocity(profile, control=free)
        if closed
        else nsctrl.Pressure(0.2, control=free),
        "bottom": nsctrl.Velocity(control=normal),
        "top": nsctrl.Slip(),
    } | ({"front": nsctrl.Slip(), "back": nsctrl.Slip()} if len(x) == 3 else {})
    actuators = {
        "pump": nsctrl.Actuator(boundary="left", velocity=across * profile, alpha=0.1, lower=-0.3),
        "fan": nsctrl.Actuator(force=across * fd.as_vector(along), region=x[0] < 0.7, alpha=0.01),
    }
    if not closed:
        actuators["valve"] = nsctrl.Actuator(boundary="right", pressure=across, alpha=0.1)
    quantities = {
        "force": nsctrl.Force(["bottom", "top", "right"], along + 2 * up),
        "flux": nsctrl.Flux("right"),
        "mean_pressure": nsctrl.MeanPressure(["left", "right"]),
        "dissipation": nsctrl.Dissipation(),
        "enstrophy": nsctrl.Enstrophy(x[0] > 0.6),
        "integral": nsctrl.Integral(lambda y, p: p * p + p * y[0] + fd.sin(x[0] * y[1])),
        "head": nsctrl.Integral(lambda y, p: (p + y**2 / 2) * fd.dot(y, n), boundary="right"),
    }
    return nsctrl.ControlProblem(
        mesh,
        viscosity=0.2,
        alpha=0.1,
        lower=-0.5,
        upper=0.5,
        target=across * profile,
        boundaries=boundaries,
        actuators=actuators,
        quantities=quantities,
    )


def weighted(problem, **changes):
    """With these keys changed on the named quantities."""
    quantities = {
        name: replace(q, **changes.get(name, {})) for name, q in problem.quantities.items()
    }
    return problem.replace(quantities=quantities)


def kovasznay(points, reynolds=20):
    """An exact steady flow: its velocities and its pressure."""
    rate = reynolds / 2 - (reynolds**2 / 4 + 4 * np.pi**2) ** 0.5
    wave = np.exp(rate * points[:, 0] + 2j * np.pi * points[:, 1])
    velocities = np.column_stack([1 - wave.real, rate / (2 * np.pi) * wave.imag])
    return velocities, -(np.abs(wave) ** 2) / 2


def noisy_vectors(count=300, noise=0.02, seed=0):
    random = np.random.default_rng(seed)
    points = random.random((count, 2))
    return points, kovasznay(points)[0] + noise * random.standard_normal((count, 2))


def camera_window(target, cells=8, alpha="auto", **changes):
    """The unit square, with edges that come from the target and are corrected."""
    edge = nsctrl.Velocity("measured", control=nsctrl.BoundaryControl(alpha, smoothing=0.3))
    sides = dict.fromkeys(("left", "right", "bottom", "top"), edge)
    arguments = {"viscosity": 1 / 20, "target": target, "boundaries": sides} | changes
    return nsctrl.ControlProblem(fd.UnitSquareMesh(cells, cells), **arguments)


def at(field, points):
    return fd.PointEvaluator(field.function_space().mesh(), points).evaluate(field)

"""How often the truth lies within two standard deviations of a reconstruction.

ci/with-firedrake python benchmarks/deviations.py [FLOW...] [--overlap 0 50 75] [--draws 100]

Each true flow is solved at a higher degree on a mesh of its own. A camera takes its mean over
square windows, and the noise of each window is the mean of white noise over it.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from netgen import occ
from scipy.ndimage import uniform_filter

import nsctrl
from nsctrl import BoundaryControl, Force, MeanPressure, Outflow, Velocity

AUTO = BoundaryControl("auto")


class Flow(NamedTuple):
    """`fit` gives the problem that finds the `truth` again, which has the quantities `force`,
    `front` and `back`. The vectors lie in a `box`, where `is_clear` holds on their whole window.
    """

    truth: nsctrl.ControlProblem
    fit: Callable[[nsctrl.MeasuredTarget], nsctrl.ControlProblem]
    box: tuple[float, float, float, float]
    is_clear: Callable[[np.ndarray, np.ndarray], np.ndarray]
    window: float
    noise: float


def meshed(face, size):
    return fd.Mesh(occ.OCCGeometry(face, dim=2).GenerateMesh(maxh=size), netgen_flags={"degree": 2})


def rectangle(left, bottom, right, top, sides="wall"):
    face = occ.WorkPlane().MoveTo(left, bottom).Rectangle(right - left, top - bottom).Face()
    face.edges.name, face.edges.Min(occ.X).name, face.edges.Max(occ.X).name = sides, "in", "out"
    return face


def disc(x, y, radius, size):
    face = occ.WorkPlane().Circle(x, y, radius).Face()
    face.edges.name, face.edges.maxh = "body", size
    return face


def quantities(body="body"):
    return {"force": Force(body, (1, 0)), "front": MeanPressure("in"), "back": MeanPressure("out")}


def channel():
    """A cylinder in a channel at Re 20, whose skewed inflow is unknown."""

    def problem(**arguments):
        mesh = meshed(rectangle(0, 0, 1.2, 0.41) - disc(0.3, 0.2, 0.05, 0.015), 0.05)
        return nsctrl.ControlProblem(mesh, viscosity=1e-3, quantities=quantities(), **arguments)

    true, unknown = problem(), problem()
    s = fd.SpatialCoordinate(true.mesh)[1] / 0.41
    inflow = 1.2 * s * (1 - s) * fd.as_vector([1 + 0.6 * (s - 0.5), 0.15])
    ends = {"in": Velocity(control=AUTO), "out": Outflow()}
    return Flow(
        true.replace(boundaries=ends | {"in": Velocity(inflow)}),
        lambda target: unknown.replace(target=target, boundaries=ends),
        (0, 0, 0.8, 0.41),
        lambda x, y: np.hypot(x - 0.3, y - 0.2) > 0.05,
        0.04,
        0.015,
    )


def rod(body_force=False):
    """A camera's window round a rod of 4 mm in water at Re 40. All its edges are unknown."""
    box, water = (-0.008, -0.008, 0.016, 0.008), {"viscosity": 1e-6, "density": 998}
    window, body = rectangle(*box, "edge"), disc(0, 0, 0.002, 0.0005)
    mesh = meshed(window - body, 0.0016)
    far = meshed(rectangle(-0.03, -0.02, 0.06, 0.024) - body, 0.003)
    outer = {"in": Velocity((0.01, 0)), "wall": nsctrl.Slip(), "out": Outflow()}
    flow = nsctrl.ControlProblem(far, boundaries=outer, **water)
    flow = nsctrl.solve_adaptive(flow, degree=3, max_dofs=40_000).solution
    inner = meshed(window - body, 0.001)
    space = fd.VectorFunctionSpace(inner, "CG", 3)
    edge = Velocity(fd.Function(space).interpolate(flow.velocity, allow_missing_dofs=True))
    sides, common = ("in", "out", "edge"), water | {"quantities": quantities()}
    common_to_fits = common | {"alpha": "auto" if body_force else None}
    edges = dict.fromkeys(sides, Velocity("measured", control=AUTO))
    return Flow(
        nsctrl.ControlProblem(inner, boundaries=dict.fromkeys(sides, edge), **common),
        lambda target: nsctrl.ControlProblem(
            mesh, target=target, boundaries=edges, **common_to_fits
        ),
        box,
        lambda x, y: np.hypot(x, y) > 0.002,
        0.0016,
        4e-4,
    )


def stenosis():
    """A narrowed artery at Re 100, about its axis. The inflow and the viscosity are unknown."""

    def problem(**arguments):
        face = rectangle(-0.008, 0, 0.04, 0.004) - disc(0, 0.0075, 0.005, 0.0004)
        face.edges.Min(occ.Y).name = "axis"
        return nsctrl.ControlProblem(
            meshed(face, 0.0008),
            axisymmetric=True,
            density=1060,
            quantities=quantities(),
            **arguments,
        )

    true, unknown = problem(viscosity=3.3e-6), problem(viscosity=1e-5)
    ends = {"in": Velocity(control=AUTO), "out": Outflow()}
    r = fd.SpatialCoordinate(true.mesh)[1] / 0.004
    return Flow(
        true.replace(boundaries=ends | {"in": Velocity((0.062 * (1 - r**4), 0))}),
        lambda target: unknown.replace(target=target, boundaries=ends, viscosity={"guess": 1e-5}),
        (-0.008, -0.004, 0.024, 0.004),
        lambda x, y: np.hypot(x, np.abs(y) - 0.0075) > 0.005,
        0.001,
        0.005,
    )


def wake(strength=1.0):
    """A mean wake at Re 100, which an unknown force like that of the Reynolds stresses shortens."""

    def problem():
        mesh = meshed(rectangle(-3, -3, 8, 3) - disc(0, 0, 0.5, 0.12), 0.45)
        outer = {"in": Velocity((1, 0)), "wall": nsctrl.Slip(), "out": Outflow()}
        return nsctrl.ControlProblem(
            mesh, viscosity=0.01, boundaries=outer, quantities=quantities()
        )

    true, unknown = problem(), problem()
    x, y = fd.SpatialCoordinate(true.mesh)
    stress = strength * fd.exp(-(((x - 2.2) / 1.5) ** 2) - (y / 0.6) ** 2)
    return Flow(
        true.replace(force=fd.as_vector([0.25 * (y * stress).dx(1), -0.2 * stress.dx(1)])),
        lambda target: unknown.replace(target=target, alpha="auto"),
        (-1.5, -2, 6, 2),
        lambda x, y: np.hypot(x, y) > 0.5,
        0.4,
        0.02,
    )


FLOWS = {
    "channel": channel,
    "rod": rod,
    "stenosis": stenosis,
    "forced-rod": lambda: rod(body_force=True),
    "wake": wake,
}


class Camera:
    """Its windows overlap by this many percent."""

    def __init__(self, flow, truth, overlap):
        self.flow, self.steps = flow, round(100 / (100 - overlap))
        half, (left, bottom, right, top) = flow.window / 2, flow.box
        axes = [
            np.arange(low + half, high - half * 0.999, flow.window / self.steps)
            for low, high in ((left, right), (bottom, top))
        ]
        centres = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        nodes, weights = np.polynomial.legendre.leggauss(5)
        offsets = half * np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
        self.is_valid = flow.is_clear(*(centres[:, :, None] + 1.12 * offsets).T).all(axis=0).T
        self.points = centres[self.is_valid]
        places = (self.points[:, None] + offsets).reshape(-1, 2)
        signs = np.where((places < 0) & [False, truth.problem.axisymmetric], -1, 1)
        values = signs * fd.PointEvaluator(truth.mesh, signs * places).evaluate(truth.velocity)
        self.means = np.outer(weights, weights).ravel() / 4 @ values.reshape(-1, len(offsets), 2)

    def target(self, seed, says_correlation):
        """The noise is given for even seeds, and unknown for odd ones."""
        flow, steps, (rows, columns) = self.flow, self.steps, self.is_valid.shape
        white = np.random.default_rng(seed).standard_normal((rows + 8, columns + 8, 2))
        noise = steps * uniform_filter(white, (steps, steps, 1))[4:-4, 4:-4][self.is_valid]
        return nsctrl.MeasuredTarget(
            self.points,
            self.means + flow.noise * noise,
            noise="unknown" if seed % 2 else flow.noise,
            window=flow.window,
            correlation=flow.window * (steps > 1 and says_correlation),
        )


def numbers(values):
    return np.array([values["force"], values["front"] - values["back"]])


def deviations(found):
    c = found.covariance
    drop = c["front"]["front"] + c["back"]["back"] - 2 * c["front"]["back"]
    return np.sqrt([c["force"]["force"], drop])


def study(name, overlaps, seeds, says_correlation):
    flow = FLOWS[name]()
    truth = nsctrl.solve_adaptive(flow.truth, degree=3, max_dofs=40_000).solution
    true = numbers(truth.quantities)
    for overlap in overlaps:
        camera, started, rows = Camera(flow, truth, overlap), time.perf_counter(), []
        starts = [
            nsctrl.solve(flow.fit(camera.target(10**6 + i, says_correlation))) for i in (0, 1)
        ]
        for seed in seeds:
            first = starts[seed % 2]
            problem = first.problem.replace(target=camera.target(seed, says_correlation))
            solution = nsctrl.solve(problem, initial=first)
            found = nsctrl.uncertainty(solution, maps=False)
            rows.append([numbers(solution.quantities) - true, deviations(found)])
        errors, sizes = np.swapaxes(rows, 0, 1)
        figures = [
            f"{np.mean(np.abs(e) <= 2 * s):.1%} | {np.median(s) / abs(q):.2%} | "
            f"{np.mean((e / s) ** 2) ** 0.5:.2f} | {np.mean(e / s):+.2f}"
            for e, s, q in zip(errors.T, sizes.T, true, strict=True)
        ]
        print(
            f"| {name} | {overlap}% | {len(camera.points):,} | {' | '.join(figures)} | "
            f"{first.ndof:,} | {time.perf_counter() - started:.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flows", nargs="*", default=list(FLOWS))
    parser.add_argument("--overlap", nargs="+", type=int, default=[0, 50, 75])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--as-independent", action="store_true", help="give no correlation")
    given = parser.parse_args()
    PETSc.Options()["options_left"] = 0  # It has read these flags too, and would warn of them.
    columns = "covered | deviation | error over it: rms | mean"
    print(f"| flow | overlap | vectors | force: {columns} | drop: {columns} | unknowns | time |")
    for name in given.flows:
        seeds = range(given.first_seed, given.first_seed + given.draws)
        study(name, given.overlap, seeds, not given.as_independent)

"""What test_mpi.py runs on 1 and 3 ranks. Rank 0 prints the figures as JSON."""

import json

import firedrake as fd
import numpy as np
from helpers import (
    ball_mesh,
    bundled,
    channel,
    stirred,
    stirred_cube,
    volume,
    vortex,
)
from netgen import occ

import nsctrl
from nsctrl.transfer.curving import following_geometry


def on_one_mesh(problem, **options):
    solution = nsctrl.solve(problem, **options)
    return [solution.cost, nsctrl.estimate(solution).total]


def adaptively(problem, **options):
    history = nsctrl.solve_adaptive(problem, tolerance=0, **options).history
    return [
        value
        for row in history
        for value in (
            row.cells,
            row.cost,
            row.estimator,
            row.relative_estimator,
            row.cost_error or 0,
        )
    ]


def swirl_in_a_pipe():
    """The Netgen mesh exists on rank 0 alone, and the target is a Function."""
    from netgen.meshing import Mesh

    pipe = occ.OCCGeometry(occ.Cylinder((0, 0, 0), occ.Z, 1, 1))
    mesh = fd.Mesh(
        pipe.GenerateMesh(maxh=0.6, curvaturesafety=1) if fd.COMM_WORLD.rank == 0 else Mesh(3)
    )
    x, y, _ = fd.SpatialCoordinate(mesh)
    target = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(
        fd.as_vector([y, -x, 0])
    )
    return nsctrl.ControlProblem(mesh, viscosity=0.1, alpha=1e-2, target=target, lower=-1, upper=1)


figures = {
    f"{name} {scheme}": on_one_mesh(problem, scheme=scheme)
    for name, problem in {"vortex": vortex(8), "channel": channel(), "3D": stirred_cube(3)}.items()
    for scheme in ("variational", "discrete")
}
figures["iterative"] = on_one_mesh(stirred_cube(3), linear="iterative")
figures["adaptive lid"] = adaptively(
    vortex(2, boundaries={"top": nsctrl.Velocity((1, 0))}), max_levels=5
)
figures["adaptive cost"] = adaptively(vortex(4, sparsity=0.002), goal="cost", max_levels=3)
figures["adaptive pipe"] = adaptively(swirl_in_a_pipe(), max_levels=3, fraction=0.3)
figures["adaptive cylinder"] = adaptively(
    bundled("cylinder", "mesh.size=0.15"), goal="cost", max_levels=3
)
figures["narrow gap"] = adaptively(
    bundled("cylinder", "mesh.size=0.25", "mesh.holes=[{center=[0.6, 0.151], radius=0.15}]"),
    max_levels=2,
)
figures["pinched ball"] = [volume(following_geometry(stirred(ball_mesh(3)), 2)[0].mesh)]
points = np.random.default_rng(0).random((60, 2))
figures["measured"] = adaptively(
    vortex(4, target=nsctrl.MeasuredTarget(points, points[:, ::-1] ** 2)), goal="cost", max_levels=2
)
figures["check"] = [nsctrl.check_gradient(problem).passed for problem in (channel(), vortex(4))]
figures["diagnose"] = [nsctrl.diagnose(nsctrl.solve(vortex(4))).passed]
lshape = nsctrl.solve_adaptive(bundled("lshape"), marking="maximum", max_dofs=10_000).history
figures["adaptive lshape"] = [row.estimator for row in lshape]
imbalances = [row.imbalance for row in lshape if row.cells > 1000]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps([figures, imbalances]))

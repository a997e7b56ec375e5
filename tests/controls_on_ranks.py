"""What test_mpi.py runs with the other controls and with measured vectors. Rank 0 prints JSON."""

import json

import firedrake as fd
from helpers import bundled, camera_window, fully_controlled, noisy_vectors, weighted
from test_boundary_control import manufactured_suction

import nsctrl

mixed = weighted(
    fully_controlled(fd.RectangleMesh(4, 2, 2, 1)),
    force={"weight": 0.7, "target": 0.1},
    flux={"weight": 0.7},
)
row = nsctrl.solve_adaptive(bundled("manifold"), accuracy=1e-9, max_levels=2).history[-1]
points, velocities = noisy_vectors()
velocities[0] = 9
target = nsctrl.MeasuredTarget(points.round(2), velocities, noise="unknown", window=0.2)
window = nsctrl.solve_adaptive(camera_window(target, 5, viscosity={"guess": 0.1}), max_levels=2)
thin = nsctrl.Scenario(0.5, viscosity=0.1, quantities={"flux": nsctrl.Flux("right", upper=0.5)})
both = nsctrl.solve(mixed.replace(scenarios={"given": nsctrl.Scenario(), "thin": thin}))
figures = [
    both.cost,
    both.multipliers["flux_thin"],
    *window.solution.chosen.values(),
    window.solution.fit.misfit,
    window.estimate.relative,
    window.solution.ndof,
    *nsctrl.solve(mixed).quantities.values(),
    nsctrl.solve(manufactured_suction(4, 0.3)).cost,
    row.cells,
    row.quantity_inlet,
    row.estimator,
    nsctrl.check_gradient(bundled("manifold")).passed,
]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(figures))

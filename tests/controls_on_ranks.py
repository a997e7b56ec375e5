"""What test_mpi.py runs with actuators and boundary controls. Rank 0 prints the figures as JSON."""

import json

import firedrake as fd
from helpers import bundled, fully_controlled, weighted
from test_boundary_control import manufactured_suction

import nsctrl

mixed = weighted(
    fully_controlled(fd.RectangleMesh(4, 2, 2, 1)),
    force={"weight": 0.7, "target": 0.1},
    flux={"weight": 0.7},
)
row = nsctrl.solve_adaptive(bundled("manifold"), accuracy=1e-9, max_levels=2).history[-1]
figures = [
    *nsctrl.solve(mixed).quantities.values(),
    nsctrl.solve(manufactured_suction(4, 0.3)).cost,
    row.cells,
    row.quantity_inlet,
    row.estimator,
    nsctrl.check_gradient(bundled("manifold")).passed,
]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(figures))

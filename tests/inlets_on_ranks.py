"""What test_mpi.py runs of flow rates and developed pressures. Rank 0 prints JSON."""

import json

import firedrake as fd
from helpers import plain_channel

import nsctrl

figures = []
for right in (nsctrl.Outflow(), nsctrl.FlowRate(-0.4)):
    ends = {"left": nsctrl.Pressure(1, developed=True), "right": right}
    problem = plain_channel(
        boundaries=ends,
        quantities={"flux": nsctrl.Flux("left", weight=1, target=-0.6)},
        actuators={"bleed": nsctrl.Actuator(boundary="top", flow_rate=1, alpha=0.1)},
    )
    result = nsctrl.solve_adaptive(problem, max_levels=3)
    figures += [value for row in result.history for value in (row.ndof, row.amplitude_bleed)]
figures.append(nsctrl.stability(result).eigenvalue.real)
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(figures))

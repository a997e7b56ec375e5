"""The flows on which the method was tuned. Re is by the inflow's mean speed and width."""

import numpy as np
from netgen import occ

from .case import INLET_PRESSURE, Flow, outline, through


def step(name, reynolds, random, control=""):
    """A backward-facing step. A slot in its face can suck or blow."""
    drop = random.uniform(0.6, 1.1)
    corners = [(-2, 0, "wall"), (0, 0, "slot"), (0, -drop, "wall"), (40, -drop, "outlet")]
    tables = {
        "mesh": outline(*corners, (40, 1, "wall"), (-2, 1, "inlet")),
        "flow": {"viscosity": 1 / reynolds},
        "boundary": through(1),
        "quantity": INLET_PRESSURE,
    }
    if control:
        tables["quantity"] = {"loss": {"kind": "power_loss", "weight": 1}}
        bounds = {"lower": -0.1, "upper": 0.1}
        tables["actuator"] = {"jet": {"boundary": "slot", "flow_rate": 1, "alpha": 20} | bounds}
    return Flow(name, reynolds, 1, tables, control)


def cavity(name, reynolds, random, control=""):
    """A lid drives it. A bounded force can calm it."""
    depth = random.uniform(1, 1.6)
    tables = {
        "mesh": outline((0, 0, "floor"), (1, 0, "wall"), (1, depth, "lid"), (0, depth, "wall")),
        "flow": {"viscosity": 1 / reynolds},
        "boundary": {"lid": {"velocity": [1, 0]}},
        "quantity": {"spin": {"kind": "enstrophy", "region": f"y < {depth - 0.25}"}},
    }
    if control:
        tables["objective"] = {"target": [0, 0], "alpha": 10}
        tables["control"] = {"lower": -0.01, "upper": 0.01}
    return Flow(name, reynolds, 1, tables, control)


def rod(name, reynolds, random, control=""):
    """A rod of 10 mm in a channel of water. It can spin."""
    height, speed = random.uniform(0.017, 0.02), reynolds * 1e-4
    corners = (0, 0, "wall"), (0.3, 0, "outlet"), (0.3, 0.042, "wall"), (0, 0.042, "inlet")
    force = {"kind": "force", "boundary": "rod"}
    tables = {
        "mesh": outline(*corners)
        | {"holes": [{"name": "rod", "center": [0.04, height], "radius": 0.005}]},
        "flow": {"density": 1000, "dynamic_viscosity": 1e-3},
        "boundary": through(0.042 * speed),
        "quantity": {"drag": force | {"direction": [1, 0]}},
    }
    if control:
        scale = 2 / (1000 * speed**2 * 0.01)
        tables["quantity"]["lift"] = force | {
            "direction": [0, 1],
            "scale": scale,
            "weight": 1,
            "target": 0.5,
        }
        turning = [f"{speed / 0.005}*({height} - y)", f"{speed / 0.005}*(x - 0.04)"]
        tables["actuator"] = {"spin": {"boundary": "rod", "velocity": turning, "alpha": 1}}
    return Flow(name, reynolds, height - 0.005, tables, control)


def elbow(name, reynolds, random, control=""):
    """A sharp right angle. The wall behind it can suck."""
    width = random.uniform(0.7, 1)
    corners = [(-3, 0, "wall"), (width, 0, "wall"), (width, 25, "outlet"), (0, 25, "wall")]
    tables = {
        "mesh": outline(
            *corners, (0, 3, "slot"), (0, 1.5, "wall"), (0, 1, "wall"), (-3, 1, "inlet")
        ),
        "flow": {"viscosity": 1 / reynolds},
        "boundary": through(1),
        "quantity": INLET_PRESSURE,
    }
    if control:
        tables["quantity"] = {"loss": {"kind": "power_loss", "weight": 1}}
        field = {"alpha": 30, "smoothing": 0.3, "direction": "normal", "lower": 0, "upper": 0.1}
        tables["boundary"]["slot"] = {"control": field}
    return Flow(name, reynolds, width, tables, control)


def junction(name, reynolds, random, control=""):
    """A pressure drives water past a side branch, 1 mm wide. A valve can raise its share."""
    end = 0.005 + random.uniform(0.0007, 0.001)
    corners = [(0, 0, "wall"), (0.015, 0, "outlet"), (0.015, 0.001, "wall"), (end, 0.001, "wall")]
    corners += [(end, 0.011, "branch"), (0.005, 0.011, "wall"), (0.005, 0.001, "wall")]
    drop, rate = 0.18 * reynolds, 1e-6 * reynolds
    tables = {
        "mesh": outline(*corners, (0, 0.001, "inlet")),
        "flow": {"density": 1000, "dynamic_viscosity": 1e-3},
        "boundary": {
            "inlet": {"pressure": drop, "developed": True},
            "outlet": {"outflow": True},
            "branch": {"outflow": True},
        },
        "quantity": {"share": {"kind": "flux", "boundary": "branch", "scale": 1 / rate}},
    }
    if control:
        tables["quantity"]["share"] |= {"weight": 1, "target": 0.3}
        tables["actuator"] = {"valve": {"boundary": "outlet", "pressure": drop, "alpha": 0.1}}
    return Flow(name, reynolds, end - 0.005, tables, control)


def duct_step(name, reynolds, random):
    """A square duct whose floor drops."""
    drop = random.uniform(0.4, 0.6)
    solid = occ.Box((-1, 0, 0), (0, 1, 1)) + occ.Box((0, -drop, 0), (7, 1, 1))
    tables = {
        "mesh": {"names": {"inlet": "x < -0.999", "outlet": "x > 6.999"}},
        "flow": {"viscosity": 1 / reynolds},
        "boundary": through(1),
        "quantity": INLET_PRESSURE,
    }
    return Flow(name, reynolds, 1, tables, solid=solid)


def pipe_bend(name, reynolds, random):
    """A pipe of diameter 1 turns by 45 degrees."""
    radius, root = random.uniform(2, 3), 0.5**0.5
    turn = [(radius * np.sin(a), radius * (1 - np.cos(a)), 0) for a in np.radians([0, 22.5, 45])]
    end = (turn[2][0] + 2 * root, turn[2][1] + 2 * root, 0)
    points = [occ.Pnt(*point) for point in [(-1, 0, 0), *turn, end]]
    parts = occ.Segment(*points[:2]), occ.ArcOfCircle(*points[1:4]), occ.Segment(*points[3:])
    section = occ.WorkPlane(occ.Axes((-1, 0, 0), n=occ.X, h=occ.Y)).Circle(0.5).Face()
    tables = {
        "mesh": {"names": {"inlet": "x < -0.999", "outlet": f"x + y > {end[0] + end[1] - 1e-3}"}},
        "flow": {"viscosity": 1 / reynolds},
        "boundary": through(np.pi / 4),
        "quantity": INLET_PRESSURE,
    }
    return Flow(name, reynolds, 1, tables, solid=occ.Pipe(occ.Wire(list(parts)), section))


def flows():
    random = np.random.default_rng(1)
    return [
        step("step-1", 250, random),
        step("step-2", 450, random),
        step("step-3", 300, random, "actuator"),
        cavity("cavity-1", 1000, random),
        cavity("cavity-2", 2000, random),
        cavity("cavity-3", 1000, random, "force"),
        rod("rod-1", 150, random),
        rod("rod-2", 60, random, "actuator"),
        elbow("elbow-1", 300, random),
        elbow("elbow-2", 600, random),
        elbow("elbow-3", 250, random, "boundary"),
        junction("junction-1", 800, random),
        junction("junction-2", 300, random, "actuator"),
        duct_step("duct-step", 200, random),
        pipe_bend("pipe-bend", 500, random),
    ]

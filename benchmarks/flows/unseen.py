"""Flows written after the method was fixed. Re is by the inflow's mean speed and width."""

import numpy as np
from netgen import occ

from .case import INLET_PRESSURE, Flow, outline, through

WATER = {"density": 998, "dynamic_viscosity": 1e-3}
LEAST_LOSS = {"loss": {"kind": "power_loss", "weight": 1}}


def rib(name, reynolds, random, control=""):
    """A rib on the floor of a channel. A bounded force can act behind it."""
    height = random.uniform(0.3, 0.5)
    corners = [(-3, 0, "wall"), (0, 0, "rib"), (0, height, "rib"), (0.3, height, "rib")]
    corners += [(0.3, 0, "wall"), (25, 0, "outlet"), (25, 1, "wall"), (-3, 1, "inlet")]
    tables = {
        "mesh": outline(*corners),
        "flow": {"viscosity": 1 / reynolds},
        "boundary": through(1),
        "quantity": {"drag": {"kind": "force", "boundary": "rib", "direction": [1, 0]}},
    }
    if control:
        tables["objective"] = {"target": ["6*y*(1 - y)", 0], "region": "3 < x < 10", "alpha": 10}
        tables["control"] = {"lower": -0.2, "upper": 0.2, "region": "0.5 < x < 2.5"}
    return Flow(name, reynolds, 1 - height, tables, control)


def trench(name, reynolds, random, control=""):
    """A channel with a trench in its floor, whose bottom can slide."""
    depth, length = random.uniform(0.6, 1.2), random.uniform(1, 2)
    corners = [(-2, 0, "wall"), (0, 0, "wall"), (0, -depth, "belt"), (length, -depth, "wall")]
    corners += [(length, 0, "wall"), (8, 0, "outlet"), (8, 1, "wall"), (-2, 1, "inlet")]
    stirring = {"kind": "enstrophy", "region": "y < -0.2"}
    tables = {
        "mesh": outline(*corners),
        "flow": {"viscosity": 1 / reynolds},
        "boundary": through(1),
        "quantity": INLET_PRESSURE | {"stirring": stirring},
    }
    if control:
        tables["quantity"]["stirring"] = stirring | {"weight": 1, "target": 0.5}
        sliding = [f"-4*x*({length} - x)/{length**2}", 0]
        bounds = {"lower": 0.01, "upper": 0.5}
        tables["actuator"] = {
            "belt": {"boundary": "belt", "velocity": sliding, "alpha": 0.1} | bounds
        }
    return Flow(name, reynolds, 1, tables, control)


def diffuser(name, reynolds, random, control=""):
    """One wall opens to twice the width. It can suck."""
    end = 1 / np.tan(np.radians(random.uniform(8, 14)))
    corners = [(-2, 0, "wall"), (0, 0, "ramp"), (end, -1, "wall"), (45, -1, "outlet")]
    tables = {
        "mesh": outline(*corners, (45, 1, "wall"), (-2, 1, "inlet")),
        "flow": {"viscosity": 1 / reynolds},
        "boundary": through(1),
        "quantity": INLET_PRESSURE,
    }
    if control:
        tables["quantity"] = LEAST_LOSS
        field = {"alpha": 50, "smoothing": 0.5, "direction": "normal", "lower": 0, "upper": 0.05}
        tables["boundary"]["ramp"] = {"control": field}
    return Flow(name, reynolds, 1, tables, control)


def room(name, reynolds, random, control=""):
    """Air enters along a room's ceiling, and leaves by a duct at its floor. A fan can help."""
    length, speed = random.uniform(1.2, 1.8), reynolds * 1.5e-5 / 0.2
    corners = [(0, 0, "wall"), (length + 2, 0, "outlet"), (length + 2, 0.25, "wall")]
    corners += [
        (length, 0.25, "wall"),
        (length, 1, "wall"),
        (-0.4, 1, "inlet"),
        (-0.4, 0.8, "wall"),
    ]
    tables = {
        "mesh": outline(*corners, (0, 0.8, "wall")),
        "flow": {"density": 1.2, "dynamic_viscosity": 1.8e-5},
        "boundary": through(0.2 * speed),
        "quantity": INLET_PRESSURE,
    }
    if control:
        tables["objective"] = {
            "target": [0, 0],
            "region": "0.3 < x < 0.9 and y < 0.4",
            "alpha": 100,
        }
        tables["control"] = {"lower": -0.2 * speed**2, "upper": 0.2 * speed**2, "region": "x < 0.3"}
    return Flow(name, reynolds, 0.2, tables, control)


def orifice(name, reynolds, random):
    """A plate with a slot in the middle of a channel. Its jet can bend either way."""
    gap = random.uniform(0.2, 0.26)
    lower = [(-3, -0.5), (0, -0.5), (0, -gap), (0.2, -gap), (0.2, -0.5), (20, -0.5)]
    points = lower + [(x, -y) for x, y in reversed(lower)]
    names = ["wall"] * 5 + ["outlet"] + ["wall"] * 5 + ["inlet"]
    tables = {
        "mesh": outline(*((x, y, side) for (x, y), side in zip(points, names, strict=True))),
        "flow": {"viscosity": 1 / reynolds},
        "boundary": through(1),
        "quantity": INLET_PRESSURE,
    }
    return Flow(name, reynolds, 2 * gap, tables)


def posts(name, reynolds, random, control=""):
    """A pressure drives water past three round posts in a channel of 2 mm. A pump can add to it."""
    heights = 0.001 + np.array([-1, 1, -1]) * random.uniform(0.0001, 0.0003, 3)
    holes = [{"center": [0.003 + 0.002 * i, y], "radius": 0.0003} for i, y in enumerate(heights)]
    corners = (0, 0, "wall"), (0.03, 0, "outlet"), (0.03, 0.002, "wall"), (0, 0.002, "inlet")
    drop, rate = 0.2 * reynolds, 1e-6 * reynolds
    tables = {
        "mesh": outline(*corners) | {"holes": holes},
        "flow": WATER,
        "boundary": {"inlet": {"pressure": drop, "developed": True}, "outlet": {"outflow": True}},
        "quantity": {"flow": {"kind": "flux", "boundary": "outlet", "scale": 1 / rate}},
    }
    if control:
        tables["quantity"]["flow"] |= {"weight": 1, "target": 1.5}
        tables["actuator"] = {"pump": {"boundary": "inlet", "pressure": drop, "alpha": 0.1}}
    return Flow(name, reynolds, 0.0007 - abs(heights - 0.001).max(), tables, control)


def stenosis(name, reynolds, random):
    """A pipe of diameter 1 narrows, and widens again, along two cones."""
    throat = random.uniform(0.36, 0.4)
    plane = occ.WorkPlane().MoveTo(-1.5, 0)
    for point in [(4, 0), (4, 0.5), (1, 0.5), (0, throat), (-0.7, 0.5), (-1.5, 0.5)]:
        plane.LineTo(*point)
    tables = {
        "mesh": {"names": {"inlet": "x < -1.499", "outlet": "x > 3.999"}},
        "flow": {"viscosity": 1 / reynolds},
        "boundary": through(np.pi / 4),
        "quantity": INLET_PRESSURE,
    }
    solid = plane.Close().Face().Revolve(occ.Axis((0, 0, 0), occ.X), 360)
    return Flow(name, reynolds, 2 * throat, tables, solid=solid)


def box(name, reynolds, random):
    """A lid drives the fluid in a box. Its speed tapers off toward the edges."""
    width = random.uniform(1, 1.3)
    taper = f"(1 - (2*x - 1)^6)*(1 - (2*y/{width} - 1)^6)"
    tables = {
        "mesh": {"names": {"lid": "z > 0.999"}},
        "flow": {"viscosity": 1 / reynolds},
        "boundary": {"lid": {"velocity": [taper, 0, 0]}},
        "quantity": {"loss": {"kind": "power_loss"}},
    }
    return Flow(name, reynolds, 1, tables, solid=occ.Box((0, 0, 0), (1, width, 1)))


def flows():
    random = np.random.default_rng(2)
    return [
        rib("rib-1", 600, random),
        rib("rib-2", 200, random, "force"),
        trench("trench-1", 2000, random),
        trench("trench-2", 1000, random, "actuator"),
        diffuser("diffuser-1", 1000, random),
        diffuser("diffuser-2", 400, random, "boundary"),
        room("room-1", 500, random),
        room("room-2", 1500, random),
        room("room-3", 300, random, "force"),
        orifice("orifice-1", 100, random),
        orifice("orifice-2", 300, random),
        posts("posts-1", 400, random),
        posts("posts-2", 100, random, "actuator"),
        stenosis("stenosis", 200, random),
        box("box", 500, random),
    ]

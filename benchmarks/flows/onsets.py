"""Flows whose rightmost eigenvalue is known, for stability.py.

The method was tuned on those of `tuned` alone. A value whose source is FINER comes from
`stability.py finer`, and its uncertainty is that run's bar.
"""

from dataclasses import dataclass

import numpy as np
from netgen import occ
from scipy.special import jn_zeros

from .case import Flow, outline

FINER = "nsctrl at degree 4"
STREAM = {"inlet": {"velocity": [1, 0]}, "outlet": {"outflow": True}, "side": {"slip": True}}
MIRROR = {"middle": {"symmetry": True}}


@dataclass
class Known:
    """A flow, its rightmost eigenvalue, and how far that value's real part may be off."""

    flow: Flow
    eigenvalue: complex
    uncertainty: float
    source: str


def _flow(name, reynolds, passage, mesh, boundary, viscosity=None, **tables):
    flow = {"viscosity": viscosity or 1 / reynolds}
    return Flow(
        name, reynolds, passage, {"mesh": mesh, "flow": flow, "boundary": boundary} | tables
    )


def dfg(reynolds):
    """Schäfer and Turek's channel."""
    mesh = outline((0, 0, "wall"), (2.2, 0, "outlet"), (2.2, 0.41, "wall"), (0, 0.41, "inlet"))
    mesh["holes"] = [{"name": "cylinder", "center": [0.2, 0.2], "radius": 0.05}]
    ends = {"inlet": {"flow_rate": 0.2 * 0.41}, "outlet": {"outflow": True}}
    return _flow(f"dfg-{reynolds}", reynolds, 0.15, mesh, ends, 0.02 / reynolds)


def expansion(reynolds, is_half=False, **tables):
    """A 1:3 expansion, with Re by the inlet's width and peak speed."""
    upper = [(40, 1.5, "wall"), (0, 1.5, "wall"), (0, 0.5, "wall"), (-3, 0.5, "inlet")]
    lower = [(-3, -0.5, "wall"), (0, -0.5, "wall"), (0, -1.5, "wall"), (40, -1.5, "outlet")]
    ends = {"inlet": {"velocity": ["1 - 4*y^2", 0]}, "outlet": {"outflow": True}}
    if is_half:
        lower, ends = [(-3, 0, "middle"), (40, 0, "outlet")], ends | MIRROR
    name = f"{'half-' * is_half}expansion-{reynolds:g}"
    return _flow(name, reynolds, 1, outline(*lower, *upper), ends, **tables)


def open_cavity(reynolds):
    """Sipp and Lebedev's."""
    floor = [(-1.2, 0, "side"), (-0.4, 0, "wall"), (0, 0, "wall"), (0, -1, "wall"), (1, -1, "wall")]
    rest = [(1, 0, "wall"), (1.75, 0, "side"), (2.5, 0, "outlet"), (2.5, 0.5, "side")]
    mesh = outline(*floor, *rest, (-1.2, 0.5, "inlet"))
    return _flow(f"open-cavity-{reynolds}", reynolds, 0.25, mesh, STREAM)


def half_square(reynolds):
    """Half of a square cylinder in a stream."""
    body = [(-0.5, 0, "body"), (-0.5, 0.5, "body"), (0.5, 0.5, "body"), (0.5, 0, "middle")]
    mesh = outline((-5, 0, "middle"), *body, (15, 0, "outlet"), (15, 5, "side"), (-5, 5, "inlet"))
    return _flow(f"half-square-{reynolds}", reynolds, 2, mesh, STREAM | MIRROR)


def aerofoil(reynolds):
    """NACA 0012 at 4 degrees, as a polygon of 60 corners."""
    x = (1 - np.cos(np.linspace(0, np.pi, 31))) / 2
    y = 0.6 * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)
    points = np.concatenate([x + 1j * y, (x - 1j * y)[-2:0:-1]]) * np.exp(-1j * np.radians(4))
    mesh = outline((-6, -6, "side"), (12, -6, "outlet"), (12, 6, "side"), (-6, 6, "inlet"))
    mesh["holes"] = [{"name": "foil", "outline": np.c_[points.real, points.imag].tolist()}]
    return _flow(f"aerofoil-{reynolds}", reynolds, 4, mesh, STREAM)


def wire(reynolds):
    """A wire of 2 mm in a stream of air, in a long domain whose outer cells are coarse."""
    corners = (-0.03, -0.03, "side"), (0.2, -0.03, "outlet"), (0.2, 0.03, "side")
    mesh = outline(*corners, (-0.03, 0.03, "inlet"))
    mesh["holes"] = [{"name": "wire", "center": [0, 0], "radius": 0.001}]
    stream = STREAM | {"inlet": {"velocity": [reynolds * 1.5e-5 / 0.002, 0]}}
    return _flow(f"wire-{reynolds:g}", reynolds, 0.029, mesh, stream, 1.5e-5)


def lid(reynolds):
    """A square cavity whose lid's speed falls to zero at the corners."""
    mesh = outline((0, 0, "wall"), (1, 0, "wall"), (1, 1, "lid"), (0, 1, "wall"))
    speed = {"lid": {"velocity": ["16*x^2*(1 - x)^2", 0]}}
    return _flow(f"lid-{reynolds}", reynolds, 0.5, mesh, speed)


def step(reynolds):
    """Gartling's backward-facing step."""
    corners = (0, -0.5, "wall"), (30, -0.5, "outlet"), (30, 0.5, "wall"), (0, 0.5, "inlet")
    ends = {"inlet": {"flow_rate": 0.5}, "outlet": {"outflow": True}}
    return _flow(f"step-{reynolds}", reynolds, 0.5, outline(*corners, (0, 0, "wall")), ends)


def elbow(reynolds):
    """Oil in a slot of 20 mm that turns a sharp corner."""
    w, speed = 0.02, reynolds * 5e-5 / 0.02
    outer = (-3 * w, 0, "wall"), (w, 0, "wall"), (w, 20 * w, "outlet")
    mesh = outline(*outer, (0, 20 * w, "wall"), (0, w, "wall"), (-3 * w, w, "inlet"))
    ends = {"inlet": {"flow_rate": speed * w}, "outlet": {"outflow": True}}
    return _flow(f"elbow-{reynolds}", reynolds, w, mesh, ends, 5e-5)


def fence(reynolds):
    """Two rods side by side, of different sizes, in a channel."""
    mesh = outline((-4, -3, "wall"), (20, -3, "outlet"), (20, 3, "wall"), (-4, 3, "inlet"))
    rods = ("large", [0, 0.9], 0.5), ("small", [0.4, -1], 0.35)
    mesh["holes"] = [{"name": name, "center": centre, "radius": r} for name, centre, r in rods]
    ends = {"inlet": {"flow_rate": 6}, "outlet": {"outflow": True}}
    return _flow(f"fence-{reynolds}", reynolds, 1.1, mesh, ends)


def box(reynolds):
    """Half of a cube whose lid's speed falls to zero at the edges."""
    names = {"names": {"lid": "z > 0.999", "middle": "y > 0.499"}}
    speed = {"lid": {"velocity": ["256*(x*(1 - x)*y*(1 - y))^2", 0, 0]}}
    flow = _flow(f"box-{reynolds}", reynolds, 0.75, names, speed | MIRROR)
    flow.solid = occ.Box((0, 0, 0), (1, 0.5, 1))
    return flow


def drum(reynolds):
    """Water in a drum of radius 50 mm that turns. Its slowest mode is that of water at rest."""
    rate, names = reynolds * 1e-6 / 0.05**2, {"names": {"rim": "x > -1"}}
    turning = {"rim": {"velocity": [f"-{rate}*y", f"{rate}*x"]}}
    flow = _flow(f"drum-{reynolds}", reynolds, 0.05, names, turning, 1e-6)
    flow.solid = occ.Circle((0, 0), 0.05).Face()
    return flow


def still_cube():
    """An eighth of a unit cube whose fluid is at rest."""
    names = {"names": {"middle": "x > 0.499", "across": "y > 0.499", "level": "z > 0.499"}}
    planes = {name: {"symmetry": True} for name in names["names"]}
    flow = _flow("still-cube", 0, 0.5, names, planes, 1)
    flow.solid = occ.Box((0, 0, 0), (0.5, 0.5, 0.5))
    return flow


def tuned():
    return [
        Known(dfg(60), 0.168 + 3.415j, 5e-4, "NGSolve"),
        Known(expansion(79), -0.00196, 1e-5, "NGSolve"),
        Known(open_cavity(7500), 0.890 + 10.9j, 5e-3, "Barbagallo, Sipp and Schmid"),
        Known(half_square(100), 0.13655 + 0.78205j, 3.2e-4, FINER),
        Known(aerofoil(1000), -0.4066, 3.9e-3, FINER),
        Known(step(800), -0.01886, 1.2e-4, FINER),
        Known(wire(45), -0.8635 + 126.87j, 4.5e-3, FINER),
        Known(wire(47), 0.6334 + 133.05j, 2.7e-3, FINER),
        Known(lid(2000), -0.03198, 1e-5, FINER),
    ]


def unseen():
    return [
        Known(dfg(20), -0.624, 1e-3, "NGSolve"),
        Known(expansion(79, True), -0.00196, 1e-5, "NGSolve"),
        Known(expansion(83, True), 0.00162, 1e-5, "NGSolve"),
        Known(expansion(120, solver={"branch": "stable"}), -0.0313, 1e-4, "NGSolve"),
        Known(elbow(400), -3.879, 0.024, FINER),
        Known(fence(70), 0.1018 + 1.8615j, 2.4e-3, FINER),
        Known(box(200), -0.3491, 2.5e-3, FINER),
        Known(drum(300), -1e-6 * jn_zeros(1, 1)[0] ** 2 / 0.05**2, 0, "exact"),
        Known(still_cube(), -62.174, 3e-3, FINER),
    ]

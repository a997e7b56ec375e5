"""Slip walls and prescribed pressures."""

import logging

import firedrake as fd
import numpy as np
import pytest
from helpers import ball_mesh, curl, last_slope, plain_channel, stirred, uniformly
from netgen import occ

import nsctrl
from nsctrl import InputError


def ring(size=0.4, dimension=2):
    outer, inner = (
        occ.Circle((0, 0), radius).Face() if dimension == 2 else occ.Sphere((0, 0, 0), radius)
        for radius in (1, 0.4)
    )
    for shape, name in ((outer, "outer"), (inner, "inner")):
        (shape.edges if dimension == 2 else shape.faces).name = name
    geometry = occ.OCCGeometry(outer - inner, dim=dimension)
    return fd.Mesh(geometry.GenerateMesh(maxh=size, curvaturesafety=1))


def slipping_in_a_ring(dimension=2, size=0.4):
    """Both velocities run along the outer wall, and neither is free of stress there."""
    mesh = ring(size, dimension)
    position = fd.SpatialCoordinate(mesh)
    x, y, gap = position[0], position[1], 1 - fd.dot(position, position)
    velocity, adjoint = (
        fd.as_vector([*curl(gap * psi), 0][:dimension])
        for psi in (0.3 * fd.cos(x + 2 * y), 0.05 * fd.exp(x))
    )
    exact = nsctrl.ExactSolution(velocity, fd.cos(2 * x + y), adjoint, 0.1 * fd.sin(x - 2 * y))
    slip = {"outer": nsctrl.Slip()}
    return nsctrl.ControlProblem(mesh, viscosity=0.5, alpha=0.1, exact=exact, boundaries=slip)


def test_a_pressure_drives_half_a_poiseuille_flow_along_a_tilted_symmetry_plane():
    mesh, (c, s) = fd.RectangleMesh(4, 2, 2, 1), (np.cos(0.6), np.sin(0.6))
    nsctrl.ControlProblem(mesh, viscosity=1, boundaries={"top": nsctrl.Slip()})  # Names the sides.
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[c, s], [-s, c]]
    boundaries = {"left": nsctrl.Pressure(0.8), "right": nsctrl.Outflow(), "top": nsctrl.Slip()}
    flow = nsctrl.solve_flow(nsctrl.ControlProblem(mesh, viscosity=0.1, boundaries=boundaries))
    x, y = fd.SpatialCoordinate(mesh)
    along, across = c * x + s * y, c * y - s * x
    assert fd.norm(flow.velocity - 2 * across * (2 - across) * fd.as_vector([c, s])) < 1e-9
    assert fd.norm(flow.pressure - 0.4 * (2 - along)) < 1e-9


def turning_error(result):
    x, y = fd.SpatialCoordinate(result.solution.mesh)
    return fd.norm(result.solution.velocity - fd.as_vector([-y, x]))


def turned_from_inside(mesh, **arguments):
    x, y = fd.SpatialCoordinate(mesh)
    boundaries = {"inner": nsctrl.Velocity((-y, x)), "outer": nsctrl.Slip()}
    return nsctrl.ControlProblem(mesh, viscosity=1, boundaries=boundaries, **arguments)


@pytest.mark.slow
def test_fluid_in_a_round_slip_wall_turns_as_a_rigid_body():
    """If ∂ₙy were zero in place of the shear stress, it would lag by a quarter."""
    assert turning_error(nsctrl.solve_adaptive(turned_from_inside(ring(0.2)), max_levels=1)) < 1e-3
    polygons = turned_from_inside(ring(0.2), curved=False)
    errors = []
    nsctrl.solve_adaptive(
        polygons,
        marking="uniform",
        max_levels=3,
        callback=lambda r: errors.append(turning_error(r)),
    )
    assert errors[0] < 0.03 and errors[2] < errors[0] / 4


@pytest.mark.slow
def test_slip_on_a_curved_wall_converges_at_the_optimal_rate():
    history = uniformly(slipping_in_a_ring(), 4)
    for column in ("error_velocity", "error_adjoint_velocity", "error", "estimator"):
        assert last_slope(history, column) == pytest.approx(-1, abs=0.1), column


@pytest.mark.slow
def test_a_polygon_that_slips_gets_a_warning(caplog):
    mesh = ring(0.2)
    turned_from_inside(mesh)  # Names the walls.
    mesh = fd.Mesh(mesh.coordinates.copy(deepcopy=True))
    with caplog.at_level(logging.WARNING, "nsctrl"):
        nsctrl.solve_flow(turned_from_inside(mesh))
    assert "second-order mesh" in caplog.text


def test_a_flow_that_can_slide_for_ever_is_refused():
    sliding = {"left": nsctrl.Pressure(1), "top": nsctrl.Slip(), "bottom": nsctrl.Slip()}
    for problem in (
        plain_channel(boundaries=sliding),
        stirred(ball_mesh(size=0.3), boundaries={1: nsctrl.Slip()}),
    ):
        with pytest.raises(InputError, match="slide along every slip wall"):
            nsctrl.solve_flow(problem)


def test_a_box_with_only_slip_walls_holds_its_flow():
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    cell = curl(fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
    walls = dict.fromkeys(range(1, 5), nsctrl.Slip())
    problem = nsctrl.ControlProblem(mesh, viscosity=1, force=2 * np.pi**2 * cell, boundaries=walls)
    assert fd.norm(nsctrl.solve_flow(problem).velocity - cell) < 2e-3 * fd.norm(cell)

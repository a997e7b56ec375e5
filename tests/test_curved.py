"""Cells that follow a geometry, and never fold."""

import firedrake as fd
import numpy as np
import pytest
from gmsh_files import gmsh_file, second_order
from helpers import ball_mesh, bundled, last_slope, manufactured_ball, stirred, uniformly, volume
from netgen import occ
from netgen.geom2d import SplineGeometry

import nsctrl
from nsctrl.fem import bernstein, cells
from nsctrl.fem.maps import CellMaps, determinants
from nsctrl.pictures.section import take_section
from nsctrl.transfer.curving import following_geometry, refined


def levels(problem, degree=2, count=3):
    """The meshes of a run that refines about half the cells each time."""
    problem, rng = following_geometry(problem, degree)[0], np.random.default_rng(0)
    meshes = [problem.mesh]
    for _ in range(count - 1):
        problem = refined(problem, degree, [], rng.random(problem.mesh.cell_set.size) < 0.5)[0]
        meshes.append(problem.mesh)
    return meshes


def has_folds(mesh):
    """Overlapping straight cells cover more than their boundary encloses."""
    maps, dimension = CellMaps(mesh), mesh.geometric_dimension
    if maps.degree > 1:
        points = np.random.default_rng(1).dirichlet(np.ones(dimension + 1), 200)[:, 1:]
        signs = np.sign(determinants(maps.jacobians(maps.everywhere, points)))
        return (signs != signs[:, :1]).any()
    flux = fd.dot(fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh))
    return abs(fd.assemble(flux("+") * fd.dS + flux("-") * fd.dS)) > 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("dimension, degree, count", [(2, 2, 5), (2, 3, 4), (2, 4, 4), (3, 2, 4)])
def test_a_curved_domain_converges_at_the_optimal_rate(dimension, degree, count):
    history = uniformly(manufactured_ball(dimension), count, degree=degree, max_dofs=1e6)
    for column in ("error", "error_velocity", "error_adjoint_velocity", "error_pressure"):
        assert last_slope(history, column) < -0.9 * degree / dimension


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["variational", "discrete"])
@pytest.mark.parametrize("dimension, degree", [(2, 2), (2, 3), (3, 2)])
def test_derivatives_match_pyadjoints_on_curved_cells(dimension, degree, scheme):
    problem = manufactured_ball(dimension)
    if degree == 2:
        problem = problem.replace(control_region=fd.SpatialCoordinate(problem.mesh)[0] < 0.3)
    report = nsctrl.check_gradient(problem, degree=degree, scheme=scheme)
    assert report.passed, str(report)


def spline_disc():
    geometry = SplineGeometry()
    geometry.AddCircle((0, 0), 1)
    return fd.Mesh(geometry.GenerateMesh(maxh=0.7))


def refined_by_firedrake():
    mesh = ball_mesh()
    return mesh.refine_marked_elements(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))


@pytest.mark.parametrize(
    "build",
    [
        ball_mesh,
        lambda: ball_mesh(netgen_flags={"degree": 2}),
        spline_disc,
        refined_by_firedrake,
    ],
    ids=["straight", "curved", "spline", "refined"],
)
def test_netgen_meshes_are_curved_to_the_elements_degree(build):
    meshes = levels(stirred(build()), degree=4)
    assert [cells.geometry_degree(mesh) for mesh in meshes] == [4, 4, 4]
    assert volume(meshes[-1]) == pytest.approx(np.pi, rel=1e-8)


def test_a_polygon_keeps_straight_cells_and_curved_false_asks_for_one():
    assert cells.geometry_degree(bundled("cylinder", "mesh.holes=[]").mesh) == 1
    meshes = levels(stirred(ball_mesh(), curved=False))
    assert {cells.geometry_degree(mesh) for mesh in meshes} == {1}
    assert np.linalg.norm(cells.vertices(meshes[-1]), axis=2).max() == pytest.approx(1, rel=1e-9)
    assert volume(meshes[0]) < volume(meshes[-1]) < np.pi


def test_solve_stays_on_the_problems_own_mesh_and_its_bar_counts_the_polygon():
    problem = stirred(ball_mesh(size=0.2))
    solution = nsctrl.solve(problem)
    assert solution.mesh is problem.mesh
    finer = nsctrl.solve_adaptive(problem, initial=solution, marking="uniform", max_levels=3)
    error, estimate = finer.solution.cost - solution.cost, nsctrl.estimate(solution, goal="cost")
    assert abs(error) < estimate.cost_bar and estimate.cost_error == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("flags", [{}, {"degree": 2}], ids=["straight", "curved"])
def test_a_scaled_and_shifted_mesh_takes_its_geometry_along(dimension, flags):
    mesh, stretch = ball_mesh(dimension, netgen_flags=flags), [3e-3, 1e-3, 2e-3][:dimension]
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro * stretch + 0.5
    nodes = (levels(stirred(mesh))[-1].coordinates.dat.data_ro - 0.5) / stretch
    radii = np.linalg.norm(nodes, axis=1)
    assert radii.max() == pytest.approx(1, rel=1e-6) and np.sum(radii > 1 - 1e-6) > 20


def test_a_netgen_mesh_that_was_scaled_before_firedrake_got_it_follows_its_geometry():
    netgen_mesh = occ.OCCGeometry(occ.Circle((0, 0), 1).Face(), dim=2).GenerateMesh(maxh=0.5)
    netgen_mesh.Scale(1e-3)
    assert volume(levels(stirred(fd.Mesh(netgen_mesh)))[-1]) == pytest.approx(1e-6 * np.pi, 1e-4)


def test_a_deformed_mesh_keeps_its_own_cells_and_says_so():
    mesh = ball_mesh(size=0.3)
    mesh.coordinates.dat.data[:, 0] += 0.2 * mesh.coordinates.dat.data_ro[:, 1] ** 2
    result = nsctrl.solve_adaptive(stirred(mesh), max_levels=2)
    assert volume(result.solution.mesh) == pytest.approx(volume(mesh), rel=1e-12)
    assert "straight facets" in result.estimate.not_estimated[0]


def test_a_function_in_the_data_is_carried_on_to_the_curved_cells():
    problem = stirred(ball_mesh())
    target = fd.Function(fd.VectorFunctionSpace(problem.mesh, "CG", 1)).interpolate(problem.target)
    ours, exact = (uniformly(p, 1)[0].cost for p in (problem.replace(target=target), problem))
    assert ours == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("curved, degree", [("false", 2), ("true", 2), ("true", 4)])
@pytest.mark.parametrize("centre", ["[0.7, 0.21]", "[1.03, 0.79]", "[0.201, 0.5]", "[1.3, 0.202]"])
def test_a_hole_close_to_a_wall_folds_no_cell(centre, curved, degree):
    problem = bundled(
        "vortex",
        "mesh.outline=[[0, 0], [2, 0], [2, 1], [0, 1]]",
        "mesh.size=0.25",
        f"mesh.holes=[{{center={centre}, radius=0.2}}]",
        f"mesh.curved={curved}",
    )
    meshes = levels(problem, degree, count=4)
    assert not any(map(has_folds, meshes))
    gap = 1e-2 if curved == "false" else 1e-5
    assert volume(meshes[-1]) == pytest.approx(2 - 0.04 * np.pi, abs=gap)


def test_a_ball_close_to_a_wall_folds_no_cell():
    shape = occ.Box((0, 0, 0), (1, 1, 1)) - occ.Sphere((0.5, 0.45, 0.31), 0.3)
    mesh = fd.Mesh(occ.OCCGeometry(shape).GenerateMesh(maxh=0.5, curvaturesafety=1))
    meshes = levels(stirred(mesh), count=2)
    assert not any(map(has_folds, meshes))
    assert volume(meshes[-1]) == pytest.approx(1 - 0.036 * np.pi, rel=1e-3)


@pytest.mark.parametrize("version, binary", [("2.2", False), ("4.1", True)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_second_order_gmsh_mesh_keeps_its_curved_cells(tmp_path, dimension, version, binary):
    def bulge(points):
        points[:, dimension - 1] *= 1 + 0.3 * points[:, 0]
        points[:, dimension - 1] += 0.4 * points[:, 0] ** 2
        return points

    path = tmp_path / "bent.msh"
    path.write_bytes(gmsh_file(*second_order(dimension, bulge), version, binary))
    for mesh in levels(stirred(nsctrl.read_mesh(path)), degree=3):
        x, y = fd.SpatialCoordinate(mesh)[0], fd.SpatialCoordinate(mesh)[dimension - 1]
        assert volume(mesh) == pytest.approx(1.15, rel=1e-12)
        assert fd.assemble((y - 1 - 0.3 * x - 0.4 * x**2) ** 2 * fd.ds(1)) < 1e-24
    assert cells.geometry_degree(nsctrl.read_mesh(path, curved=False)) == 1


def test_a_folded_gmsh_cell_is_repaired(tmp_path):
    def dent(points):
        points[(points[:, 0] == 0.375) & (points[:, 1] == 0), 1] = 0.2
        return points

    (tmp_path / "dent.msh").write_bytes(gmsh_file(*second_order(2, dent)))
    meshes = levels(stirred(nsctrl.read_mesh(tmp_path / "dent.msh")))
    assert not any(map(has_folds, meshes))
    assert volume(meshes[-1]) == pytest.approx(1 - 0.2 * 0.25 * 2 / 3, rel=1e-10)


@pytest.mark.parametrize("dimension", [2, 3])
def test_pictures_show_the_curved_cells(dimension):
    (mesh,) = levels(stirred(ball_mesh(dimension)), degree=3, count=1)
    section = take_section({"x": mesh.coordinates}, (2, 0.1) if dimension == 3 else None)
    image, (left, right, bottom, top) = section.images["x"], section.extent
    painted = np.isfinite(image[..., 0]).mean() * (right - left) * (top - bottom)
    assert painted == pytest.approx(np.pi * (0.99 if dimension == 3 else 1), rel=0.015)
    across = left + (right - left) * (np.arange(image.shape[1]) + 0.5) / image.shape[1]
    assert np.nanmedian(np.abs(image[..., 0] - across)) < 1e-6


@pytest.mark.parametrize("dimension, degree", [(2, 1), (2, 12), (3, 8)])
def test_bernstein_polynomials_interpolate_and_differentiate(dimension, degree):
    rng = np.random.default_rng(degree)
    slope, points = rng.random(dimension), rng.dirichlet(np.ones(dimension + 1), 9)[:, 1:]
    values = (1 + bernstein.lattice(dimension, degree) @ slope) ** degree
    coefficients = values[None, None] @ bernstein.from_values(dimension, degree)
    np.testing.assert_allclose(
        bernstein.gradient(degree, coefficients, points)[0, :, 0],
        degree * (1 + points @ slope)[:, None] ** (degree - 1) * slope,
        rtol=1e-8,
    )


def test_firedrake_can_refine_a_cases_mesh_and_a_solutions():
    problem = bundled("cylinder", "mesh.size=0.2")
    for mesh in (problem.mesh, levels(problem, count=2)[-1]):
        fine = fd.MeshHierarchy(mesh, 1)[-1]
        assert 2.2 * 0.41 - volume(fine) == pytest.approx(np.pi * 0.05**2, rel=1e-4)


def test_a_cells_size_in_the_data_follows_refinement():
    mesh = ball_mesh()
    problem = stirred(mesh, target=(fd.CellDiameter(mesh), 0), lower=0, upper=0)
    coarse, fine = uniformly(problem, 2)
    assert fine.cost < coarse.cost / 3


def test_a_cell_with_two_facets_on_one_wall_is_split():
    problem = stirred(ball_mesh(3))
    (mesh,) = levels(problem, degree=3, count=1)
    assert problem.mesh.cell_set.size < mesh.cell_set.size < 4 * problem.mesh.cell_set.size
    assert not has_folds(mesh)

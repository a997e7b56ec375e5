"""Gmsh files, outlines and CAD files."""

import firedrake as fd
import numpy as np
import pytest
from gmsh_files import box, gmsh_file
from helpers import bundled
from netgen import occ

import nsctrl
from nsctrl import InputError
from nsctrl.fem import cells
from nsctrl.fem.tags import boundary_tags, cell_tags
from nsctrl.refinement.refinement import Refinement


def measure(mesh, name=None):
    return fd.assemble(
        1 * (fd.ds(tuple(boundary_tags(mesh, name)), domain=mesh) if name else fd.dx(domain=mesh))
    )


@pytest.fixture
def saved(tmp_path):
    def save(content, name="mesh.msh"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("binary", [False, True], ids=["ascii", "binary"])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_gmsh_formats_keep_their_names_through_refinement(saved, dimension, version, binary):
    content = gmsh_file(*box(dimension), version, binary)
    mesh = nsctrl.read_mesh(saved(content if binary else content.replace(b"\n", b" \r\n")))
    mesh = Refinement(mesh, np.arange(mesh.cell_set.size) % 7 == 0).mesh
    assert [measure(mesh), measure(mesh, "lid"), measure(mesh, "in let")] == pytest.approx(
        [1, 1, 1]
    )
    assert fd.assemble(
        fd.SpatialCoordinate(mesh)[0] * fd.dx(tuple(cell_tags(mesh, "east")))
    ) == pytest.approx(0.375)
    with pytest.raises(InputError, match="'interface' lies inside the domain"):
        boundary_tags(mesh, "interface")
    for cut in (0.3, 0.6, 0.95):
        with pytest.raises(InputError, match="truncated"):
            nsctrl.read_mesh(saved(content[: int(cut * len(content))]))


def test_untagged_facets_are_walls_and_cell_groups_are_regions(saved):
    def cost(mesh, lid, west):
        x, y = fd.SpatialCoordinate(mesh)
        problem = nsctrl.ControlProblem(
            mesh,
            viscosity=0.1,
            alpha=1e-2,
            target=(y, x),
            control_region=west(x),
            boundaries={lid: nsctrl.Velocity((x * (1 - x), 0))},
        )
        return nsctrl.solve_adaptive(problem, max_levels=2).solution.cost

    from_file = cost(nsctrl.read_mesh(saved(gmsh_file(*box(2)))), "lid", lambda x: "west")
    assert from_file == pytest.approx(cost(fd.UnitSquareMesh(4, 4), 4, lambda x: x < 0.5), rel=1e-9)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_an_element_can_be_in_two_groups(saved, version):
    points, groups = box(2)
    lid, west = groups[0], groups[3]
    if version == "2.2":
        content = gmsh_file(
            points, [lid, (1, 7, "roof", *lid[3:]), *groups[3:], (2, 7, "pump", *west[3:])]
        )
    else:
        content = gmsh_file(points, groups, version).replace(
            b"\n1 0 0 0 1 1 1 1 1 0", b"\n1 0 0 0 1 1 1 2 1 7 0"
        )
    mesh = nsctrl.read_mesh(saved(content))
    mesh = Refinement(mesh, np.arange(32) % 3 == 0).mesh
    assert [measure(mesh), measure(mesh, "lid"), measure(mesh, 7)] == pytest.approx([1, 1, 1])
    assert [fd.assemble(1 * fd.dx(tag, domain=mesh)) for tag in (1, 7)] == pytest.approx([0.5, 0.5])


def test_solids_that_touch_are_joined_and_others_are_refused(tmp_path):
    def mesh_with_gap(gap):
        solids = [occ.Box((0, 0, 0), (1, 1, 1)), occ.Box((1 + gap, 0, 0), (2, 1, 1))]
        occ.Compound(solids).WriteStep(str(tmp_path / "two.step"))
        keys = f"mesh.geometry={tmp_path}/two.step", "mesh.size=0.5", "objective.target=[0, 0, 0]"
        return bundled("vortex", *keys).mesh

    assert fd.assemble(1 * fd.ds(domain=mesh_with_gap(0))) == pytest.approx(10)
    with pytest.raises(InputError, match="2 separate pieces"):
        mesh_with_gap(0.2)


def bad_files():
    points, groups = box(2)
    good = gmsh_file(points, groups)
    lines = good.splitlines(keepends=True)
    return {
        "periodic": good + b"$Periodic\n1\n1 2 1\n1\n1 2\n$EndPeriodic\n",
        "surface": gmsh_file(points + points[:, :1] ** 2 * (0, 0, 1), groups),
        "truncated": b"".join(lines[:-5] + lines[-1:]),
        "no triangles": gmsh_file(points, groups[:1]),
        "not a Gmsh mesh": b"solid part\n",
        "format 3.0": good.replace(b"2.2 0 8", b"3.0 0 8"),
    }


@pytest.mark.parametrize("cause", list(bad_files()))
def test_bad_gmsh_files_are_refused(saved, cli, cause):
    status, _, errors = cli("run", "vortex", "--set", f"mesh.file={saved(bad_files()[cause])}")
    assert status == 2 and cause in errors and errors.count("\n") == 1


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: fd.UnitSquareMesh(2, 2, quadrilateral=True), "quadrilateral"),
        (lambda: fd.PeriodicUnitSquareMesh(4, 4), "periodic"),
        (lambda: fd.UnitIcosahedralSphereMesh(0), "surface"),
        (lambda: fd.UnitSquareMesh(1, 1), "too coarse"),
        (lambda: fd.UnitCubeMesh(1, 1, 1), "too coarse"),
    ],
)
def test_bad_firedrake_meshes_are_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        nsctrl.solve(nsctrl.ControlProblem(build(), viscosity=1, alpha=1, target=0))


def test_a_cell_with_no_free_velocity_is_split_in_a_case_and_in_python(saved):
    points, groups = box(3)
    lid = groups[0][4][0]
    spike = (3, 3, "spike", 4, np.array([[*lid, len(points)]]))
    path = saved(
        gmsh_file(np.vstack([points, points[lid].mean(axis=0) + (0, 0, 0.3)]), [*groups[3:], spike])
    )
    problem = bundled("vortex", f"mesh.file={path}", 'objective.target=["y", 0, 0]')
    from_case, mesh = nsctrl.solve(problem), nsctrl.read_mesh(path)
    assert np.abs(from_case.pressure.dat.data_ro).max() < 10
    y = fd.SpatialCoordinate(mesh)[1]
    problem = problem.replace(mesh=mesh, target=(y, 0, 0))
    assert nsctrl.solve(problem).cost == pytest.approx(from_case.cost)
    assert nsctrl.solve_adaptive(problem, max_levels=1).solution.cost == pytest.approx(
        from_case.cost
    )
    assert fd.norm(nsctrl.solve_flow(problem, (y, 0, 0)).pressure) < 1


@pytest.mark.parametrize(
    "corners", ["[[0, 0], [3, 0], [3, 1], [0, 1]]", "[[3, 0], [0, 0], [0, 1], [3, 1], [3, 0]]"]
)
def test_an_outline_keeps_its_names_in_either_direction(corners):
    mesh = bundled(
        "vortex",
        f"mesh.outline={corners}",
        'mesh.sides=["floor", "wall", "lid", "wall"]',
        "mesh.size=0.3",
        "mesh.holes=[{center=[0.5, 0.5], radius=0.2}, "
        '{name="box", outline=[[2, 0.4], [2, 0.6], [2.5, 0.6], [2.5, 0.4]]}]',
    ).mesh
    for _ in range(2):
        mesh = Refinement(mesh, np.ones(mesh.cell_set.size, dtype=bool)).mesh
    lengths = [measure(mesh, name) for name in ("floor", "wall", "box", "hole1")]
    assert lengths == pytest.approx([3, 2, 1.4, 0.4 * np.pi], rel=1e-3)
    assert fd.assemble(
        fd.SpatialCoordinate(mesh)[1] * fd.ds(tuple(boundary_tags(mesh, "lid")))
    ) == pytest.approx(3)
    assert measure(mesh) == pytest.approx(2.9 - 0.04 * np.pi, rel=1e-3)


@pytest.mark.parametrize("suffix", ["step", "brep"])
def test_cad_files_are_scaled_named_and_meshed(tmp_path, suffix):
    solid, face = occ.Box((0, 0, 0), (20, 10, 10)), occ.Rectangle(20, 10).Face()
    for dimension, shape in ((3, solid), (2, face)):
        path = tmp_path / f"part.{suffix}"
        (shape.WriteStep if suffix == "step" else shape.WriteBrep)(str(path))
        mesh = bundled(
            "vortex",
            f"mesh.geometry={path}",
            "mesh.size=0.4",
            "mesh.scale=0.1",
            "mesh.names.end=x > 1.999",
            f"objective.target={[0] * dimension}",
        ).mesh
        assert (mesh.geometric_dimension, measure(mesh), measure(mesh, "end")) == pytest.approx(
            (dimension, 2, 1)
        )
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="part"):
        bundled("vortex", f"mesh.geometry={path}", "mesh.size=1")


def test_a_loose_curve_in_a_cad_file_is_ignored(tmp_path):
    curve = occ.Segment(occ.Pnt(3, 0, 0), occ.Pnt(4, 1, 1))
    occ.Compound([occ.Rectangle(2, 1).Face(), curve]).WriteStep(str(tmp_path / "face.step"))
    mesh = bundled("vortex", f"mesh.geometry={tmp_path}/face.step", "mesh.size=0.5").mesh
    assert measure(mesh) == pytest.approx(2)


def test_lshape_starts_from_twelve_triangles():
    mesh = bundled("lshape").mesh
    assert cells.cell_count(mesh) == 12
    assert [measure(mesh, name) for name in (None, "left", "bottom", "notch")] == pytest.approx(
        [3, 2, 1, 2]
    )

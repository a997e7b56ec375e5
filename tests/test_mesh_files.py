"""What mesh generators really write, and walls inside the domain."""

from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from gmsh_files import box, gmsh_file
from helpers import bundled
from netgen import occ
from scipy.io import netcdf_file
from test_meshes import measure

import nsctrl
from nsctrl import InputError
from nsctrl.fem.tags import cell_tags
from nsctrl.formats.gmsh import _gmsh_nodes

KINDS = {2: "line", 3: "triangle", 4: "tetra"}


@pytest.fixture
def read(tmp_path):
    def from_bytes(content, **options):
        (tmp_path / "mesh.msh").write_bytes(content)
        return nsctrl.read_mesh(tmp_path / "mesh.msh", **options)

    return from_bytes


def expect_box(mesh, lid="lid", east="east"):
    moment = fd.SpatialCoordinate(mesh)[0] * fd.dx(tuple(cell_tags(mesh, east)))
    assert [measure(mesh), measure(mesh, lid), fd.assemble(moment)] == pytest.approx([1, 1, 0.375])


def test_a_reversed_curve_keeps_its_group(read):
    content = gmsh_file(*box(2), "4.1")
    expect_box(read(content.replace(b"\n1 0 0 0 1 1 1 1 1 0", b"\n1 0 0 0 1 1 1 1 -1 0", 1)))


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_loose_nodes_and_curves_are_left_out(read, version):
    points, groups = box(2)
    loose = (1, 9, "construction", 1, len(points) + np.array([(0, 1)]))
    points = np.vstack([points, [(5, 5, 0), (6, 5, 1), (7, 7, 7)]])
    expect_box(read(gmsh_file(points, [loose, *groups], version)))


def test_parametric_nodes_are_read(read):
    points, groups = box(2)
    lines = gmsh_file(points, groups, "4.1").split(b"\n")
    block = lines.index(b"$Nodes") + 2
    lines[block] = b"2 1 1 %d" % len(points)
    for i in range(block + 1 + len(points), lines.index(b"$EndNodes")):
        lines[i] += b" 0.3 0.7"
    expect_box(read(b"\n".join(lines)))


def test_a_partitioned_file_is_read_whole(read):
    """Its elements lie in entities of their own, and a border carries its surface's groups."""
    content = gmsh_file(*box(2), "4.1")
    entities = content[content.index(b"$Entities") : content.index(b"$Nodes")]
    parts = [(1, 1, 1, 1), (2, 1, 2, 2), (3, 2, 1, 1), (1, 2, 1, 1), (2, 2, 2, 2)]
    rows = "".join(
        f"{tag} {d} {parent} 1 1 0 0 0 1 1 1 1 {group} 0\n" for tag, d, parent, group in parts
    )
    section = f"$PartitionedEntities\n2\n0\n0 3 2 0\n{rows}$EndPartitionedEntities\n"
    expect_box(read(content.replace(entities, section.encode())))


def test_groups_lost_by_save_all_are_explained(tmp_path):
    points, groups = box(2)
    content = gmsh_file(points, [(d, 0, name, kind, rows) for d, _, name, kind, rows in groups])
    (tmp_path / "all.msh").write_bytes(content)
    with pytest.raises(InputError, match="format 2.2 loses them with Mesh.SaveAll"):
        bundled("vortex", f"mesh.file={tmp_path}/all.msh", "boundary.lid.velocity=[1, 0]")


def test_gmshs_nodes_of_high_order_are_in_their_documented_places():
    triangle, tetrahedron = 4 * _gmsh_nodes(2, 4), 3 * _gmsh_nodes(3, 3)
    np.testing.assert_allclose(
        triangle[[3, 6, 9, 12, 13, 14]], [(1, 0), (3, 1), (0, 3), (1, 1), (2, 1), (1, 2)]
    )
    np.testing.assert_allclose(
        tetrahedron[[10, 12, 14, 16, 17]], [(0, 0, 2), (0, 1, 2), (1, 0, 2), (1, 1, 0), (1, 0, 1)]
    )


def with_plate(dimension, name):
    """The lower half of the interface, in a group of this name."""
    points, (lid, inlet, interface, *regions) = box(dimension)
    plate = interface[4][(points[interface[4], 1] <= 0.5).all(axis=1)]
    return gmsh_file(points, [lid, inlet, (dimension - 1, 9, name, interface[3], plate), *regions])


@pytest.mark.parametrize("dimension", [2, 3])
def test_inner_facets_in_a_group_of_walls_are_walls_on_both_sides(read, dimension):
    mesh = read(with_plate(dimension, "lid"))
    assert [measure(mesh), measure(mesh, "lid")] == pytest.approx([1, 2])
    with pytest.raises(InputError, match="cannot be open"):
        nsctrl.ControlProblem(mesh, viscosity=1, boundaries={"lid": nsctrl.Outflow()})


def test_a_plate_is_a_wall_if_the_case_says_so_and_else_gets_a_warning(tmp_path, caplog):
    (tmp_path / "plate.msh").write_bytes(with_plate(2, "plate"))
    speeds = []
    for keys in (["boundary.plate.velocity=[0, 0]"], []):
        assert "ignored" not in caplog.text
        velocity = nsctrl.solve(
            bundled("vortex", f"mesh.file={tmp_path}/plate.msh", *keys)
        ).velocity
        x, y = (
            fd.Function(velocity.function_space())
            .interpolate(fd.SpatialCoordinate(velocity.function_space().mesh()))
            .dat.data_ro.T
        )
        speeds.append(np.abs(velocity.dat.data_ro[(x == 0.5) & (y < 0.5)]).max())
    assert (
        speeds[0] == 0 < speeds[1]
        and "'plate' that lie inside the domain are ignored" in caplog.text
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_plate_of_one_facet_is_slit_too(read, dimension):
    mesh = (fd.UnitSquareMesh(4, 4) if dimension == 2 else fd.UnitCubeMesh(4, 4, 4)).coordinates
    points, cells = (
        np.pad(mesh.dat.data_ro, [(0, 0), (0, 3 - dimension)]),
        mesh.cell_node_map().values,
    )
    inner = next(cell for cell in cells if (np.abs(mesh.dat.data_ro[cell] - 0.5) < 0.3).all())
    groups = [
        (dimension - 1, 1, "plate", dimension - 1, inner[None, 1:]),
        (dimension, 1, "fluid", 2 * dimension - 2, cells),
    ]
    slit = read(gmsh_file(points, groups), walls=["plate"])
    edges = points[inner[2:]] - points[inner[1]]
    area = np.sqrt(np.linalg.det(edges @ edges.T)) / (dimension - 1)
    assert [measure(slit), measure(slit, "plate")] == pytest.approx([1, 2 * area])


def as_meshio(dimension, key, sign=1):
    points, groups = box(dimension)
    kinds = {KINDS[g[4].shape[1]]: [h for h in groups if h[0] == g[0]] for g in groups}
    cells = [(kind, np.concatenate([g[4] for g in same])) for kind, same in kinds.items()]
    tags = [
        np.concatenate([np.full(len(g[4]), sign * (g[1] + 10 * (sign < 0) * g[0])) for g in same])
        for same in kinds.values()
    ]
    return meshio.Mesh(points, cells, cell_data={key: tags}), groups


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_vtu_and_xdmf_files_keep_their_tags(tmp_path, suffix, dimension):
    as_meshio(dimension, "markers")[0].write(tmp_path / f"mesh.{suffix}")
    expect_box(nsctrl.read_mesh(tmp_path / f"mesh.{suffix}"), lid=1, east=2)


def test_an_xdmf_file_can_have_its_tags_in_further_grids(tmp_path):
    def item(rows, kind="Int"):
        text = "\n".join(" ".join(map(str, row)) for row in rows)
        shape = f'Dimensions="{len(rows)} {len(rows[0])}" NumberType="{kind}"'
        return f'<DataItem {shape} Format="XML">{text}</DataItem>'

    def grid(kind, rows, inside):
        shape = f'TopologyType="{kind}" NodesPerElement="{len(rows[0])}"'
        return f"<Grid><Topology {shape}>{item(rows)}</Topology>{inside}</Grid>"

    def tags(kind, rows, tag):
        return grid(
            kind,
            rows,
            f'<Attribute Name="tags" Center="Cell">{item([[tag]] * len(rows))}</Attribute>',
        )

    points, (lid, _, _, west, east) = box(2)
    geometry = f'<Geometry GeometryType="XY">{item(points[:, :2], "Float")}</Geometry>'
    grids = (
        grid("Triangle", [*west[4], *east[4]], geometry)
        + tags("PolyLine", lid[4], 4)
        + tags("Triangle", east[4], 7)
    )
    (tmp_path / "mesh.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{grids}</Domain></Xdmf>')
    expect_box(nsctrl.read_mesh(tmp_path / "mesh.xdmf"), lid=4, east=7)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_med_file_keeps_its_names(tmp_path, dimension):
    source, groups = as_meshio(dimension, "cell_tags", sign=-1)
    source.cell_tags = {-(tag + 10 * d): [name] for d, tag, name, *_ in groups}
    source.write(tmp_path / "mesh.med")
    expect_box(nsctrl.read_mesh(tmp_path / "mesh.med"))


@pytest.mark.parametrize("dimension", [2, 3])
def test_an_exodus_file_keeps_its_blocks_and_side_sets(tmp_path, dimension):
    points, (lid, *_, west, east) = box(dimension)
    sides = (
        [(0, 1), (1, 2), (0, 2)] if dimension == 2 else [(0, 1, 3), (1, 2, 3), (0, 2, 3), (0, 1, 2)]
    )
    on_lid = [
        (i + 1, j + 1)
        for i, cell in enumerate([*west[4], *east[4]])
        for j, side in enumerate(sides)
        if sorted(cell[list(side)]) in lid[4].tolist()
    ]
    with netcdf_file(tmp_path / "mesh.exo", "w", version=2) as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, "box"
        sizes = {"time_step": None, "len_string": 33, "len_name": 33, "len_line": 81, "four": 4}
        sizes |= {
            "num_dim": dimension,
            "num_nodes": len(points),
            "num_el_blk": 2,
            "num_side_sets": 1,
        }
        sizes |= {"num_elem": 2 * len(west[4]), "num_side_ss1": len(on_lid)}
        for i in (1, 2):
            sizes |= {f"num_el_in_blk{i}": len(west[4]), f"num_nod_per_el{i}": dimension + 1}
        for name, size in sizes.items():
            file.createDimension(name, size)

        def put(name, kind, shape, values):
            variable = file.createVariable(name, kind, shape.split())
            variable[:] = values
            return variable

        file.createVariable("time_whole", "d", ["time_step"])
        for axis, column in zip("xyz"[:dimension], points.T, strict=False):
            put(f"coord{axis}", "d", "num_nodes", column)
        for prefix, count, names in (
            ("eb", "num_el_blk", ["west", "east"]),
            ("ss", "num_side_sets", ["lid"]),
        ):
            put(f"{prefix}_status", "i", count, 1)
            put(f"{prefix}_prop1", "i", count, 1 + np.arange(len(names))).name = "ID"
            put(
                f"{prefix}_names",
                "c",
                f"{count} len_name",
                np.array(names, "S33")[:, None].view("S1"),
            )
        for i, block in enumerate((west, east), start=1):
            connect = put(f"connect{i}", "i", f"num_el_in_blk{i} num_nod_per_el{i}", block[4] + 1)
            connect.elem_type = "TRI3" if dimension == 2 else "TETRA"
        for name, column in zip(("elem_ss1", "side_ss1"), np.transpose(on_lid), strict=True):
            put(name, "i", "num_side_ss1", column)
    expect_box(nsctrl.read_mesh(tmp_path / "mesh.exo"))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_netgen_file_keeps_its_names(tmp_path, dimension):
    halves = [
        occ.MoveTo(x, 0).Rectangle(0.5, 1).Face()
        if dimension == 2
        else occ.Box((x, 0, 0), (x + 0.5, 1, 1))
        for x in (0, 0.5)
    ]
    for half, name in zip(halves, ("west", "east"), strict=True):
        half.name = name
        (half.edges if dimension == 2 else half.faces).Max(occ.Y).name = "lid"
    occ.OCCGeometry(occ.Glue(halves), dim=dimension).GenerateMesh(maxh=0.5).Save(
        str(tmp_path / "m.vol")
    )
    expect_box(nsctrl.read_mesh(tmp_path / "m.vol"))


@pytest.mark.parametrize("name", ["m.xdmf", "m.vtu", "m.med", "m.exo", "m.vol", "m.unv", "m.step"])
def test_other_files_are_refused_with_a_way_on(cli, name):
    Path(name).write_text("not a mesh\n")
    status, _, errors = cli("run", "vortex", "--set", f"mesh.file={name}")
    hint = {"m.unv": "meshio convert", "m.step": "mesh.geometry"}.get(name, name)
    assert status == 2 and hint in errors and "Traceback" not in errors

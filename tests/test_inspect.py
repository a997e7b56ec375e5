"""`nsctrl inspect`, and that the lines it prints make a case."""

import os
import subprocess
import tomllib
from pathlib import Path

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from helpers import NSCTRL, environment
from netgen import occ
from scipy.spatial.transform import Rotation

import nsctrl
from nsctrl.fem.tags import boundary_tags

FLOW = "[flow]\nviscosity = 1\n[objective]\nalpha = 1\ntarget = {}\n"


def case_lines(output):
    return output.partition("In a case file:")[2].rpartition("Drew")[0]


def rows_of(output):
    rows = [line.split() for line in output.partition("In a case")[0].splitlines()]
    return {row[0]: float(row[3]) for row in rows if "to" in row[4:] and row[2].isdecimal()}


def sizes_in_a_case(output, dimension):
    Path("case.toml").write_text(case_lines(output) + FLOW.format([0] * dimension))
    mesh = nsctrl.load_case("case.toml")[0].mesh
    tags = {name: tuple(boundary_tags(mesh, name)) for name in rows_of(output)}
    return {name: fd.assemble(1 * fd.ds(own, domain=mesh)) for name, own in tags.items()}


def step(path, angle=0.0, scale=1.0, shift=0.0):
    """Three squares in an L, with no tags."""
    points = np.array([(i, j, 0) for j in range(5) for i in range(5)]) / 2
    corners = [5 * j + i for j in range(4) for i in range(4) if i < 2 or j < 2]
    places = scale * Rotation.from_euler("z", angle).apply(points) + [shift, shift, 0]
    meshio.write_points_cells(path, places, [("quad", np.add.outer(corners, [0, 1, 6, 5]))])


@pytest.mark.parametrize("seed", range(4))
def test_the_conditions_name_each_side_of_an_untagged_mesh_in_any_pose(cli, seed):
    random = np.random.default_rng(seed)
    scale = 10 ** random.uniform(-4, 3)
    step("a 'step'.vtu", seed * random.uniform(0, 7), scale, scale * random.uniform(-50, 50))
    status, output, _ = cli("inspect", "a 'step'.vtu")
    assert status == 0 and "a 2D mesh of 24 triangles" in output
    assert Path("a 'step'-inspected.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(rows_of(output).values()) == pytest.approx(
        scale * np.repeat([1, 2], [4, 2]), 1e-3
    )
    assert sizes_in_a_case(output, 2) == pytest.approx(rows_of(output), 1e-3)


def test_a_geometry_has_the_names_and_tags_that_a_case_gives_it(cli):
    box = occ.Box((0, 0, 0), (30, 20, 10))
    box.faces.Min(occ.X).name = "$in^$"
    box.WriteStep("box.step")
    status, output, _ = cli("inspect", "box.step", "--out", "box.png")
    assert status == 0 and "its volume is 6000" in output and Path("box.png").exists()
    assert rows_of(output)["$in^$"] == 200 and sum(rows_of(output).values()) == 2200
    assert sizes_in_a_case(output, 3) == pytest.approx(rows_of(output))


def test_the_lines_for_vectors_choose_a_field_a_frame_and_the_units(cli):
    with h5py.File("run.h5", "w") as file:
        file["x"], file["y"] = np.arange(5.0), np.arange(4.0)
        file["x"].attrs["units"] = file["y"].attrs["units"] = "mm"
        for group in ("first", "second"):
            file[f"{group}/u"] = file[f"{group}/v"] = np.arange(6.0)[:, None, None] + np.ones(
                (4, 5)
            )
        file["first/u"][0, 0, 0] = np.nan
    status, output, _ = cli("inspect", "run.h5")
    assert status == 0 and "6 frames" in output and "a missing component in 1" in output
    keys = tomllib.loads(case_lines(output))["objective"]["target"]
    target = nsctrl.read_table(keys.pop("file"), **keys)
    assert target.points.max(axis=0) == pytest.approx([0.004, 0.003])
    assert target.velocities[:, 1] == pytest.approx(3.5) and '"second"' in output


def test_pixels_get_no_scale_that_would_pass(cli):
    rows = "".join(f"{i},{j},1,0\n" for i in range(3) for j in range(3))
    Path("raw.csv").write_text("x [px],y [px],u [px],v [px]\n" + rows)
    output = cli("inspect", "raw.csv")[1]
    assert "# scale = ?" in output and "# velocity_scale = ?" in output
    assert set(tomllib.loads(case_lines(output))["objective"]["target"]) == {"file", "noise"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["gone.msh"], "cannot read gone.msh"),
        (["bad.vtu"], "As a mesh"),
        (["bad.vtu", "--out", "bad.vtu"], "must name a .png"),
    ],
)
def test_bad_input_writes_nothing(cli, words, message):
    Path("bad.vtu").write_text("no mesh")
    status, _, errors = cli("inspect", *words)
    assert status == 2 and message in errors
    assert [path.read_text() for path in Path().iterdir()] == ["no mesh"]


def test_one_vector_after_an_empty_frame_is_drawn(cli):
    Path("probe.csv").write_text("x,y,u,v\n1,2,3,4\n")
    assert "a top speed of 5" in cli("inspect", "probe.csv")[1]
    speeds = np.ones((6, 4, 5))
    speeds[0] = np.nan
    np.savez("series.npz", x=np.arange(5), y=np.arange(4), u=speeds, v=speeds)
    assert "20 valid" in cli("inspect", "series.npz")[1]
    assert len(list(Path().glob("*.png"))) == 2


def test_a_cell_group_that_is_named_like_anothers_tag_is_listed(cli):
    nodes = "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
    Path("two.msh").write_text(
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n2 1 "2"\n$EndPhysicalNames\n'
        f"{nodes}$Elements\n2\n1 2 2 1 1 1 2 3\n2 2 2 2 2 1 3 4\n$EndElements\n"
    )
    rows = cli("inspect", "two.msh")[1].partition("cell group")[2].splitlines()[1:3]
    assert [row.split()[:2] for row in rows] == [["2", "1"], ["2", "2"]]


@pytest.mark.slow
def test_it_finishes_when_the_reader_of_its_output_has_gone(tmp_path):
    step(tmp_path / "step.vtu")
    reading, writing = os.pipe()
    os.close(reading)
    command = [*NSCTRL, "inspect", "step.vtu"]
    done = subprocess.run(command, stdout=writing, cwd=tmp_path, env=environment())
    os.close(writing)
    assert done.returncode == 0 and (tmp_path / "step-inspected.png").exists()

"""STL surfaces: closed, remeshed and filled, against exact volumes and Poiseuille's flow."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import volume

import nsctrl
from nsctrl.fem.tags import boundary_tags, names_of
from nsctrl.formats.stl import as_stl, read_stl
from nsctrl.formats.surface_file import meshed_surface
from nsctrl.geometry.surfaces.remeshing import qualities
from nsctrl.geometry.surfaces.surface import area_vectors


def tube(radii=(1, 1), ends=(0, 4), around=96):
    """Long, thin triangles, as CAD programs write them."""
    angles = 2 * np.pi * np.arange(around) / around
    a, b = (
        np.column_stack([np.full(around, x), r * np.cos(angles), r * np.sin(angles)])
        for r, x in zip(radii, ends, strict=True)
    )
    c, d = np.roll(a, 1, axis=0), np.roll(b, 1, axis=0)
    return np.concatenate([np.stack([a, b, c], axis=1), np.stack([c, b, d], axis=1)])


def brick(low=0.0, high=1.0):
    corners = low + (np.array(high) - low) * np.array(list(np.ndindex(2, 2, 2)))
    faces = np.array(
        [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    )
    return corners[faces[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)]


def written(path, **solids):
    names = [name for name, own in solids.items() for _ in own]
    path.write_text(as_stl(np.concatenate(list(solids.values()))[:, None], names))
    return path


def loaded(path, size, *overrides):
    text = f"mesh = {{ geometry = '{path.name}', size = {size} }}\nflow.viscosity = 1"
    (case := path.with_suffix(".toml")).write_text(text)
    return nsctrl.load_case(case, "discretization.degree=3", *overrides).problem


def area(mesh, name):
    return fd.assemble(1 * fd.ds(tuple(boundary_tags(mesh, name)), domain=mesh, degree=10))


@pytest.mark.parametrize("seed", range(3))
def test_an_open_cone_in_any_pose_is_capped_from_its_widest_end(tmp_path, seed):
    random = np.random.default_rng(seed)
    turn, unit = np.linalg.qr(random.normal(size=(3, 3)))[0], 10.0 ** random.integers(-4, 4)
    corners = unit * (tube((0.7, 1), (0, 2)) @ turn + random.normal(size=3))
    is_flipped = random.random(len(corners)) < 0.5
    corners = random.permutation(np.where(is_flipped[:, None, None], corners[:, ::-1], corners))
    mesh = loaded(written(tmp_path / "cone.stl", cone=corners), unit).mesh
    assert volume(mesh) == pytest.approx(2 * np.pi / 3 * 2.19 * unit**3, rel=2e-3)
    areas = [area(mesh, f"opening{i}") / unit**2 for i in (1, 2)]
    assert areas == pytest.approx([np.pi, 0.49 * np.pi], rel=2e-3)
    assert list(names_of(mesh).facets) == ["wall", "opening1", "opening2"]


def test_a_border_between_names_on_a_smooth_wall_stays_an_edge(tmp_path):
    path = written(tmp_path / "pipe.stl", short=tube(ends=(0, 0.9)), long=tube(ends=(0.9, 3)))
    domain, _ = meshed_surface(path, 1.0, 0.5)
    (tag,) = domain.names.facets["short"]
    assert domain.points[domain.facets[tag]][..., 0].max() == 0.9
    corners = domain.points[np.concatenate(list(domain.facets.values()))]
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    assert qualities(corners).min() > 0.6 and 0.3 < lengths.mean() < 0.55 and lengths.max() < 0.75


def test_flat_faces_stay_exact_around_a_body(tmp_path):
    path = written(tmp_path / "box.stl", room=brick(0, [3, 2, 1]), body=brick(0.3, 0.7))
    domain, shape = meshed_surface(path, 1.0, 0.8)
    corners = domain.points[domain.cells]
    assert shape is None and len(domain.names.facets["body"]) == 6
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6 == pytest.approx(5.936)


def test_a_triangle_without_area_leaves_no_trace(tmp_path):
    (a, b, c), *others = brick()
    m = (a + b) / 2
    corners = np.array([(a, m, c), (m, b, c), (a, b, m), *others])
    domain, _ = meshed_surface(written(tmp_path / "t.stl", cube=corners), 1.0, 0.5)
    volumes = np.abs(np.linalg.det(np.diff(domain.points[domain.cells], axis=1))) / 6
    assert len(domain.facets) == 6 and volumes.min() > 1e-3


def test_a_narrow_annulus_gets_cells_that_fit_its_gap(tmp_path):
    path = written(
        tmp_path / "ring.stl", ring=np.vstack([tube((r, r), (0, 0.5)) for r in (1, 0.92)])
    )
    domain, shape = meshed_surface(path, 1.0, 1.0)
    cap = domain.points[domain.facets[domain.names.facets["opening2"][0]]]
    assert np.linalg.norm(area_vectors(cap), axis=1).sum() == pytest.approx(
        0.1536 * np.pi, rel=0.02
    )
    assert shape.stretches.min() > 0 and "opening3" not in domain.names.facets


@pytest.mark.parametrize(
    "corners, words",
    [
        (brick()[1:], r"has a hole at \(0, 0.3333, 0.6667\)"),
        (np.delete(tube(), 5, axis=0), "has a hole at"),
        (np.vstack([brick(), brick(0.45, 1.4)]), "crosses itself at"),
        (np.vstack([brick(), brick([1, 1, 0], [2, 2, 1])]), r"two triangles at \(1, 1, 0.5\)"),
        (np.vstack([brick(), brick(2, 3)]), "2 separate pieces"),
    ],
)
def test_a_surface_that_bounds_no_fluid_is_refused_with_the_place(tmp_path, corners, words):
    with pytest.raises(nsctrl.InputError, match=words):
        meshed_surface(written(tmp_path / "bad.stl", bad=corners), 1.0, 2.0)


def test_text_and_binary_files_give_the_same_corners(tmp_path):
    corners = brick(0.1, 0.41)
    text = written(tmp_path / "a.stl", **{"Ein lass ä": corners[:2], "b": corners[2:]}).read_text()
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (tmp_path / "a.stl").write_text(
            text.replace("vertex", "  VERTEX"), encoding, newline="\r\n"
        )
        found, solids, names = read_stl(tmp_path / "a.stl")
        assert (
            found == pytest.approx(corners, abs=1e-15)
            and solids.sum() == 10
            and names == ["Ein lass ä", "b"]
        )
    mesh = meshio.Mesh(corners.reshape(-1, 3), [("triangle", np.arange(36).reshape(-1, 3))])
    mesh.write(path := tmp_path / "b.stl", binary=True)
    path.write_bytes(b"solid" + path.read_bytes()[5:])
    assert read_stl(path)[0] == pytest.approx(corners, abs=1e-15)
    for content in (path.read_bytes()[:-20], text.encode()[:-200], b""):
        path.write_bytes(content)
        with pytest.raises(nsctrl.InputError, match="truncated"):
            read_stl(path)


@pytest.mark.slow
def test_a_pipe_has_poiseuilles_pressure_drop(tmp_path):
    path = written(tmp_path / "pipe.stl", pipe=tube(ends=(0, 2), around=256))
    ends = "mesh.names={a = 'x < 0.01', b = 'x > 1.99'}", "boundary.b.outflow=true"
    problem = loaded(path, 0.6, *ends, "boundary.a.flow_rate=1", "discretization.degree=2")
    drop = nsctrl.solve_flow(problem.replace(quantities={"p": nsctrl.MeanPressure("a")}))
    assert drop.quantities["p"] == pytest.approx(16 / np.pi, rel=5e-3)

"""The same vectors, in each binary format and layout, read back the same."""

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file, savemat

import nsctrl
from nsctrl import InputError
from nsctrl.case.reader import read_case
from nsctrl.measurements.measured import rows_of

AXES = {"x": np.array([0.0, 1, 2, 3, 5]), "y": np.array([4.0, 2, 1, 0])}
X, Y = np.meshgrid(*AXES.values())
# Two frames, whose mean is (y, 10x). The first lacks the vector at (1, 2).
U, V = np.array([Y - 1, Y + 1]), np.array([10 * X, 10 * X])
VALID = np.ones_like(U)
VALID[0, 1, 1] = 0
GAPPY = np.where(VALID, U, np.nan)


def expect(path, shift=-1, missing=1, **options):
    target = nsctrl.read_table(path, noise=1, **options)
    (x, y), is_there = target.points.T, ~np.isnan(target.velocities).any(axis=1)
    assert len(x) == 20 and (~is_there).sum() == missing
    assert target.velocities[is_there] == pytest.approx(
        np.column_stack([y + shift, 10 * x])[is_there]
    )


LAYOUTS = {
    "grids": {"x": X, "y": Y, "u": GAPPY[0], "v": V[0]},
    "axes": AXES | {"u": GAPPY[0], "v": V[0]},
    "transposed": AXES | {"Vx": GAPPY[0].T, "Vy": V[0].T},
    "flat": {
        "X": X.ravel(),
        "Y": Y.ravel(),
        "U": U[0].ravel(),
        "V": V[0].ravel(),
        "mask": 1 - VALID[0].ravel(),
    },
    "vectors": {"points": np.dstack([X, Y]), "flow": np.dstack([GAPPY[0], V[0]])},
}


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, values in arrays.items():
            file[name] = values


def write_matlab_7_3(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            if isinstance(values, str):
                file[name] = np.array([[ord(c)] for c in values], "u2")
                file[name].attrs["MATLAB_class"] = np.bytes_("char")
            elif isinstance(values, list):
                parts = [
                    file.create_dataset(f"#refs#/{name}{i}", data=v.T) for i, v in enumerate(values)
                ]
                file[name] = np.array([[part.ref for part in parts]], h5py.ref_dtype)
            else:
                file[name] = np.atleast_2d(values).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_matlab(path, arrays):
    def cells(values):
        found = np.empty((len(values), 1), object)
        found[:, 0] = values
        return found

    savemat(path, {name: cells(v) if isinstance(v, list) else v for name, v in arrays.items()})


WRITERS = {
    "a.h5": lambda path, arrays: write_hdf5(path, {f"run/{n}": v for n, v in arrays.items()}),
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": write_matlab,
    "struct.mat": lambda path, arrays: savemat(path, {"piv": arrays}),
    "new.mat": write_matlab_7_3,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_layout(tmp_path, name):
    for arrays in LAYOUTS.values():
        WRITERS[name](tmp_path / name, arrays)
        expect(tmp_path / name)
    for frames in (GAPPY, np.moveaxis(GAPPY, 0, 2)):
        WRITERS[name](
            tmp_path / name,
            AXES | {"u": frames, "v": V if frames is GAPPY else np.moveaxis(V, 0, 2)},
        )
        expect(tmp_path / name, 1, 0, frame=2)
        with pytest.raises(InputError, match="it has 2 frames. Set the target's frame"):
            expect(tmp_path / name)


@pytest.mark.parametrize("write", [write_matlab, write_matlab_7_3])
def test_pivlabs_export(tmp_path, write):
    arrays = {"x": [X, X], "y": [Y, Y], "typevector_original": list(VALID)}
    arrays |= {
        "u_original": list(U + 5),
        "v_original": list(V),
        "u_filtered": list(U),
        "v_filtered": list(V),
    }
    write(path := tmp_path / "piv.mat", arrays | {"units": "[px] respectively [px/frame]"})
    with pytest.raises(InputError, match="coordinates are in px"):
        expect(path, frame=1)
    expect(path, frame=1, scale=1, velocity_scale=1)
    expect(path, 6, 0, frame=2, scale=1, velocity_scale=1, field="original")


def test_netcdf_is_unpacked_and_its_axes_go_by_name(tmp_path):
    with netcdf_file(path := tmp_path / "a.nc", "w") as file:
        for name in "xy":
            file.createDimension(name, 3)
            (axis := file.createVariable(name, "d", [name]))[:], axis.units = [0, 1000, 2000], "mm"
        for name in "uv":
            variable = file.createVariable(name, "h", ["x", "y"])
            variable[:], variable.scale_factor, variable._FillValue = (
                [[0] * 3, [2] * 3, [4, 4, -9]],
                0.5,
                -9,
            )
    target = nsctrl.read_table(path, scale=1e-3, noise=1)
    np.testing.assert_allclose(target.velocities[:, 0], [*target.points[:-1, 0], np.nan])


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
def test_vtk(tmp_path, name):
    points, flow = (np.dstack([*pair, 0 * X]).reshape(-1, 3) for pair in ((X, Y), (U[0], V[0])))
    arrays = {"first": flow, "second": flow + [2, 0, 0], "vtkValidPointMask": VALID[0].ravel()}
    meshio.Mesh(points, [("vertex", np.arange(20)[:, None])], arrays).write(tmp_path / name)
    with pytest.raises(InputError, match="Set the target's field to one of 'first', 'second'"):
        expect(tmp_path / name)
    expect(tmp_path / name, 1, field="second")
    meshio.Mesh(points, [("vertex", np.arange(20)[:, None])], cell_data={"U": [flow]}).write(
        tmp_path / name
    )
    expect(tmp_path / name, missing=0)


def test_files_that_match_are_frames_in_the_order_of_their_numbers(tmp_path):
    for number, u, v in zip((9, 10), GAPPY, V, strict=True):
        rows = np.dstack([X, Y, u, v, 2 + 0 * X]).reshape(-1, 5)
        np.savetxt(
            tmp_path / f"f{number}.csv", rows, delimiter=",", header="x,y,u,v,sigma", comments=""
        )
    expect(pattern := tmp_path / "f*.csv", frame=1)
    mean = nsctrl.read_table(pattern, frame="mean", noise="sigma")
    is_alone = (mean.points == [1, 2]).all(axis=1)
    assert mean.velocities[:, 0] == pytest.approx(mean.points[:, 1] + is_alone)
    assert mean.noise[:, 0] == pytest.approx(np.where(is_alone, 2, 2**0.5))
    with pytest.raises(InputError, match="no frame 3, since it has 2"):
        expect(pattern, frame=3)
    case = read_case("piv", [f"objective.target.file='{pattern}'", "objective.target.frame=mean"])
    before = case.identity()
    (tmp_path / "f10.csv").unlink()
    assert case.identity() != before


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name in "xyuv":
            file.create_dataset(name, (10**5, 10**5), "f8", chunks=True)
    with pytest.raises(InputError, match="10,000,000,000 vectors, over the limit"):
        nsctrl.read_table(path)


@pytest.mark.parametrize(
    "name, content, words",
    [
        ("a.tif", b"II*\0abc", "camera's image"),
        ("a.xlsx", b"PK\3\4abc", "export it as CSV"),
        ("a.h5", b"\x89HDF\r\n\x1a\nabc", "damaged"),
        ("a.vtu", b"<VTKFile", "damaged"),
        ("a.vc7", b"", "pip install lvpyio|damaged"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*({words})"):
        nsctrl.read_table(tmp_path / name)


def write_netcdf(path, **variables):
    """Each variable is its axes' names, its values, and any attributes."""
    with netcdf_file(path, "w") as file:
        for name, (axes, values, *attributes) in variables.items():
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            (variable := file.createVariable(name, values.dtype, tuple(axes)))[:] = values
            for key, value in attributes:
                setattr(variable, key, value)
    return path


GRID = {name: (name, values) for name, values in AXES.items()}


def test_two_frames_are_not_taken_for_two_components(tmp_path):
    both = np.stack([U, V], axis=1)
    path = write_netcdf(tmp_path / "a.nc", **GRID, velocity=("tcyx", both))
    expect(path, shift=1, missing=0, frame=2)
    write_hdf5(tmp_path / "a.h5", AXES | {"velocity": both})
    expect(tmp_path / "a.h5", shift=1, missing=0, frame=2)


def test_the_names_of_axes_count_where_their_lengths_agree(tmp_path):
    x, y, u, v = (a[..., :4] for a in (X, Y, U[0], V[0]))
    frames = [np.stack([own + k for k in range(4)], axis=-1) for own in (u, v.T)]
    path = write_netcdf(
        tmp_path / "a.nc", x=("ij", x.T), y=("ji", y), u=("jit", frames[0]), v=("ijt", frames[1])
    )
    target = nsctrl.read_table(path, noise=1, frame=2)
    assert target.velocities == pytest.approx(target.points[:, ::-1] * [1, 10] + [0, 1])


def test_fill_values_are_missing_vectors(tmp_path):
    unwritten = np.nan_to_num(GAPPY[0], nan=9.969209968386869e36).astype("f")
    expect(write_netcdf(tmp_path / "a.nc", **GRID, u=("yx", unwritten), v=("yx", V[0])))
    valid = "yx", VALID[0].astype("h"), ("_FillValue", 0)
    expect(write_netcdf(tmp_path / "b.nc", **GRID, u=("yx", U[0]), v=("yx", V[0]), valid=valid))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(AXES | {"u": np.nan_to_num(GAPPY[0], nan=-999.9).astype("f"), "v": V[0]})
        file["u"].attrs["missing_value"] = -999.9
    expect(tmp_path / "a.h5")


def test_a_mask_beside_the_places_holds_for_a_group(tmp_path):
    write_hdf5(tmp_path / "a.h5", AXES | {"mask": 1 - VALID[0], "run/u": U[0], "run/v": V[0]})
    expect(tmp_path / "a.h5")


def test_a_vector_keeps_its_unit_and_takes_no_scalar_for_a_component(tmp_path):
    vector = np.dstack([GAPPY[0], V[0]])
    np.savez(tmp_path / "a.npz", **AXES, U=vector, V=0 * X + 1e-6)
    expect(tmp_path / "a.npz")
    np.savez(tmp_path / "b.npz", **AXES, velocity_mm_s=vector)
    with pytest.raises(InputError, match="velocity_scale"):
        expect(tmp_path / "b.npz")


def test_a_whole_path_chooses_among_fields_of_one_name(tmp_path):
    vectors = {"flow": np.dstack([GAPPY[0], V[0]]), "cells/flow": np.dstack([U[1], V[1]])}
    write_hdf5(tmp_path / "a.h5", AXES | vectors)
    expect(tmp_path / "a.h5", field="flow")


def test_matlabs_cube_plane_and_frames(tmp_path):
    axis = np.arange(4.0)
    u, v, w = np.meshgrid(axis, axis, axis)
    savemat(tmp_path / "a.mat", dict.fromkeys("xyz", axis) | {"u": u, "v": v, "w": w})
    cube = nsctrl.read_table(tmp_path / "a.mat")
    assert cube.velocities == pytest.approx(cube.points)
    savemat(tmp_path / "b.mat", AXES | {"z": 0.3, "u": U[0], "v": V[0], "w": V[0]})
    assert set(nsctrl.read_table(tmp_path / "b.mat", noise=1, dimension=3).points[:, 2]) == {0.3}
    frames = [AXES | {"vx": u.T, "vy": v.T} for u, v in zip(GAPPY, V, strict=True)]
    savemat(tmp_path / "c.mat", {"v": frames})
    expect(tmp_path / "c.mat", frame=1)


@pytest.mark.parametrize("kind", ["<f8", ">f8", "<f4"])
def test_a_large_plain_file_gives_what_a_chunked_one_does(tmp_path, kind):
    x, y = np.meshgrid(np.arange(400.0), np.arange(300.0, 0, -1))
    u = np.where(x + y == 7, -99, x * y)
    for name, chunks in (("plain.h5", None), ("chunked.h5", True)):
        with h5py.File(tmp_path / name, "w") as file:
            for key, values in {"x": x, "y": y, "u": u, "v": -x}.items():
                file.create_dataset(key, data=values, dtype=kind, chunks=chunks)
            file["u"].attrs["_FillValue"] = -99
    plain, chunked = (nsctrl.read_table(tmp_path / n) for n in ("plain.h5", "chunked.h5"))
    (tmp_path / "plain.h5").write_bytes(b"")
    np.testing.assert_array_equal(plain.velocities, chunked.velocities)
    np.testing.assert_array_equal(plain.points, np.column_stack([x.T.ravel(), y[::-1].T.ravel()]))
    assert np.isnan(plain.velocities).sum() == 2 * 7


@pytest.mark.parametrize("seed", range(20))
def test_repeated_places_are_averaged_in_any_order_of_a_grids_rows(seed):
    random, dimension = np.random.default_rng(seed), 2 + seed % 2
    places = np.mgrid[(slice(3),) * dimension].reshape(dimension, -1).T
    rows = np.repeat(places, random.integers(1, 2 + seed % 3, len(places)), axis=0)
    rows = rows[:, random.permutation(dimension)] * random.choice([-1.0, 1.0], dimension)
    given = 2 * rows
    target = nsctrl.MeasuredTarget(rows, given)
    given[:] = 0
    assert len(rows_of(target).points) == len(places)
    np.testing.assert_array_equal(target.points, np.unique(rows, axis=0))
    np.testing.assert_array_equal(target.velocities, 2 * target.points)

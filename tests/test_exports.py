"""Tables as each program exports them, and what a user can say about any other."""

import logging
from pathlib import Path

import numpy as np
import pytest
from helpers import sets, vortex

import nsctrl
from nsctrl import InputError
from nsctrl.formats import table, table_numbers

# In mm and m/s. The first vector is the one that a file can mark as invalid.
GRID = np.array([(x, y, 1 + x / 10, 0.25 * y - 1) for y in (1, 3, 5) for x in (0, 1, 2)])


def rows(pattern, first=None, length=1.0):
    lines = [
        (first if first and not i else pattern).format(x=x * length, y=y * length, u=u, v=v, i=i)
        for i, (x, y, u, v) in enumerate(GRID)
    ]
    return "\n".join(lines) + "\n"


PLAIN, COMMAS = "{x} {y} {u} {v}", "{x},{y},{u},{v}"
DANTEC = ">>*HEADER*<<\nFileID:DSExport.CSV\nGridSize:{Width=3, Height=3}\n\n>>*DATA*<<\n"
TSI = 'VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC"'
BLOCK = "".join(" ".join(map(str, column)) + "\n" for column in GRID.T)
# Each file, its exporter, whether it is in mm, and whether its first vector is missing.
EXPORTS = {
    "DaVis 8": (
        '#DaVis 8.4.0 2D-vector 8 3 3 "" "mm" "" "mm" "velocity" "m/s"\n'
        + rows("{x}\t{y}\t{u}\t{v}", "{x}\t{y}\t0\t-0").replace(".", ","),
        "DaVis",
        True,
        True,
    ),
    "DaVis stereo": (
        '#DaVis 8.4.0 3D-vector 8 3 3 "position" "mm" "position" "mm" "velocity" "m/s"\n'
        + rows("{x} {y} 0 {u} {v} 0.1", "{x} {y} 0 0 0 0"),
        "DaVis",
        True,
        True,
    ),
    "DaVis 10": (
        "x [mm];y [mm];Velocity u [m/s];Velocity v [m/s]\n"
        + rows("{x};{y};{u};{v}", "{x};{y};0;0"),
        "DaVis",
        True,
        True,
    ),
    "TSI": (
        f'TITLE="C:\\a.vec" {TSI}, DATASETAUXDATA LengthUnit="mm" ZONE I=3, J=3, F=POINT\n'
        + rows("{x}, {y}, {u}, {v}, 1", "{x}, {y}, 9.99e+009, 9.99e+009, -2"),
        "TSI Insight",
        True,
        True,
    ),
    "TSI in lines": (
        f'TITLE="a"\n{TSI}\nZONE I=3, J=3\n' + rows("{x}, {y}, {u}, {v}, 1", "{x}, {y}, 7, 7, -1"),
        "TSI Insight",
        True,
        True,
    ),
    "Dantec": (
        DANTEC + "x,y,x (pix)[pix],y (pix)[pix],x (mm)[mm],y (mm)[mm],U pix[pix],V pix[pix],"
        "U[m/s],V[m/s],Status\n"
        + rows("{i},0,{i},8,{x},{y},2,2,{u},{v},16", "0,0,0,8,{x},{y},2,2,7,7,1"),
        "Dantec",
        True,
        True,
    ),
    "Dantec in words": (
        DANTEC
        + '"X (m)[m]","Y (m)[m]","Z (m)[m]","Status[-]","U[m/s]","V[m/s]"\n'
        + rows('{x},{y},0,"Valid",{u},{v}', '{x},{y},0,"Rejected",7,7', 1e-3),
        "Dantec",
        False,
        True,
    ),
    "PIVview": (
        "# var 1: 'x' - X in [mm]\n# var 2: 'y' - Y in [mm]\n# var 5: 'flag' - 0=Disabled\n"
        'VARIABLES = "x", "y", "u", "v", "flag"\nZONE I=3, J=3, F=POINT\n'
        + rows(PLAIN + " 3", "{x} {y} 7 7 2"),
        "PIVview",
        True,
        True,
    ),
    "PIVlab": (
        "x [m] y [m] u [m/s] v [m/s] Vector type [-]\n" + rows(PLAIN + " 1", "{x} {y} 7 7 0", 1e-3),
        "PIVlab",
        False,
        True,
    ),
    "PIVlab without labels": (
        "PIVlab, ASCII chart output\nFRAME: 1, conversion factor xy (px -> m): 0.0001\n"
        + rows(COMMAS + ",1", "{x},{y},NaN,NaN,0", 1e-3),
        "PIVlab",
        False,
        True,
    ),
    "PIVlab for Tecplot": (
        "# PIVlab\n# x [mm] y [mm] u [m/s] v [m/s] isNaN?\n"
        'VARIABLES = "x", "y", "u", "v", "isNaN"\n'
        "ZONE I=3, J=3\n" + rows(PLAIN + " 0", "{x} {y} 0 0 1"),
        "PIVlab",
        True,
        True,
    ),
    "OpenPIV": (
        "# x\ty\tu\tv\tflags\tmask\n"
        + rows("{x}\t{y}\t{u}\t{v}\t0\t0", "{x}\t{y}\t7\t7\t1\t0", 1e-3),
        "OpenPIV",
        False,
        True,
    ),
    "Tecplot in blocks": (
        'TITLE = ""\nVARIABLES = "X [mm]"\n"Y [mm]"\n"U"\n"V"\nZONE T="a"\n I=3, J=3, K=1\n'
        " DATAPACKING=BLOCK\n DT=(SINGLE SINGLE SINGLE SINGLE )\n" + BLOCK,
        "Tecplot",
        True,
        False,
    ),
    "Tecplot with cells": (
        "VARIABLES = X, Y, U, V\nZONE N=9, E=2, F=FEPOINT, ET=TRIANGLE\n"
        + rows(PLAIN, length=1e-3)
        + "1 2 4\n2 5 4\n",
        "Tecplot",
        False,
        False,
    ),
    "Tecplot in two zones": (
        "VARIABLES = X, Y, U, V\n" + ('ZONE T="a"\nI=3, J=3\n' + rows(PLAIN, length=1e-3)) * 2,
        "Tecplot",
        False,
        False,
    ),
    "COMSOL": (
        "% Length unit:  mm\n% x    y    u (m/s) @ t=1, U0=2 v (m/s) @ t=1, U0=2\n" + rows(PLAIN),
        "COMSOL",
        True,
        False,
    ),
    "COMSOL with commas": (
        "% Dimension,2\n% Length unit,mm\n% X,Y,u (m/s) @ 1: U0=2,v (m/s) @ 1: U0=2\n"
        + rows(COMMAS),
        "COMSOL",
        True,
        False,
    ),
    "Fluent": (
        "cellnumber  x-coordinate  y-coordinate  x-velocity  y-velocity  x-coordinate\n"
        + rows("  {i} " + PLAIN + " {x}", length=1e-3),
        "Fluent",
        False,
        False,
    ),
    "OpenFOAM": (
        "# UMean  FACE_DATA 9\n#  x  y  z  UMean_x  UMean_y  UMean_z\n"
        + rows("{x} {y} 0.05 {u} {v} 0", length=1e-3),
        "OpenFOAM",
        False,
        False,
    ),
    "ParaView": (
        "Point ID,Points_0,Points_1,Points_2,U_0,U_1,U_2,UMean_0,UMean_1,vtkValidPointMask\n"
        + rows("{i},{x},{y},0,{u},{v},0,7,7,1", "{i},{x},{y},0,0,0,0,0,0,0", 1e-3),
        "ParaView",
        False,
        True,
    ),
}


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        (tmp_path / "piv.txt").write_text(content)
        return nsctrl.read_table(tmp_path / "piv.txt", **options)

    return from_text


def expect(target, first_is_missing=False):
    expected = GRID * (1e-3, 1e-3, 1, 1)
    expected[0, 2:] *= np.nan if first_is_missing else 1
    expected = expected[np.lexsort(expected.T[1::-1])]
    np.testing.assert_allclose(np.hstack([target.points, target.velocities]), expected, atol=1e-15)


@pytest.mark.parametrize("reader", ["fast", "slow"])
@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_gives_the_same_vectors(read, caplog, monkeypatch, name, reader):
    def refuse(*_):
        raise ValueError

    monkeypatch.setattr(
        table_numbers, "_field_by_field" if reader == "fast" else "_regular", refuse
    )
    text, exporter, is_in_mm, first_is_missing = EXPORTS[name]
    if is_in_mm:
        with pytest.raises(InputError, match="coordinates are in mm"):
            read(text)
    with caplog.at_level(logging.INFO, "nsctrl"):
        expect(read(text, scale=1e-3 if is_in_mm else None), first_is_missing)
    (record,) = caplog.records
    assert (
        f"{exporter} export" in record.message and f"{first_is_missing:d} missing" in record.message
    )


def test_columns_are_chosen_by_name_or_by_number(read, caplog):
    text = "bad,a [mm],b [mm],Ub_x,Ub_y\n" + rows("0," + COMMAS, "1,{x},{y},7,7")
    with pytest.raises(InputError, match=r"1 'bad', 2 'a \[mm\]'.*columns = ") as refusal:
        read(text)
    assert "no header" not in str(refusal.value)
    named = {"x": "a", "y": 3, "u": "Ub_x", "v": "Ub_y"}
    with pytest.raises(InputError, match="in mm"):
        read(text, columns=named)
    with pytest.raises(InputError, match="no column 'c' for x. Its columns are"):
        read(text, columns=named | {"x": "c"})
    expect(read(text, scale=1e-3, columns=named | {"invalid": "bad"}), first_is_missing=True)
    assert not caplog.records
    read(text, scale=1e-3, columns=named)
    assert "'bad' that looks like a flag" in caplog.text


def test_a_table_without_labels_needs_columns(read):
    text, numbers = rows(PLAIN + " 1", "{x} {y} 7 7 0"), {"x": 1, "y": 2, "u": 3, "v": 4}
    with pytest.raises(InputError, match="5 unnamed columns.*columns = "):
        read(text)
    expect(read(text, scale=1e-3, columns=numbers | {"valid": 5}), first_is_missing=True)
    with pytest.raises(InputError, match="no column 6 for valid"):
        read(text, columns=numbers | {"valid": 6})


def test_a_camera_frame_is_mirrored_and_shifted(read):
    target = read("x,y,u,v\n" + rows(COMMAS), scale=[2, -2], offset=[1, 10])
    np.testing.assert_allclose(target(np.array([(2.0, 6.0)])), [(1.05, 0.5)])


def test_repeated_points_are_averaged_over_their_valid_vectors(read):
    target = read("x,y,u,v\n" + rows(COMMAS) + "0,1,3,0.25\n0,1,,\n")
    assert len(target.points) == 9 and target.velocities[0] == pytest.approx((2, -0.25))


def test_the_gap_between_two_windows_is_not_observed():
    points = np.array([(x, y) for x in (0, 1, 2, 3, 5, 6, 7) for y in range(3)])
    values = nsctrl.MeasuredTarget(points, points)(
        np.array([(2.5, 1), (3.4, 1), (4.6, 1), (5.5, 1)])
    )
    np.testing.assert_allclose(values[:, 0], [2.5, np.nan, np.nan, 5.5])


def test_points_far_from_the_origin_are_all_used():
    random = np.random.default_rng(0)
    points, velocities = random.random((2, 2000, 2))
    values = nsctrl.MeasuredTarget(points + 5e6, velocities)(points + 5e6)
    assert np.isclose(values, velocities, atol=1e-4).mean() > 0.98


def test_a_table_has_a_limit_on_its_size(read, monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 50)
    with pytest.raises(InputError, match="over the limit"):
        read("x,y,u,v\n" + rows(COMMAS))


def test_data_far_larger_than_the_mesh_get_a_warning(read, caplog):
    nsctrl.solve(vortex(2, target=read("x,y,u,v\n" + rows(COMMAS), scale=1e3, offset=[0, -1e3])))
    assert "Are they in the same units?" in caplog.text


def test_a_run_says_what_it_read(cli):
    Path("piv.txt").write_text(EXPORTS["DaVis 8"][0])
    case = ["run", "vortex", *sets("mesh.cells=2", "adapt.max_levels=1")]
    status, _, errors = cli(*case, *sets("objective.target={file='piv.txt'}"))
    assert status == 2 and "in mm" in errors
    keys = "file='piv.txt', scale=[0.5, 0.25], offset=[0, -0.25], columns={x=1}"
    status, output, _ = cli(*case, *sets(f"objective.target={{{keys}}}"))
    said = "8 valid and 1 missing vectors (by zero vectors), from (0, 0) to (1, 1)"
    assert status == 0 and "DaVis export" in output and said in output
    assert said in Path("vortex-results/report.html").read_text()


def test_a_noise_comes_from_columns_and_is_scaled_with_the_velocities(read):
    text = "x,y,u [mm/s],v [mm/s],su,sv\n0,0,1,2,3,4\n1,0,1,,5,\n0,0,3,2,3,4\n"
    target = read(text, noise="su", velocity_scale=0.1)
    np.testing.assert_allclose(target.noise, [[0.3, 0.3], [0.5, 0.5], [0.3, 0.3]])
    np.testing.assert_allclose(target.velocities, [[0.1, 0.2], [0.1, np.nan], [0.3, 0.2]])
    assert read(text, noise=["su", "sv"], velocity_scale=1).noise[0].tolist() == [3, 4]
    with pytest.raises(InputError, match="no column 'sigma' for noise"):
        read(text, noise="sigma", velocity_scale=1)


def test_with_a_noise_a_table_may_lack_components_and_a_coordinate(read, caplog):
    text = "x,z,u,w\n0,0,1,2\n1,2,3,4\n"
    with pytest.raises(InputError, match="no column y. Place its plane with the target's offset"):
        read(text, noise=1, dimension=3)
    target = read(text, noise=1, dimension=3, offset=[0, 0.5, 0])
    assert target.points.tolist() == [[0, 0.5, 0], [1, 0.5, 2]]
    np.testing.assert_equal(target.velocities, [[1, np.nan, 2], [3, np.nan, 4]])
    assert "no column known to be v" in caplog.text
    profile = read("x;y;u\n1;0,1;0,5\n1;0,2;0,7\n", noise="unknown")
    np.testing.assert_equal(profile.velocities, [[0.5, np.nan], [0.7, np.nan]])
    with pytest.raises(InputError, match="no column is known to be"):
        read(text, dimension=3)

"""Measured targets: every spelling of a table gives the same one."""

import firedrake as fd
import numpy as np
import pytest
from helpers import vortex

import nsctrl
from nsctrl import InputError

ROWS = [(x, y, 2 * x - y + 0.125, -1.5 * y) for x in (0, 0.25, 0.5) for y in (0, 0.5, 1)]


def table(
    delimiter=",", header="x y u v", order=(0, 1, 2, 3), number="{:g}".format, extra=(), end="\n"
):
    names = header.split("|") if "|" in header else header.split()
    lines = [names] + [[*(number(row[i]) for i in order), *extra] for row in ROWS]
    return "".join(delimiter.join(line) + end for line in lines)


def comma(value):
    return f"{value:.3f}".replace(".", ",")


SPELLINGS = {
    "commas": table(),
    "commas and spaces": table(", "),
    "semicolons": table(";"),
    "tabs": table("\t"),
    "spaces": table(" "),
    "aligned": table("  ", number="{:12.5E}".format),
    "decimal commas": table(";", number=comma),
    "decimal commas and tabs": table("\t", number=comma),
    "decimal commas and spaces": table(" ", number=comma),
    "quoted decimal commas": table(number=lambda value: f'"{comma(value)}"'),
    "byte-order mark": table().encode("utf-8-sig"),
    "UTF-16": table("\t", end="\r\n").encode("utf-16"),
    "UTF-16 without a mark": table().encode("utf-16-be"),
    "code page": ("Strömung\n" + table()).encode("cp1252"),
    "old Mac": table(end="\r"),
    "title": "Run 7, 2026-01-05\n1 frame; x, y in the lab frame\n\n" + table(),
    "comments": "# PIV\n" + table().replace("\n0.25", "\n% next column\n0.25") + "# end\n",
    "commented header": "# " + table(" "),
    "empty rows": ";;;\n" + table(";").replace("\n0.5", "\n;;;\n\n0.5") + ";;;\n",
    "trailing delimiter": table(end=",\n"),
    "upper case": table(header="X Y U V"),
    "column order": table(header="v x u y", order=(3, 0, 2, 1)),
    "row order": "x,y,u,v\n" + "".join(table().splitlines(True)[:0:-1]),
    "other columns": table(header="x y u v snr", extra=["7"]),
    "stereo": table(header="x y u v z w", extra=["0", "0.1"]),
    "sep line": "sep=;\n" + table(";"),
    "SI units": table(header="x [m]|y [m]|u [m/s]|v [m/s]"),
    "SI units and spaces": table(" ", header="x (m)|y (m)|Vx (m/s)|Vy (m/s)"),
    "row of units": table().replace("v\n", "v\nm,m,m/s,m/s\n"),
    "Tecplot": 'TITLE = "B1"\nVARIABLES = "x", "y", "Vx", "Vy"\nZONE T="0", I=3, J=3\n'
    + table(" ").partition("\n")[2],
    "no header": table().partition("\n")[2],
    "minus sign": table().replace("-", "−"),
}


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        path = tmp_path / "piv.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return nsctrl.read_table(path, **options)

    return from_text


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_target(read, spelling):
    target = read(SPELLINGS[spelling])
    np.testing.assert_array_equal(np.hstack([target.points, target.velocities]), ROWS)


@pytest.mark.parametrize(
    "header", ["x [mm]|y [mm]|u|v", "X(mm)|Y(mm)|u|v", "x_mm|y_mm|u|v", "x/mm|y/mm|u|v"]
)
def test_units_must_be_answered_with_a_scale(read, header):
    with pytest.raises(InputError, match="coordinates are in mm.*scale"):
        read(table(header=header))
    assert read(table(header=header), scale=1e-3).points.max() == 1e-3


@pytest.mark.parametrize(
    "content, cause",
    [
        (table(header="x|y|u [mm/s]|v [mm/s]"), "velocities are in mm/s.*velocity_scale"),
        (table().replace("v\n", "v\nmm,mm\n"), "coordinates are in mm"),
        (
            table(header="x [mm]|y [mm]|u|v").replace("v\n", "v\n,,m/s,m/s\n"),
            "coordinates are in mm",
        ),
        ("x;y;u;v\n1.250;0;1;1\n0;1;1;1\n0;0;1;1\n", "line 2: '1.250' is ambiguous"),
        (table(header="x [mm]|y [cm]|u|v"), "different units"),
        ("x;y;u;v\n1,250;0;1;1\n0;1;1;1\n0;0;1;1\n", "line 2: '1,250' is ambiguous"),
        (table(";") + "0,75;0;1;1\n", "mixes decimal points and decimal commas"),
        (table(number=comma), "line 2 has 8 fields"),
        (table() + "1,1,fast,1\n", "line 11: 'fast' in column u is not a number"),
        (table() + "#DIV/0!,1,1,1\n", "line 11: '#DIV/0!' in column x is not a number"),
        (table() + "1,1,inf,1\n", "line 11.*not finite"),
        (table(header="a b c d"), r"columns are 1 'a', 2 'b', 3 'c', 4 'd'.*columns = \{"),
        (table(header="x y u v vx", extra=["1"]), "two columns could be 'u'"),
        ("x,y,u,v\n", "no rows"),
        (table(header="x y u v id", extra=["7"]) + "2,4,1,1,Total\n", "'Total' is no measurement"),
        (table(header="x （mm）|y （mm）|u|v"), "coordinates are in mm"),
        ("", "no rows"),
        ("x,y,u,v\n0,0,1,1\n1,1,1,1\n2,2,1,1\n", "do not span an area"),
        (b"PK\x03\x04\x00\x00 a workbook of some length", "not a text file"),
    ],
    ids=lambda case: str(case)[:25],
)
def test_refusals(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_the_decimal_mark_settles_an_ambiguous_table(read):
    text = "x;y;u;v\n1,250;0;1;1\n0;1;1;1\n0;0;1;1\n"
    assert [read(text, decimal=mark).points.max() for mark in ",."] == [1.25, 1250]


@pytest.mark.parametrize(
    "row", ["0.5,1,NaN,NaN,1", "0.5,1,,,1", "0.5,1,#N/A,1,1", "0.5,1,0,0,0", "0.5,1", ""]
)
def test_the_flow_is_not_observed_outside_the_data_or_at_a_missing_vector(read, row):
    lines = table(header="x y u v isValid", extra=["1"]).splitlines()
    values = read("\n".join([*lines[:-1], row]))(np.array([(0.1, 0.2), (0.4, 0.9), (0.7, 0.2)]))
    np.testing.assert_allclose(values, [(0.125, -0.3), (np.nan,) * 2, (np.nan,) * 2])


@pytest.mark.parametrize("dimension", [2, 3])
def test_scattered_points_are_interpolated_but_not_across_a_gap(dimension):
    points = np.random.default_rng(0).random((4000, dimension))
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.3]
    values = nsctrl.MeasuredTarget(points, 2 * points)(
        np.full((3, dimension), [[0.15], [0.5], [1.5]])
    )
    np.testing.assert_allclose(values[:, 0], [0.3, np.nan, np.nan])


def grid(n, m, width=1.0):
    return np.mgrid[0 : width : n * 1j, 0 : 1 : m * 1j].reshape(2, -1).T


@pytest.mark.parametrize(
    "points",
    [
        np.vstack([grid(11, 11), (0.05 + 0.9 * grid(10, 10))]),
        np.vstack([grid(11, 21, 0.5), grid(5, 11, 0.4) + (0.6, 0)]),
        grid(21, 21) + 1e-16 * np.random.default_rng(0).integers(3, size=(441, 2)),
    ],
    ids=["staggered", "two fields of view", "rounding noise"],
)
def test_points_that_are_nearly_a_grid_are_all_used(points):
    inside = np.random.default_rng(1).uniform(0.01, 0.99, (500, 2))
    np.testing.assert_allclose(nsctrl.MeasuredTarget(points, 2 * points)(inside), 2 * inside)


def test_a_table_acts_as_a_formula_on_the_region_that_it_covers(read):
    problem = vortex(4)
    x, y = fd.SpatialCoordinate(problem.mesh)
    formula = problem.replace(target=(2 * x - y + 0.125, -1.5 * y), observation_region=x < 0.5)
    assert nsctrl.solve(problem.replace(target=read(table()))).cost == pytest.approx(
        nsctrl.solve(formula).cost
    )
    with pytest.raises(InputError, match="covers none of the domain.*scaling"):
        nsctrl.solve(problem.replace(target=read(table(), scale=1e-9)))

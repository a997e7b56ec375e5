"""Seeded meshes of every kind of cell and order, in each format, keep their volume and a side."""

import itertools

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from gmsh_files import box, gmsh_file
from helpers import bundled, volume
from scipy.integrate import quad
from scipy.io import netcdf_file
from test_meshes import measure
from vtkmodules import vtkCommonDataModel as vtk
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import nsctrl
from nsctrl import InputError
from nsctrl.formats import apart, cell_kinds
from nsctrl.formats.gmsh import _TYPES, _gmsh_nodes
from nsctrl.formats.high_order import _corner_weights, _element

K = cell_kinds
CUBE = np.array([*K.HEXAHEDRON.corners, (0.5, 0.5, 0.5)])
# The cells in a square or a cube, by its corners and its centre.
FILLINGS = {
    K.TRIANGLE: [(0, 1, 2), (0, 2, 3)],
    K.QUADRILATERAL: [(0, 1, 2, 3)],
    K.TETRAHEDRON: [(0, a, b, 6) for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])],
    K.PYRAMID: [(*face, 8) for face in K.HEXAHEDRON.facets],
    K.PRISM: [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)],
    K.HEXAHEDRON: [tuple(range(8))],
}
VTK_TYPES = {
    K.TRIANGLE: {3: 5, 6: 22, 7: 34, 10: 69},
    K.QUADRILATERAL: {4: 9, 8: 23, 9: 28, 16: 70},
    K.TETRAHEDRON: {4: 10, 10: 24, 15: 71, 20: 71},
    K.PYRAMID: {5: 14, 13: 27},
    K.PRISM: {6: 13, 15: 26, 18: 32},
    K.HEXAHEDRON: {8: 12, 20: 25, 27: 29, 64: 72},
    K.LINE: {2: 3},
}
MED_TYPES = {
    K.TRIANGLE: {3: "TR3", 6: "TR6", 7: "TR7"},
    K.QUADRILATERAL: {4: "QU4", 8: "QU8", 9: "QU9"},
    K.TETRAHEDRON: {4: "TE4", 10: "T10"},
    K.PYRAMID: {5: "PY5", 13: "P13"},
    K.PRISM: {6: "PE6", 15: "P15", 18: "P18"},
    K.HEXAHEDRON: {8: "HE8", 20: "H20", 27: "H27"},
    K.LINE: {2: "SE2"},
}
EXODUS_COUNTS = {
    K.TRIANGLE: (3, 4, 6, 7),
    K.QUADRILATERAL: (4, 5, 8, 9),
    K.TETRAHEDRON: (4, 8, 10, 11, 14, 15),
    K.PYRAMID: (5, 13, 14),
    K.PRISM: (6, 15, 16, 18),
    K.HEXAHEDRON: (8, 9, 20, 27),
}


def reference_nodes(kind, count, random):
    """The corners, and then the others in any order."""
    corners, nodes = np.array(kind.corners, float), _element(kind, count)[1]
    others = [node for node in nodes if not (node == corners).all(axis=1).any()]
    faces = [corners[list(facet)].mean(axis=0) for facet in kind.facets[::-1]] * (
        kind.dimension > 2
    )
    missing = count - len(nodes)
    others += [corners.mean(axis=0)] if missing == 1 else [*faces, corners.mean(axis=0)][:missing]
    return np.vstack([corners, *random.permutation(others)])


class Sample:
    """Two squares or cubes each way. At a higher order, the side y = 1 bulges by x(1 − x)/4."""

    def __init__(self, kind, count, seed=0, reference=None):
        random, d = np.random.default_rng(seed), kind.dimension
        reference = reference_nodes(kind, count, random) if reference is None else reference
        corners = [
            (CUBE[list(c), :d] + at) / 2 for at in np.ndindex((2,) * d) for c in FILLINGS[kind]
        ]
        places = _corner_weights(kind, reference) @ np.array(corners)
        flat, nodes = np.unique(places.reshape(-1, d).round(12), axis=0, return_inverse=True)
        numbers = random.permutation(len(flat))
        self.kind, self.cells, flat = (
            kind,
            numbers[nodes].reshape(-1, count),
            flat[np.argsort(numbers)],
        )
        self.sides = [
            (i, j)
            for i, cell in enumerate(self.cells)
            for j, facet in enumerate(kind.facets)
            if (flat[cell[list(facet)], 0] == 1).all()
        ]
        self.facets = np.array([self.cells[i, list(kind.facets[j])] for i, j in self.sides])
        self.facet_kind = K.kind_with(d - 1, self.facets.shape[1])
        bulge = 0.25 * (_element(kind, count)[0] > 1)
        self.points = np.pad(flat, [(0, 0), (0, 3 - d)])
        self.points[:, 1] += bulge * flat[:, 0] * (1 - flat[:, 0]) * (flat[:, 1] > 0.99)
        self.volume = 1 + bulge / 6
        arc = quad(lambda x: np.hypot(1, bulge * (1 - 2 * x)), 0, 1)[0]
        self.surface = 2 * d - 1 + arc + (d - 2) * bulge / 3

    def check(self, path, lid):
        mesh = nsctrl.read_mesh(path)
        found = [volume(mesh), measure(mesh, lid)]
        assert found == pytest.approx([self.volume, 1], rel=1e-9), (
            self.kind.name,
            self.cells.shape,
        )
        # Cells that did not meet face to face would leave a boundary inside.
        assert fd.assemble(1 * fd.ds(domain=mesh, degree=8)) == pytest.approx(
            self.surface, rel=1e-6
        )


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch, request):
    def read(reader, path):
        found, complaint = apart._answer(reader, path)
        if complaint:
            raise InputError(complaint)
        return found

    if "process" not in request.node.name:
        monkeypatch.setattr("nsctrl.formats.mesh_file.read_apart", read)


def each(counts):
    return pytest.mark.parametrize(
        "kind", [k for k in counts if k.dimension > 1], ids=lambda k: k.name
    )


@each(FILLINGS)
def test_gmsh(tmp_path, kind):
    numbers = {(k, count): number for number, (k, count) in _TYPES.items()}
    for count in sorted(n for k, n in numbers if k == kind and n < 28 and _element(k, n)[0] < 4):
        order = _element(kind, count)[0]
        is_known = kind.is_simplex and order > 2 and count in (10, 20)
        sample = Sample(
            kind, count, count, _gmsh_nodes(kind.dimension, order) if is_known else None
        )
        lid = numbers[sample.facet_kind, sample.facets.shape[1]]
        groups = [(kind.dimension - 1, 4, "lid", lid, sample.facets)]
        groups.append((kind.dimension, 1, "fluid", numbers[kind, count], sample.cells))
        (path := tmp_path / "m.msh").write_bytes(gmsh_file(sample.points, groups, "4.1", count % 2))
        sample.check(path, "lid")


@each(VTK_TYPES)
def test_vtk(tmp_path, kind):
    for count, number in VTK_TYPES[kind].items():
        sample, grid, points = Sample(kind, count, count), vtk.vtkUnstructuredGrid(), vtkPoints()
        points.SetData(numpy_to_vtk(sample.points))
        grid.SetPoints(points)
        for row in sample.cells.tolist():
            grid.InsertNextCell(number, count, row)
        for row in sample.facets.tolist():
            grid.InsertNextCell(VTK_TYPES[sample.facet_kind][len(row)], len(row), row)
        tags = numpy_to_vtk(np.repeat([0, 4], [len(sample.cells), len(sample.facets)]), deep=True)
        tags.SetName("markers")
        grid.GetCellData().AddArray(tags)
        writer = vtkUnstructuredGridWriter() if count % 2 else vtkXMLUnstructuredGridWriter()
        writer.SetFileName(str(path := tmp_path / ("m.vtk" if count % 2 else "m.vtu")))
        writer.SetInputData(grid)
        writer.Write()
        sample.check(path, 4)


@each(MED_TYPES)
def test_med(tmp_path, kind):
    for count, label in MED_TYPES[kind].items():
        sample = Sample(kind, count, count)
        lid = MED_TYPES[sample.facet_kind][sample.facets.shape[1]]
        arrays = {"NOE/COO": sample.points, f"MAI/{label}/NOD": sample.cells + 1}
        arrays |= {
            f"MAI/{lid}/NOD": sample.facets + 1,
            f"MAI/{lid}/FAM": -np.ones(len(sample.facets), int),
        }
        with h5py.File(path := tmp_path / "m.med", "w") as file:
            for name, rows in arrays.items():
                file.create_dataset(f"ENS_MAA/m/0/{name}", data=rows.T.ravel()).attrs["NBR"] = len(
                    rows
                )
            name = "dôme".encode("utf-8" if count % 2 else "latin-1").ljust(80)
            file["FAS/m/ELEME/a/GRO/NOM"] = np.frombuffer(name, np.int8)[None]
            file["FAS/m/ELEME/a"].attrs["NUM"] = -1
            file.create_group("FAS/m/ELEME/no group").attrs["NUM"] = -2
        sample.check(path, "dôme")


@each(EXODUS_COUNTS)
def test_exodus(tmp_path, kind):
    label = {K.PRISM: "WEDGE", K.TETRAHEDRON: "TETRA"}.get(kind, kind.name[:3].upper())
    for count in EXODUS_COUNTS[kind]:
        sample = Sample(kind, count, count)
        arrays = {"coord": sample.points.T[: kind.dimension], "eb_prop1": [7], "ss_prop1": [4]}
        arrays |= dict(zip(("elem_ss1", "side_ss1"), np.transpose(sample.sides) + 1, strict=True))
        arrays = {
            n: np.asarray(v, float if n == "coord" else "i4")
            for n, v in (arrays | {"connect1": sample.cells + 1}).items()
        }
        with (h5py.File if count % 2 else netcdf_file)(path := tmp_path / "m.exo", "w") as file:
            for name, values in arrays.items():
                if count % 2:
                    file.create_dataset(name, data=values).attrs["elem_type"] = f"{label}{count}"
                    continue
                axes = [f"{name}{i}" for i in range(values.ndim)]
                for axis, size in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, size)
                variable = file.createVariable(name, values.dtype, axes)
                variable[:], variable.elem_type = values, f"{label}{count}"
        sample.check(path, 4)


def test_kinds_that_meet_are_split_alike(tmp_path):
    hexahedra, pyramids = Sample(K.HEXAHEDRON, 8, 1), Sample(K.PYRAMID, 5, 2)
    grids = [
        meshio.Mesh(hexahedra.points, [("hexahedron", hexahedra.cells)]),
        meshio.Mesh(pyramids.points + [1, 0, 0], [("pyramid", pyramids.cells)]),
    ]
    texts = []
    for grid in grids:
        grid.write(path := tmp_path / "m.xdmf", data_format="XML")
        texts.append(path.read_text().partition("<Domain>")[2].partition("</Domain>")[0])
    collection = f'<Grid GridType="Collection">{"".join(texts)}</Grid>'
    path.write_text(f'<Xdmf Version="3.0"><Domain>{collection}</Domain></Xdmf>')
    mesh = nsctrl.read_mesh(path)
    assert [volume(mesh), fd.assemble(1 * fd.ds(domain=mesh))] == pytest.approx([2, 10])


def test_a_dart_is_split_along_its_inner_diagonal(tmp_path):
    dart = np.array([(0, 0, 0), (1, 0.8, 0), (2, 0, 0), (1, 3, 0)])
    meshio.Mesh(dart, [("quad", [[0, 1, 2, 3]])]).write(tmp_path / "m.vtu")
    assert volume(nsctrl.read_mesh(tmp_path / "m.vtu")) == pytest.approx(2.2)


def test_a_second_file_and_conditions_name_the_facets_of_an_untagged_mesh(tmp_path):
    points, (lid, _, _, west, east) = box(2)
    meshio.Mesh(points, [("triangle", np.vstack([west[4], east[4]]))]).write(tmp_path / "m.xdmf")
    used, lines = np.unique(lid[4], return_inverse=True)
    tags = {"tags": [np.array([3, 3, 2**64 - 1, 0], np.uint64)]}
    meshio.Mesh(points[used], [("line", lines)], cell_data=tags).write(tmp_path / "f.xdmf")
    keys = f"mesh.file={tmp_path}/m.xdmf", "mesh.scale=2"
    mesh = bundled(
        "vortex", *keys, f"mesh.facets={tmp_path}/f.xdmf", "mesh.names.low='x < 0.1 and y <= 1.5'"
    ).mesh
    assert [measure(mesh, 3), measure(mesh, "low")] == pytest.approx([1, 1.5])
    with pytest.raises(InputError, match="unknown boundary 'inlet'.*mesh.names"):
        bundled("vortex", *keys, "boundary.inlet.outflow=true")
    with pytest.raises(InputError, match="mesh.names.far: the condition holds on no"):
        bundled("vortex", *keys, "mesh.names.far='x > 3'")
    meshio.Mesh(points[used] + 0.1, [("line", lines)], cell_data=tags).write(tmp_path / "f.xdmf")
    with pytest.raises(InputError, match="f.xdmf has a facet at .* where the mesh has no node"):
        nsctrl.read_mesh(tmp_path / "m.xdmf", facets=tmp_path / "f.xdmf")


def test_a_reader_that_crashes_leaves_the_process_alive(tmp_path, monkeypatch):
    (tmp_path / "h5py.py").write_text("import os\nos.abort()\n")
    (tmp_path / "m.med").write_bytes(b"not a mesh")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="m.med is damaged.*crashed"):
        nsctrl.read_mesh(tmp_path / "m.med")
